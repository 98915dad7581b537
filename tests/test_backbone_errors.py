"""The error estimates of backbone and damping curves, against closed forms and invariant ones."""

import numpy as np
import pytest
from common import family, oscillator, quietly
from scipy.interpolate import CubicSpline
from scipy.special import ellipk

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


def test_a_backbone_that_is_off_warns_and_knows_by_how_much():
    found = nm.continue_mode(oscillator("-x - x^3 - 1e-4*v"), until={"x": 2})
    with pytest.warns(nm.NlmodesWarning, match='backbone is off by about 0.011.*period="free"'):
        frequency = found.effective_frequency
    square = found.amplitude("x") ** 2
    error = np.abs(
        frequency - np.pi * np.sqrt(1 + square) / (2 * ellipk(square / (2 + 2 * square)))
    )
    assert found.defect.max() < 1e-10
    np.testing.assert_allclose(found.frequency_error, error, 0.1, 1e-7)
    assert found.error_estimate == pytest.approx(0.0055, rel=0.05)


def test_a_good_backbone_does_not_warn():
    found = nm.continue_mode(oscillator("-x - x^3 - 1e-4*v"), until={"x": 2}, period="free")
    assert found.effective_frequency[-1] == pytest.approx(1.976016, abs=1e-6)
    assert found.decay_rate[-1] > 0 and found.error_estimate < 1e-6


@pytest.mark.parametrize("period", ["adaptive", "free"])
@pytest.mark.parametrize(
    "system, swing",
    [
        (nm.models.pendulum, 2.0),
        (nm.models.shaw_pierre, 1.0),
        (lambda: oscillator("-x - 0.5*x^2 - 0.3*x^3 - 0.02*v - 0.1*v^3"), 1.0),
    ],
)
def test_the_estimates_are_within_a_factor_of_three(system, swing, period):
    found = nm.continue_mode(system(), until={0: swing}, period=period)
    best = nm.make_invariant(nm.continue_mode(found.system, until={0: 1.1 * swing}, period="free"))
    true = CubicSpline(best.amplitude(0), [best.effective_frequency, best.decay_rate], axis=1)
    ours = quietly(lambda: np.array([found.effective_frequency, found.decay_rate]))
    errors = np.abs(ours - true(found.amplitude(0))).max(axis=1)
    estimates = np.array([found.frequency_error.max(), found.decay_error.max()])
    slack = 10 * best.accuracy
    assert (errors < 3 * estimates + slack).all() and (estimates < 3 * errors + slack).all()


def test_a_curve_that_cannot_be_checked_says_so():
    resonant = nm.System.from_equations({"x": "v", "y": "w", "v": "-x - x*y", "w": "-4*y - x^2/2"})
    found = quietly(nm.continue_mode, resonant, 1.0, until={"x": 0.5})
    with pytest.warns(nm.NlmodesWarning, match="could not be checked"):
        assert np.isfinite(found.effective_frequency).all()
    assert np.isnan(found.frequency_error).any()


def test_an_invariant_family_errs_only_as_its_series_do():
    assert nm.make_invariant(family("pendulum", q_max=1.0)).error_estimate < 1e-6

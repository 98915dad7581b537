"""That a response curve misses no branch and mislabels no orbit, against SciPy."""

import numpy as np
import pytest
from common import oscillator, quietly
from shooting import amplitudes_at, model, period_map, true_amplitude

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

ISOLA = "-0.1*v + 0.2*v^3 - 0.1*v^5 - x"


def assert_agrees_with_scipy(system, curve, rows):
    """Each orbit is periodic, its label is right, and a marked one has its multiplier."""
    for i in rows:
        start, kind = curve.initial_state[i], curve.kind[i]
        forcing = curve.input_amplitude[i], curve.frequency[i], curve.period_multiple[i]
        end, values = period_map(system, start, *forcing)
        growth = np.abs(values).max()
        assert np.abs(end - start).max() < 1e-4 * max(growth, 1) * max(np.abs(start).max(), 1)
        if kind in ("fold", "branch point"):
            assert np.abs(values - 1).min() < 2e-3
        elif kind == "period doubling":  # the doubled branch ends there, with a multiplier of 1
            assert np.abs(values**2 - 1).min() < 2e-3
        elif kind == "torus":
            assert np.abs(np.abs(values[values.imag > 0]) - 1).min() < 1e-4
        elif abs(growth - 1) > 1e-4:
            assert (growth < 1) == curve.stable[i]


def marked_and_some(curve, count):
    spread = np.linspace(0, len(curve.kind) - 1, count).astype(int)
    return np.union1d(spread, np.flatnonzero(curve.kind != ""))


# The main branch


def test_a_resonance_that_leans_up_from_far_below_the_band():
    found = amplitudes_at(oscillator("-0.02*v - x - x^3"), 0.5, 4.25)
    assert len(found) == 2 and found[1][0] == pytest.approx(4.878886, abs=2e-6)


def test_a_resonance_that_leans_down_from_far_above_the_band():
    system = oscillator("-0.002*v - x/sqrt(1 + x^2)")
    curve = quietly(nm.forced_response, system, 0.02, (0.3, 0.32), points=5)
    top = np.flatnonzero(curve.frequency == 0.32)
    assert len(top) == 3 and curve.stable[top].sum() == 2 and curve.completed
    assert_agrees_with_scipy(system, curve, top)


def test_a_dip_in_the_damping_warns_of_a_detached_branch():
    with pytest.warns(nm.NlmodesWarning, match='detached branch.*branches="all"'):
        curve = nm.forced_response(oscillator(ISOLA), 0.015, (0.8, 1.2))
    assert curve.peak.amplitude == pytest.approx(0.155760, abs=1e-6)
    assert "not searched" in curve.searched


def test_a_double_branch_point_is_listed_once():
    forces = {
        v: f"u - 0.05*{v} - {x} - {x}^3 - 0.03*(2*{x} - {y} - {z})"
        for v, x, y, z in ("pabc", "qbca", "rcab")
    }
    system = model(a="p", b="q", c="r", **forces)
    curve = nm.forced_response(system, 0.1, (0.8, 1.8))
    marked = np.flatnonzero(curve.kind == "branch point")
    assert (
        len(marked) == len(curve.branch_points) > 0 and (np.diff(curve.branch_points) > 1e-4).all()
    )
    for i in marked:
        values = period_map(system, curve.initial_state[i], 0.1, curve.frequency[i])[1]
        assert (np.abs(values - 1) < 1e-4).sum() == 2


def test_the_stated_accuracy_of_a_kink_bounds_its_error():
    system = oscillator("-0.05*v - x - 5*max(x - 0.5, 0)")
    with pytest.warns(nm.NlmodesWarning, match="accuracy reached"):
        curve = nm.forced_response(system, 0.1, (0.9, 1.4), points=20)
    top = curve.amplitude.argmax()
    assert abs(curve.amplitude[top] / 1.886117 - 1) < curve.residual[top] < 2e-3
    i = np.flatnonzero(curve.stable & (curve.amplitude > 1))[0]
    true = true_amplitude(system, curve.initial_state[i], 0.1, curve.frequency[i])
    assert abs(curve.amplitude[i] / true - 1) < curve.residual[i]


def test_dry_friction_is_named_with_a_remedy_that_works():
    with pytest.raises(nm.NlmodesError, match=r"equation for v has a jump.*tanh") as refusal:
        nm.forced_response(oscillator("-0.02*v - x - 0.05*sign(v)"), 0.1, (0.97, 1.0))
    assert "Lower" not in str(refusal.value)
    smooth = oscillator("-0.02*v - x - 0.05*tanh(v/0.02)")
    assert quietly(amplitudes_at, smooth, 0.1, 1.0)[0][0] == pytest.approx(1.81685, rel=1e-3)


# Modes that a reduced model drops


def test_a_dropped_mode_that_doubles_the_period():
    system = model(x="v", y="w", v="u - 0.04*v - 4*x - y^2", w="-0.02*w - y - 2*x*y")
    rom = quietly(nm.reduce, nm.continue_mode(system, 2.0))
    with pytest.warns(nm.NlmodesWarning, match=r"unstable in the full.*floquet=\[0.9999\]"):
        curve = nm.forced_response(rom, 0.02, (1.7, 2.3))
    np.testing.assert_allclose(curve.period_doublings, [1.9311332, 2.0667953], atol=2e-7)
    between = (curve.frequency > 1.93113) & (curve.frequency < 2.0668)
    assert (curve.stable != between).all() and curve.stability_checked.all()
    hasty = nm.forced_response(rom, 0.02, (1.7, 2.3), check_stability=False)
    assert hasty.stable.all() and not hasty.stability_checked.any()
    with pytest.warns(nm.NlmodesWarning, match="map lacks those curves.*0.9999"):
        nm.bifurcation_curves(rom, (0, 0.02), (1.7, 2.3))


def test_a_dropped_mode_that_breaks_the_symmetry():
    r2 = "0.5*(x^2 + y^2)"
    system = model(x="v", y="w", v=f"u - 0.04*v - x - x*{r2}", w=f"-0.04*w - 1.01*y - y*{r2}")
    rom = quietly(nm.reduce, nm.continue_mode(system, 1.0))
    with pytest.warns(nm.NlmodesWarning, match="dropped mode at frequency 1.005"):
        curve = nm.forced_response(rom, 0.05, (0.8, 1.4))
    assert curve.branch_points[0] == pytest.approx(1.0398966, abs=3e-7)
    assert_agrees_with_scipy(system, curve, marked_and_some(curve, 12))


# Every branch


def test_an_isola_is_found_and_listed_once():
    system = oscillator(ISOLA)
    curve = nm.forced_response(system, 0.015, (0.8, 1.2), branches="all")
    assert set(curve.branch) == {0, 1} and len(curve.folds) == 2 and curve.completed
    loop = curve.initial_state[curve.branch == 1]
    np.testing.assert_allclose(loop[0], loop[-1], atol=1e-6)
    assert amplitudes_at(system, 0.015, 1.0, branches="all")[1][0] == pytest.approx(
        1.185653, abs=2e-6
    )


@pytest.mark.parametrize(
    ("force", "amplitude", "band", "periods"),
    [
        ("-0.02*v - x - x^3", 1.0, (3.0, 4.0), {1, 3}),
        ("-0.05*v - x - x^2 - x^3", 0.3, (1.8, 2.3), {1, 2}),
        ("-0.02*v - x - x^3", 1.0, (0.65, 0.8), {1}),
    ],
)
def test_subharmonics_and_broken_symmetry(force, amplitude, band, periods):
    system = oscillator(force)
    curve = nm.forced_response(system, amplitude, band, branches="all", points=40)
    assert set(curve.period_multiple) == periods and curve.branch.any() and curve.completed
    assert curve.stable[curve.branch > 0].any()
    assert_agrees_with_scipy(system, curve, marked_and_some(curve, 8))


def test_a_cascade_of_doublings_ends_at_the_depth():
    system = oscillator("-0.1*v - x + x^2")
    curve = nm.forced_response(system, 0.1, (0.82, 0.86), branches="all", points=20)
    assert "depth=2" in curve.stop_reason and "were not traced" in curve.searched
    assert 4 in curve.period_multiple and 8 not in curve.period_multiple


@pytest.mark.parametrize("seed", range(8))
def test_scipy_contradicts_no_label_or_fold_of_random_oscillators(seed):
    random = np.random.default_rng(seed)
    system = model(
        x="v", y="w",
        v="u - {:.3f}*v - x - {:.2f}*x^3 - {:.2f}*x*y - {:.2f}*(x - y)".format(
            *random.uniform([0.02, 0.2, -1, 0], [0.08, 1.5, 1, 0.3])
        ),
        w="-{:.3f}*w - {:.2f}*y - {:.2f}*y^3 - {:.2f}*x^2 + 0.1*(x - y)".format(
            *random.uniform([0.02, 0.1, 0.2, -0.5], [0.08, 4.5, 1.5, 0.5])
        ),
    )  # fmt: skip
    amplitude = random.uniform(0.05, 0.2)
    curve = quietly(nm.forced_response, system, amplitude, (0.7, 1.8), points=40)
    assert curve.completed
    assert_agrees_with_scipy(system, curve, marked_and_some(curve, 8))
    # A reduced curve may be inexact, but calls no orbit stable that the full system does not keep.
    rom = quietly(nm.reduce, quietly(nm.continue_mode, system, 1.1, period="free"))
    reduced = quietly(nm.forced_response, rom, amplitude / 4, (0.9, 1.3), points=20)
    if reduced.error_estimate < 0.01:
        for i in np.flatnonzero(reduced.stable & reduced.stability_checked)[::5]:
            forcing = amplitude / 4, reduced.frequency[i]
            assert np.abs(period_map(system, reduced.initial_state[i], *forcing)[1]).max() < 1.02

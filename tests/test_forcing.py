"""Kinds of forcing, and models that have no stable rest, against closed forms and SciPy."""

import numpy as np
import pytest
from common import oscillator, quietly
from scipy.optimize import brentq
from shooting import amplitudes_at, model, period_map, true_amplitude

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


def gain(w):
    return 1 / (1 - w**2 + 0.4j * w)


def test_unbalance_against_its_closed_form():
    rotor = model(
        ("f", "g"), x="v", y="w",
        v="f - 0.04*v - 0.2*w - x - 0.5*x*(x^2 + y^2)",
        w="g - 0.04*w + 0.2*v - y - 0.5*y*(x^2 + y^2)",
    )  # fmt: skip
    curve = nm.forced_response(rotor, lambda w: 0.05 * w**2, (0.7, 1.6), input=[1j, 1])
    r, w = curve.amplitude, curve.frequency
    held = r * np.hypot(1 - w**2 + 0.2 * w + 0.5 * r**2, 0.04 * w)
    np.testing.assert_allclose(held, 0.05 * w**2, rtol=2e-5)
    np.testing.assert_allclose(curve.input_amplitude, 0.05 * w**2, rtol=1e-9)
    assert curve.completed and len(curve.folds) == 1


def test_an_amplitude_from_a_table_that_ends_with_the_band():
    def table(w):
        if not 1.1 <= w <= 1.6:
            raise ValueError("outside the table")
        return 0.1

    curve = nm.forced_response(nm.models.duffing(), table, (1.1, 1.6))
    np.testing.assert_allclose(curve.folds, [1.1676318, 1.5217519], rtol=1e-6)


def test_phase_harmonics_and_orbits_under_a_waveform():
    def waveform(phase):
        return 0.3 + np.sin(phase) + 0.5 * np.cos(3 * phase)

    system = oscillator("-0.4*v - x")
    samples = waveform(np.linspace(0, 2 * np.pi, 8, endpoint=False))
    for given in waveform, samples:
        curve = nm.forced_response(system, 0.1, (0.3, 1.5), waveform=given)
        w = curve.frequency
        exact = np.column_stack([0.03 + 0 * w, -0.1j * gain(w), 0 * w, 0.05 * gain(3 * w)])
        np.testing.assert_allclose(curve.harmonics[:, :4], exact, atol=1e-6)
        np.testing.assert_allclose(curve.phase, np.angle(gain(w)), atol=1e-5)
    t, x = curve.orbit(-1, 50)
    waves = np.exp(1.5j * np.outer(t, np.arange(4)))
    np.testing.assert_allclose(x[:, 0], (waves @ exact[-1]).real, atol=1e-6)


def test_a_square_wave_says_what_accuracy_was_reached():
    with pytest.warns(nm.NlmodesWarning, match="jump in the waveform"):
        curve = nm.forced_response(
            oscillator("-0.4*v - x"), 1, (0.8, 1), waveform=lambda p: np.sign(np.sin(p)), points=5
        )
    k = np.arange(1, 2001, 2)
    start = (4 / np.pi / k * gain(np.outer(curve.frequency, k)).imag).sum(axis=1)
    assert np.abs(curve.initial_state[:, 0] - start).max() < curve.residual.max() < 1e-3


def test_an_output_that_holds_the_input():
    system = model(x="v", v="u - x - 0.4*v", outputs={"gap": "x - u"})
    curve = nm.forced_response(system, 0.1, (0.5, 2.0), output="gap")
    np.testing.assert_allclose(curve.amplitude, 0.1 * abs(gain(curve.frequency) - 1), rtol=1e-5)


@pytest.mark.parametrize("omega", [1.1676318, 1.5217519])
def test_a_sweep_in_amplitude_folds_where_one_in_frequency_does(omega):
    curve = nm.forced_response(nm.models.duffing(), (0.0, 0.3), omega)
    assert np.abs(curve.folds - 0.1).min() < 2e-7 and (curve.frequency == omega).all()
    assert (curve.input_amplitude[0], curve.amplitude[0], curve.input_amplitude.max()) == (
        0,
        0,
        0.3,
    )
    assert curve.stable[0] and not curve.stable.all() and curve.completed


def test_parametric_forcing_starts_branches_where_rest_is_unstable():
    system = model(x="v", v="-0.02*v - (1 + u)*x - x^3")
    curve = nm.forced_response(system, 0.2, (1.7, 2.3))

    def excess(w):
        return np.prod(1 + period_map(system, np.zeros(2), 0.2, w)[1]).real

    ends = [brentq(excess, w, 2.0, xtol=1e-10) for w in (1.8, 2.2)]
    np.testing.assert_allclose(curve.period_doublings, ends, atol=1e-7)
    rest = curve.branch == 0
    between = (curve.frequency > 1.9007) & (curve.frequency < 2.0966)
    assert not curve.amplitude[rest].any() and (curve.stable != between)[rest].all()
    assert amplitudes_at(system, 0.2, 2.0) == [(pytest.approx(0.358370, abs=1e-6), 2)]


def test_mathieu_duffing_against_ssmtool():
    """Its stored run of the full model has these figures."""
    system = model(x="v", v="-0.1*v - (1 - u)*(x - 0.1*x^3)")
    curve = nm.forced_response(system, 0.21, (1.6, 2.2), input=[1j])
    np.testing.assert_allclose(curve.period_doublings, [1.9641, 2.0282], atol=5e-5)
    (fold,) = np.flatnonzero(curve.kind == "fold")
    assert (curve.frequency[fold], curve.amplitude[fold]) == pytest.approx(
        (1.8013, 1.5612), abs=1e-4
    )
    (tongue,) = nm.bifurcation_curves(system, (0, 0.3), (1.6, 2.2), input=[1j])
    assert tongue.kind == "period_doubling"
    assert np.abs(tongue.frequencies_at(0.19998) - 1.9975).min() < 5e-4
    tip = tongue.input_amplitude.argmin()
    values = period_map(system, np.zeros(2), tongue.input_amplitude[tip], tongue.frequency[tip])[1]
    assert np.abs(values + 1).min() < 2e-6 and tongue.special[tip] == "turn"


def test_direct_and_parametric_forcing_together():
    system = model(x="v", v="0.002*u - 0.02*v - (1 + 0.1*(1 - 2*u^2))*x - x^3 - 0.3*x^2*v")
    found = [size for size, _ in amplitudes_at(system, 1.0, 1.03, branches="all")]
    assert found[-2:] == pytest.approx([0.353605, 0.375957], abs=1e-6)


def test_a_self_excited_oscillator_locks_to_the_input():
    system = oscillator("0.2*(1 - x^2)*v - x")
    assert amplitudes_at(system, 0.3, 1.0) == [(pytest.approx(2.521376, abs=1e-6), 1)]
    with pytest.warns(nm.NlmodesWarning, match="detached branch"):
        assert not nm.forced_response(system, 0.05, (0.8, 1.2)).stable.any()


def test_an_undamped_oscillator():
    system = oscillator("-x - x^3")
    curve = nm.forced_response(system, 0.1, (0.8, 2.0), points=20)
    assert curve.completed and len(curve.folds) == 1 and not len(curve.torus_points)
    for i in np.flatnonzero(curve.kind == "")[::4]:
        end, values = period_map(system, curve.initial_state[i], 0.1, curve.frequency[i])
        np.testing.assert_allclose(end, curve.initial_state[i], atol=1e-4)
        assert (np.abs(values).max() < 1 + 1e-6) == curve.stable[i]


def test_a_free_body():
    force = "((a - b) + (a - b)^3 + 0.02*(p - q))"
    system = model(a="p", b="q", p=f"u - {force}", q=force, outputs={"d": "a - b"})
    assert amplitudes_at(system, 0.05, 1.4) == [(pytest.approx(0.288495, abs=1e-6), 1)]
    with pytest.warns(nm.NlmodesWarning, match="free to drift"):
        nm.forced_response(system, 0.05, (1.2, 1.4), output="a")


@pytest.mark.parametrize(
    ("force", "size", "band"),
    [("0.2*(1 - x^2)*v - x", 0.3, (0.95, 1.0)), ("-x - x^3", 0.05, (0.8, 1.0))],
)
def test_reduced_models_of_free_families(force, size, band):
    system = oscillator(force)
    rom = quietly(nm.reduce, quietly(nm.continue_mode, system, until={"x": 2.8}))
    curve = quietly(nm.forced_response, rom, size, band)
    assert curve.stable[-1] and curve.frequency[-1] == 1.0
    true = true_amplitude(system, curve.initial_state[-1], size, 1.0)
    assert curve.amplitude[-1] == pytest.approx(true, rel=1e-4)


def test_the_torus_points_of_an_energy_sink():
    g = "(0.02*(v - w) + 0.5*(x - y)^3)"
    system = model(x="v", y="w", v=f"u - 0.01*v - x - {g}", w=f"20*{g}")
    curve = nm.forced_response(system, 0.02, (0.8, 1.2))
    for omega in 0.942800, 1.010940, 1.055630:
        assert np.abs(curve.torus_points - omega).min() < 2e-6
    for i in np.flatnonzero(curve.kind == "torus"):
        values = period_map(system, curve.initial_state[i], 0.02, curve.frequency[i])[1]
        assert np.abs(np.abs(values) - 1).min() < 2e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"waveform": lambda p: np.sin(1.5 * p)}, "not periodic"),
        ({"waveform": lambda p: p}, "not periodic"),
        ({"waveform": lambda p: [np.sin(p), 0]}, "wrong length"),
        ({"waveform": np.ones((8, 3))}, "wrong length"),
        ({"waveform": lambda p: 1.0}, "constant"),
        ({"waveform": lambda p: np.nan}, "NaN"),
        ({"waveform": "square"}, "real numbers"),
        ({"waveform": np.sin, "input": [1j]}, "must be real"),
        ({"amplitude": (0, 0.3)}, "both ranges"),
        ({"amplitude": (0.3, 0.3), "frequencies": 1}, "two different"),
        ({"amplitude": lambda w: 1.5 - w}, r"amplitude\(1.5\) must be positive"),
        ({"branches": "every"}, '"main" or "all"'),
        ({"depth": 20}, "depth"),
    ],
)
def test_bad_forcing(changes, message):
    arguments = {"model": nm.models.duffing(), "amplitude": 0.1, "frequencies": (1, 2)}
    with pytest.raises(nm.NlmodesError, match=message):
        nm.forced_response(**arguments | changes)

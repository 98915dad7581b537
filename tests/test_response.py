"""Forced response curves against published figures, closed forms and SciPy."""

import array
import csv
import itertools
from functools import cache

import numpy as np
import pytest
from common import family, oscillator, population_error, quietly
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

DUFFING_FOLDS = [1.1676318, 1.5217519]
DUFFING_PEAK = 1.5211570, 1.3405630
SHAW_PIERRE_FOLDS = [1.7682285, 1.7751351]
SHAW_PIERRE_PEAK = 1.7734562, 0.8960905
RESONANCE_FOLDS = [0.608383, 0.957465, 1.037807, 1.078209]
POPULATION_PEAK = 1.65946, 1.067189


@cache
def duffing_curve():
    return nm.forced_response(nm.models.duffing(), 0.1, (0.5, 2.0))


def assert_figures(curve, folds, peak, rtol=1e-5):
    assert curve.completed
    np.testing.assert_allclose(curve.folds, folds, rtol=rtol)
    np.testing.assert_allclose(curve.peak[:2], peak, rtol=rtol)


def after_periods(f, x0, amplitude, w, periods=1):
    """The state of x' = f(x, u) after whole periods, by SciPy."""

    def rates(t, x):
        return f(x, amplitude * np.sin(w * t))

    end = 2 * np.pi * periods / w
    return solve_ivp(rates, (0, end), x0, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]


def multipliers_by_scipy(f, x0, amplitude, w):
    """By a complex step in each direction, all integrated at once."""
    n = len(x0)
    start = (x0[:, None] + 1e-30j * np.eye(n)).ravel()
    end = after_periods(lambda x, u: np.ravel(f(x.reshape(n, n), u)), start, amplitude, w)
    return np.linalg.eigvals(1e30 * end.imag.reshape(n, n))


# Published and computed figures


def test_duffing_on_the_full_model():
    curve = duffing_curve()
    assert_figures(curve, DUFFING_FOLDS, DUFFING_PEAK)
    assert (curve.label, curve.error_estimate) == ("full", None)
    assert curve.frequency[[0, -1]].tolist() == [0.5, 2.0]
    assert len(curve.frequency) >= 100 and curve.residual.max() <= 1e-6
    first, second = np.flatnonzero(curve.kind == "fold")
    assert np.flatnonzero(~curve.stable).tolist() == list(range(first, second + 1))


def test_duffing_on_the_reduced_model():
    curve = nm.forced_response(nm.reduce(family("duffing")), 0.1, (0.5, 2.0))
    assert_figures(curve, DUFFING_FOLDS, DUFFING_PEAK)
    assert curve.label == "reduced" and curve.error_estimate < 1e-4


def test_shaw_pierre():
    rom = nm.reduce(family("shaw_pierre"))
    curve = nm.forced_response(rom, 0.1, (1.6, 1.9), output="x1")
    np.testing.assert_allclose(curve.folds, SHAW_PIERRE_FOLDS, rtol=2e-3)
    np.testing.assert_allclose(curve.peak[:2], SHAW_PIERRE_PEAK, rtol=1e-2)
    refined = nm.forced_response(rom, 0.1, (1.6, 1.9), output="x1", refine=True)
    assert_figures(refined, SHAW_PIERRE_FOLDS, SHAW_PIERRE_PEAK)
    assert refined.label == "refined"


@pytest.mark.parametrize("refine", [False, True])
def test_population_on_the_full_model(refine):
    model = nm.reduce(family("planar_oscillators")) if refine else nm.models.planar_oscillators()
    curve = nm.forced_response(model, 0.1, (1, 2), output=np.repeat([0.1, 0], 10), refine=refine)
    assert population_error(curve) < 1e-5
    assert curve.stable.all() and not len(curve.folds) and len(curve.frequency) >= 100
    assert curve.peak.frequency == pytest.approx(POPULATION_PEAK[0], rel=1e-4)
    assert curve.peak_to_peak.max() == pytest.approx(POPULATION_PEAK[1], abs=1e-5)


def test_population_peak_from_two_states():
    rom = nm.reduce(family("planar_oscillators"))
    curve = quietly(nm.forced_response, rom, 0.1, (1, 2))
    assert curve.peak.peak_to_peak == pytest.approx(POPULATION_PEAK[1], rel=0.08)
    assert curve.peak.frequency == pytest.approx(POPULATION_PEAK[0], rel=0.05)
    linear = nm.forced_response(rom.system.linearize(), 0.1, (1, 2))
    assert linear.peak.peak_to_peak > 10 * POPULATION_PEAK[1]


def resonance(x, u):
    return [x[2], x[3], u - 0.005 * x[2] - x[0] - x[0] * x[1], -0.01 * x[3] - 4 * x[1] - x[0] ** 2]


def test_internal_resonance_has_four_folds_and_two_torus_points():
    curve = nm.forced_response(nm.models.internal_resonance(), 0.01, (0.55, 1.3))
    np.testing.assert_allclose(curve.folds, RESONANCE_FOLDS, atol=2e-6)
    assert len(curve.torus_points) >= 2
    for i in np.flatnonzero(curve.kind == "torus"):
        values = multipliers_by_scipy(resonance, curve.initial_state[i], 0.01, curve.frequency[i])
        leading = values[np.abs(np.abs(values) - 1).argmin()]
        assert abs(leading) == pytest.approx(1, abs=1e-5) and abs(leading.imag) > 1e-3


# Stability


@pytest.mark.parametrize(
    ("cubic", "amplitude", "band"), [(1, 0.1, (0.5, 2)), (-0.3, 0.05, (0.7, 1.3))]
)
@pytest.mark.parametrize("reduced", [False, True])
def test_stability_agrees_with_time_integration(cubic, amplitude, band, reduced):
    def duffing(x, u):
        return [x[1], u - 0.05 * x[1] - x[0] - cubic * x[0] ** 3]

    system = nm.models.duffing(cubic=cubic)
    model = nm.reduce(nm.continue_mode(system)) if reduced else system
    curve = nm.forced_response(model, amplitude, band, points=30)
    assert len(curve.folds) == 2
    for i in np.flatnonzero(curve.kind != "fold"):
        values = multipliers_by_scipy(
            duffing, curve.initial_state[i], amplitude, curve.frequency[i]
        )
        assert (np.abs(values).max() < 1) == curve.stable[i]
    unstable = np.flatnonzero(~curve.stable)
    for i in (unstable[0] // 2, unstable[len(unstable) // 2]):
        start = curve.initial_state[i]
        end = after_periods(duffing, start + 1e-3, amplitude, curve.frequency[i], periods=30)
        assert (np.abs(end - start).max() < 1e-3) == curve.stable[i]


def driven(**equations):
    """A linear oscillator x, whose response is known, drives further states that stay at zero."""
    return nm.System.from_equations({"x": "v", "v": "u - 0.4*v - x"} | equations, inputs=["u"])


def gain(w):
    return 1 / np.abs(1 - w**2 + 0.4j * w)


def test_torus_points_against_a_closed_form():
    # The pair (a, b) grows at the mean of x^2, less 0.02.
    system = driven(a="(x^2 - 0.02)*a - 0.37*b", b="(x^2 - 0.02)*b + 0.37*a")
    curve = nm.forced_response(system, 0.1, (0.5, 1.5))
    ends = [brentq(lambda w: (0.1 * gain(w)) ** 2 / 2 - 0.02, w, 0.96) for w in (0.5, 1.5)]
    np.testing.assert_allclose(curve.torus_points, ends, rtol=1e-5)
    plain = curve.kind != "torus"
    between = (ends[0] < curve.frequency) & (curve.frequency < ends[1])
    assert (curve.stable != between)[plain].all()
    assert not len(curve.period_doublings) and not len(curve.branch_points)


def test_branch_points_against_a_closed_form():
    curve = nm.forced_response(driven(a="(x^2 - 0.02)*a - a^3"), 0.1, (0.5, 1.5))
    ends = [brentq(lambda w: (0.1 * gain(w)) ** 2 / 2 - 0.02, w, 0.96) for w in (0.5, 1.5)]
    np.testing.assert_allclose(curve.branch_points, ends, rtol=1e-5)


@pytest.mark.parametrize(("amplitude", "damping"), [(0.3, 0.02), (0.004, 2e-4)])
def test_period_doublings_against_the_mathieu_equation(amplitude, damping):
    """The second tongue is far narrower than the spacing of the points."""
    system = driven(a="b", b=f"-{damping}*b - (1 + x)*a")
    curve = nm.forced_response(system, amplitude, (1.5, 2.7))

    def excess(w):
        def mathieu(y, x):
            return [y[1], -damping * y[1] - (1 + x) * y[0]]

        values = multipliers_by_scipy(mathieu, np.ones(2), amplitude * gain(w), w)
        return np.prod(1 + values).real

    ends = [brentq(excess, w, 2.0, xtol=1e-9) for w in (1.8, 2.2)]
    np.testing.assert_allclose(curve.period_doublings, ends, rtol=1e-5)
    assert not len(curve.torus_points)


def test_period_doublings_of_a_nonlinear_orbit():
    def helmholtz(x, u):
        return [x[1], u - 0.05 * x[1] - x[0] - x[0] ** 2 - x[0] ** 3]

    curve = nm.forced_response(oscillator("-0.05*v - x - x^2 - x^3"), 0.3, (1.8, 2.4))
    marked = np.flatnonzero(curve.kind == "period doubling")
    assert len(marked) >= 2
    for i in marked:
        start, w = curve.initial_state[i], curve.frequency[i]
        np.testing.assert_allclose(after_periods(helmholtz, start, 0.3, w), start, atol=1e-5)
        assert np.abs(multipliers_by_scipy(helmholtz, start, 0.3, w) + 1).min() < 1e-4


# Hard inputs


@pytest.mark.parametrize("kind", ["full", "linear", "reduced"])
def test_linear_oscillator_gives_the_transfer_function(kind):
    model = oscillator("-0.02*v - x")
    if kind != "full":
        model = model.linearize() if kind == "linear" else nm.reduce(nm.continue_mode(model))
    curve = nm.forced_response(model, 0.01, (0.2, 3.0))
    exact = 0.01 / np.abs(1 - curve.frequency**2 + 0.02j * curve.frequency)
    np.testing.assert_allclose(
        curve.peak_to_peak, 2 * exact, rtol=1e-8 if kind == "linear" else 1e-6
    )
    assert curve.peak.frequency == pytest.approx(np.sqrt(1 - 0.02**2 / 2), rel=1e-6)
    assert curve.stable.all() and curve.completed


def test_linear_model_with_several_inputs_and_an_offset():
    system = nm.models.ieee9()
    rest, n = nm.linear_modes(system).fixed_point, system.n_states
    steps = 1e-6 * np.eye(n)
    A = (system.rhs(rest + steps) - system.rhs(rest - steps)).T / 2e-6
    weights = np.array([0.0, 1.0, -0.5])
    b = system.rhs(rest, weights) - system.rhs(rest)
    curve = nm.forced_response(system.linearize(), 0.1, (5, 16), input=weights, output=1)
    exact = [abs(np.linalg.solve(1j * w * np.eye(n) - A, 0.1 * b)[1]) for w in curve.frequency]
    np.testing.assert_allclose(curve.amplitude, exact, rtol=1e-6)
    assert (curve.kind == "peak").sum() == 2


@pytest.mark.parametrize(
    ("band", "options"),
    [
        ((1.1, 1.6), {}),
        ((1.6, 1.1), {"points": 2}),
        ((0.3, 9.0), {"points": 400}),
        ((1.0, 1.53), {"tolerance": 1e-9}),
    ],
)
def test_the_same_curve_on_other_ranges_and_meshes(band, options):
    curve = nm.forced_response(nm.models.duffing(), 0.1, band, **options)
    assert_figures(curve, DUFFING_FOLDS, DUFFING_PEAK)
    first, second = np.flatnonzero(curve.kind == "fold")
    assert np.flatnonzero(~curve.stable).tolist() == list(range(first, second + 1))


def test_a_range_between_the_folds_has_all_three_branches():
    curve = nm.forced_response(nm.models.duffing(), 0.1, (1.25, 1.4))
    assert curve.completed and not len(curve.folds)
    labels = [set(curve.stable[curve.segment == i].tolist()) for i in range(3)]
    assert labels == [{True}, {False}, {True}]


@pytest.mark.parametrize(
    ("size", "speed", "rate"), [(1e8, 1e-6, 1), (1, 1, 1e4), (1e-6, 1e8, 1e-4)]
)
def test_scaled_states_and_time(size, speed, rate):
    system = nm.System.from_equations(
        {"x": "r*a*v/b", "v": "r*b*(u - 0.05*v/b - x/a - (x/a)^3)"},
        parameters={"a": size, "b": speed, "r": rate},
        inputs=["u"],
    )
    curve = nm.forced_response(system, 0.1, (0.5 * rate, 2 * rate))
    assert_figures(curve, rate * np.array(DUFFING_FOLDS), np.multiply(DUFFING_PEAK, (rate, size)))
    assert len(curve.frequency) < 1.2 * len(duffing_curve().frequency)


def test_stiff_lag_state():
    equations = {"x": "v", "v": "u - 0.05*v - x - z^3", "z": "1e7*(x - z)"}
    curve = nm.forced_response(nm.System.from_equations(equations, inputs=["u"]), 0.1, (0.5, 2))
    assert_figures(curve, DUFFING_FOLDS, DUFFING_PEAK)
    first, second = np.flatnonzero(curve.kind == "fold")
    assert np.flatnonzero(~curve.stable).tolist() == list(range(first, second + 1))


@pytest.mark.parametrize(
    ("text", "force", "folds"),
    [
        ("0.3*v*abs(v)", lambda x, v: 0.3 * v * abs(v), 0),
        ("2*max(x - 0.5, 0)", lambda x, v: 2 * max(x - 0.5, 0), 2),
    ],
)
def test_kinks_work_or_say_what_accuracy_was_reached(text, force, folds):
    system = oscillator(f"-0.05*v - x - {text}")
    with pytest.warns(nm.NlmodesWarning, match="accuracy reached"):
        curve = nm.forced_response(system, 0.1, (0.7, 1.5), points=30, max_harmonics=25)
    assert curve.completed and len(curve.folds) == folds
    assert 1e-6 < curve.residual.max() < 1e-2

    def rates(x, u):
        return [x[1], u - 0.05 * x[1] - x[0] - force(*x)]

    for i in (0, curve.amplitude.argmax()):
        start = curve.initial_state[i]
        end = after_periods(rates, start, 0.1, curve.frequency[i])
        assert np.abs(end - start).max() < 10 * curve.residual.max()


def test_forcing_out_of_the_family_gives_the_part_inside():
    rom = nm.reduce(nm.continue_mode(nm.models.duffing(), until={"x": 0.8}))
    with pytest.warns(nm.NlmodesWarning, match="incomplete.*left the family.*refine=True"):
        curve = nm.forced_response(rom, 0.1, (0.5, 2.0))
    assert not curve.completed and "cut short" in curve.stop_reason
    assert 0.7 < curve.amplitude.max() <= 0.8001 and curve.segment.max() == 1
    assert curve.frequency[[0, -1]].tolist() == [0.5, 2.0]
    np.testing.assert_allclose(curve.folds, DUFFING_FOLDS[:1], rtol=1e-5)
    refined = nm.forced_response(rom, 0.1, (0.5, 2.0), refine=True)
    assert_figures(refined, DUFFING_FOLDS, DUFFING_PEAK)
    with pytest.raises(nm.NlmodesError, match="left the family.*Lower the amplitude"):
        nm.forced_response(rom, 50.0, (0.9, 1.1))


def test_model_that_is_undefined_at_large_amplitude():
    system = oscillator("-0.05*v - x*sqrt(1 - x^2)")
    curve = quietly(nm.forced_response, system, 0.1, (0.3, 1.3), max_harmonics=30)
    assert not curve.completed and "cut short" in curve.stop_reason
    assert np.isfinite(curve.peak_to_peak).all() and curve.amplitude.max() < 1.01


def test_nonlinear_output():
    system = oscillator("-0.4*v - x")
    curve = nm.forced_response(system, 0.1, (0.5, 1.5), output=lambda x: 3 + x[0] ** 2)
    np.testing.assert_allclose(curve.peak_to_peak, (0.1 * gain(curve.frequency)) ** 2, rtol=2e-6)
    np.testing.assert_allclose(curve.amplitude, curve.peak_to_peak, rtol=1e-6)


# Reduced models


def test_error_estimate_follows_the_true_error():
    rom = nm.reduce(family("shaw_pierre"))
    for amplitude, band in [(0.03, (1.6, 1.9)), (0.03, (1.0, 3.5)), (0.1, (1.0, 1.6))]:
        curve = quietly(nm.forced_response, rom, amplitude, band)
        full = nm.forced_response(rom.system, amplitude, band, points=300)
        exact = CubicSpline(full.frequency, full.peak_to_peak)(curve.frequency)
        error = np.abs(curve.peak_to_peak - exact).max() / full.peak_to_peak.max()
        assert error / 3 < curve.error_estimate < 3 * error


def test_a_large_error_warns_unless_the_estimate_is_off():
    rom = nm.reduce(family("shaw_pierre"))
    with pytest.warns(nm.NlmodesWarning, match="estimated error.*frequency 3.*refine=True"):
        nm.forced_response(rom, 0.03, (1.0, 3.5))
    assert nm.forced_response(rom, 0.03, (1.0, 3.5), estimate_error=False).error_estimate is None


def test_one_mode_of_an_internal_resonance_warns():
    rom = quietly(nm.reduce, quietly(family, "internal_resonance", frequency=1.0))
    with pytest.warns(nm.NlmodesWarning) as caught:
        nm.forced_response(rom, 0.001, (0.9, 1.1))
    assert any("1:2 resonance" in str(warning.message) for warning in caught)


def test_a_floquet_coordinate_brings_the_second_resonance():
    rom = quietly(nm.reduce, family("shaw_pierre"), floquet=[3.0])
    curve = nm.forced_response(rom, 0.1, (1.0, 3.5))
    full = nm.forced_response(rom.system, 0.1, (1.0, 3.5))
    np.testing.assert_allclose(curve.folds, SHAW_PIERRE_FOLDS, rtol=1e-5)
    peaks = [each.amplitude[each.kind == "peak"] for each in (curve, full)]
    assert len(peaks[0]) == 2 and curve.error_estimate < 1e-3
    np.testing.assert_allclose(*peaks, rtol=1e-4)


# Arguments, interruption and export


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "duffing"}, "needs a System or a reduced model"),
        ({"amplitude": 0}, "amplitude must be positive"),
        ({"amplitude": np.nan}, "amplitude"),
        ({"amplitude": [0.1, 0.2]}, "both ranges"),
        ({"amplitude": "large"}, "amplitude"),
        ({"frequencies": 1.0}, "two ends of a range"),
        ({"frequencies": np.linspace(1, 2, 50)}, "two ends of a range"),
        ({"frequencies": (0, 2)}, "start a little above"),
        ({"frequencies": (1, 1)}, "two different"),
        ({"frequencies": (1, np.inf)}, "frequencies"),
        ({"output": "xx"}, "'xx'"),
        ({"output": 2}, "index of a state"),
        ({"output": [1, 0, 0]}, "shape"),
        ({"input": "froce"}, "force"),
        ({"input": 1}, "index of an input"),
        ({"input": [0.0]}, "no effect"),
        ({"points": 1}, "points"),
        ({"tolerance": 0.5}, "tolerance"),
        ({"max_harmonics": 10_000}, "max_harmonics"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"model": nm.models.duffing(), "amplitude": 0.1, "frequencies": (1, 2)}
    with pytest.raises(nm.NlmodesError, match=message):
        nm.forced_response(**arguments | changes)


def test_models_that_cannot_be_forced():
    with pytest.raises(nm.NlmodesError, match=r"reduce\(family\)"):
        nm.forced_response(family("duffing"), 0.1, (1, 2))
    with pytest.raises(nm.NlmodesError, match="no inputs"):
        nm.forced_response(nm.System.from_equations({"x": "v", "v": "-x - v"}), 0.1, (1, 2))


def fused_duffing(error):
    """A model that is called back in Python, and a function that sets it to raise once."""
    ticks, limit = itertools.count(), array.array("q", [-1])

    def f(x, u):
        if next(ticks) == limit[0]:
            raise error
        return [x[1], u[0] - 0.05 * x[1] - x[0] - x[0] ** 3]

    def light(calls):
        """Raise after so many more calls. Returns the number so far."""
        now = next(ticks)
        limit[0] = now + calls
        return now

    system = quietly(nm.System, f, 2)
    nm.linear_modes(system)
    return system, light


@pytest.mark.parametrize("share", [0.15, 0.5, 0.7, 0.98])
def test_interrupt_keeps_the_curve_so_far(share):
    system, light = fused_duffing(KeyboardInterrupt)
    before = light(-1)
    whole = nm.forced_response(system, 0.01, (0.8, 1.2), points=30)
    light(int(share * (light(-1) - before)))
    with pytest.warns(nm.NlmodesWarning, match="interrupted"):
        try:
            curve = nm.forced_response(system, 0.01, (0.8, 1.2), points=30)
        except KeyboardInterrupt:
            pytest.fail("the curve was lost")
    assert not curve.completed and curve.frequency[0] == 0.8 and curve.stable.all()
    exact = CubicSpline(whole.frequency, whole.peak_to_peak)(curve.frequency)
    np.testing.assert_allclose(curve.peak_to_peak, exact, rtol=1e-3)


def test_an_exception_in_the_model_reaches_the_caller():
    system, light = fused_duffing(ZeroDivisionError("in the model"))
    light(1000)
    with pytest.raises(ZeroDivisionError, match="in the model"):
        nm.forced_response(system, 0.01, (0.8, 1.2))


def test_csv(tmp_path):
    curve = duffing_curve()
    curve.to_csv(tmp_path / "curve.csv")
    with open(tmp_path / "curve.csv", newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["peak_to_peak"]) for row in rows] == curve.peak_to_peak.tolist()
    assert sorted(float(r["frequency"]) for r in rows if r["kind"] == "fold") == list(curve.folds)

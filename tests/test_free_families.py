"""Free families against closed forms and SciPy: undamped, self-excited, drifting, symmetric."""

from functools import cache

import numpy as np
import pytest
from common import DATA, THETA, by_scipy, oscillator, quietly
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import ellipk

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


def two_masses(x, y, **options):
    equations = {"x": "v", "y": "w", "v": x, "w": y}
    return nm.System.from_equations(equations, inputs=["u"], **options)


@cache
def isotropic():
    return two_masses("-x - 0.5*x*(x^2 + y^2) + u", "-y - 0.5*y*(x^2 + y^2)")


@cache
def tongue():
    system = two_masses("-x - (x + 0.2*y)^3 + u", "-12*y - 0.2*(x + 0.2*y)^3")
    return nm.continue_mode(system, 1.0, until={"x": 2})


def duffing(swing, cubic=1.0):
    square = cubic * swing**2
    return np.pi * np.sqrt(1 + square) / (2 * ellipk(square / (2 + 2 * square)))


def gap_after_a_period(found, i):
    start = found.orbit([0.0], found.q[i])[0]
    end = by_scipy(found.system, np.array([0, found.period[i]]), start)[-1]
    return np.linalg.norm(end - start) / np.linalg.norm(start)


@pytest.mark.parametrize(
    "force, swing, exact",
    [
        ("-x - x^3", 2.0, duffing),
        ("-sin(x)", 3.1, lambda a: np.pi / (2 * ellipk(np.sin(a / 2) ** 2))),
    ],
)
def test_an_undamped_backbone_is_exact(force, swing, exact):
    found = nm.continue_mode(oscillator(force), until={"x": swing})
    assert found.free and found.completed and found.stable.all()
    assert found.amplitude("x")[-1] == pytest.approx(swing, abs=1e-8)
    np.testing.assert_allclose(found.effective_frequency, exact(found.amplitude("x")), 1e-8)
    assert not found.decay_rate.any() and len(found.limit_cycles) == 0


def test_stability_is_lost_where_scipy_finds_a_multiplier_outside_the_circle():
    found = nm.continue_mode(two_masses("-x - x^3 - x*y^2", "-1.3*y - x^2*y"), 1.0, until={"x": 2})
    hard = nm.continue_mode(two_masses("-x - x^3 - 2*x*y^2", "-0.7*y - 2*x^2*y"), 1, until={"x": 2})

    def growth(family, i, rest, coupling):
        def rates(t, z):
            stiffness = rest + coupling * z[0] ** 2
            return [z[1], -z[0] - z[0] ** 3, z[4], z[5], *(-stiffness * z[2:4])]

        start = [family.amplitude("x")[i], 0, 1, 0, 0, 1]
        end = solve_ivp(rates, (0, family.period[i]), start, "DOP853", rtol=1e-10, atol=1e-12).y
        return np.abs(np.linalg.eigvals(end[2:, -1].reshape(2, 2))).max()

    for family, rest, coupling in (found, 1.3, 1), (hard, 0.7, 2):
        for i in range(3, len(family.q), 6):
            assert family.stable[i] == (growth(family, i, rest, coupling) < 1 + 1e-6)
    assert hard.stable[1] and not hard.stable[-1]


def test_a_damped_backbone_is_near_the_invariant_one():
    system = nm.models.shaw_pierre()
    free = nm.continue_mode(system, until={0: 1.0}, period="free")
    best = nm.make_invariant(nm.continue_mode(system, until={0: 1.1}))
    curves = CubicSpline(best.amplitude(0), [best.effective_frequency, best.decay_rate], axis=1)
    frequency, decay = curves(free.amplitude(0))
    np.testing.assert_allclose(free.effective_frequency, frequency, 2e-5)
    np.testing.assert_allclose(free.decay_rate, decay, 1e-4)


@pytest.mark.parametrize("gain, swing", [(0.2, 2.0004), (1.0, 2.00862)])
def test_the_limit_cycle_of_van_der_pol_is_located(gain, swing):
    found = nm.continue_mode(oscillator("g*(1 - x^2)*v - x", g=gain), until={"x": 2.02})
    (q,) = found.limit_cycles
    fine = np.linspace(0, 2 * np.pi, 4000)
    assert np.abs(found.orbit(fine, q)[:, 0]).max() == pytest.approx(swing, abs=5e-5)
    decay = quietly(lambda: found.decay_rate)
    assert decay[0] == pytest.approx(-gain / 2) and decay[-1] > 0


@pytest.mark.parametrize("period", ["free", None])
def test_both_cycles_of_a_hard_excitation_are_located(period):
    system = oscillator("-x - 0.01*(1 - 3*x^2 + x^4)*v")
    found = nm.continue_mode(system, period=period, until={"x": 2.5})
    swings = [np.ptp(found.orbit(THETA, q)[:, 0]) / 2 for q in found.limit_cycles]
    np.testing.assert_allclose(swings, [2**0.5, 2], 2e-3)  # by averaging


def test_the_drift_of_a_free_body_is_factored_out(tmp_path):
    force = "((y - x) + (y - x)^3)"
    found = nm.continue_mode(
        two_masses(f"{force} + u", f"-{force}", outputs={"d": "y - x"}), until={"d": 1}
    )
    np.testing.assert_allclose(
        found.effective_frequency, 2**0.5 * duffing(found.amplitude("d")), 1e-8
    )
    found.save(tmp_path / "free.npz")
    np.testing.assert_array_equal(nm.load(tmp_path / "free.npz").kappa, found.kappa)


def test_a_spring_with_no_linear_part_is_allowed():
    sink = "(0.02*(v - w) + 0.5*(x - y)^3)"
    system = two_masses(f"-0.01*v - x - {sink} + u", f"{sink}/0.05")
    found = nm.continue_mode(system, until={"x": 0.05})
    linear = nm.linear_modes(system).eigenvalues
    assert found.completed and found.free
    assert found.decay_rate[0] == pytest.approx(-linear[linear.imag > 0.5][0].real)


def test_a_shape_picks_the_planar_or_the_whirling_mode():
    planar = nm.continue_mode(isotropic(), shape={"x": 1, "y": 0}, until={"x": 2})
    np.testing.assert_allclose(planar.effective_frequency, duffing(planar.amplitude(0), 0.5), 1e-8)
    assert planar.amplitude("y").max() < 1e-8
    whirling = nm.continue_mode(isotropic(), shape={"x": 1, "y": 1j}, until={"x": 2})
    radius = whirling.amplitude("y")
    np.testing.assert_allclose(whirling.effective_frequency**2, 1 + 0.5 * radius**2, 1e-8)


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, r"repeated 2 times.*'y': 1j.*continue_modes"),
        ({"shape": {"x": 1, "v": 1}}, "not in the eigenspace"),
        ({"shape": {"x": 1, "y": 0.5j}}, "no nonlinear mode grows from it"),
        ({"shape": "round"}, "shape must be a dict"),
        ({"shape": {"x": 1}, "period": "fixed"}, "for a free family"),
        ({"period": "adaptive"}, 'undamped.*period="free"'),
    ],
)
def test_a_mode_that_cannot_be_followed_says_why(options, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.continue_mode(isotropic(), **options)


def test_a_narrow_tongue_is_crossed_and_listed():
    found = tongue()
    ((start, end),), (resonance,) = found.bridged, found.resonances
    assert resonance.ratio == 3 and resonance.frequency == pytest.approx(12**0.5)
    assert start < resonance.q < end and found.completed
    assert 3 * np.interp(resonance.q, found.q, found.omega) == pytest.approx(12**0.5, rel=0.01)
    assert gap_after_a_period(found, -1) < 1e-7
    assert found.amplitude("y")[-1] < 0.2 * found.amplitude("x")[-1]  # still the first mode


@pytest.mark.parametrize("cubic", [0.5, 0.51, 0.7])
def test_a_broad_tongue_is_crossed_too(cubic):
    """The two masses of Kerschen and others, "Nonlinear normal modes, Part I" (2009), rescaled."""
    system = two_masses(f"-2*x + y - {cubic}*x^3", "x - 2*y")
    found = nm.continue_mode(system, 1.0, until={"y": 100 * (0.5 / cubic) ** 0.5})
    # Their 2:1 branch breaks the symmetry, and shows only if an orbit falls right beside it.
    assert found.completed and [each.ratio for each in found.resonances] in ([3], [2, 3])
    assert gap_after_a_period(found, -1) < 1e-7 and 1.38 < found.omega[-1] < 2**0.5


def test_a_resonance_at_rest_is_not_passed_in_silence():
    with pytest.warns(nm.NlmodesWarning, match="2:1 resonance.*not exact.*continue_modes"):
        found = nm.continue_mode(two_masses("-x - x*y", "-4*y - 0.5*x^2"), 1, until={"x": 0.2})
    assert found.resonances[0].q == 0


def test_the_free_family_stands_in_for_an_adaptive_one_that_misses_its_goal():
    system = oscillator("-sin(x) - 0.002*v")
    assert not nm.continue_mode(system, until={"x": 2}).free
    assert not quietly(nm.continue_mode, system, period="adaptive", until={"x": 3.1}).completed
    with pytest.warns(nm.NlmodesWarning, match="missed its goal.*free family"):
        found = nm.continue_mode(system, until={"x": 3.1})
    assert found.free and found.completed


@pytest.mark.parametrize("stiffness", [1e2, 1e8])
def test_a_stiff_constraint_is_followed(stiffness):
    """A bead on the parabola y = x^2 / 4, in the limit; its frequency is a quadrature."""
    system = two_masses("-x + 0.5*k*x*(y - x^2/4)", "-k*(y - x^2/4)", parameters={"k": stiffness})
    found = quietly(nm.continue_mode, system, 1.0, until={"x": 1})
    exact = 1 / np.sqrt(1 + np.sin(THETA) ** 2 / 4).mean()
    assert found.omega[-1] == pytest.approx(exact, rel=max(1 / stiffness, 10 * found.accuracy))


def test_a_saved_family_keeps_its_resonances(tmp_path):
    tongue().save(tmp_path / "mode.npz")
    assert nm.load(tmp_path / "mode.npz").resonances == tongue().resonances
    loaded = nm.load(DATA / "format-2" / "free-family.npz")  # never written again
    assert loaded.free and loaded.resonances[0].ratio == 3 and len(loaded.bridged) == 1
    assert gap_after_a_period(loaded, -1) < 1e-2


def test_a_repeated_pair_makes_one_family():
    system = two_masses("-x - 0.02*v - 0.5*x*(x^2 + y^2) + u", "-y - 0.02*w - 0.5*y*(x^2 + y^2)")
    start, t = np.array([0.2, 0.05, 0, 0.1]), np.linspace(0, 40, 81)
    run = nm.reduce(nm.continue_modes(system, [1, 1], cover=start)).simulate(t, start)
    assert len(run.t) == len(t) and np.abs(run.x - by_scipy(system, t, start)).max() < 1e-4

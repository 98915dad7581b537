"""Families of one mode against closed forms, identities and SciPy, and on hard models."""

import csv

import numpy as np
import pytest
from common import THETA, by_scipy, family, oscillator, rest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import nlmodes as nm

# Most of these families go on to where their backbone is poor; test_backbone_errors covers that.
pytestmark = pytest.mark.filterwarnings(
    "error::nlmodes.NlmodesWarning", "ignore:The (backbone|damping curve)"
)

PAPER = {
    "pendulum": lambda: family("pendulum"),
    "pendulum, fixed": lambda: family("pendulum", period="fixed"),
    "population": lambda: family("planar_oscillators", q_max=1.5),
    "9-bus, slow": lambda: family("ieee9", frequency=8.69),
    "9-bus, fast": lambda: family("ieee9", frequency=13.36),
}
each_family = pytest.mark.parametrize("name", PAPER)
seeded = settings(derandomize=True, max_examples=15, deadline=None, database=None)
shares = st.floats(0.01, 0.99)


def backbone(found, name, swings):
    q = np.interp(swings, found.amplitude(name), found.q)
    return np.interp(q, found.q, found.effective_frequency)


def duffing_backbone(swings):
    """Of x'' + x + x^3 = 0."""
    squares = np.square(swings)
    return np.pi * np.sqrt(1 + squares) / (2 * ellipk(squares / (2 + 2 * squares)))


def slope_in_theta(values):
    k = np.fft.fftfreq(len(values), 1 / len(values))[:, None]
    return np.fft.ifft(1j * k * np.fft.fft(values, axis=0), axis=0)


def test_the_pendulum_nears_its_separatrix_with_the_elliptic_frequency():
    found = family("pendulum")
    swing = found.amplitude("phi")
    assert found.completed and swing[-1] >= 2.95
    exact = np.pi / (2 * ellipk(np.sin(swing / 2) ** 2))
    np.testing.assert_allclose(found.effective_frequency[swing <= 2], exact[swing <= 2], 5e-3)
    assert found.period[-1] > 2 * found.period[0] and found.residual.max() <= 1e-7


def test_a_fixed_period_ends_sooner():
    found = family("pendulum", period="fixed")
    assert np.ptp(found.omega) < 1e-12 and 2.3 < found.amplitude("phi")[-1] < 2.6


@pytest.mark.parametrize(
    "frequency, angle, swing", [(8.69, "phi_12", 1.7), (13.36, "phi_13", 1.55)]
)
def test_the_modes_of_the_nine_bus_system_soften(frequency, angle, swing):
    found = family("ieee9", frequency=frequency)
    assert found.amplitude(angle)[-1] >= swing
    assert (np.diff(found.effective_frequency) < 0).all()


def test_the_population_hardens():
    found = family("planar_oscillators", q_max=1.5)
    assert found.completed and found.q[-1] == 1.5
    assert (np.diff(found.effective_frequency) > 0).all()


def test_the_detuning_is_on_the_side_away_from_the_bend():
    soft, hard = family("pendulum"), family("duffing")
    assert soft.omega[0] > soft.effective_frequency[0] and hard.omega[0] < 1


@each_family
@seeded
@given(share=shares)
def test_the_adjoint_is_dual_to_the_eigenfunction_between_stored_orbits(name, share):
    found = PAPER[name]()
    q, h = share * found.q[-1], 1e-6 * found.q[-1]
    adjoint = found.adjoint(THETA, q)
    along_q = (found.orbit(THETA, q + h) - found.orbit(THETA, q - h)) / (2 * h)
    np.testing.assert_allclose((adjoint * found.eigenfunction(THETA, q)).sum(1), 1, atol=1e-6)
    np.testing.assert_allclose(-(adjoint * along_q).sum(1), -1, atol=1e-6)  # E1 in the paper


@each_family
def test_orbit_and_eigenfunction_solve_their_equations(name):
    found, theta = PAPER[name](), np.linspace(0, 2 * np.pi, 256, endpoint=False)
    i, f = len(found.q) // 3, found.system.rhs
    q, omega = found.q[i], found.omega[i]
    x, g = found.orbit(theta, q), found.eigenfunction(theta, q)
    pushed = sum(
        unit * (f(x + 1e-5 * part) - f(x - 1e-5 * part)) / 2e-5
        for unit, part in [(1, g.real), (1j, g.imag)]
    )
    np.testing.assert_allclose(omega * slope_in_theta(g), pushed - found.kappa[i] * g, atol=2e-6)
    alpha = found.forcing(theta, q)
    np.testing.assert_allclose(omega * slope_in_theta(x), f(x) + alpha, atol=1e-8)
    assert np.linalg.norm(g[0]) == pytest.approx(1, abs=1e-7)


@each_family
def test_multipliers_are_those_of_the_monodromy_matrix(name):
    found = PAPER[name]()
    field, n = found.system.field, found.system.n_states
    q = 0.437 * found.q[-1]
    omega, kappa = (
        found.atlas.axis.interpolate(values, np.array([q]))[0]
        for values in (found.omega, found.kappa)
    )

    def rates(t, flat):
        jacobian = field.matrix(field.jacobians(found.orbit([omega * t], q))[0])
        return (jacobian @ flat.reshape(n, n)).ravel()

    span = 0, 2 * np.pi / omega
    end = solve_ivp(rates, span, np.eye(n).ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    true = np.linalg.eigvals(end.reshape(n, n))
    ours = [np.exp(kappa * span[1]), *found.multipliers_at(q)]
    assert len(ours) == n + 1
    assert np.abs(np.subtract.outer(ours, true)).min(axis=1).max() < 1e-7


@each_family
def test_at_small_amplitude_the_model_is_that_of_action_and_angle(name):
    found = PAPER[name]()
    rom, system = nm.reduce(found), found.system
    eigenvalue = found.kappa[0] + 1j * found.omega[0]
    assert np.abs(nm.linear_modes(system).eigenvalues - eigenvalue).min() < 1e-10
    z, u = 1e-7 * np.exp(0.7j), np.full(system.n_inputs, 1e-7)
    push = found.adjoint([0.0], 0)[0] @ system.input_matrix(rest(system)) @ u
    expected = eigenvalue * z + push
    np.testing.assert_allclose(complex(*rom.rhs([z.real, z.imag], u)), expected, rtol=1e-5)


def test_the_error_follows_the_tolerance():
    def orbit(tolerance):
        found = nm.continue_mode(nm.models.pendulum(), q_max=2, detuning=0.05, tolerance=tolerance)
        return found.orbit(THETA, 1.9)

    best = orbit(1e-12)
    for tolerance in (1e-4, 1e-6, 1e-8):
        assert np.abs(orbit(tolerance) - best).max() < 10 * tolerance


def test_the_decay_rate_is_that_of_a_free_run():
    system = oscillator("-x - 0.01*v - 0.02*x^2*v")
    found = nm.continue_mode(system, until={"x": 2})
    # By averaging, the amplitude A decays at 0.005 + 0.02 A^2 / 8.
    np.testing.assert_allclose(found.decay_rate, 0.005 + found.amplitude("x") ** 2 / 400, 2e-3)


def test_the_defect_shows_only_where_other_states_exist():
    assert family("pendulum").defect.max() < 1e-10
    assert family("planar_oscillators", q_max=1.5).defect[-1] > 0.01


@pytest.mark.parametrize("size, speed, rate", [(1, 1, 1), (1e8, 1e-6, 1), (1, 1, 1e4)])
def test_units_change_neither_the_backbone_nor_the_cost(size, speed, rate):
    equations = {"x": "r*a*v/b", "v": "r*b*(-0.05*v/b - x/a - (x/a)^3 + u)"}
    parameters = {"a": size, "b": speed, "r": rate}
    system = nm.System.from_equations(equations, parameters=parameters, inputs=["u"])
    found, swings = nm.continue_mode(system), np.array([0.3, 1, 2])
    frequencies = backbone(found, "x", size * swings) / rate
    np.testing.assert_allclose(frequencies, backbone(family("duffing"), "x", swings), 2e-4)
    np.testing.assert_allclose(frequencies, duffing_backbone(swings), 1e-2)
    assert len(found.q) <= 2 * len(family("duffing").q)


def test_a_fast_lag_changes_nothing():
    equations = {"x": "v", "v": "-0.05*v - x - z^3 + u", "z": "1e7*(x - z)"}
    found = nm.continue_mode(nm.System.from_equations(equations, inputs=["u"]))
    swings, t = [0.3, 1, 2], np.linspace(0, 50, 201)
    plain = family("duffing")
    np.testing.assert_allclose(backbone(found, "x", swings), backbone(plain, "x", swings), 1e-3)
    run = nm.reduce(found).simulate(t, [1, 0, 1])
    np.testing.assert_allclose(run.x[:, :2], by_scipy(plain.system, t, [1, 0]), atol=1e-4)


@pytest.mark.parametrize("ratio", [0.01, 0.5])
def test_a_linear_oscillator_has_a_flat_backbone_at_its_damped_frequency(ratio):
    found = nm.continue_mode(oscillator("-x - 2*z*v", z=ratio))
    assert found.completed and "linear" in found.stop_reason
    np.testing.assert_allclose(found.effective_frequency, np.sqrt(1 - ratio**2), 1e-9)
    np.testing.assert_allclose(found.decay_rate, ratio, 1e-8)
    curve = nm.forced_response(nm.reduce(found), 0.1, (0.5, 2))
    w = curve.frequency
    np.testing.assert_allclose(curve.amplitude, 0.1 / np.abs(1 - w**2 + 2j * ratio * w), 1e-6)


@pytest.mark.parametrize("force", ["0.1*v*abs(v)", "2*max(x - 0.5, 0)"])
def test_a_kink_gives_a_family_with_the_accuracy_that_it_reached(force):
    system = oscillator(f"-x - 0.05*v - {force}")
    with pytest.warns(nm.NlmodesWarning, match="does not converge.*accuracy of about"):
        found = nm.continue_mode(system, until={"x": 1})
    t = np.linspace(0, 30, 301)
    run = nm.reduce(found).simulate(t, [-0.9, 0], estimate_error=False)
    assert np.abs(run.x - by_scipy(system, t, [-0.9, 0])).max() < 10 * found.accuracy < 0.3


def test_a_model_that_is_undefined_far_out_gives_the_family_so_far():
    with pytest.warns(nm.NlmodesWarning, match="ends early.*NaN"):
        found = nm.continue_mode(oscillator("-x - 0.05*v - x^3 + 1e-9*x^2*log(x + 1)"))
    assert not found.completed and 0.9 < found.amplitude("x")[-1] < 1.01
    assert np.isfinite(found.effective_frequency).all()


@pytest.mark.parametrize(
    "error, reason", [(KeyboardInterrupt, "interrupted"), (RuntimeError("too far"), "too far")]
)
def test_ctrl_c_or_an_exception_keeps_the_orbits_so_far(error, reason):
    armed = []

    def f(x, u):
        if armed and 1.5 < abs(x[0]) < 1.6:
            raise error
        return [x[1], -np.sin(x[0]) - 0.1 * x[1] + u[0]]

    class Model:  # an object is used as it is, where a function's surroundings are copied
        def __call__(self, x, u):
            return f(x, u)

    system = nm.System(Model(), 2)
    nm.linear_modes(system)
    armed.append(True)
    with pytest.warns(nm.NlmodesWarning, match=reason):
        found = nm.continue_mode(system)
    swing = found.amplitude(0)
    assert not found.completed and 0.5 < swing[-1] < 1.6
    exact = np.pi / (2 * ellipk(np.sin(swing / 2) ** 2))
    np.testing.assert_allclose(found.effective_frequency, exact, 5e-3)


def test_a_goal_that_is_not_met_warns():
    with pytest.warns(nm.NlmodesWarning, match="ends early"):
        assert not nm.continue_mode(nm.models.pendulum(), until={"phi": 3.5}).completed


def test_progress_is_shown_on_request(capsys):
    nm.continue_mode(nm.models.pendulum(), q_max=1, progress=True)
    assert "Continuing" in capsys.readouterr().err


def test_csv(tmp_path):
    found = family("pendulum")
    found.to_csv(tmp_path / "backbone.csv")
    with open(tmp_path / "backbone.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["amplitude_phi"]) for row in rows] == found.amplitude("phi").tolist()
    assert [float(row["kappa_imag"]) for row in rows] == found.kappa.imag.tolist()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"q_max": -1}, "q_max must be positive"),
        ({"q_max": np.nan}, "q_max"),
        ({"period": "auto"}, "adaptive"),
        ({"detuning": 0.9}, "detuning"),
        ({"tolerance": 0}, "tolerance"),
        ({"until": {"psi": 1}}, "phi"),
        ({"until": 2}, "dict"),
        ({"system": nm.models.pendulum}, "call a built-in"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.continue_mode(**{"system": nm.models.pendulum()} | options)


def test_a_family_is_never_extrapolated():
    with pytest.raises(nm.NlmodesError, match="outside the family"):
        family("pendulum").orbit(THETA, 10)

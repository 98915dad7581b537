"""Reduced models of free families, of stiff and constrained systems, and beside instabilities."""

from dataclasses import replace

import numpy as np
import pytest
from common import by_scipy, oscillator, quietly, relative_error
from scipy import sparse
from scipy.integrate import solve_ivp

import nlmodes as nm
from nlmodes.systems.limits import Limits

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


def pair(x, y, **parameters):
    """Two unit masses, of which the first is forced."""
    equations = {"x": "v", "y": "w", "v": f"{x} + u", "w": y}
    return nm.System.from_equations(equations, parameters=parameters, inputs=["u"])


@pytest.mark.parametrize("damping", ["0", "0.05*v"])
def test_a_free_family_of_two_states_is_exact(damping):
    system, t = oscillator(f"-x - x^3 - {damping}"), np.linspace(0, 60, 601)
    rom = nm.reduce(nm.continue_mode(system, until={"x": 2.0}, period="free"))

    def u(t):
        return 0.1 * np.sin(1.2 * t)

    run = rom.simulate(t, [0.5, 0], u)
    assert rom.tabulated and run.error_estimate < 1e-5
    assert relative_error(run, by_scipy(system, t, [0.5, 0], u)) < 1e-5


def test_a_long_undamped_run_raises_no_false_alarm():
    system = pair("-x - 0.5*x^3 + 0.3*(y - x)", "-6.3*y + 0.3*(x - y)")
    found = nm.continue_mode(system, frequency=1.1, until={"x": 1.0})
    run = nm.reduce(found).simulate(np.linspace(0, 5000, 11), found.orbit(0.0, 0.9 * found.q[-1]))
    assert run.completed and run.error_estimate < 1e-3


def test_a_self_excited_model_grows_from_rest_onto_its_cycle():
    system = pair("0.2*(1 - x^2)*v - x + 0.2*y", "-7*y - 0.4*w + 0.2*x")
    rom, t = nm.reduce(nm.continue_mode(system, 1.0, until={"x": 2.5})), np.linspace(0, 150, 3001)
    kick = 0.01 * np.exp(-((t - 3) ** 2))
    run, x = rom.simulate(t, u=kick, outputs="x"), system.simulate(t, u=kick).x[:, 0]
    assert run.y[-500:].max() == pytest.approx(x[-500:].max(), rel=1e-3) and x.max() > 1.9
    error = np.linalg.norm(run.y[:, 0] - x) / np.linalg.norm(x)
    assert error < 0.01 and 0.3 < run.error_estimate / error < 3


def test_a_free_body_vibrates_as_the_full_one():
    force = "((y - x) + (y - x)^3 + 0.02*(w - v))"
    system, t = pair(force, f"-{force}"), np.linspace(0, 100, 1001)
    stretch, u = [-1, 1, 0, 0], 0.05 * np.sin(1.4 * t)
    rom = nm.reduce(nm.continue_mode(system, q_max=1.0))
    run = rom.simulate(t, u=u, outputs=[stretch])
    np.testing.assert_allclose(run.y[:, 0], system.simulate(t, u=u).x @ stretch, atol=1e-5)
    assert run.error_estimate < 1e-4
    with pytest.warns(nm.NlmodesWarning, match="drift"):
        rom.simulate(t, u=u, outputs="x", estimate_error=False)


def test_a_whirling_mode_follows_a_turning_force_and_no_other():
    spring = "(1 + 0.5*(x^2 + y^2))"
    equations = {
        "x": "v",
        "y": "w",
        "v": f"a - 0.04*v - x*{spring}",
        "w": f"b - 0.04*w - y*{spring}",
    }
    system, t = nm.System.from_equations(equations, inputs=["a", "b"]), np.linspace(0, 150, 1501)
    rom = nm.reduce(nm.continue_mode(system, shape={"x": 1, "y": -1j}, until={"x": 1.0}))
    u = 0.01 * np.column_stack([np.cos(t), np.sin(t)]) * np.tanh(t / 20)[:, None]
    run = rom.simulate(t, u=u)
    error = relative_error(run, system.simulate(t, u=u).x)  # damping stirs the other whirl
    assert error < 0.02 and run.error_estimate == pytest.approx(error, rel=0.2)
    with pytest.warns(nm.NlmodesWarning, match=r"off by.*continue_modes"):
        rom.simulate(t, u=u * [1, 0])


def test_the_estimate_holds_however_fast_a_dropped_mode_is():
    system = pair("-x - 0.004*v - x^3 + 0.5*k*x*(y - 0.25*x^2)", "-k*(y - 0.25*x^2) - 0.004*w", k=1)
    t, estimates = np.linspace(0, 150, 1501), []
    u = 0.02 * np.sin(0.9 * t + t**2 / 1000)
    for fastest in (30.0, 1e4):
        stiff = system.with_parameters({"k": fastest**2})
        rom = nm.reduce(nm.continue_mode(stiff, 1.0, q_max=0.7, period="free"))
        estimates.append(run := rom.simulate(t, u=u, outputs="x"))
        assert rom.tabulated and run.completed

    def held_on_the_parabola(time, z):
        x, v = z
        force = np.interp(time, t, u) - x - x**3 - 0.004 * v * (1 + x**2 / 4) - x * v**2 / 4
        return v, force / (1 + x**2 / 4)

    x = solve_ivp(held_on_the_parabola, t[[0, -1]], [0, 0], t_eval=t, rtol=1e-8, atol=1e-10).y[0]
    assert np.linalg.norm(run.y[:, 0] - x) < 1e-3 * np.linalg.norm(x) and x.max() > 0.4
    assert max(each.error_estimate for each in estimates) < 1e-3


QUADRATIC = "-0.04*v - 4*x - y^2", "-0.02*w - y - 2*x*y"
CUBIC = "-0.04*v - x - 0.5*x*(x^2 + y^2)", "-0.04*w - 1.01*y - 0.5*y*(x^2 + y^2)"


@pytest.mark.parametrize(
    "forces, mode, amplitude, unstable, stable, other",
    [(QUADRATIC, 2.0, 0.02, 2.0, 1.88, "0.9999|1,"), (CUBIC, 0.999, 0.05, 1.07, 1.0, "1.005")],
)
def test_an_unstable_dropped_mode_is_named(forces, mode, amplitude, unstable, stable, other):
    system, t = pair(*forces), np.linspace(0, 600, 6001)
    rom = quietly(nm.reduce, quietly(nm.continue_mode, system, mode, until={"x": 1.2}))
    for frequency in stable, unstable:
        u = amplitude * np.sin(frequency * t)
        grown = np.abs(system.simulate(t, {"y": 1e-9}, u)["y"][-500:]).max() > 1e-7
        assert grown == (frequency == unstable)
        if grown:
            with pytest.warns(
                nm.NlmodesWarning, match=f"unstable to the mode at frequency ({other})"
            ):
                rom.simulate(t, u=u)
        else:
            assert rom.simulate(t, u=u).error_estimate < 1e-5


def constrained():
    equations, constraints = {"x": "v", "v": "-y - 0.05*v + u"}, {"y": "y + y^3 - x - 0.1*u"}
    return nm.System.from_equations(equations, constraints=constraints, inputs=["u"])


def test_an_algebraic_variable_follows_the_input_at_once():
    system, t = constrained(), np.linspace(0, 60, 601)
    rom, u = nm.reduce(nm.continue_mode(system, until={"x": 0.6})), 0.1 * np.cos(1.5 * t)
    run, full = rom.simulate(t, u=u, outputs="y"), system.simulate(t, u=u, rtol=1e-10)
    error = np.linalg.norm(run["y"] - full["y"]) / np.linalg.norm(full["y"])
    assert error < 0.01 and 0.5 < run.error_estimate / error < 2
    np.testing.assert_allclose(run.y[:, 0], run.x[:, 2], atol=1e-12)


def test_a_run_ends_where_a_limit_is_first_reached():
    free, t = oscillator("-x - x^3 - 0.05*v"), np.linspace(0, 60, 61)
    ceiling = Limits(("the ceiling",), sparse.csr_array([[-1.0, 0.0]]), np.array([0.5]))
    system = free._of(replace(free._definition, limits=ceiling))
    rom = nm.reduce(replace(nm.continue_mode(free, until={"x": 1.0}), system=system))
    with pytest.warns(nm.NlmodesWarning, match="the ceiling is reached"):
        run = rom.simulate(t, u=lambda t: 0.1 * np.sin(t))
    x = by_scipy(free, np.linspace(0, run.t_stop, 500), u=lambda t: 0.1 * np.sin(t))[:, 0]
    assert not run.completed and run.t[-1] <= run.t_stop
    assert x[-1] == pytest.approx(0.5, abs=1e-4) and x[:-1].max() < 0.5

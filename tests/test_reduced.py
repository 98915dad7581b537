"""Reduced models in time, against SciPy on the full model."""

from functools import cache

import numpy as np
import pytest
from common import by_scipy, family, oscillator, q_at, quietly, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

GRID_MODES = [(8.69, "phi_12"), (13.36, "phi_13")]


def test_the_pendulum_under_a_growing_input_until_it_leaves_the_family():
    found, t = family("pendulum"), np.linspace(0, 48, 961)

    def u(t):
        return 0.2 * t * np.sin(2 * np.pi * t / 12)

    with pytest.warns(nm.NlmodesWarning, match="left the family"):
        run = nm.reduce(found).simulate(t, u=u)
    assert not run.completed and 44.5 < run.t[-1] <= run.t_stop < 46.3
    assert np.abs(run.x - by_scipy(found.system, run.t, u=u)).max() < 1e-5


def brusselator(x, u):
    return np.array([1 + x[0] ** 2 * x[1] - 2.7 * x[0] + u[0], 1.7 * x[0] - x[0] ** 2 * x[1]])


TWO_STATES = {
    "quadratic": lambda: oscillator("-x - 0.1*v + 0.4*x^2 - 0.3*x^3 + 0.1*x*v"),
    "off the origin": lambda: nm.System(brusselator, 2, guess=[1, 1.7]),
    "not affine in two inputs": lambda: nm.System.from_equations(
        {"x": "v + a*b", "v": "0.3 - sin(x) - 0.1*v + tanh(a)*(1 + x)"}, inputs=["a", "b"]
    ),
    "mass matrix": lambda: nm.System.second_order(2.0, 0.2, 3.0, force=lambda x, v: x**3),
}


@pytest.mark.parametrize("name", TWO_STATES)
def test_a_model_of_two_states_is_reproduced(name):
    system, t = TWO_STATES[name](), np.linspace(0, 60, 601)
    found = nm.continue_mode(system)

    def u(t):
        return 0.04 * np.sin(np.array([0.9, 1.7])[: system.n_inputs] * t)

    for x0 in (None, found.orbit(1.0, 0.4 * found.q[-1])):
        run = nm.reduce(found).simulate(t, x0, u)
        assert run.completed and run.error_estimate < 1e-5
        assert np.abs(run.x - by_scipy(system, t, x0, u)).max() < 1e-5


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.floats(0.01, 0.95), st.floats(0, 6.3), st.floats(-1, 1))
def test_the_jacobian_of_the_table_is_its_derivative(share, theta, size):
    rom, u = grid_model(8.69, None, "projected"), size * np.array([1.0, 0, -2])
    y, h = share * rom.q_max * np.array([np.cos(theta), np.sin(theta)]), 1e-4 * np.eye(2)
    expected = (rom.rhs(y + h, u) - rom.rhs(y - h, u)).T / 2e-4
    assert rom.tabulated
    found = rom.field.jacobians(y[None], u[None]).reshape(2, 2)
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_a_short_pulse_from_rest_is_not_stepped_over():
    rom, t = nm.reduce(family("duffing")), np.linspace(0, 60, 61)
    pulse = np.array([0, 50, 50.005, 50.01, 60]), np.array([0, 0, 100, 0, 0])
    after = by_scipy(rom.system, np.array([50.005, 60]), [0, 0.5])[-1]
    np.testing.assert_allclose(rom.simulate(t, u=pulse).x[-1], after, atol=1e-4)


def test_a_model_with_more_states_waits_at_rest_for_a_pulse():
    rom, t = nm.reduce(family("shaw_pierre", q_max=1.0), floquet=[3]), np.linspace(0, 60, 601)
    u = 0.3 * (abs(t - 50) < 1)
    assert not rom.rhs(np.zeros(4)).any()
    np.testing.assert_allclose(rom.simulate(t, u=u).x, rom.system.simulate(t, u=u).x, atol=1e-6)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.floats(0, 0.9), st.floats(0, 6.3), st.floats(-0.3, 0.3), st.floats(-0.3, 0.3))
def test_projection_undoes_reconstruction(share, theta, a, b):
    rom = grid_model(8.69, 13.36, "projected")
    q = 0.7 * share * rom.q_max
    y = [q * np.cos(theta), q * np.sin(theta), a, b]
    np.testing.assert_allclose(rom.project(rom.reconstruct(y)), y, atol=1e-8)


@cache
def grid_model(large, small, form):
    return nm.reduce(family("ieee9", frequency=large), floquet=small, form=form)


def grid_errors(large, small, swing, form):
    found, t = family("ieee9", frequency=large[0]), np.linspace(0, 5, 501)
    rom, q = grid_model(large[0], small[0], form), q_at(found, large[1], 0.8)
    on_orbit, *moved = rom.reconstruct([[q, 0, 0, 0], [q, 0, 1, 0], [q, 0, 0, 1]])
    angle = found.system.state_names.index(small[1])
    x0 = on_orbit + (moved[0] - on_orbit) * swing / np.hypot(*(moved - on_orbit)[:, angle])
    run = rom.simulate(t, x0, estimate_error=False)
    assert run.completed and rom.n_states == 4
    return relative_error(run, by_scipy(found.system, t, x0), [0, 1])


@pytest.mark.parametrize("large, small", [GRID_MODES, GRID_MODES[::-1]])
def test_a_floquet_coordinate_on_the_nine_bus_system(large, small):
    assert grid_errors(large, small, 0.1, "projected") < 1e-4
    paper = [grid_errors(large, small, swing, "paper") for swing in (0.02, 0.1, 0.3)]
    assert paper[0] < paper[1] / 2 < paper[2] / 4 and paper[1] < 0.03


def test_with_every_mode_kept_the_model_is_exact():
    found, t = family("ieee9", frequency=8.69), np.linspace(0, 4, 201)
    rom = nm.reduce(found, floquet=[13.36, -0.5])
    assert rom.state_names[2:] == ("psi1_real", "psi1_imag", "psi2")
    assert rom.q_max > 0.95 * found.q[-1]  # through the crossings of the exponents

    def u(t):
        return np.array([0.3 * np.sin(8 * t), 0.1, 0.1 * np.cos(13 * t)])

    x0 = found.orbit(0.5, 0.7 * found.q[-1])
    assert relative_error(rom.simulate(t, x0, u), by_scipy(found.system, t, x0, u)) < 1e-6


def test_outputs_need_no_full_states():
    rom, t = nm.reduce(family("planar_oscillators", q_max=1.5)), np.linspace(0, 30, 301)
    run = rom.simulate(t, u=0.05 * np.sin(1.5 * t), outputs="mean_x", estimate_error=False)
    assert run.error_estimate is None
    np.testing.assert_allclose(run.y[:, 0], run.x[:, :10].mean(axis=1), atol=1e-12)


def test_one_mode_of_an_internal_resonance_warns():
    with pytest.warns(nm.NlmodesWarning, match=r"frequency 2 is near a 1:2.*continue_modes"):
        nm.reduce(quietly(family, "internal_resonance"))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda f: nm.reduce(f.atlas), "Expected a family"),
        (lambda f: nm.reduce(f, table="yes"), "table must be"),
        (lambda f: nm.reduce(f, form="exact"), "projected"),
        (lambda f: nm.reduce(f, floquet=[1.0]), "kept already"),
        (lambda f: nm.reduce(f, floquet="all"), "list of frequencies"),
        (lambda f: nm.reduce(f, extra_states=-1), "extra_states"),
        (lambda f: nm.reduce(f, tolerance=2), "tolerance"),
        (lambda f: nm.reduce(f, u=np.sin), "extra_states or tolerance"),
        (lambda f: nm.reduce(f, tolerance=0.1, u=np.sin), "times t"),
        (lambda f: nm.reduce(f).simulate([0, 1], [0, 5]), "outside the family"),
        (lambda f: nm.reduce(f).simulate([0, 1], [0, 0, 0]), "x0"),
        (lambda f: nm.reduce(f).rhs([0, 0, 0]), "last axis"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(nm.NlmodesError, match=message):
        call(family("pendulum"))

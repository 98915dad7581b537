"""Invariant manifolds, against closed forms, published figures and free runs of the full model."""

import numpy as np
import pytest
from common import (
    THETA,
    by_scipy,
    family,
    invariant,
    quietly,
    random_grid,
    relative_error,
    rest,
    two_modes,
)

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


def state_with_deviation(found, deviation):
    """A state on the mode at which the largest angle is this far from rest."""
    angles = found.system.n_states // 2

    def deviations(q):
        return np.abs(found.orbit(THETA, q) - rest(found.system))[:, :angles].max(axis=1)

    largest = [deviations(q).max() for q in found.q]
    assert largest[-1] > deviation
    q = np.interp(deviation, largest, found.q)
    return found.orbit(THETA[deviations(q).argmax()], q)


@pytest.mark.parametrize("grid", [None, (6, 1), (20, 2), (50, 3)])
def test_free_decay_of_a_grid_with_two_states(grid):
    if grid is None:
        found = invariant("new_england")
    else:
        found = nm.make_invariant(nm.continue_mode(random_grid(*grid)))
    system, t, x0 = found.system, np.linspace(0, 8, 401), state_with_deviation(found, 0.6)
    rom, x, angles = nm.reduce(found), by_scipy(system, t, x0), slice(system.n_states // 2)
    assert rom.n_states == 2 and relative_error(rom.simulate(t, x0), x, angles) < 1e-4
    assert relative_error(system.linearize().simulate(t, x0), x, angles) > 0.01
    assert "real mode at -0.5" in found.stop_reason


def test_the_backbone_of_shaw_and_pierre():
    found = invariant("shaw_pierre")
    frequencies = np.interp([0.1, 0.25, 0.5], found.amplitude("x1"), found.effective_frequency)
    np.testing.assert_allclose(frequencies, [1.732527, 1.735358, 1.745341], rtol=0, atol=2e-5)


@pytest.mark.parametrize("rate, error", [(30, 1e-6), (3.13, 1e-4)])
def test_a_manifold_that_is_known_and_no_polynomial(rate, error):
    # z - h(x, y) decays by itself, so z = h is invariant. On it, r' = -(0.1 + 0.05 r^2) r.
    # At the lower rate there are other invariant manifolds beside it, almost as smooth.
    definitions = {
        "r2": "x^2 + y^2",
        "dx": "-(0.1 + 0.05*r2)*x - (1 + 0.2*tanh(r2))*y",
        "dy": "-(0.1 + 0.05*r2)*y + (1 + 0.2*tanh(r2))*x",
    }
    equations = {"x": "dx", "y": "dy", "z": f"sin(x)*dx - {rate}*(z - 1 + cos(x))"}
    system = nm.System.from_equations(equations, definitions=definitions)
    found = nm.make_invariant(nm.continue_mode(system, until={"x": 2}))
    r = found.amplitude("x")
    x, _, z = found.orbit(THETA, 0.9 * found.q[-1]).T
    assert found.invariant and found.completed and r[-1] > 1.9
    np.testing.assert_allclose(z, 1 - np.cos(x), atol=error)
    np.testing.assert_allclose(found.effective_frequency, 1 + 0.2 * np.tanh(r**2), 1e-6)
    np.testing.assert_allclose(found.decay_rate, 0.1 + 0.05 * r**2, 1e-5)


def test_the_population_stays_on_its_manifold_and_off_the_family():
    t, errors = np.linspace(0, 40, 201), []
    for kind in (family, invariant):
        found = kind("planar_oscillators", q_max=1.0)
        x0 = found.orbit(0.0, 0.95)
        run = quietly(nm.reduce(found).simulate, t, x0)
        errors.append(relative_error(run, by_scipy(found.system, t, x0)))
    assert errors[1] < 1e-5 and errors[0] > 1e-2
    assert found.defect.max() < 1e-5


def test_an_offset_from_the_manifold_leaves_an_error_of_second_order():
    found, t = invariant("shaw_pierre", q_max=1.0), np.array([0.0, 300])
    direction, errors = np.random.default_rng(0).normal(size=4), []
    for size in (0.2, 0.02):
        x0 = found.orbit(0.5, 0.7) + size * direction
        run = nm.reduce(found).simulate(t, x0, rtol=1e-11, estimate_error=False)
        errors.append(np.abs(run.x[-1] - by_scipy(found.system, t, x0)[-1]).max())
    assert errors[1] < errors[0] / 50


def test_a_resonance_is_named():
    found = quietly(nm.make_invariant, quietly(family, "internal_resonance"))
    assert "1:2 resonance with the mode at frequency 2" in found.stop_reason


def test_it_serves_for_forced_response():
    curve = nm.forced_response(nm.reduce(invariant("shaw_pierre")), 0.1, (1.6, 1.9), output="x1")
    np.testing.assert_allclose(curve.folds, [1.7682285, 1.7751351], 5e-4)


def test_bad_arguments_are_named():
    for argument, options, message in [
        (nm.models.pendulum(), {}, "Expected a family"),
        (two_modes(), {}, "one mode"),
        (family("pendulum"), {"tolerance": 1}, "tolerance"),
    ]:
        with pytest.raises(nm.NlmodesError, match=message):
            nm.make_invariant(argument, **options)

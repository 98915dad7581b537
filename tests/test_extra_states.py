"""Extra states, on the oscillator population, whose dropped modes lie in the band."""

from functools import cache

import numpy as np
import pytest
from common import POPULATION, family, population_error, quietly, relative_error

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

TIMES = np.linspace(0, 400, 8001)


def invariant(name):
    """At the default tolerance, how far the population's manifold reaches varies with rounding."""
    return nm.make_invariant(family(name), tolerance=1e-5)


each_family = pytest.mark.parametrize("kind", [family, invariant])


@cache
def eight_states(kind):
    return nm.reduce(quietly(kind, "planar_oscillators"), extra_states=6)


def chirp():
    return 0.1 * np.sin(TIMES + TIMES**2 / 800)


def noise():
    random = np.random.default_rng(1)
    u = np.sin(np.outer(TIMES, random.uniform(1, 2, 60)) + random.uniform(0, 7, 60)).sum(axis=1)
    return 0.04 * u / u.std()


def error_in_mean(run, full):
    return np.linalg.norm(run["mean_x"] - full["mean_x"]) / np.linalg.norm(full["mean_x"])


# The outer part of the population's invariant manifold is ill determined.
@pytest.mark.parametrize("kind, bound", [(family, 0.02), (invariant, 0.05)])
def test_the_whole_response_curve(kind, bound):
    rom = eight_states(kind)
    curve = quietly(nm.forced_response, rom, 0.1, (1, 2))
    error = population_error(curve) / POPULATION[:, 1].max()
    assert rom.n_states <= 8 and curve.completed and not len(curve.folds) and curve.stable.all()
    assert error < bound and 0.1 < curve.error_estimate / error < 10


@each_family
@pytest.mark.parametrize("signal", [chirp, noise])
def test_strong_inputs(kind, signal):
    rom, u = eight_states(kind), signal()
    full, run = rom.system.simulate(TIMES, u=u), quietly(rom.simulate, TIMES, u=u)
    assert error_in_mean(rom.system.linearize().simulate(TIMES, u=u), full) > 0.5
    assert run.completed and error_in_mean(run, full) < 0.05
    assert 0.1 < run.error_estimate / relative_error(run, full.x) < 10


def test_a_tolerance_picks_the_number_of_states():
    found, t, u = family("planar_oscillators"), TIMES[:3000], chirp()[:3000]
    full, sizes = found.system.simulate(t, u=u), []
    for tolerance in (0.1, 0.005):
        rom = nm.reduce(found, tolerance=tolerance, t=t, u=u)
        sizes.append(rom.n_states)
        assert relative_error(quietly(rom.simulate, t, u=u), full.x) < 1.5 * tolerance
    assert 2 < sizes[0] < sizes[1] < 20


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(nm.NlmodesWarning, match="not met.*extra_states"):
        assert nm.reduce(family("planar_oscillators"), tolerance=1e-6, extra_states=2).n_states <= 4


def test_no_state_is_added_that_cannot_help():
    assert nm.reduce(family("pendulum"), extra_states=4).n_states == 2
    assert nm.reduce(family("shaw_pierre"), extra_states=9).n_states <= 4


def test_a_grid_that_can_slip_its_poles_is_still_probed_at_large_amplitude():
    found, t = family("ieee9"), np.linspace(0, 17, 1501)
    u = np.outer(0.3 * np.sin(8.69 * t * (1 - 0.15 * t / t[-1])), [1, 0, 0])
    x = found.system.simulate(t, u=u).x
    plain, more = (
        relative_error(rom.simulate(t, u=u, estimate_error=False), x)
        for rom in (nm.reduce(found), nm.reduce(found, extra_states=2))
    )
    assert more < 0.2 * plain


@pytest.mark.parametrize("name", ["shaw_pierre", "ieee9", "new_england", "hodgkin_huxley"])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_model_stays_stable_and_is_no_worse(name, count):
    found = family(name)
    system, frequency = found.system, found.atlas.modes[0].mode.eigenvalue.imag
    t = np.linspace(0, 100 / frequency, 1001)
    u = np.outer(np.sin(1.3 * frequency * t), np.ones(system.n_inputs)) * 1e-3
    x = system.simulate(t, u=u).x
    plain, more = (
        relative_error(rom.simulate(t, u=u, estimate_error=False), x)
        for rom in (nm.reduce(found), quietly(nm.reduce, found, extra_states=count))
    )
    assert more < 1.3 * plain

"""Families of several modes, against SciPy on the full model and computed folds."""

import numpy as np
import pytest
from common import BOTH_MODES, THETA, by_scipy, family, quietly, relative_error, rest, two_modes

import nlmodes as nm
from nlmodes.families.multi import plans

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

TIMES, ANGLES = np.linspace(0, 5, 501), [0, 1]


def angle_error(model, x0=None, u=None):
    run = quietly(model.simulate, TIMES, x0, u)
    assert run.completed
    return relative_error(run, by_scipy(nm.models.ieee9(), TIMES, x0, u, max_step=0.02), ANGLES)


def chain():
    equations = {f"x{j}": f"v{j}" for j in (1, 2, 3)} | {
        "v1": "-2*x1 + x2 - 0.04*v1 - 0.5*x1^3 + u",
        "v2": "x1 - 2*x2 + x3 - 0.05*v2",
        "v3": "x2 - 2.2*x3 - 0.06*v3 + 0.2*x3^2",
    }
    return nm.System.from_equations(equations, inputs=["u"])


def test_two_large_modes_of_the_nine_bus_system():
    rom = nm.reduce(two_modes())
    paper = nm.reduce(family("ieee9", frequency=8.69), floquet=[13.36], form="paper")
    assert rom.n_states == 4 and rom.family.completed
    assert angle_error(rom, BOTH_MODES) < 1e-3
    assert 0.03 < angle_error(paper, BOTH_MODES) < 0.3
    assert angle_error(rom.system.linearize(), BOTH_MODES) == pytest.approx(0.8, abs=0.05)


def test_after_a_fault():
    system = nm.models.ieee9()
    x0 = by_scipy(nm.models.ieee9(fault=True), np.array([0, 0.083]), rest(system))[-1]
    assert angle_error(nm.reduce(nm.continue_modes(system, [8.69, 13.36], cover=x0)), x0) < 1e-3
    assert angle_error(system.linearize(), x0) > 0.03


def test_under_a_pulse_of_mechanical_power():
    def u(t):
        return np.array([0, 1.5, 0]) * np.exp(-(((t - 0.5) / 0.05) ** 2))

    assert angle_error(nm.reduce(two_modes()), u=u) < 1e-3
    assert angle_error(nm.models.ieee9().linearize(), u=u) > 0.03


def test_a_floquet_coordinate_completes_the_state():
    rom = nm.reduce(two_modes(), floquet=[-0.5])
    run = rom.simulate(TIMES, BOTH_MODES)
    assert relative_error(run, by_scipy(rom.system, TIMES, BOTH_MODES)) < 1e-6


def test_undamped_pairs_are_eigenfunctions_and_steer_the_orbits():
    system = nm.models.ieee9()
    found = nm.continue_modes(system, [8.69, 13.36], ranges=[2, 0.8], damping=0, tolerance=1e-7)
    q, step = np.array([1.3, 0.37, -0.41]), np.array([0, 0, 1e-5])
    g = [found.eigenfunction(THETA, q, mode=j) for j in range(2)]
    for i, j in np.ndindex(2, 2):
        products = (found.adjoint(THETA, q, mode=i) * g[j]).sum(axis=1)
        np.testing.assert_allclose(products, float(i == j), atol=1e-5)
    slope = (found.orbit(THETA, q + step) - found.orbit(THETA, q - step)) / 2e-5
    np.testing.assert_allclose(slope, -2 * g[1].imag, atol=1e-5)
    assert found.contains([q, 3 * q]).tolist() == [True, False]


def test_the_folds_of_a_one_to_two_resonance():
    found = nm.continue_modes(nm.models.internal_resonance(), [1, 2], ranges=[0.3, 0.3])
    with pytest.warns(nm.NlmodesWarning, match="left the family"):
        curve = nm.forced_response(nm.reduce(found), 0.01, (0.9, 1.1))
    np.testing.assert_allclose(curve.folds, [0.957465, 1.037807], 1e-5)
    assert not curve.completed


def test_two_modes_of_three_beat_one():
    system, t = chain(), np.linspace(0, 40, 401)
    frequencies = np.sort(nm.linear_modes(system).frequencies)[:2]
    found = nm.continue_modes(system, frequencies, ranges=[0.4, 0.3])
    x0 = found.orbit(0.0, [0.25, 0.15, 0.0])
    x, run = by_scipy(system, t, x0), quietly(nm.reduce(found).simulate, t, x0)
    error = relative_error(run, x)
    assert error < relative_error(system.linearize().simulate(t, x0), x) / 5
    assert 0.1 < run.error_estimate / error < 10


def test_three_modes():
    system, t, x0 = chain(), np.linspace(0, 15, 151), [0.25, 0, -0.1, 0, 0.1, 0]
    frequencies = np.sort(nm.linear_modes(system).frequencies)
    rom = nm.reduce(nm.continue_modes(system, frequencies, cover=x0, tolerance=1e-3))
    assert rom.n_states == 6
    assert relative_error(rom.simulate(t, x0), by_scipy(system, t, x0)) < 1e-6


def test_the_estimate_of_the_cost_is_of_the_grid_that_is_built():
    cost = nm.estimate_cost(nm.models.ieee9(), [8.69, 13.36], cover=BOTH_MODES)
    assert 0.5 <= cost.orbits / two_modes().residual.size <= 2


def test_a_hopeless_job_is_refused_before_any_line_is_solved(monkeypatch):
    monkeypatch.setattr(plans, "pilot", None)
    system = nm.models.new_england()
    with pytest.raises(nm.NlmodesError, match="at the very least.*floquet"):
        nm.continue_modes(system, nm.linear_modes(system).frequencies)


def test_a_limit_of_the_users_own_is_kept():
    with pytest.raises(nm.NlmodesError, match="max_memory of 1 MB"):
        nm.continue_modes(nm.models.ieee9(), [8.69, 13.36], cover=BOTH_MODES, max_memory=1e6)


def test_a_box_that_is_too_large_shrinks_and_says_so():
    with pytest.warns(nm.NlmodesWarning, match="smaller than was asked"):
        found = nm.continue_modes(nm.models.ieee9(), [8.69, 13.36], ranges=[30, 20], tolerance=1e-2)
    assert not found.completed and found.ranges[0, 1] < 30 and found.margin.min() > 0


@pytest.mark.parametrize(
    "frequencies, options, message",
    [
        ([8.69], {}, "continue_mode"),
        ([8.6, 8.7], {}, "both nearest"),
        ([8.69, 13.36], {"cover": BOTH_MODES, "ranges": [1, 1]}, "not both"),
        ([8.69, 13.36], {"cover": [1, 2]}, "5 numbers"),
        ([8.69, 13.36], {"cover": [3, 3, 0, 30, 0]}, "does not decay"),
        ([8.69, 13.36], {"ranges": [1, -1]}, "positive"),
        ([8.69, 13.36], {"executor": 2}, "workers"),
    ],
)
def test_bad_arguments_are_named(frequencies, options, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.continue_modes(nm.models.ieee9(), frequencies, **options)

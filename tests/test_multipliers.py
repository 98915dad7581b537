"""Floquet multipliers, against closed forms and against SciPy on the linearised equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nlmodes as nm
from nlmodes.linalg.arnoldi import ritz_values
from nlmodes.periodic.along import AlongCurve
from nlmodes.periodic.monodromy import Cycles, PeriodMap, needs_basis
from nlmodes.periodic.multipliers import SIDE_MARGIN, multipliers, outside
from nlmodes.systems.modes import leading_modes


def linear(steady, change, mass=None):
    """E x' = (steady + u change) x, about rest."""
    n, terms = len(steady), (steady + 0.0, change + 0.0)
    rows = [
        " + ".join(f"({a} + {b}*u)*x{j}" for j, (a, b) in enumerate(zip(*row, strict=True)))
        for row in zip(*terms, strict=True)
    ]
    equations = {f"x{i}": row for i, row in enumerate(rows)}
    field = nm.System.from_equations(equations, inputs=["u"]).field
    return PeriodMap(field if mass is None else field.with_mass(mass), np.zeros(n))


def pumped(stiffness, change, damping):
    """y'' + C y' + (K + u change) y = 0, and its Jacobian."""
    steady = np.block([[0 * change, np.eye(len(change))], [-stiffness, -damping]])
    change = np.kron([[0, 0], [-1, 0]], change)
    return linear(steady, change), lambda u: steady + u * change


def cycles(n, omega):
    """Under u = cos(omega t)."""
    states = np.zeros((len(omega), 6, n), complex)
    return Cycles(states, np.array(omega, float), np.array([[0], [0.5]], complex))


def exact(jacobian, omega):
    n = len(jacobian(0))
    flow = solve_ivp(
        lambda t, e: (jacobian(np.cos(omega * t)) @ e.reshape(n, n)).ravel(),
        (0, 2 * np.pi / omega), np.eye(n).ravel(), "DOP853", rtol=1e-12, atol=1e-13,
    )  # fmt: skip
    return np.linalg.eigvals(flow.y[:, -1].reshape(n, n))


def distance(found, wanted):
    gaps = np.abs(found[:, None] - wanted)
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def coupled(rates, strength, seed=0):
    change = np.random.default_rng(seed).normal(size=(len(rates), len(rates)))
    return np.diag(np.square(rates)), strength * (change + change.T) * np.outer(rates, rates)


@pytest.mark.parametrize("damping", [0.0, 0.05])
def test_all_multipliers_meet_the_tolerance(damping):
    period_map, jacobian = pumped(*coupled([0.5, 2.3, 9.1], 0.05), damping * np.eye(3))
    found = multipliers(period_map, cycles(6, [1.0, 1.17]), 1e-9)
    for values, omega in zip(found.values, [1.0, 1.17], strict=True):
        assert distance(values, exact(jacobian, omega)) < 5e-9
    assert found.errors.max() < 1e-9


def test_an_adiabatic_mode_has_its_modulus_and_roughly_its_angle():
    period_map, jacobian = pumped(*coupled([0.8, 3.3, 60.3], 0.03), np.diag([0.1, 0.2, 0.03]))
    (found,), wanted = multipliers(period_map, cycles(6, [1.0]), 1e-9).values, exact(jacobian, 1)
    assert np.sort(abs(found)) == pytest.approx(np.sort(abs(wanted)), abs=1e-5)
    assert distance(found, wanted) < 1e-3
    assert distance(found[2:], wanted[np.argsort(-abs(wanted))][2:]) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_undamped_modes_stay_on_the_circle_at_a_cost_that_ignores_the_fastest(seed):
    steps, orbits = [], cycles(10, [1.0, 1.01, 1.02])
    for fastest in 1e2, 1e4, 1e6:
        rates = [0.73, 3.9, 41.0, fastest, 1.003 * fastest]
        period_map, _ = pumped(*coupled(rates, 0.02, seed), np.zeros((5, 5)))
        found = multipliers(period_map, orbits, 1e-9)
        assert np.abs(np.abs(found.values) - 1).max() < 1e-8
        sides = multipliers(period_map, orbits, 1e-8, SIDE_MARGIN)
        assert not outside(sides.values).any()
        steps.append(found.steps.sum() + sides.steps.sum())
    assert max(steps) <= 2 * min(steps)


@pytest.mark.parametrize("margin", [0.0, SIDE_MARGIN])
def test_a_fast_mode_that_grows_is_not_hidden_by_the_method(margin):
    period_map, _ = pumped(*coupled([0.7, 3e3], 0.0), np.diag([0.1, -0.01]))
    (found,) = multipliers(period_map, cycles(4, [1.0]), 1e-8, margin).values
    assert abs(found[:2]) == pytest.approx(np.exp(0.01 * np.pi))
    along = AlongCurve(period_map, cycles(4, np.linspace(1, 1.1, 40)), np.arange(40.0), 1e-8)
    assert (outside(along.values) == 2).all()


def test_a_narrow_tongue_of_a_high_mode_is_found_beside_a_very_fast_one():
    """A stiffness that swings by 80 % pumps a mode far above the harmonics of the orbit."""
    slow, jacobian = pumped(np.array([[36.0]]), np.array([[29.0]]), np.array([[1e-5]]))
    omega = np.linspace(1.037, 1.043, 301)
    wanted = np.abs(multipliers(slow, cycles(2, omega), 1e-9).values[:, 0])
    assert 1.001 < wanted.max() == pytest.approx(abs(exact(jacobian, omega[wanted.argmax()])).max())
    period_map, _ = pumped(np.diag([36.0, 1e8]), np.diag([29.0, 1e7]), 1e-5 * np.eye(2))
    found = multipliers(period_map, cycles(4, omega), 1e-8, SIDE_MARGIN)
    assert outside(found.values).tolist() == (wanted > 1).tolist()


def test_a_massless_coordinate_has_no_multiplier():
    steady, change = np.array([[0, 1, 0], [-2, -0.1, 1], [1, 0, -3]]), np.diag([0, 0.2, -1])

    def condensed(u):
        full = steady + u * change
        return full[:2, :2] - np.outer(full[:2, 2], full[2, :2]) / full[2, 2]

    period_map = linear(steady, change, np.diag([1.0, 1, 0]))
    (found,) = multipliers(period_map, cycles(3, [2.5]), 1e-9).values
    assert len(found) == 2 and distance(found, exact(condensed, 2.5)) < 1e-8


def test_a_large_structure_gets_its_leading_multipliers():
    system = nm.models.von_karman_beam(40)
    modes = leading_modes(system, 2)
    basis = np.column_stack([part for mode in modes for part in (mode.right.real, mode.right.imag)])
    assert needs_basis(system.field)
    orbit = Cycles(np.zeros((1, 4, 240), complex), np.array([7.0]), np.zeros((1, 1), complex))
    found = multipliers(PeriodMap(system.field, np.zeros(240), basis), orbit, 1e-7)
    wanted = np.exp(2 * np.pi / 7 * np.array([mode.eigenvalue for mode in modes]))
    assert (
        distance(found.values[0], np.append(wanted, wanted.conj()))
        < max(2 * found.errors[0], 1e-6)
        < 1e-3
    )


def test_arnoldi_finds_what_stands_out_of_a_cluster_and_knows_its_residuals():
    random = np.random.default_rng(0)
    turn = expm(0.02 * random.normal(size=(300, 300)))
    matrix = turn @ np.diag([2, 2, -1.5, *random.uniform(0.8, 1, 297)]) @ np.linalg.inv(turn)
    ((values, residuals),) = ritz_values(lambda v: matrix @ v, random.normal(size=(300, 2)), 15)
    assert values[:3] == pytest.approx([2, 2, -1.5], abs=1e-10)
    assert residuals[:3].max() < 1e-10 and residuals[3] > 1e-4

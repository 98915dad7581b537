"""Simulation with algebraic variables and limits, and structures with massless coordinates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nlmodes as nm
from nlmodes.simulation import implicit
from nlmodes.systems.limits import Limits

T = np.linspace(0, 20, 41)


def constrained(constraint):
    equations = {"x": "v", "v": "-y - 0.05*v + u"}
    return nm.System.from_equations(equations, constraints={"y": constraint}, inputs=["u"])


def by_scipy(rates, start, t=T):
    return solve_ivp(rates, (t[0], t[-1]), start, "DOP853", t, rtol=1e-12, atol=1e-13).y.T


@pytest.mark.parametrize("widest", [40, 0], ids=["own factors", "library's factors"])
def test_a_run_meets_its_constraint_from_a_start_that_did_not(widest, monkeypatch):
    monkeypatch.setattr(implicit, "_WIDEST", widest)

    def root(x):
        return brentq(lambda y: y + y**3 - x, -9, 9, xtol=1e-15)

    with pytest.warns(nm.NlmodesWarning, match=r"consistent by changing y \(y from 0 to 1\)"):
        run = constrained("y + y^3 - x").simulate(T, x0=[2, 0, 0], u=np.cos)
    true = by_scipy(lambda t, s: [s[1], np.cos(t) - root(s[0]) - 0.05 * s[1]], [2, 0])
    np.testing.assert_allclose(run.x[:, :2], true, atol=1e-6)
    np.testing.assert_allclose(run["y"] + run["y"] ** 3, run["x"], atol=1e-7)


def test_an_algebraic_variable_jumps_with_the_input():
    run = constrained("y - x - u").simulate(T, x0=[1, 0, 1], u=lambda t: float(t > 7.3))
    true = by_scipy(lambda t, s: [s[1], -s[0] - 0.05 * s[1]], [1, 0])  # u cancels in the force
    np.testing.assert_allclose(run["y"], true[:, 0] + (T > 7.3), atol=1e-6)


def test_a_constraint_that_turns_singular_is_named_and_the_run_is_kept():
    with pytest.raises(nm.NlmodesError, match="singular.*determine y") as caught:
        constrained("y - y^3/3 - x").simulate(np.linspace(0, 3, 301), x0=[0, 1, 0])
    assert 0.65 < caught.value.result["x"][-1] < 2 / 3  # the fold is at y = 1


def test_a_run_ends_at_the_first_limit_and_names_it():
    plain = nm.System.from_equations({"x": "v", "v": "-x"}, inputs=[])
    margins = sparse.csr_array([[1.0, 0], [-1, 0], [-1, 0]])
    limits = Limits(("the floor", "the roof", "the ceiling"), margins, np.array([0.1, 0.51, 0.5]))
    system = nm.System._of(replace(plain._definition, limits=limits))
    with pytest.warns(nm.NlmodesWarning, match="the ceiling is reached"):
        run = system.simulate([0, 0.5, 9], x0=[0, 1])
    assert not run.completed and run.t.tolist() == [0, 0.5]
    assert run.t_stop == pytest.approx(np.pi / 6, abs=1e-6)
    with pytest.warns(nm.NlmodesWarning, match="the floor is reached at t = 0"):
        system.simulate([0, 1], x0=[-1, 0])


def test_a_long_chain_with_massless_nodes_moves_as_the_condensed_one():
    m, heavy = 801, slice(1, None, 2)
    K = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)).tocsr()
    M = sparse.diags_array(np.arange(m) % 2.0)
    system = nm.System.second_order(M, 0.02 * M, K)
    assert system.n_states == m + m // 2 and "v1" in system.state_names
    # A sine is a mode, and a massless node lies midway between its neighbours.
    wave = 100 * np.pi / (m + 1)
    x0 = np.sin(wave * np.arange(1, m + 1)) * np.where(np.arange(m) % 2, 1, np.cos(wave))
    run = system.simulate(T, x0=np.r_[x0, 0 * x0[heavy]])
    one = np.array([[0, 1], [np.cos(2 * wave) - 1, -0.02]])
    decay = [linalg.expm(one * t)[0, 0] for t in T]
    np.testing.assert_allclose(run.x[:, :m], np.outer(decay, x0), atol=1e-6)


def test_a_dashpot_between_two_massless_nodes():
    """A spring of 1 holds the mass, beside a spring of 2, a dashpot and one of 3 in a row."""
    K, C = np.array([[3.0, -2, 0], [-2, 2, 0], [0, 0, 3]]), np.zeros((3, 3))
    C[1:, 1:] = [[0.5, -0.5], [-0.5, 0.5]]
    system = nm.System.second_order(np.diag([1.0, 0, 0]), C, K)
    series = 2 * 3 / (2 + 3)
    true = np.roots(np.polyadd(np.polymul([1, 0, 1], [0.5, series]), [0.5 * series, 0]))
    assert np.abs(true - nm.linear_modes(system).eigenvalues[:, None]).min(axis=1).max() < 1e-9


@pytest.mark.parametrize("dashpot", [0, 1])
def test_a_force_on_a_massless_node_in_python_and_in_a_file(dashpot, tmp_path):
    def force(x, v):
        return 0.0, x[1] ** 3 + dashpot * v[1]

    M, K = np.diag([1.0, 0]), np.array([[1.0, -1], [-1, 2]])
    (tmp_path / "model.toml").write_text(
        f'inputs = ["u"]\n[matrices]\nM = {M.tolist()}\nC = {(0.1 * M).tolist()}\n'
        f'K = {K.tolist()}\nB = [[1], [0]]\n[force]\nx1 = "x1^3{dashpot * " + v1"}"\n'
        '[outputs]\npower = "v0 * (x0 - x1)"\n'
    )
    outputs = {"power": lambda s: s[2] * (s[0] - s[1])}
    in_python = nm.System.second_order(M, 0.1 * M, K, force=force, outputs=outputs)

    def node(s):
        return s[2] if dashpot else brentq(lambda y: 2 * y + y**3 - s[0], -9, 9, xtol=1e-15)

    def rates(t, s):
        return s[1], np.sin(t) - s[0] + node(s) - 0.1 * s[1], s[0] - 2 * s[2] - s[2] ** 3

    true = [s[1] * (s[0] - node(s)) for s in by_scipy(rates, [0, 0, 0])]
    for system in in_python, nm.load_model(tmp_path / "model.toml"):
        assert system.state_names == ("x0", "x1", "v0", "v1")[: 3 + dashpot]
        np.testing.assert_allclose(system.simulate(T, u=np.sin)["power"], true, atol=1e-6)

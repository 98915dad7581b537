"""Models with algebraic variables, against the ODEs that they stand for."""

import numpy as np
import pytest
from common import by_scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import nlmodes as nm
from nlmodes.systems.algebraic import find_algebraic
from nlmodes.systems.constraints import consistent_start, singular_stop
from nlmodes.systems.modes import leading_modes

pytestmark = pytest.mark.filterwarnings("error")


def spring(x, u, p):
    return x[1], -x[2] - 0.05 * x[1] + u[0], x[2] + p[0] * x[2] ** 3 - x[0]


@pytest.fixture(scope="module")
def hard():
    return nm.System(spring, 3, mass=[1, 1, 0], parameters={"k": 1}, state_names=["x", "v", "y"])


def test_only_finite_eigenvalues_are_given(hard):
    assert hard.algebraic_names == ("y",)
    value = -0.025 + 1j * np.sqrt(1 - 0.025**2)
    assert nm.linear_modes(hard).eigenvalues == pytest.approx([value, value.conjugate()])
    assert hard.rhs([1, 2, 3]) == pytest.approx([2, -3.1, 29])


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_null_spaces_of_any_mass_matrix_in_any_units(seed, count):
    random = np.random.default_rng(seed)
    block = random.normal(size=(5, 5 - count)) @ random.normal(size=(5 - count, 5))
    mass = linalg.block_diag(block, [[0]], [[2, 1], [1, 2]], [[3]])
    rows, columns = 10.0 ** random.integers(-6, 6, (2, 9))
    mass = (rows[:, None] * mass * columns)[random.permutation(9)]
    found = find_algebraic(sparse.csr_array(mass))
    assert found.count == count + 1
    for matrix, null in (mass, found.right.toarray()), (mass.T, found.left.toarray()):
        assert (np.abs(matrix @ null) <= 1e-10 * (np.abs(matrix) @ np.abs(null))).all()


@pytest.mark.parametrize("m", [4, 150, 900])
def test_a_chain_with_massless_nodes_has_the_modes_of_the_condensed_one(m):
    """Masses at the odd nodes of 2 m + 1, so each two springs act as one of half the stiffness."""

    def f(x, u):
        n = (len(x) - 1) // 3
        at, v, nodes = x[:n], x[n : 2 * n], x[2 * n :]
        beside = np.concatenate((np.zeros(1), at, np.zeros(1)))
        forces = nodes[1:] + nodes[:-1] - 2 * at - 1e-4 * v
        return np.concatenate((v, forces, beside[1:] + beside[:-1] - 2 * nodes))

    system = nm.System(f, 3 * m + 1, mass=np.r_[np.ones(2 * m), np.zeros(m + 1)])
    exact = np.sqrt(2) * np.sin(np.arange(1, 4) * np.pi / (2 * m + 2))
    modes = leading_modes(system, 3)
    assert [abs(mode.eigenvalue) for mode in modes] == pytest.approx(exact, rel=1e-6)
    assert nm.linear_modes(system).complete == (m < 400)
    assert len(system.field.indices) < max(10 * m, 200)


def test_a_start_is_made_consistent_with_a_note(hard):
    with pytest.warns(nm.NlmodesWarning, match="made consistent by changing y .y from 0 to 2"):
        start = consistent_start(hard.field, hard.state_names, np.array([10.0, 1, 0]))
    assert start == pytest.approx([10, 1, 2], abs=1e-12)


def test_constraints_that_turn_singular_are_named(hard):
    soft = hard.with_parameters({"k": -1})
    field, names, fold = soft.field, soft.state_names, 3**-0.5
    path = np.array([[y - y**3, 0, y] for y in (0.2, 0.99 * fold)])
    assert singular_stop(field, names, np.zeros(3), path[:1]) is None
    assert singular_stop(field, names, np.zeros(3), path).text.endswith("determine y")


def test_a_higher_index_is_refused_by_name():
    def pendulum(x, u):
        return x[2], x[3], -x[4] * x[0], -x[4] * x[1] - 1, x[0] ** 2 + x[1] ** 2 - 1

    names = ["x", "y", "v", "w", "tension"]
    with pytest.raises(nm.NlmodesError, match="not determine tension.*index"):
        system = nm.System(
            pendulum, 5, mass=[1, 1, 1, 1, 0], state_names=names, guess=[0, -1, 0, 0, 1]
        )
        nm.linear_modes(system)


def test_the_whole_chain_agrees_with_the_equivalent_ode(tmp_path):
    """The constraint sinh(y) = x - u has a closed solution, so the same model is an ODE too."""
    motion = {"x": "v", "v": "-y - 0.05*v"}
    implicit = nm.System.from_equations(motion, constraints={"y": "sinh(y) - x + u"}, inputs=["u"])
    explicit = nm.System.from_equations(motion, definitions={"y": "asinh(x - u)"}, inputs=["u"])
    families = [nm.continue_mode(s, until={"x": 1.5}, period="free") for s in (implicit, explicit)]
    for curve in "effective_frequency", "decay_rate":
        ours, true = (getattr(family, curve)[-1] for family in families)
        assert ours == pytest.approx(true, rel=1e-6)
    ours, true = (nm.forced_response(s, 0.05, (0.7, 1.1), output="x") for s in (implicit, explicit))
    assert ours.amplitude.max() == pytest.approx(true.amplitude.max(), rel=1e-4)
    assert len(true.folds) == 2 and ours.folds == pytest.approx(true.folds, rel=1e-6)
    assert (~ours.stable).any()

    nm.reduce(families[0]).save(tmp_path / "model.npz")
    t, start = np.linspace(0, 20, 101), [1, 0, np.arcsinh(1)]
    true = by_scipy(explicit, t, start[:2])
    for model in implicit, nm.load(tmp_path / "model.npz"):
        run = model.simulate(t, start)
        assert run.x == pytest.approx(np.c_[true, np.arcsinh(true[:, 0])], abs=1e-5)

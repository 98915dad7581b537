"""Systems from Python callables and from matrices."""

import functools
import math
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

import nlmodes as nm
from nlmodes.native import compiling

pytestmark = pytest.mark.filterwarnings("error")
X, U = np.array([0.7, -1.3]), np.array([0.4])
RATES = [X[1], U[0] - np.sin(X[0]) - 0.1 * X[1]]
SLOPES = np.array([[0, 1], [-np.cos(X[0]), -0.1]])


def pendulum(x, u):
    return np.array([x[1], u[0] - np.sin(x[0]) - 0.1 * x[1]])


def in_python(function):
    """The same function, in a form that numba cannot compile."""
    return lambda *arguments, _=None: function(*arguments)


def jacobian_of(system, x):
    return system.field.matrix(system.field.jacobians(np.array([x], float))[0]).toarray()


def with_helper(x, u):
    phi, w = x
    return [w, torque(phi, w) + u[0]]


def torque(phi, w):
    return -math.sin(phi) - SETTINGS["c"] * w


SETTINGS = {"c": 0.1, "label": "unused"}


@dataclass
class Pendulum:
    c: float

    def rates(self, x, u):
        return x[1], u[0] - np.sin(x[0]) - self.c * x[1]

    __call__ = rates


def overwrites_its_arguments(x, u):
    x[:] = x[1], u[0] - np.sin(x[0]) - 0.1 * x[1]
    u[:] = 0
    return x


def uses_scipy(x, u):
    return linalg.solve(np.eye(2), pendulum(x, u))


@pytest.mark.parametrize(
    ("f", "compiled"),
    [
        (pendulum, True),
        (numba.njit(pendulum), True),
        (with_helper, True),
        (lambda x, u, c=0.1: (x[1], u[0] - np.sin(x[0]) - c * x[1]), True),
        (overwrites_its_arguments, True),
        (uses_scipy, False),
        (in_python(pendulum), False),
        (in_python(overwrites_its_arguments), False),
        (Pendulum(0.1).rates, True),
        (Pendulum(0.1), True),
        (
            functools.partial(
                lambda x, u, g=1, c=9: (x[1], u[0] - g * np.sin(x[0]) - c * x[1]), c=0.1
            ),
            True,
        ),
    ],
)
def test_callables_work_whether_numba_compiles_them_or_not(f, compiled):
    system = nm.System(f, n_states=2, n_inputs=1)
    assert system.compiled == compiled
    assert system.rhs(X, U) == pytest.approx(RATES, abs=1e-15)
    assert jacobian_of(system, X) == pytest.approx(SLOPES, abs=1e-9)
    assert nm.linear_modes(system).eigenvalues[0] == pytest.approx(-0.05 + 0.9975**0.5 * 1j)


@pytest.mark.parametrize(
    "jacobian",
    [
        lambda x, u: np.array([[0.0, 1.0], [-np.cos(x[0]), -0.1]]),
        in_python(lambda x, u: [[0, 1], [-np.cos(x[0]), -0.1]]),
        in_python(lambda x, u: sparse.csc_matrix([[0, 1], [-np.cos(x[0]), -0.1]])),
    ],
)
def test_a_given_jacobian_is_used(jacobian):
    assert (jacobian_of(nm.System(pendulum, 2, jacobian=jacobian), X) == SLOPES).all()


def chain(x, u):
    """Masses in a row, joined by springs that harden only when stretched."""
    m = len(x) // 2
    gaps = np.diff(np.concatenate([[0], x[:m], [0]]))
    return np.concatenate([x[m:], np.diff(gaps + np.maximum(gaps, 0) ** 3) - 0.1 * x[m:] + u[0]])


def chain_jacobian(x, u):
    m = len(x) // 2
    gaps = sparse.eye_array(m + 1, m) - sparse.eye_array(m + 1, m, k=-1)
    K = gaps.T @ sparse.diags_array(1 + 3 * np.maximum(gaps @ x[:m], 0) ** 2) @ gaps
    return sparse.block_array([[None, sparse.eye_array(m)], [-K, -0.1 * sparse.eye_array(m)]])


@pytest.mark.parametrize("given", ["nothing", "sparsity", "jacobian"])
def test_a_sparse_jacobian_costs_a_few_calls_whatever_the_size(given):
    n = 240
    x = np.random.default_rng(1).normal(size=n)
    exact = chain_jacobian(x, None).toarray()
    options = {"nothing": {}, "sparsity": {"sparsity": exact}}.get(given)
    options = {"jacobian": chain_jacobian} if options is None else options
    system = nm.System(in_python(chain), n, **options)
    assert len(system.field.indices) <= 3 * n and system.field.colours.max() < 6
    np.testing.assert_allclose(jacobian_of(system, x), exact, atol=1e-7)
    assert nm.linear_modes(system).eigenvalues[0].real == pytest.approx(
        -0.05 + np.sqrt(0.05**2 - 4 * np.sin(np.pi / (n + 2)) ** 2), rel=1e-6
    )


def test_probing_finds_links_that_act_only_in_contact_or_under_input():
    def f(x, u):
        rates = -x
        rates[0] -= max(x[20] - 3, 0) + min(x[21] + 3, 0) + u[0] * x[22] + x[23] * x[24]
        return rates

    field = nm.System(in_python(f), 30).field
    assert list(field.indices[: field.indptr[1]]) == [0, 20, 21, 22, 23, 24]


def test_a_wrong_jacobian_or_pattern_is_refused_with_the_entry():
    wrong = in_python(lambda x, u: [[0, 1], [-1, -0.1]])  # right at the fixed point alone
    with pytest.raises(nm.NlmodesError, match=r"jacobian does not match f: entry \(1, 0\) is -1,"):
        nm.System(pendulum, 2, jacobian=wrong)
    with pytest.raises(nm.NlmodesError, match="sparsity does not match f"):
        nm.System(pendulum, 2, sparsity=[[0, 1], [0, 1]])


def test_any_number_of_inputs_entering_in_any_way():
    f = in_python(lambda x, u: [x[1] + np.sin(2 * u[1]), (1 - x[0]) * np.exp(u[0]) - x[1] + u[2]])
    system = nm.System(f, 2, n_inputs=3, input_names=["a", "b", "c"])
    np.testing.assert_allclose(system.input_matrix([0, 0]), [[0, 2, 0], [1, 0, 1]], atol=1e-9)
    free = nm.System(in_python(lambda x, u: [x[1], len(u) - x[0] - x[1]]), 2, n_inputs=0)
    assert free.input_names == () and list(free.rhs([1, 2])) == [2, -3]


def test_rhs_takes_stacks_and_outputs_take_every_form():
    outputs = {"sum": [1, 1], "one": lambda x: x[0] * x[1], "stack": lambda x: x[:, 0] * x[:, 1]}
    system = nm.System(pendulum, 2, state_names=["θ", "lambda"], outputs=outputs, guess={"θ": 1})
    x = np.random.default_rng(0).normal(size=(3, 2, 2))
    assert system.rhs(x, U)[2, 1] == pytest.approx(pendulum(x[2, 1], U))
    for spec, expected in [("sum", x.sum(-1)), ("one", x.prod(-1)), ("stack", x.prod(-1))]:
        np.testing.assert_allclose(system.output(spec)(x), expected)
    for spec in "lambda", 1, -1, [0, 1]:
        np.testing.assert_array_equal(system.output(spec)(x), x[..., 1])


def test_the_linear_model_keeps_the_coordinates_of_the_full_one():
    system = nm.System.from_equations({"x": "v", "v": "8*exp(u) - x^3 - v"}, inputs=["u"])
    linear = system.linearize()
    assert linear.rhs([3, 1], 0.5) == pytest.approx([1, 4 - 12 - 1])
    A, t = np.array([[0, 1], [-12, -1]]), np.linspace(0, 3, 4)
    run = linear.simulate(t, x0=[3, 0], rtol=1e-10)
    np.testing.assert_allclose(run.x, [[2, 0] + linalg.expm(A * s)[:, 0] for s in t], atol=1e-8)
    assert run.label == "linear" and linear.linearize() is linear
    assert pickle.loads(pickle.dumps(linear)).rhs([3, 1], 0.5) == pytest.approx([1, -9])


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u: np.zeros(3), r"shape \(3,\), but must .* \(2,\)"),
        (lambda x, u: x[:, None], r"shape \(2, 1\)"),
        (lambda x, u: 1.0, r"shape \(\)"),
        (lambda x, u: None, "returned None"),
        (lambda x, u: 1j * x, "complex"),
        (lambda x, u: x * np.nan, "NaN or an infinity"),
        (lambda x, u: np.array([x[1], u - x[0]]), r"write u\[0\]"),
        (lambda x, u: [x[1], u - x[0]], r"write u\[0\]"),
        (lambda x, u: [x[1], u[1]], "does not fit.*n_inputs = 1"),
        (lambda x, u: x + np.ones(3), r"does not fit.*len\(x\) = 2"),
        (lambda t, x: [x[1], -x[0]], r"order f\(x, u\), with no time"),
        (lambda x: -x, r"must be a function f\(x, u\)"),
        ("-x", r"must be a function f\(x, u\)"),
    ],
)
def test_a_function_that_returns_the_wrong_thing(f, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.System(f, 2)


def test_a_function_that_goes_wrong_only_at_large_amplitude():
    def f(x, u):
        if x[0] > 1e7:
            raise ValueError("off the table")
        return -x if x[0] > -1e7 else x[:1]

    system = nm.System(f, 2)
    assert system.compiled
    with pytest.raises(ValueError, match="off the table"):
        system.rhs([2e7, 0])
    with pytest.raises(nm.NlmodesError, match=r"shape \(1,\)"):
        system.rhs([-2e7, 0])
    assert list(system.rhs([1, 2])) == [-1, -2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_states": 2.0}, "n_states must be a whole number"),
        ({"n_states": 10**9}, "n_states must be from 1 to 1,000,000"),
        ({"n_states": 30_000}, "limit is 20,000.*sparsity="),
        ({"guess": [1, 2, 3]}, r"guess has shape \(3,\)"),
        ({"guess": {"x3": 1}}, "Unknown state 'x3'"),
        ({"state_names": ["a", "a"]}, "2 different strings"),
        ({"outputs": {"x0": [1, 0]}}, "both a state and an output"),
        ({"outputs": {"y": lambda x: x}}, "one number for each state vector"),
        ({"parameters": {"c": 1}}, r"f\(x, u, p\)"),
        ({"jacobian": lambda x, u: np.eye(3)}, r"jacobian returned shape \(3, 3\)"),
        ({"sparsity": np.eye(3)}, r"sparsity has shape \(3, 3\)"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.System(lambda x, u: -x, **{"n_states": 2} | options)


@pytest.fixture
def compilations(monkeypatch):
    calls, original = [], compiling._wrapped
    monkeypatch.setattr(compiling, "_wrapped", lambda *a: calls.append(a) or original(*a))
    return calls


def test_twenty_values_in_a_loop_compile_once_and_each_keeps_its_own(compilations):
    values = [0, 1, *np.linspace(0.1, 2, 18)]  # integers, and floats of two types
    values[2] = float(values[2])
    systems = []
    for c in values:
        gains = np.array([c + 1.0, 2.0])

        def f(x, u):
            return np.array([x[1], -gains[0] * x[0] - c * x[1]])  # noqa: B023

        systems.append(nm.System(f, 2))
    gains[:] = 0
    assert len(compilations) <= 2 and all(system.compiled for system in systems)
    assert [system.rhs([1, 2])[1] for system in systems] == [-(c + 1) - 2 * c for c in values]


def test_named_parameters_change_without_compiling(compilations):
    system = nm.System(lambda x, u, p: -p * x, 2, parameters={"a": 1, "b": 2})
    changed = [system.with_parameters({"b": b}) for b in range(3, 23)]
    assert len(compilations) == 1
    assert [nm.linear_modes(s).eigenvalues[1] for s in changed] == pytest.approx(-np.arange(3, 23))
    assert system.parameters == {"a": 1, "b": 2}


def test_cells_of_a_notebook_run_again(compilations):
    """The functions have no source file, and share globals that change."""
    notebook = {"np": np}

    def cell(source):
        exec(compile(source, "<cell>", "exec"), notebook)

    cell("k = 2.0\ndef spring(x): return k * x")
    model = "def f(x, u): return np.array([x[1], -spring(x[0])])"
    rates = []
    for edit in "", "k = 3.0", "def spring(x): return k * x**3":
        cell(edit)
        cell(model)
        rates.append(nm.System(notebook["f"], 2))
    assert [system.rhs([2, 0])[1] for system in rates] == [-4, -6, -24]
    assert len(compilations) == 2 and all(system.compiled for system in rates)


def test_changing_an_object_afterwards_does_not_change_the_system():
    model = Pendulum(0.1)
    systems = nm.System(model, 2), nm.System(model.rates, 2)
    model.c = 5.0
    for system in systems:
        assert system.rhs(X, U) == pytest.approx(RATES)
    assert nm.System(model, 2).rhs([0, 1])[1] == -5


M = np.array([[2.0, 0.5], [0.5, 1.0]])
C = np.array([[0.1, 0.3], [-0.3, 0.05]])
K = np.array([[3.0, -1.0], [-1.0, 2.0]])
B = np.array([[1.0, 0.0, 2.0], [0.0, 1.0, -1.0]])


def force(x, v):
    return np.array([x[0] ** 3 + x[1] ** 2 * v[0], v[1] ** 3])


def tangents(x, v):
    return [[3 * x[0] ** 2, 2 * x[1] * v[0]], [0, 0]], np.diag([x[1] ** 2, 3 * v[1] ** 2])


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("tangent", [None, in_python(tangents)])
def test_a_structure_follows_its_equation(form, tangent):
    system = nm.System.second_order(
        form(M), form(C), form(K), force=force, tangent=tangent, input_matrix=form(B)
    )
    assert (system.n_states, system.n_inputs, system.compiled) == (4, 3, True)
    state, u, t = np.array([0.5, -1, 0.3, 0.8]), [0.1, -0.2, 0.3], np.linspace(0, 5, 6)

    def rates(t, state):
        x, v = state[:2], state[2:]
        return np.r_[v, linalg.solve(M, B @ u - C @ v - K @ x - force(x, v))]

    np.testing.assert_allclose(system.rhs(state, u), rates(0, state), atol=1e-14)
    slopes = -np.hstack([K, C]) - np.hstack(tangents(state[:2], state[2:]))
    np.testing.assert_allclose(jacobian_of(system, state)[2:], slopes, atol=1e-8)
    expected = solve_ivp(rates, (0, 5), state, "DOP853", t, rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(system.simulate(t, state, u).x, expected, atol=1e-6)


def test_a_large_structure_with_a_consistent_mass_stays_sparse():
    m = 1500
    mass, stiffness = (
        sparse.diags_array([b, a, b], offsets=[-1, 0, 1], shape=(m, m))
        for a, b in [(4 / 6, 1 / 6), (2.0, -1.0)]
    )
    system = nm.System.second_order(
        mass, 1e-2 * stiffness, stiffness, force=lambda x, v: x**3, input_matrix=np.ones(m)
    )
    assert len(system.field.indices) < 9 * m and system.field.mass.nnz < 4 * m
    angle = np.pi / (m + 1)
    exact = np.sqrt(12 * np.sin(angle / 2) ** 2 / (2 + np.cos(angle)))
    assert abs(nm.linear_modes(system).eigenvalues[0]) == pytest.approx(exact, rel=1e-7)


def test_one_coordinate_may_be_given_by_numbers():
    system = nm.System.second_order(
        2, 0.1, 3, force=lambda x, v, p: p[0] * x**3, parameters={"k3": 4}, state_names=["x"]
    )
    assert system.state_names == ("x", "x_dot")
    assert system.with_parameters({"k3": 5}).rhs([1, 10], 1) == pytest.approx([10, -4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"M": np.zeros((2, 2))}, "mass matrix is zero"),
        ({"K": np.eye(3)}, r"K has shape \(3, 3\)"),
        ({"K": K * (1 + 0.01j)}, "K is complex"),
        ({"C": sparse.csr_array(C * np.nan)}, "C holds NaN"),
        ({"input_matrix": np.ones(3)}, "it needs 2 rows"),
        ({"force": lambda x, v: x[0] ** 3}, r"force returned shape \(\)"),
        ({"force": lambda x: x**3}, r"force\(x, v\)"),
        ({"tangent": tangents}, "without a force"),
        ({"force": force, "tangent": in_python(lambda x, v: tangents(x, v)[0])}, "does not match"),
    ],
)
def test_bad_structures_are_named(options, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.System.second_order(**{"M": M, "C": C, "K": K} | options)


def run_python(code, data=b"", **environment):
    root = str(Path(nm.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=data,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": root} | environment,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_systems_can_be_sent_to_another_process():
    c = 0.3
    systems = [
        nm.System(lambda x, u: [x[1], -x[0] - c * x[1]], 2, outputs={"y": lambda x: c * x[0]}),
        nm.System.second_order(
            1, c, 2, force=in_python(lambda x, v, p: p[0] * x**3), parameters={"a": 1}
        ).with_parameters({"a": 7}),
        nm.System.from_equations({"x": "v", "v": "-sin(x) - c*v"}, parameters={"c": c}),
        nm.models.duffing(cubic=3).linearize(),
    ]
    code = (
        "import pickle, sys; systems = pickle.load(sys.stdin.buffer);"
        "pickle.dump([(s.rhs([1, 2]), s) for s in systems], sys.stdout.buffer)"
    )
    results = pickle.loads(run_python(code, pickle.dumps(systems)))
    for system, (rates, returned) in zip(systems, results, strict=True):
        assert list(rates) == list(returned.rhs([1, 2])) == list(system.rhs([1, 2]))
    assert results[0][1].output("y")(X) == c * X[0]


def test_an_install_with_nowhere_to_cache_still_works():
    """numba finds no folder when the package and the home folder are both read-only."""
    code = (
        "from numba.core import caching\n"
        "def refuse(self): raise PermissionError('read-only')\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "import nlmodes\n"
        "print(*nlmodes.models.duffing().rhs([2, 0]))"
    )
    assert run_python(code).split() == [b"0.0", b"-10.0"]

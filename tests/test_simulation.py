"""Time integration, against closed forms and SciPy."""

import csv
import os
import pickle
import stat
from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from scipy.signal import lsim

from nlmodes import load
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.files import atomic_write, write_csv
from nlmodes.native.kernels import OK, OUTSIDE, c_function
from nlmodes.simulation import as_signal, driver, integrate, simulate_batch
from nlmodes.simulation.explicit import Explicit
from nlmodes.simulation.implicit import Implicit
from nlmodes.system import System
from nlmodes.systems.field import VectorField, dense_pattern

DAMPED = np.array([[0.0, 1.0], [-1.0, -0.1]])


@c_function
def linear(x, u, data, out):
    """data: n, the largest x[0] allowed, the matrix, and the input vector."""
    n = int(numba.carray(data, 1, np.float64)[0])
    block = numba.carray(data, 2 + n * n + n, np.float64)
    for i in range(n):
        out[i] = block[2 + n * n + i] * u[0]
        for j in range(n):
            out[i] += block[2 + i * n + j] * x[j]
    return OUTSIDE if x[0] > block[1] else OK


def linear_field(matrix=DAMPED, *, push=None, wall=np.inf, mass=None):
    n = len(matrix)
    data = np.concatenate([[n, wall], np.ravel(matrix), np.eye(n)[-1] if push is None else push])
    return VectorField(n, 1, linear.address, 0, data, *dense_pattern(n), np.ones(n), mass)


def solve(field, t, y0=None, u=None, *, rtol=1e-8, **options):
    t = np.asarray(t, float)
    y0 = np.zeros(field.n_states) if y0 is None else y0
    return integrate(field, t, y0, as_signal(u, t, 1), rtol=rtol, **options)


def free(t, y0, matrix=DAMPED):
    return np.array([linalg.expm(matrix * time) @ y0 for time in t])


def step_response(t):
    return [1.0, 0.0] - free(np.maximum(t, 0), [1.0, 0.0])


def distance(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def equations(**rates):
    return System.from_equations(rates, inputs=["u"])


@pytest.fixture(scope="module")
def pendulum():
    return System.from_equations(
        {"phi": "w", "w": "-sin(phi) - 0.1*w + 0.3 + u"},
        inputs=["u"],
        outputs={"height": "1 - cos(phi)"},
    )


@pytest.mark.parametrize("implicit", [False, True])
def test_both_methods_are_of_order_five(implicit):
    system, errors, counts = equations(x="-x^2 + u"), [], [20, 40, 80]
    field = linear_field() if implicit else system.field
    for count in counts:
        t = np.linspace(0, 10 if implicit else 1, count + 1)
        u, y0 = as_signal(None, t, 1), np.ones(field.n_states)
        run = driver._set_up(field, t, y0, u, 0.1, None, None)
        run.clock["h"] = 1.0
        method = Implicit(field, u, run) if implicit else Explicit(field, u, run)
        if not implicit:
            method.start()
        method.advance(count)
        assert run.clock["status"] == OK
        errors.append(distance(run.out, free(t, y0) if implicit else 1 / (1 + t[:, None])))
    assert 4.8 < -np.polyfit(np.log(counts), np.log(errors), 1)[0] < 6


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("size", [1e-30, 1e-9, 1.0, 1e12])
def test_error_follows_rtol_at_any_amplitude(rtol, size):
    t = np.linspace(0, 30, 7)
    assert (
        distance(solve(linear_field(), t, u=size, rtol=rtol).y, size * step_response(t)) < 20 * rtol
    )


def test_units_change_neither_the_answer_nor_the_cost():
    t, scales = np.linspace(0, 30, 7), np.array([1e8, 1e-6])
    plain = solve(linear_field(), t, [1.0, 0.0])
    field = replace(linear_field(1e4 * scales[:, None] * DAMPED / scales), scales=scales)
    scaled = solve(field, t / 1e4, scales * [1, 0])
    assert distance(scaled.y / scales, plain.y) < 1e-9
    assert scaled.n_evaluations == pytest.approx(plain.n_evaluations, rel=0.02)


def test_a_small_group_keeps_its_own_accuracy():
    matrix, t = linalg.block_diag(DAMPED, 30 * DAMPED), np.linspace(0, 2, 3)
    y0 = np.array([1, 0, 1e-9, 0])
    found = solve(linear_field(matrix), t, y0, groups=np.array([5, 5, 2, 2])).y
    assert distance(found[:, 2:], free(t, y0, matrix)[:, 2:]) < 1e-6


def test_rounding_in_the_model_does_not_stall_a_tiny_response():
    t = np.linspace(0, 30, 7)
    run = solve(equations(x="v", v="1 - exp(x) - 0.1*v + u").field, t, u=1e-13)
    assert run.n_evaluations < 3000
    assert distance(run.y, 1e-13 * step_response(t)) < 0.1


def test_samples_are_joined_by_straight_lines():
    fine = np.linspace(0, 20, 401)
    u = np.random.default_rng(0).normal(size=len(fine))
    expected = lsim((DAMPED, [[0], [1]], [[1, 0]], 0), u, fine)[2]
    assert distance(solve(linear_field(), fine, u=u).y, expected) < 1e-7
    assert distance(solve(linear_field(), fine[::50], u=(fine, u)).y, expected[::50]) < 1e-7


def test_a_short_pulse_from_rest_is_not_stepped_over():
    t = np.array([0, 55, 60.0])
    expected = step_response(t - 50) - step_response(t - 50.01)
    times = [0, 50 - 1e-9, 50 + 1e-9, 50.01 - 1e-9, 50.01 + 1e-9, 60]
    assert distance(solve(linear_field(), t, u=(times, [0, 0, 1, 1, 0, 0])).y, expected) < 1e-6
    run = solve(linear_field(), [0, 50.005, 55, 60], u=lambda t: 50 <= t < 50.01)
    assert distance(run.y[2:], expected[1:]) < 1e-5


@pytest.mark.parametrize("onset", [0.0, 5.0, 7.123])
@pytest.mark.parametrize("rate", [1.0, 1e7])
def test_a_jump_from_exact_rest_is_crossed(onset, rate):
    matrix = np.array([[0, 1, 0], [-1, -0.1, 1], [0, 0, -rate]])
    field, t = linear_field(matrix, push=[0, 0, rate]), np.linspace(0, 20, 5)
    run = solve(field, t, u=lambda t: float(t > onset), groups=np.arange(3), implicit_cost=10)
    expected = [1, 0, 1] - free(np.maximum(t - onset, 0), [1, 0, 1], matrix)
    assert run.n_evaluations < 30_000
    assert distance(run.y, expected) < 1e-6


def test_a_very_flat_start_from_rest():
    run = solve(linear_field([[0.0]]), [0, 60], u=lambda t: max(t - 50, 0) ** 8)
    assert run.y[-1, 0] == pytest.approx(1e9 / 9, rel=1e-7)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_leaving_the_domain_is_located(start):
    t = np.linspace(0, 3, 4)
    run = solve(linear_field([[0, 1], [-1, 0]], wall=0.5), t, [start, 1.0])
    crossing = np.pi / 6 if start == 0 else 0
    assert (run.status, list(run.t)) == (OUTSIDE, [0])
    assert run.t_stop == pytest.approx(crossing, abs=1e-6)
    assert run.y_stop[0] == pytest.approx(0.5, abs=1e-6)
    assert run.n_evaluations < 2000


def test_kept_steps_lie_on_the_solution_with_a_mass_matrix():
    mass = np.array([[0, 2.0, 1], [1, 0, 3], [4, 1, 0]])
    matrix, y0 = linalg.block_diag(DAMPED, -1.0), np.ones(3)
    field = linear_field(mass @ matrix, mass=sparse.csr_array(mass))
    run = solve(field, [0, 10], y0, keep_steps=True)
    assert run.step_t[[0, -1]].tolist() == [0, 10]
    assert distance(run.step_y, free(run.step_t, y0, matrix)) < 1e-7
    assert distance(run.step_dy, run.step_y @ matrix.T) < 1e-12


@pytest.mark.parametrize(
    ("rate", "x0", "words", "end"),
    [
        ("x^2", 1.0, "blow up", 1.0),
        ("-1 + 1e-30*sqrt(x)", 1.5, "NaN", 1.5),
        ("-x/abs(x)", 1.5, "too short", 1.5),
    ],
)
def test_a_run_that_cannot_go_on_says_why(rate, x0, words, end):
    with pytest.warns(NlmodesWarning, match=words):
        run = equations(x=rate + " + u").simulate([0, 0.7, 1000], x0=[x0])
    assert not run.completed and words in run.stop_reason
    assert run.t.tolist() == [0, 0.7] and run.x.shape == (2, 1)
    assert end - 1e-6 < run.t_stop < end + (1 if words == "too short" else 1e-6)


def test_duffing_with_a_fast_lag():
    system = equations(x="v", v="-0.05*v - x - z^3 + u", z="1e7*(x - z)")
    t = np.linspace(0, 30, 31)
    run = system.simulate(t, u=np.cos)

    def rates(t, y):
        return [y[1], np.cos(t) - 0.05 * y[1] - y[0] - y[2] ** 3, 1e7 * (y[0] - y[2])]

    expected = solve_ivp(rates, (0, 30), [0, 0, 0], "LSODA", t, rtol=1e-11, atol=1e-12).y.T
    assert distance(run.x, expected) < 1e-6


@pytest.mark.parametrize("n", [20, 70])
def test_a_stiff_structure_follows_its_modes(n):
    ones = np.ones(n)
    mass = sparse.diags_array([ones[1:], 4 * ones, ones[1:]], offsets=[-1, 0, 1]) / 6
    stiffness = n**2 * sparse.diags_array([-ones[1:], 2 * ones, -ones[1:]], offsets=[-1, 0, 1])
    damping = 1e-4 * stiffness @ stiffness
    system = System.second_order(mass, damping, stiffness, input_matrix=ones[:, None])
    t = np.linspace(0, 10, 11)
    run = system.simulate(t, u=np.sin(t))
    lower = np.linalg.solve(mass.toarray(), -sparse.hstack([stiffness, damping]).toarray())
    push = np.concatenate([0 * ones, np.linalg.solve(mass.toarray(), ones)])[:, None]
    model = np.vstack([np.eye(n, 2 * n, n), lower]), push, push.T, 0
    assert distance(run.x, lsim(model, np.sin(t), t)[2]) < 1e-6


def test_a_run_starts_at_the_fixed_point_and_names_its_signals(pendulum, tmp_path):
    t = np.linspace(0, 20, 41)
    run = pendulum.simulate(t, u=lambda t: 0.1 * np.sin(t), outputs=["height", 1, [1.0, 1.0]])

    def rates(t, y):
        return [y[1], -np.sin(y[0]) - 0.1 * y[1] + 0.3 + 0.1 * np.sin(t)]

    phi, w = solve_ivp(rates, (0, 20), [np.arcsin(0.3), 0], "DOP853", t, rtol=1e-12, atol=1e-13).y
    assert (run.completed, run.label, run.t_stop) == (True, "full", 20)
    assert distance(run["phi"], phi) < 1e-7
    assert distance(run.y, np.column_stack([1 - np.cos(phi), w, phi + w])) < 1e-7
    run.to_csv(tmp_path / "run.csv")
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "height", "w", "y", "u")
    assert np.array_equal(table["height"], run["height"])
    assert np.allclose(table["u"], 0.1 * np.sin(t))
    assert pendulum.linearize().simulate(t).label == "linear"
    assert pendulum.simulate(t, x0={"w": 1}).x[0] == pytest.approx([np.arcsin(0.3), 1])


def test_a_run_saves_and_loads_without_its_model(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    outputs = {"square": lambda x: x[0] ** 2, "gap": lambda x, u: x[0] - u[0]}
    system = System(lambda x, u: (u[0] - x[0], x[0] - x[1]), 2, outputs=outputs)
    run = system.simulate(np.linspace(0, 3, 7), u=np.cos, outputs="square")
    run.save("~/run.npz")
    run.to_csv("~/before.csv")
    loaded = pickle.loads(pickle.dumps(load("~/run.npz")))
    loaded.to_csv("~/after.csv")
    assert (tmp_path / "before.csv").read_text() == (tmp_path / "after.csv").read_text()
    assert repr(loaded) == repr(run) and np.array_equal(loaded.x, run.x)
    assert np.array_equal(loaded["gap"], run["x0"] - np.cos(run.t))
    assert np.array_equal(loaded.plot(outputs="x1").axes[0].lines[0].get_ydata(), run["x1"])
    with pytest.raises(NlmodesError, match="holds no model"):
        loaded.system.rhs([0, 0])
    assert load("~/run.npz", system).system is system
    with pytest.raises(NlmodesError, match="state_names differ"):
        load("~/run.npz", equations(x="u - x"))
    run.save("~/run.npz", states=False)
    assert np.array_equal(load("~/run.npz")["square"], run["square"])
    with pytest.raises(NlmodesError, match="states=False"):
        load("~/run.npz")["x0"]


def test_several_inputs_and_no_fixed_point():
    system = System.from_equations({"x": "1 + a", "y": "b"}, inputs=["a", "b"])
    t, shared = np.linspace(0, 2, 5), np.empty(2)

    def reusing_its_array(t):
        shared[:] = t, -2 * t
        return shared

    for u in (reusing_its_array, np.outer(t, [1, -2]), ([0, 2], [[0, 0], [2, -4]])):
        assert distance(system.simulate(t, [0, 0], u).x.T, [t + t**2 / 2, -(t**2)]) < 1e-12
    assert distance(system.simulate(t, [0, 0], [1, 3]).x.T, [2 * t, 3 * t]) < 1e-12
    with pytest.raises(NlmodesError, match="a value for each input"):
        system.simulate(t, [0, 0], 1.0)


def test_a_batch_equals_its_runs(pendulum):
    t, starts = np.linspace(0, 10, 21), [[0.1, 0], None, [1, 1]]
    inputs = [0.1, np.sin(t), np.cos]
    for x0, u in [(starts, inputs), (starts, np.cos), ([1, 1], inputs)]:
        runs = simulate_batch(pendulum, t, x0=x0, u=u, threads=2)
        assert len(runs) == 3
        assert np.array_equal(runs[2].x, pendulum.simulate(t, [1, 1], np.cos).x)
    with pytest.raises(NlmodesError, match="one for each run"):
        simulate_batch(pendulum, t, x0=starts, u=inputs[:2])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"t": 10}, "1-D array"),
        ({"t": [0, 2, 1]}, "must increase"),
        ({"x0": [1, 2, 3]}, "x0 has shape"),
        ({"rtol": 0}, "rtol"),
        ({"u": [1, 2]}, "a row for each time"),
        ({"u": [0, np.nan, 0]}, "NaN"),
        ({"u": ([0, 1], [0, 0])}, "cover t = 0 to 1"),
        ({"u": lambda t: [t, t]}, "a value for each input"),
        ({"u": lambda t: np.nan if t > 1 else 0.0}, r"u\(1.*NaN"),
        ({"u": lambda t: 1j}, "complex"),
        ({"outputs": "heigth"}, "height"),
        ({"outputs": [1, 0]}, "two indices or one vector"),
    ],
)
def test_bad_arguments_are_named(pendulum, arguments, words):
    with pytest.raises(NlmodesError, match=words):
        pendulum.simulate(**{"t": [0, 1, 2]} | arguments)


def test_errors_in_user_code_come_through(pendulum):
    with pytest.raises(ZeroDivisionError):
        pendulum.simulate([0, 2], u=lambda t: 1 / (t < 1))
    with pytest.raises(NlmodesError, match="at the start"):
        equations(x="u - log(x)").simulate([0, 1], x0=[-1])


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_csv_is_exact_and_names_stay_text(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "table.csv"
    write_csv(path, {"=x": values, 'θ, "a"': np.array(values) > 0})
    header, *rows = csv.reader(path.read_text("utf-8").splitlines())
    assert header == ["'=x", 'θ, "a"']
    assert [[float(cell) for cell in row] for row in rows] == [[v, v > 0] for v in values]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    mode = stat.S_IMODE(path.stat().st_mode)
    with pytest.raises(NlmodesError, match="disk full"), atomic_write(path) as file:
        file.write(b"new")
        raise OSError("disk full")
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["result"])
    write_csv(tmp_path / "new.csv", {"x": [1]})
    assert stat.S_IMODE((tmp_path / "new.csv").stat().st_mode) == mode
    with pytest.raises(NlmodesError, match="Cannot write"):
        write_csv(tmp_path / "missing" / "a.csv", {"x": [1]})

"""The built-in models, against published values and against their equations in plain NumPy."""

import json
import pickle
from importlib import resources

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import nlmodes as nm
from nlmodes.models.recipes import from_recipe


def case(name):
    return json.loads((resources.files("nlmodes.models") / f"{name}.json").read_text("utf-8"))


def grid_arguments(data):
    return {key: data[key] for key in ("H", "D", "E", "Pm", "G", "B", "omega0", "delta0")}


def upper(system):
    values = nm.linear_modes(system).eigenvalues
    return values[values.imag >= 0]


def test_pendulum():
    system = nm.models.pendulum()
    assert list(nm.linear_modes(system).fixed_point) == [0, 0]
    assert upper(system) == pytest.approx([-0.050 + 0.999j], abs=3e-4)
    inertia = 0.104 * 9.8**2
    assert system.rhs([2, 3], 5) == pytest.approx([3, -np.sin(2) + (5 - 3) / inertia])


def test_the_undamped_pendulum_has_the_period_of_the_elliptic_integral():
    period = 4 * ellipk(np.sin(2.5 / 2) ** 2)
    run = nm.models.pendulum(b=0).simulate([0, period / 2, period], x0=[2.5, 0], rtol=1e-11)
    np.testing.assert_allclose(run.x, [[2.5, 0], [-2.5, 0], [2.5, 0]], atol=1e-8)


def test_oscillator_population():
    system = nm.models.planar_oscillators()
    modes = nm.linear_modes(system)
    assert not modes.fixed_point.any()
    assert upper(system)[:2] == pytest.approx([-0.0105 + 1.4905j, -0.2519 + 1.2341j], abs=7e-5)
    assert len(modes.frequencies) == 10
    assert np.sort(modes.frequencies)[[0, -1]] == pytest.approx([1.234, 2.570], abs=5e-4)


@pytest.mark.parametrize("n", [10, 33])
def test_the_population_follows_its_equations_at_any_size(n):
    x, y = np.random.default_rng(0).normal(size=(2, n))
    place = 10 * (np.arange(n) + 0.5) / n - 0.5
    excess = x**2 + y**2 + 4 - 2 * place / 9
    turn = 1 + (0.4 - place / 30) * excess
    coupling = 1.2 * (x.mean() - x / 10)
    expected = np.r_[-0.1 * excess * x - turn * y + coupling + 0.7, -0.1 * excess * y + turn * x]
    system = nm.models.planar_oscillators(n)
    np.testing.assert_allclose(system.rhs(np.r_[x, y], 0.7), expected, atol=1e-13)
    assert system.output("mean_x")(np.r_[x, y]) == pytest.approx(x.mean())


def test_a_large_population_keeps_the_collective_mode():
    modes = nm.linear_modes(nm.models.planar_oscillators(1000))
    assert not modes.complete
    assert modes.eigenvalues[0] == pytest.approx(upper(nm.models.planar_oscillators(100))[0], 1e-4)


def test_nine_bus_system():
    system = nm.models.ieee9()
    assert system.state_names == ("phi_12", "phi_13", "w_1", "w_2", "w_3")
    assert nm.linear_modes(system).fixed_point[:2] == pytest.approx([-0.30473, -0.19015], abs=5e-6)
    assert nm.linear_modes(system).fixed_point[2:] == pytest.approx([0, 0, 0], abs=1e-6)
    assert upper(system) == pytest.approx([-0.25 + 8.6862j, -0.25 + 13.3579j, -0.5], abs=5e-5)


def test_thirty_nine_bus_system():
    modes = nm.linear_modes(nm.models.new_england())
    assert modes.stable and len(modes.frequencies) == 9
    assert modes.frequencies[[0, -1]] == pytest.approx([3.8855, 9.7108], abs=5e-5)


@pytest.mark.parametrize("name", ["ieee9", "new_england"])
def test_a_grid_follows_the_swing_equations_in_absolute_angles(name):
    data = {key: np.array(value) for key, value in grid_arguments(case(name)).items()}
    m = len(data["H"])
    step = np.eye(m)[1] * 0.1

    def swing(t, state):
        delta, speed = state[:m], state[m:]
        voltage = data["E"] * np.exp(1j * delta)
        power = (voltage * np.conj((data["G"] + 1j * data["B"]) @ voltage)).real
        net = data["omega0"] * (data["Pm"] + step - power) - data["D"] * speed
        return np.r_[speed, net / (2 * data["H"])]

    t, speed = np.linspace(0, 1, 5), np.linspace(-1, 1, m)
    states = solve_ivp(swing, (0, 1), np.r_[data["delta0"], speed], "DOP853", t, rtol=1e-11).y.T
    expected = np.hstack([states[:, :1] - states[:, 1:m], states[:, m:]])
    for system in nm.models.swing_network(**data), nm.models.BUILTIN[name]():
        np.testing.assert_allclose(system.simulate(t, expected[0], step).x, expected, atol=1e-5)


def test_a_grid_needs_no_guess_of_its_angles():
    system = nm.models.swing_network(**grid_arguments(case("new_england")) | {"delta0": None})
    expected = nm.linear_modes(nm.models.new_england()).fixed_point
    np.testing.assert_allclose(nm.linear_modes(system).fixed_point, expected, atol=1e-9)


def test_a_faulted_grid_runs_from_the_rest_of_the_sound_one():
    rest = nm.linear_modes(nm.models.ieee9()).fixed_point
    run = nm.models.ieee9(fault=True).simulate([0, 0.083], x0=rest)
    data = case("ieee9")
    # Machine 2 stands behind bus 7, so it delivers nothing and all of Pm speeds it up.
    gain, decay = data["omega0"] / (2 * data["H"][1]), data["D"][1] / (2 * data["H"][1])
    speed = gain * data["Pm"][1] / decay * (1 - np.exp(-decay * 0.083))
    assert run["w_2"][-1] == pytest.approx(speed, rel=1e-4)


def test_mechanical_models():
    x1, x2, v1, v2 = state = np.array([0.3, -0.7, 1.1, 0.2])
    assert nm.models.duffing().rhs([x1, v1], 2) == pytest.approx([v1, 2 - 0.05 * v1 - x1 - x1**3])
    S = np.array([[2, -1], [-1, 2]])
    forces = [2 - 0.5 * x1**3, 0] - S @ (0.03 * state[2:] + 3 * state[:2])
    assert nm.models.shaw_pierre().rhs(state, 2) == pytest.approx([v1, v2, *forces])
    forces = [2 - 0.005 * v1 - x1 - x1 * x2, -0.01 * v2 - 4 * x2 - x1**2]
    assert nm.models.internal_resonance().rhs(state, 2) == pytest.approx([v1, v2, *forces])


def test_hodgkin_huxley():
    assert upper(nm.models.hodgkin_huxley())[0] == pytest.approx(-0.0345 + 0.5668j, abs=1e-4)
    modes = nm.linear_modes(nm.models.hodgkin_huxley(I=0))
    assert modes.fixed_point[0] == pytest.approx(-65, abs=1e-3)
    assert modes.eigenvalues[0].imag == 0


def test_cantilever():
    values = upper(nm.models.von_karman_beam())
    assert np.abs(values[:2]) == pytest.approx([5.168061, 32.38873], rel=2e-7)
    assert values[0].real == pytest.approx(-1e7 / 70e9 * abs(values[0]) ** 2 / 2, rel=1e-8)
    assert -values.real.min() == pytest.approx(4e6, rel=0.15)


def test_a_fine_cantilever_has_the_frequency_of_beam_theory():
    exact = 1.875104068711961**2 * np.sqrt(70e9 * 1e-6 / (12 * 2700))
    assert abs(upper(nm.models.von_karman_beam(300))[0]) == pytest.approx(exact, rel=1e-5)


def test_the_force_in_the_beam_is_the_gradient_of_its_strain_energy():
    count, h, EA, EI = 3, 1 / 3, 70e9 * 1e-3, 70e9 * 1e-9 / 12
    s, weights = np.polynomial.legendre.leggauss(5)
    s, weights = (s + 1) / 2, weights / 2

    def energy(x):
        nodes, total = np.r_[0, 0, 0, x].reshape(-1, 3), 0
        for (u0, w0, a0), (u1, w1, a1) in zip(nodes, nodes[1:], strict=False):
            square, cube = 3 * (w1 - w0) - h * (2 * a0 + a1), 2 * (w0 - w1) + h * (a0 + a1)
            slope, bend = a0 + (2 * square * s + 3 * cube * s**2) / h, 2 * square + 6 * cube * s
            density = EA * ((u1 - u0) / h + slope**2 / 2) ** 2 + EI * (bend / h**2) ** 2
            total += h / 2 * weights @ density
        return total

    x = np.random.default_rng(0).normal(size=3 * count) * np.tile([1e-6, 1e-3, 1e-3], count)
    gradient = [energy(x + 1e-30j * step).imag / 1e-30 for step in np.eye(3 * count)]
    forces = nm.models.von_karman_beam(count).field.values(np.r_[x, 0 * x][None])[0, 3 * count :]
    np.testing.assert_allclose(-forces, gradient, rtol=1e-10)


MAKERS = nm.models.BUILTIN | {
    "large population": lambda: nm.models.planar_oscillators(40),
    "one element": lambda: nm.models.von_karman_beam(1),
    "swing_network": lambda: nm.models.swing_network(**grid_arguments(case("ieee9"))),
}


@pytest.mark.parametrize("name", MAKERS)
def test_each_jacobian_is_the_derivative_of_its_model(name):
    system, rng = MAKERS[name](), np.random.default_rng(0)
    field, n = system.field, system.n_states
    x = nm.linear_modes(system).fixed_point + 0.5 * field.scales * rng.normal(size=n)
    steps = 1e-5 * np.diag(field.scales)
    expected = (field.values(x + steps) - field.values(x - steps)).T / 2
    found = field.matrix(field.jacobians(x[None])[0]) @ steps
    assert (np.abs(found - expected).max(axis=1) < 1e-7 * np.abs(expected).max(axis=1)).all()


@pytest.mark.parametrize("name", MAKERS)
def test_each_model_comes_back_from_its_recipe_with_its_parameters(name):
    system = MAKERS[name]()
    x = system.guess + 0.1
    changed = system.with_parameters({key: 1.1 * v for key, v in system.parameters.items()})
    assert not np.allclose(changed.rhs(x), system.rhs(x))
    recipe = json.loads(json.dumps(changed.recipe))
    for copy in from_recipe(recipe), pickle.loads(pickle.dumps(changed)):
        assert (copy.name, copy.state_names) == (system.name, system.state_names)
        np.testing.assert_array_equal(copy.rhs(x), changed.rhs(x))


def nine_bus(**changes):
    return nm.models.swing_network(**grid_arguments(case("ieee9")) | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nm.models.pendulum(m=0), "'m' must be positive"),
        (lambda: nm.models.duffing(cubic=np.nan), "'cubic' holds NaN"),
        (lambda: nm.models.planar_oscillators(2.5), "n must be a whole number"),
        (lambda: nm.models.von_karman_beam(10**6), "elements must be from 1 to 2,000"),
        (lambda: nm.models.duffing().with_parameters({"dampnig": 1}), "Did you mean 'damping'"),
        (lambda: nine_bus(H=[1, 2]), r"D has shape \(3,\)"),
        (lambda: nine_bus(H=[1, 0, 1]), "'H_2' must be positive"),
        (lambda: nine_bus(B=1j * np.eye(3)), "B is complex"),
        (lambda: nine_bus(omega0=0), "omega0 must be the synchronous speed"),
        (lambda: from_recipe({"kind": "builtin", "name": "os.system"}), "Unknown built-in"),
        (lambda: from_recipe({"kind": "builtin", "name": "ieee9", "arguments": 3}), "damaged"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(nm.NlmodesError, match=message):
        make()

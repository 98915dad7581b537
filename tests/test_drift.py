"""Free bodies and grids in absolute angles: their drift is factored out, and nothing else."""

import pickle

import numpy as np
import pytest
from common import by_scipy
from scipy import linalg, sparse

import nlmodes as nm
from nlmodes import without_drift

pytestmark = pytest.mark.filterwarnings("error")

SPRING = {"g": "(x - y) + (x - y)^3 + 0.02*(v - w)"}


def two_masses(push="0", mass=1.0):
    return nm.System.from_equations(
        {"x": "v", "y": "w", "v": f"u - g + {push}", "w": "g/m"},
        definitions=SPRING,
        parameters={"m": mass},
        inputs=["u"],
        outputs={"d": "x - y", "energy": "(x - y)^2 + (v - w)^2", "square": "x^2"},
    )


def grid(surplus, damping):
    """Three machines with losses. Their powers sum to more than the load by about `surplus`."""

    def f(x, u):
        gaps = x[:3].reshape(3, 1) - x[:3]
        power = (2 * np.sin(gaps) + 0.2 * (np.cos(gaps) - 1)).sum(axis=1)
        drive = np.array([0.4 + surplus + u[0], -0.3, -0.1])
        return np.concatenate((x[3:], (drive - power - damping * x[3:]) / np.array([1, 2, 1.5])))

    return nm.System(f, 6, outputs={"gap": [1, -1, 0, 0, 0, 0]})


def spectrum(system):
    return np.sort_complex(nm.linear_modes(system).eigenvalues)


def test_a_free_body_has_exact_zeros_and_keeps_its_mode_and_its_centre_of_mass():
    free = two_masses(mass=3)
    modes = nm.linear_modes(free)
    assert (modes.eigenvalues == 0).sum() == 2 and not modes.stable
    held = without_drift(free)
    assert held.state_names == free.state_names and without_drift(held) is held
    assert nm.linear_modes(held).stable
    assert nm.linear_modes(held).frequencies == pytest.approx(modes.frequencies, rel=1e-12)
    t, start = np.linspace(0, 20, 41), [0.9, -0.3, 0, 0]
    assert held.simulate(t, start).x == pytest.approx(by_scipy(free, t, start), abs=1e-6)


def test_two_free_masses_respond_as_their_distance_does():
    held = without_drift(two_masses())
    curve = nm.forced_response(held, 0.05, (1.39, 1.4), output="d")
    assert curve.peak_to_peak[-1] / 2 == pytest.approx(0.288495, abs=1e-6)


@pytest.mark.parametrize("surplus", [0.0, 0.3])
def test_a_grid_in_absolute_angles_keeps_its_angle_differences(surplus):
    free = grid(surplus, 0.3)
    with pytest.raises(nm.NlmodesError, match="x0, x1, x2 drift together.*without_drift"):
        nm.linear_modes(free)
    held = without_drift(free)
    rest, t = nm.linear_modes(held).fixed_point, np.linspace(0, 30, 61)
    assert free.rhs(rest) == pytest.approx([rest[3]] * 3 + [0] * 3, abs=1e-9)
    start = rest + [0.5, 0, -0.2, 0, 0.3, 0]
    true = by_scipy(free, t, start, np.sin)
    run = held.simulate(t, start, np.sin, outputs=["gap", "x4"])
    assert run.y == pytest.approx(np.c_[true[:, 0] - true[:, 1], true[:, 4]], abs=1e-6)


def test_outputs_that_drift_are_warned_of():
    held = without_drift(two_masses())
    held.simulate([0, 1], outputs=["d", "energy"])
    with pytest.warns(nm.NlmodesWarning, match="factored out.*change x, square, v,"):
        held.simulate([0, 1], outputs=["d", "x", "square", "v"])


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: two_masses(push="0.1"), "v, w .v grows at the rate 0.05 "),
        (lambda: grid(0.3, 0.0), "x3, x4, x5"),
        (lambda: nm.System.from_equations({"x": "v", "v": "-x - v/9", "z": "1 + x"}), "z"),
    ],
)
def test_an_unbounded_drift_is_refused_by_name(make, named):
    for function in without_drift, nm.linear_modes:
        with pytest.raises(nm.NlmodesError, match=f"unbounded drift.*back {named}"):
            function(make())


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "v", "v": "-x - v/9"},
        {"x": "v", "v": "-x^3 - v/9"},
        {"x": "v", "v": "-x^3"},
        {"x": "v", "v": "u*x - v"},
        {"x": "v", "v": "-max(x - 0.5, 0) - v"},
        {"x": "v", "y": "w", "v": "-x - v/100 - g", "w": "20*g"},
    ],
)
def test_a_spring_with_no_linear_part_is_left_alone(equations):
    sink = {"g": "0.02*(v - w) + 0.5*(x - y)^3"} if "y" in equations else {}
    system = nm.System.from_equations(equations, definitions=sink, inputs=["u"])
    assert without_drift(system) is system
    assert not nm.linear_modes(system).fixed_point.any()


@pytest.mark.parametrize("m", [3, 400])
@pytest.mark.parametrize("drag", [0, 0.01])
def test_a_free_chain_keeps_its_frequencies_and_its_sparsity(m, drag):
    links = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(m - 1, m))
    M, K = sparse.diags_array(1 + np.arange(m) / m), links.T @ links
    held = without_drift(nm.System.second_order(M, drag / m * M + 0.01 * K, K))
    assert held._definition.drift.shifts.shape[1] == (1 if drag else 2)
    assert len(held.field.indices) < 12 * m
    values = nm.linear_modes(held).eigenvalues
    exact = np.sqrt(linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)[1:3])
    assert np.sort(np.abs(values[values.imag > 0]))[:2] == pytest.approx(exact, rel=1e-7)
    assert nm.linear_modes(held).stable


def test_a_held_system_pickles_and_takes_new_parameters():
    held = without_drift(two_masses())
    assert spectrum(pickle.loads(pickle.dumps(held))) == pytest.approx(spectrum(held))
    heavier = nm.linear_modes(held.with_parameters({"m": 4}))
    assert heavier.stable and heavier.frequencies == pytest.approx([1.25**0.5], rel=1e-3)

"""Large structures, solved on a basis that grows from the residual.

The bars' reference values are from harmonic balance on every unknown, with 7 harmonics.
"""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import ellipk
from solid_cases import STEEL, bar, solid_of

import nlmodes as nm
from nlmodes.functions.callables import Callables
from nlmodes.projected import dispatch, rounds
from nlmodes.subspaces import basis, seeds
from nlmodes.subspaces.mirrors import find_mirrors, symmetrised

ZETA, CLAMPED, CANTILEVER = 0.002, 342.751270, 52.881027
SHAKER = {"shaker": {"acceleration": (0, 0, 1)}}


def probe(x, along="z", width=0.02):
    return {"at": (x, width / 2, 0.005), "along": along}


def clamped(damping=None):
    return bar(damping=damping, inputs=SHAKER, outputs={"w": probe(0.5)})


def cantilever(damping=None):
    return bar((20, 1, 1), fixed="xmin", damping=damping, inputs=SHAKER, outputs={"w": probe(1)})


def string(n=220, ratio=0.0, **arguments):
    """A taut string of unit length on a bed of unit springs, with an output near its middle."""
    K = (n + 1) ** 2 / 20 * sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    M, given = (
        sparse.eye_array(n),
        {"input_matrix": np.ones(n), "outputs": {"w": np.eye(n)[n // 2]}},
    )
    return nm.System.second_order(M, ratio * (M + K), M + K, **given | arguments)


def cubic(x, v):
    return x**3


@pytest.fixture(scope="module")
def family():
    return nm.continue_mode(clamped(ZETA), until={"w": 0.0055})


@pytest.fixture(scope="module")
def model(family):
    return nm.reduce(family)


@pytest.mark.parametrize(
    ("make", "first", "swing", "ratio"),
    [(clamped, CLAMPED, 0.0025, 1.0164109), (clamped, CLAMPED, 0.01, 1.2333851),
     (cantilever, CANTILEVER, 0.15, 1.0005745)],
)  # fmt: skip
def test_backbones_match_those_of_the_full_equations(make, first, swing, ratio):
    found = nm.continue_mode(make(), until={"w": swing})
    assert found.effective_frequency[-1] == pytest.approx(first * ratio, rel=2e-5)
    assert found.amplitude("w")[-1] == pytest.approx(swing)
    assert isinstance(found, nm.Family) and found.free and found.completed
    assert 0 < found.projection_error <= 1e-4 and len(found.basis) <= 20
    assert found.accuracy >= found.projection_error
    # A step may pass over a very narrow resonance. A listed one is with a mode, a little stiffened.
    assert [each.ratio for each in found.resonances if each.ratio < 9] == [5] * (ratio > 1.2)
    for each in found.resonances:
        meets = each.ratio * np.interp(each.q, found.q, found.omega)
        assert np.abs(nm.linear_modes(found.system).frequencies / meets - 1).min() < 0.05


def test_a_reduced_curve_reaches_each_peak_of_a_family_past_a_resonance():
    model = nm.reduce(nm.continue_mode(clamped(ZETA), until={"w": 0.011}))
    for swing, drive in (0.0025, 451.848), (0.005, 944.3632):  # from harmonic balance
        curve = nm.forced_response(model, ZETA * drive, (330, 380), check_stability=False)
        assert curve.completed and curve.peak.amplitude == pytest.approx(swing, rel=5e-3)


def test_the_error_that_is_reported_follows_the_true_one():
    system, options = string(40, force=cubic), {"until": {"w": 2.0}, "period": "free"}
    exact = nm.continue_mode(system, **options)
    assert exact.projection_error is None
    theta, errors = np.linspace(0, 6, 13), []
    for tolerance in 1e-2, 1e-7:
        found = nm.continue_mode(system, **options, projection=True, tolerance=tolerance)
        there, here = exact.orbit(theta, exact.q[-1]), found.orbit(theta, found.q[-1])
        errors.append(np.linalg.norm(here - there) / np.linalg.norm(there))
        assert errors[-1] < 5 * found.accuracy and found.projection_error <= tolerance
        assert abs(found.omega[-1] - exact.omega[-1]) < 5 * found.frequency_error[-1]
    assert errors[1] < 1e-2 * errors[0]


def test_a_force_that_is_not_cubic_is_called_on_the_orbits():
    """Pendulums on a ring of springs swing together, each as it would alone."""
    n = 201
    ring = sparse.diags_array([-1.0, -1, 2, -1, -1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
    M = sparse.eye_array(n)
    system = nm.System.second_order(M, 0 * M, M + n**2 * ring, force=lambda x, v: np.sin(x) - x)
    found = nm.continue_mode(system, until={"x0": 2.0})
    assert found.omega[-1] == pytest.approx(np.pi / 2 / ellipk(np.sin(1.0) ** 2), rel=1e-4)
    assert not found._embedding.equations.is_polynomial


def test_a_force_that_is_cubic_only_at_first_is_noticed():
    def force(x, v):
        return x**3 + np.maximum(np.abs(x) - 40, 0) ** 5 * np.sign(x)

    system, options = string(12, force=force), {"until": {"w": 60.0}, "tolerance": 1e-4}
    exact, found = (nm.continue_mode(system, **options, projection=p) for p in (False, True))
    assert found.omega[-1] == pytest.approx(exact.omega[-1], rel=1e-3)


@pytest.mark.parametrize("with_tangent", [True, False])
def test_a_force_function_is_called_few_times(with_tangent, monkeypatch):
    solid, calls, call = solid_of(mesh := clamped()), [], Callables._call
    monkeypatch.setattr(Callables, "_call", lambda *a: calls.append(1) or call(*a))

    def tangent(x, v):
        return solid.stiffness_of(solid.displaced(x)) - solid.K

    system = nm.System.second_order(
        solid.M, solid.C, solid.K, input_matrix=solid.B, outputs={"w": mesh.output("w").vector},
        force=lambda x, v: solid.nonlinear_force(x[None])[0],
        tangent=tangent if with_tangent else None,
    )  # fmt: skip
    found = nm.continue_mode(system, until={"w": 0.005})
    assert found.omega[-1] == pytest.approx(CLAMPED * 1.0638210, rel=2e-5)
    nm.reduce(found)
    assert 100 < len(calls) <= 2000


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.booleans())
def test_a_cubic_force_is_recovered_on_any_basis(seed, with_velocity):
    random = np.random.default_rng(seed)
    a, b, c = random.uniform(0.5, 2, 3)

    def force(x, v):
        return a * x**3 + b * x * np.roll(x, 1) + c * with_velocity * x**2 * v

    system = string(8, 0.01, force=_Uncompiled(force))
    made = basis.Basis.spanning(
        system, seeds.required_structure(system), random.normal(size=(3, 8))
    )
    small, subspace = made.project().system, made.project().subspace
    state = made.project().equations.state_scales * random.normal(size=6)
    expected = subspace.restrict(system.rhs(subspace.lift(state), [0.3]))
    assert made.is_fitted
    np.testing.assert_allclose(
        small.rhs(state, [0.3]), expected, rtol=1e-6, atol=1e-8 * abs(expected).max()
    )


class _Uncompiled:
    """numba leaves an object alone, which spares the test its time."""

    def __init__(self, function):
        self.function = function

    def __call__(self, x, v):
        return self.function(x, v)


def test_reduced_and_full_curves_peak_where_they_should(family, model):
    for subject in model, family.system:
        curve = nm.forced_response(subject, ZETA * 944.3632, (335, 375))
        assert curve.peak.amplitude == pytest.approx(0.005, rel=1e-3)
        assert curve.peak.frequency == pytest.approx(CLAMPED * 1.0638210, rel=1e-4)
        assert len(curve.folds) == 2 and 0 < curve.projection_error <= 1e-4
        x = curve.orbit(int(curve.amplitude.argmax()))[1]
        assert abs(family.system.output("w")(x)).max() == pytest.approx(0.005, rel=2e-3)
    assert nm.forced_response(model, 1.0, (335, 375)).plot().lines


def test_curves_and_their_bifurcations_match_a_direct_solution():
    system, band = string(12, 0.01, force=cubic), (1.0, 1.8)
    exact, found = (nm.forced_response(system, 0.03, band, projection=p) for p in (False, True))
    np.testing.assert_allclose(found.folds, exact.folds, rtol=1e-4)
    (fold,) = nm.bifurcation_curves(system, (0, 0.03), band, kinds="fold", projection=True)
    np.testing.assert_allclose(np.sort(fold.frequency[[0, -1]]), exact.folds, rtol=1e-4)
    assert fold.projection_error <= 1e-4 and fold.initial_state.shape[1] == 24


def square(**arguments):
    outputs = {"y": probe(0.5, "y", 0.01), "z": probe(0.5, "z", 0.01)}
    mesh = nm.box_mesh((1, arguments.pop("width", 0.01), 0.01), (8, 1, 1))
    return nm.System.from_mesh(
        mesh, material=STEEL, fixed=["xmin", "xmax"], outputs=outputs, **arguments
    )


def test_a_mode_that_the_orbits_never_move_can_make_them_unstable():
    """A nearly square bar starts to whirl, soon after its frequency has passed the other."""
    system = square(width=0.0102, damping=ZETA, inputs=SHAKER)
    found = nm.continue_mode(system, until={"z": 0.0065})
    assert found.amplitude("y").max() < found.accuracy * 0.0065
    assert found.stable[1] and not found.stable[-1]


def test_a_repeated_pair_stands_or_whirls():
    system, goal = square(), {"z": 0.004}
    with pytest.raises(nm.NlmodesError, match=r"repeated 2 times.*shape="):
        nm.continue_mode(system, until=goal)
    standing, whirling = (
        nm.continue_mode(system, until=goal, shape={"z": 1, "y": y}) for y in (0, 1j)
    )
    assert standing.amplitude("y")[-1] < 1e-7
    assert whirling.amplitude("y")[-1] == pytest.approx(0.004, rel=1e-5)
    # The tension of a whirl is steady, and that of a swing acts with 3/4 of its peak.
    shifts = [(each.omega[-1] / each.omega[0]) ** 2 - 1 for each in (standing, whirling)]
    assert shifts[0] / shifts[1] == pytest.approx(0.75, rel=0.02)


def test_a_preloaded_solid_moves_about_its_static_position():
    system = bar(preload={"acceleration": (0, 0, -500)}, damping=0.01, outputs={"w": probe(0.5)})
    found, modes = nm.continue_mode(system, until={"w": 0.003}), nm.linear_modes(system)
    np.testing.assert_allclose(found.orbit([0.0], 0.0)[0], modes.fixed_point, atol=1e-10)
    assert found.omega[0] == pytest.approx(modes.frequencies[0], rel=1e-8)
    theta = np.linspace(0, 6, 7)
    exact = nm.make_invariant(found)
    assert exact.invariant and exact.projection_error <= 1e-4
    assert exact.orbit(theta, exact.q[-1]).shape == (7, system.n_states)


def test_a_family_without_a_goal_ends_and_says_so():
    found = nm.continue_mode(string(force=cubic))
    assert found.completed and "until or q_max" in found.stop_reason
    assert 1.05 < found.omega[-1] / found.omega[0] < 1.3


def test_several_modes_and_a_floquet_coordinate_far_above():
    system = string(ratio=0.01, force=cubic)
    natural = np.sqrt(1 + (np.pi * np.arange(1, 8)) ** 2 / 20)
    both = nm.continue_modes(system, natural[[0, 2]], ranges=[3, 2])
    assert isinstance(both, nm.MultiFamily) and both.projection_error <= 1e-4
    np.testing.assert_allclose(both.frequencies, natural[[0, 2]], rtol=1e-3)
    assert nm.reduce(both).n_states == 4
    assert nm.estimate_cost(system, natural[[0, 2]], ranges=[3, 2]).memory < 1e8
    model = nm.reduce(nm.continue_mode(system, q_max=3), floquet=[natural[6]])
    assert abs(model.small._kept[1]) == pytest.approx(natural[6], rel=1e-3)


def test_a_reduced_run_matches_the_full_one():
    system, t = string(ratio=0.02, force=cubic), np.linspace(0, 40, 200)
    model = nm.reduce(nm.continue_mode(system, until={"w": 1.2}, period="free"))
    run, full = (
        each.simulate(t, u=lambda t: 0.03 * np.sin(1.25 * t), rtol=1e-6) for each in (model, system)
    )
    error = np.linalg.norm(run.x - full.x) / np.linalg.norm(full.x)
    assert error < 0.02 and 0.3 < run.error_estimate / error < 3
    np.testing.assert_allclose(run["w"], run.x[:, 110], atol=1e-12)
    with pytest.warns(nm.NlmodesWarning, match="outside the basis"):
        model.simulate(t[:3], x0={"x50": 0.01}, estimate_error=False)


def test_a_saved_model_simulates_with_no_mesh(model, tmp_path):
    model.save(path := tmp_path / "model.npz")
    t, push = np.linspace(0, 0.2, 50), lambda t: 3 * np.sin(345 * t)
    expected = model.simulate(t, u=push)
    for copy in nm.load(path), pickle.loads(pickle.dumps(nm.load(path))):
        run = copy.simulate(t, u=push)
        np.testing.assert_array_equal(run["w"], expected["w"])
        assert run.error_estimate == pytest.approx(expected.error_estimate)
        assert copy.system.state_names == model.system.state_names
    assert path.stat().st_size < 1e6
    with pytest.raises(nm.NlmodesError, match=r"were not saved.*system="):
        copy.system.simulate(t)
    with pytest.raises(nm.NlmodesError, match="needs the mesh"):
        copy.family.to_vtk(tmp_path / "mode.xdmf")


def test_a_saved_family_is_whole_and_knows_its_model(family, model, tmp_path):
    family.save(path := tmp_path / "family.npz")
    copy = nm.load(path)
    np.testing.assert_array_equal(copy.orbit([0, 1], 2.0), family.orbit([0, 1], 2.0))
    assert copy.projection_error == family.projection_error
    np.testing.assert_array_equal(nm.reduce(copy).basis, model.basis)
    with pytest.raises(nm.NlmodesError, match="pass the model"):
        nm.reduce(copy, floquet=[5000])
    assert nm.reduce(nm.load(path, clamped(ZETA)), floquet=[1900]).n_states == 4
    for other in clamped(1.05 * ZETA), cantilever(ZETA):
        with pytest.raises(nm.NlmodesError, match="not the one that was saved"):
            nm.load(path, other)


def test_the_fine_beam_keeps_its_kind_of_family_and_its_recipe(tmp_path):
    found = nm.continue_mode(nm.models.von_karman_beam(300), until={"tip": 2e-3}, tolerance=1e-8)
    assert found.completed and not found.free and found.accuracy < 1e-4
    assert found.effective_frequency[-1] == pytest.approx(5.16806, rel=2e-4)
    found.save(tmp_path / "beam.npz")
    assert nm.load(tmp_path / "beam.npz").system.rhs(np.zeros(1800)).shape == (1800,)


def test_a_sweep_is_projected_and_resumes(tmp_path):
    for _ in range(2):
        first, second = nm.sweep_modes(
            clamped(), [343, 681], options={"q_max": 2}, checkpoint=tmp_path
        )
        assert first.free and first.projection_error <= 1e-4
        assert first.amplitude("w")[-1] > 1e-3 and second.amplitude("w")[-1] < 1e-6


def test_too_small_a_basis_is_reported_or_gives_way(monkeypatch):
    for module in basis, rounds:
        monkeypatch.setattr(module, "MOST_VECTORS", 2)
    with pytest.warns(nm.NlmodesWarning, match="With 2 basis vectors.*too many shapes"):
        assert nm.continue_mode(clamped(), until={"w": 0.005}).projection_error > 1e-3
    monkeypatch.setattr(seeds, "MOST_DIRECT", 4)
    monkeypatch.setattr(dispatch, "_FAR_OFF", 1)
    assert nm.continue_mode(string(12, force=cubic), until={"w": 3.0}).projection_error is None


def test_ctrl_c_keeps_the_last_checked_family(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(basis.Basis, "extend", interrupt)
    with pytest.warns(nm.NlmodesWarning, match="interrupted"):
        found = nm.continue_mode(clamped(), until={"w": 0.005})
    assert not found.completed and "interrupted" in found.stop_reason
    assert found.projection_error > 1e-3


def test_bad_requests_are_refused():
    with pytest.raises(nm.NlmodesError, match="needs a structure"):
        nm.continue_mode(nm.models.pendulum(), projection=True)
    with pytest.raises(nm.NlmodesError, match="True, False or None"):
        nm.continue_mode(nm.models.pendulum(), projection="yes")
    for options, message in [
        ({"frequency": -1}, "must be positive"), ({"tolerance": 0.5}, "tolerance"),
        ({"until": {"nothing": 1}}, "Unknown state or output"), ({"period": "any"}, "period must"),
    ]:  # fmt: skip
        with pytest.raises(nm.NlmodesError, match=message):
            nm.continue_mode(clamped(), **options)


def test_mirrors_take_out_rounding_and_leave_the_rest():
    solid = solid_of(cantilever())
    mirrors = find_mirrors(solid.mesh.points, solid.free)
    bending, sideways = solid.lowest_modes(2)[1]
    assert len(mirrors) == 2  # the support breaks the third
    assert abs(symmetrised(bending + 1e-7 * sideways, mirrors) @ (solid.M @ sideways)) < 1e-9
    np.testing.assert_array_equal(symmetrised(mixed := bending + 1e-3 * sideways, mirrors), mixed)

"""Elements, materials and the elastic force, against closed forms."""

from dataclasses import replace
from itertools import product
from math import factorial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from solid_cases import STEEL, UNIT, bar, block, natural, solid_of

import nlmodes as nm
from nlmodes.solids import body as bodies
from nlmodes.solids.elements import element
from nlmodes.solids.mesh import NODES, Cells, Group, Mesh, shape_of

SOFT = {"young": 3.0, "poisson": 0.25, "density": 2.0}
LAME = 1.2, 1.2  # of SOFT
#: An axial rod: nothing moves sideways, so that only the lengthwise modes are left.
ROD = ["xmin", {"where": lambda p: p[:, 0] > -1, "along": "yz"}]


def crooked(kind):
    """A unit cube whose inner corner is off centre."""
    mesh = block(kind)
    bump = np.prod(1 - abs(2 * mesh.points - 1), axis=1)
    if shape_of(kind) == "hexahedron" or kind == shape_of(kind):
        mesh.points[:] += np.outer(bump, [0.11, -0.07, 0.09])
        return mesh
    mesh.points[np.isclose(bump, 1)] += [0.11, -0.07, 0.09]
    nodes = mesh.blocks[0].nodes
    for column, corners in enumerate(NODES[kind]):
        mesh.points[nodes[:, column]] = mesh.points[nodes[:, corners]].mean(axis=1)
    return mesh


def mixed():
    """A unit cube of quadratic bricks where x < 1/2, and of wedges beyond."""
    bricks, wedges = (nm.box_mesh((1, 1, 1), (2, 2, 2), kind) for kind in ("hexahedron", "wedge"))
    blocks = (
        Cells("hexahedron", bricks.blocks[0].nodes[:4]),
        Cells("wedge", wedges.blocks[0].nodes[8:]),
    )
    return Mesh(bricks.points, blocks, {"xmin": bricks.groups["xmin"]})


def soft(mesh, **arguments):
    return solid_of(nm.System.from_mesh(mesh, material=SOFT, fixed="xmin", **arguments))


@pytest.mark.parametrize("kind", NODES)
def test_the_full_rule_integrates_products_of_shape_functions_exactly(kind):
    shape, degree = element(kind), 2 if kind == shape_of(kind) else 4
    assert shape.values(shape.nodes) == pytest.approx(np.eye(len(shape.nodes)), abs=1e-13)
    for a, b, c in product(range(degree + 1), repeat=3):
        total, exact = {
            "tetra": (a + b + c, np.prod([*map(factorial, (a, b, c))]) / factorial(a + b + c + 3)),
            "wedge": (a + b, factorial(a) * factorial(b) / factorial(a + b + 2) / (c + 1)),
            "hexahedron": (0, 1 / ((a + 1) * (b + 1) * (c + 1))),
        }[shape_of(kind)]
        if total <= degree:
            found = shape.weights @ np.prod(shape.points ** [a, b, c], axis=1)
            assert found == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("kind", [*NODES, "mixed"])
def test_a_large_uniform_strain_passes_the_patch_test(kind):
    solid = soft(mixed()) if kind == "mixed" else soft(crooked(kind), order=1)
    F = np.array([[1.2, 0.3, 0.0], [-0.1, 0.9, 0.2], [0.25, 0.0, 1.1]])
    strain = (F.T @ F - np.eye(3)) / 2
    stress = LAME[0] * np.trace(strain) * np.eye(3) + 2 * LAME[1] * strain
    points = solid.body.points
    strained = replace(solid.body, rest=points @ (F - np.eye(3)).T)
    forces = strained.rest_force()
    assert abs(forces[(abs(points - 0.5) < 0.49).all(axis=1)]).max() < 1e-13
    assert forces.T @ points == pytest.approx(F @ stress, abs=1e-12)
    true = (F @ stress @ F.T / np.linalg.det(F))[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    assert abs(strained.cauchy_stress() - true).max() < 1e-11
    assert solid.body.mass(solid.body.graph()).sum() == pytest.approx(SOFT["density"])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(list(NODES)), st.tuples(*[st.floats(-3, 3)] * 3))
def test_a_rigid_rotation_of_any_size_strains_nothing(kind, turn):
    body = soft(crooked(kind), order=1).body
    motion = Rotation.from_rotvec(turn).apply(body.points) - body.points + 0.3
    assert abs(body.added_force(motion[:, :, None], linear=True)).max() < 1e-12


@pytest.mark.parametrize("kind", ["tetra10", "wedge15", "hexahedron"])
def test_the_stiffness_and_the_tensors_agree_with_the_force_under_a_preload(kind):
    preload = [{"force": (0.1, 0.02, 0), "group": "xmax"}, {"stress": [0.1, 0, 0.05, 0.02, 0, 0]}]
    solid = soft(crooked(kind), order=1, preload=preload)
    rng = np.random.default_rng(0)
    basis, a = 0.05 * rng.normal(size=(4, solid.size)), rng.normal(size=4)
    motion, step = a @ basis, 1e-5 * basis[0]

    def whole(d):
        return solid.displaced(solid.rest + d).rest_force()[solid.free]

    added = whole(motion) - whole(0 * motion)
    assert solid.force(motion[None])[0] == pytest.approx(added, abs=1e-12)
    tangent = solid.stiffness_of(solid.displaced(solid.rest + motion))
    assert 2 * tangent @ step == pytest.approx(
        whole(motion + step) - whole(motion - step), abs=1e-13
    )
    Q, T = solid.tensors(basis, solid.tensors(basis[:2]))
    assert Q @ a @ a + T @ a @ a @ a == pytest.approx(basis @ (added - solid.K @ motion))


@pytest.mark.parametrize("kind", NODES)
def test_a_rods_frequency_converges_at_twice_the_order_of_the_element(kind):
    errors = []
    for cells in 4, 8:
        mesh = block(kind, (1, 1 / cells, 1 / cells), (cells, 1, 1))
        rod = nm.System.from_mesh(mesh, material=UNIT, fixed=ROD, order=1)
        errors.append(natural(rod)[0] / (np.pi / 2) - 1)
    rate = 2 if kind == shape_of(kind) else 4
    assert np.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.2)
    assert 0 < errors[1] < 0.2**rate / 10


def test_the_bars_have_the_frequencies_of_a_separate_assembly():
    assert natural(bar())[0] == pytest.approx(342.751270, rel=1e-8)
    assert natural(bar((20, 1, 1), fixed="xmin"))[0] == pytest.approx(52.881027, rel=1e-7)


@pytest.mark.parametrize("kind", ["tetra10", "wedge15", "wedge18", "hexahedron20"])
def test_a_slender_cantilever_has_the_frequency_of_beam_theory(kind):
    beam = bar((30, 1, 1), kind, fixed="xmin", material=STEEL | {"poisson": 0.0})
    assert natural(beam)[0] == pytest.approx(1.875104**2 * 0.01 * (210e9 / 7800 / 12) ** 0.5, 5e-4)


def test_reduced_integration_gives_the_frequencies_of_calculix():
    """The block of its test beamf.inp, in C3D20R, and that test's reference output."""
    mesh = block("hexahedron20", (1, 1.5, 8), (2, 2, 8))
    mesh = replace(mesh, blocks=(replace(mesh.blocks[0], rule="reduced"),))
    steel = {"young": 210e3, "poisson": 0.3, "density": 7.8e-9}
    hertz = natural(nm.System.from_mesh(mesh, material=steel, fixed="zmin"), 3) / (2 * np.pi)
    assert hertz == pytest.approx([13096.03, 19319.52, 76839.71], rel=1e-6)


def test_rounding_neither_spoils_a_foil_nor_goes_unreported():
    def relative(thickness):
        mesh = nm.box_mesh((1, 0.02, thickness), (100, 2, 1))
        foil = nm.System.from_mesh(mesh, material=UNIT, fixed="xmin")
        return natural(foil)[0] / (1.875104**2 * thickness / 12**0.5)

    assert relative(1e-3) == pytest.approx(1, abs=3e-5)
    with pytest.raises(nm.NlmodesError, match="longer than thick"):
        relative(1e-5)


def test_a_rod_of_two_materials_has_the_frequency_of_the_wave_equation():
    mesh = nm.box_mesh((2, 0.2, 0.2), (20, 1, 1))
    halves = {"near": Group(cells=np.arange(10)), 7: Group(cells=np.arange(10, 20))}
    materials = {"near": UNIT, 7: UNIT | {"young": 4.0, "density": 9.0}}
    rod = nm.System.from_mesh(
        replace(mesh, groups=mesh.groups | halves), material=materials, fixed=ROD
    )
    exact = brentq(lambda w: 6 * np.tan(w) * np.tan(1.5 * w) - 1, 0.01, 1)
    assert natural(rod)[0] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("turned", [False, True])
def test_silicon_has_its_two_moduli(turned):
    stiffness = np.diag([165.7 - 63.9] * 3 + [79.6] * 3)
    stiffness[:3, :3] += 63.9
    s = np.linalg.inv(stiffness)
    exact = 1 / (s[0, 0] - turned * (s[0, 0] - s[0, 1] - s[3, 3] / 2) / 2)  # 130 and 169 GPa
    axes = [[1, -1, 0], [1, 1, 0], [0, 0, 1]] if turned else np.eye(3)
    cube = nm.System.from_mesh(
        nm.box_mesh((1, 1, 1), (1, 1, 1)),
        material={"stiffness": stiffness, "density": 1, "axes": axes},
        fixed=[{"group": axis + "min", "along": axis} for axis in "xyz"],
        inputs={"pull": {"force": (1, 0, 0), "group": "xmax"}},
    )
    solid = solid_of(cube)
    assert solid.solve(solid.B.T)[0] @ solid.B[:, 0] == pytest.approx(1 / exact)


def test_many_batches_on_threads_give_the_sums_of_one(monkeypatch):
    from threadpoolctl import threadpool_limits

    one, many = (solid_of(bar((40, 1, 1))) for _ in range(2))
    motions = 1e-3 * np.random.default_rng(0).normal(size=(2, one.size))
    expected = one.force(motions), one.K.data, one.M.data, *one.tensors(motions)
    monkeypatch.setattr(bodies, "_BATCH_NUMBERS", 1)
    with threadpool_limits(2):
        found = many.force(motions), many.K.data, many.M.data, *many.tensors(motions)
    for a, b in zip(found, expected, strict=True):
        assert abs(a - b).max() < 1e-12 * abs(b).max()

"""Bad meshes and arguments get a message that names the cause."""

from dataclasses import replace

import numpy as np
import pytest
from solid_cases import STEEL, bar, natural

import nlmodes as nm
from nlmodes.core import memory
from nlmodes.solids.mesh import Cells, Group, Mesh

ENDS = [{"x": 0}, {"x": 1}]


def box():
    return nm.box_mesh((1, 0.2, 0.1), (4, 1, 1))


def with_cells(change):
    mesh = box()
    return replace(mesh, blocks=(Cells("hexahedron", change(mesh.blocks[0].nodes.copy())),))


def reordered(order):
    def change(nodes):
        nodes[2] = nodes[2, order]
        return nodes

    return with_cells(change)


def cracked():
    """The last two cells have their own copies of the nodes."""
    mesh = with_cells(lambda nodes: nodes + 20 * (np.arange(4) > 1)[:, None])
    used, nodes = np.unique(mesh.blocks[0].nodes, return_inverse=True)
    return Mesh(np.tile(mesh.points, (2, 1))[used], (Cells("hexahedron", nodes.reshape(-1, 8)),))


def hinged():
    """Two cubes that share only an edge."""
    mesh = nm.box_mesh((2, 2, 1), (2, 2, 1))
    used, nodes = np.unique(mesh.blocks[0].nodes[[0, 3]], return_inverse=True)
    return Mesh(mesh.points[used], (Cells("hexahedron", nodes.reshape(-1, 8)),))


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (reordered([4, 5, 6, 7, 0, 1, 2, 3]), r"Element 2 \(hexahedron\).* is inverted: its vol"),
        (reordered([1, 0, 2, 3, 4, 5, 6, 7]), "Element 2 .* twisted"),
        (reordered([0, 1, 2, 3, 0, 1, 2, 3]), "Element 2 .* flat"),
        (with_cells(lambda nodes: nodes[[0, 1, 2, 3, 1]]), "same corners as another"),
        (with_cells(lambda nodes: nodes + 1), "damaged or incomplete"),
        (with_cells(lambda nodes: nodes[:0]), "no tetrahedra, wedges or bricks"),
        (replace(box(), points=box().points * [1, 1, np.nan]), "points .*NaN"),
        (replace(box(), points=box().points[:, :2]), r"a solid's are \(n, 3\)"),
    ],
)
def test_a_bad_mesh_is_refused(mesh, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.System.from_mesh(mesh, material=STEEL, fixed=ENDS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": "xmn"}, "group.*'xmn'.*'xmin'"),
        ({"fixed": {"x": 2}}, "is empty.*spans"),
        ({"fixed": lambda points: points[:, 0] < -1}, "is empty"),
        ({"fixed": lambda points: points[:, 0]}, "booleans"),
        ({"fixed": lambda points: points[:, 0] > -1}, "hold every node"),
        ({"fixed": None}, "6 rigid motions"),
        ({"fixed": {"x": 0, "along": "xy"}}, "move along z"),
        ({"fixed": {"x": 0, "z": 0}}, r"turn about \(0, -?1, 0\)"),
        ({"fixed": {"x": 0, "along": "w"}}, "letters"),
        ({"fixed": {"at": (0.3, 0, 0)}}, "no node is at"),
        ({"outputs": {"y": {"at": (0.5, 0.01, 0.011), "along": "z"}}}, "'y'.* outside the body"),
        ({"outputs": {"y": {"at": (0.5, 0.01, 0)}}}, "lacks 'along'"),
        ({"inputs": {"f": {"force": (0, 0, 1), "at": (1.1, 0, 0)}}}, "'f'.* outside the body"),
        ({"inputs": {"f": {"force": (0, 0, 1)}}}, "says not where"),
        ({"inputs": {"f": {"forse": (0, 0, 1)}}}, "'forse'.*'force'"),
        ({"inputs": {"p": {"pressure": {"x": 0.5}}}}, "no face"),
        ({"inputs": [{"acceleration": (0, 0, 1)}]}, "a name for each"),
        ({"material": None}, "needs a material"),
        ({"material": STEEL | {"poisson": 0.5}}, "incompressible"),
        ({"material": STEEL | {"density": 0}}, "density must be positive"),
        ({"material": {"young": 1, "poisson": 0}}, "lacks 'density'"),
        ({"material": {"E": 1, "nu": 0.3, "rho": 1}}, "young.*poisson.*density"),
        ({"material": {"stiffness": -np.eye(6), "density": 1}}, "not positive definite"),
        ({"material": {"stiffness": np.tri(6), "density": 1}}, "not symmetric"),
        ({"material": {"xmin": STEEL}}, "holds no cells"),
        ({"damping": 2}, "give 0.02"),
        ({"damping": {"M": -1}}, "zero or positive"),
        ({"order": 3}, "order must be"),
    ],
)
def test_a_bad_argument_is_refused(arguments, message):
    with pytest.raises(nm.NlmodesError, match=message):
        bar((2, 1, 1), **arguments)


@pytest.mark.parametrize(("second", "message"), [([2], "1 cells have no"), ([1, 2, 3], "share")])
def test_each_cell_needs_exactly_one_material(second, message):
    groups = {"a": Group(cells=np.arange(2)), "b": Group(cells=np.array(second))}
    with pytest.raises(nm.NlmodesError, match=message):
        nm.System.from_mesh(
            replace(box(), groups=groups), material={"a": STEEL, "b": STEEL}, fixed=ENDS
        )


def test_unused_nodes_are_reported_and_change_nothing():
    mesh = replace(box(), points=np.vstack([box().points, [0, 5, 5]]))
    with pytest.warns(nm.NlmodesWarning, match="1 unused nodes.*node 20") as caught:
        found = nm.System.from_mesh(mesh, material=STEEL, fixed=ENDS)
    assert caught[0].filename == __file__
    assert natural(found) == pytest.approx(
        natural(nm.System.from_mesh(box(), material=STEEL, fixed=ENDS))
    )


def test_duplicate_nodes_are_reported_and_a_loose_piece_is_refused():
    with pytest.warns(nm.NlmodesWarning, match="4 pairs of duplicate nodes"):
        nm.System.from_mesh(cracked(), material=STEEL, fixed=ENDS)
        with pytest.raises(nm.NlmodesError, match="2 separate pieces"):
            nm.System.from_mesh(cracked(), material=STEEL, fixed={"x": 0})


def test_a_hinge_between_cells_is_refused():
    with pytest.raises(nm.NlmodesError, match="only at a node or an edge"):
        nm.linear_modes(nm.System.from_mesh(hinged(), material=STEEL, fixed={"x": 0}))


@pytest.mark.parametrize(
    "arguments",
    [
        {"inputs": {"f": {"force": (0, 0, 1), "group": "xmin"}}},
        {"outputs": {"y": {"at": (0, 0.01, 0), "along": "z"}}},
    ],
)
def test_an_input_or_output_on_a_support_is_reported(arguments):
    with pytest.warns(nm.NlmodesWarning, match="support"):
        bar((2, 1, 1), **arguments)


@pytest.mark.parametrize(("free", "message"), [(1e8, "2,744 cells"), (3e8, "70,644 unknowns")])
def test_a_job_too_large_for_memory_is_refused_before_its_matrices_are_made(
    monkeypatch, free, message
):
    monkeypatch.setattr(memory, "available_bytes", lambda: free)
    mesh = nm.box_mesh((1, 1, 1), (14, 14, 14))
    with pytest.raises(nm.NlmodesError, match=message + " needs about .* GB.*coarser mesh"):
        nm.linear_modes(nm.System.from_mesh(mesh, material=STEEL, fixed="xmin"))

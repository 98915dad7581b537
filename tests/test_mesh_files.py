"""Meshes from Gmsh, COMSOL and meshio; the [mesh] table; and the flags of a solid."""

import gzip
import itertools
import warnings

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlmodes as nm
from nlmodes.cli.parser import parse
from nlmodes.cli.sources import open_source
from nlmodes.meshes import read_mesh
from nlmodes.solids.mesh import NODES
from nlmodes.solids.topology import raised

STEEL = {"young": 210e9, "poisson": 0.3, "density": 7800}
BOX = nm.box_mesh((1, 0.1, 0.05), (2, 1, 1))

# One brick, with nodes numbered from 11. Its bottom is in two physical groups.
GMSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
3
2 5 "Base plate"
2 6 "Outside"
3 1 "Body"
$EndPhysicalNames
$Entities
0 0 1 1
1 0 0 0 1 1 0 2 5 6 0
1 0 0 0 1 1 2 1 1 0
$EndEntities
$Nodes
1 8 11 18
3 1 0 8
11\n12\n13\n14\n15\n16\n17\n18
0 0 0\n1 0 0\n1 1 0\n0 1 0\n0 0 2\n1 0 2\n1 1 2\n0 1 2
$EndNodes
$Elements
2 2 1 2
2 1 3 1
1 11 12 13 14
3 1 5 1
2 11 12 13 14 15 16 17 18
$EndElements
"""
CORNERS = "\n".join(f"{x} {y} {z}" for z, y, x in itertools.product((0, 2), (0, 1), (0, 1)))
COMSOL = f"""# Created by COMSOL Multiphysics.
0 1
1 # number of tags
5 mesh1
1 # number of types
3 obj
0 0 1
4 Mesh # class
4 # version
3 # sdim
8 # number of mesh vertices
0 # lowest mesh vertex index
{CORNERS}
2 # number of element types
4 quad # type name
4 # number of vertices per element
1 # number of elements
0 1 2 3
1 # number of geometric entity indices
5
3 hex # type name
8 # number of vertices per element
1 # number of elements
0 1 2 3 4 5 6 7
1 # number of geometric entity indices
1
"""
BRICK = {"a.msh": GMSH, "a.mphtxt": COMSOL}


def lowest(system):
    return min(abs(nm.linear_modes(system).eigenvalues))


def places(mesh):
    return mesh.points[mesh.blocks[0].nodes]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("meshes")


@pytest.mark.parametrize("name", BRICK)
@pytest.mark.parametrize(
    "save", [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-16")]
)
def test_a_brick_and_its_groups(folder, name, save):
    for path, content in (
        (name, save(BRICK[name])),
        (f"{name}.gz", gzip.compress(save(BRICK[name]))),
    ):
        (folder / path).write_bytes(content)
        mesh = read_mesh(folder / path)
        np.testing.assert_array_equal(places(mesh), places(nm.box_mesh((1, 1, 2), (1, 1, 1))))
        for key in ("Base plate", "Outside", 5) if name == "a.msh" else (5, "face 5"):
            assert mesh.points[mesh.groups[key].faces][..., 2].tolist() == [[0, 0, 0, 0]]
        assert mesh.groups[1].cells.tolist() == [0]


@pytest.mark.parametrize("kind", ["tetra", "wedge", "hexahedron"])
@pytest.mark.parametrize(
    ("ending", "options"),
    [("vtu", {}), ("msh", {"file_format": "gmsh"}), ("msh", {"file_format": "gmsh22"})],
)
def test_quadratic_cells_keep_their_nodes_through_meshio(folder, kind, ending, options):
    mesh = raised(nm.box_mesh((1, 2, 3), (2, 1, 1), kind))[0]
    (cells,) = mesh.blocks
    with warnings.catch_warnings(action="ignore"):
        meshio.Mesh(mesh.points, [(cells.kind, cells.nodes)]).write(
            folder / f"b.{ending}", **options
        )
    found = places(read_mesh(folder / f"b.{ending}"))
    centres = np.stack([found[:, list(of)].mean(axis=1) for of in NODES[cells.kind]], axis=1)
    np.testing.assert_allclose(found, centres)
    np.testing.assert_allclose(found, places(mesh))


@pytest.mark.parametrize("name", BRICK)
def test_a_file_cut_anywhere_is_refused(folder, name):
    for end in range(len(BRICK[name].rstrip())):
        (folder / name).write_text(BRICK[name][:end])
        with pytest.raises(nm.NlmodesError, match="truncated|empty"):
            read_mesh(folder / name)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.sampled_from(list(BRICK)),
    st.integers(0, 600),
    st.integers(0, 8),
    st.sampled_from(["", " ", "\n", "0", "-", "3", ",", "9" * 12, "9" * 30]),
)
def test_any_damage_gives_a_mesh_or_an_error(folder, name, at, length, new):
    (folder / name).write_text(BRICK[name][:at] + new + BRICK[name][at + length :])
    try:
        mesh = read_mesh(folder / name)
    except nm.NlmodesError:
        return
    assert np.isfinite(places(mesh)).all()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("c.vtu", "<VTKFile", "truncated or damaged"),
        ("c.vtk", "# vtk DataFile Version 4.2\n", "truncated or damaged"),
        ("c.step", "ISO-10303-21;", "a geometry"),
        ("c.msh", GMSH.replace("2 2 1 2", "1 1 1 1").replace(GMSH[-47:-13], ""), "shells"),
        ("c.bdf", "BEGIN BULK\nRBE2,1\nENDDATA\n", "RBE2"),
    ],
)
def test_bad_files_raise_and_do_not_end_the_process(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(nm.NlmodesError, match=message):
        nm.load_model(folder / name)


TABLE = """
[parameters]
E = 70e9
[mesh]
box = {size = [1, 0.1, 0.05], cells = [2, 1, 1]}
material = {young = "3*E", poisson = 0.3, density = 7800}
fixed = "xmin"
damping = {M = 2.0}
[mesh.inputs.shaker]
acceleration = [0, 0, 1]
[mesh.outputs.tip]
at = [1, 0, 0]
along = "z"
"""


def test_a_model_file_holds_the_arguments_of_a_solid(folder):
    (folder / "bar.toml").write_text(TABLE)
    expected = lowest(nm.System.from_mesh(BOX, material=STEEL, fixed="xmin"))
    system = nm.load_model(folder / "bar.toml")
    assert (system.name, system.input_names, system.output_names) == ("bar", ("shaker",), ("tip",))
    assert lowest(system) == pytest.approx(expected)
    softer = nm.load_model(folder / "bar.toml", parameters={"E": 17.5e9}, inputs=[])
    assert (lowest(softer), softer.n_inputs) == (pytest.approx(expected / 2), 0)
    for old, new, message in [
        ("fixed", "fixd", "Did you mean 'fixed'"),
        ("[mesh.outputs", "[outputs", "goes within it"),
        ("box", 'file = "a.msh"\nbox', "either file"),
        ('"xmin"', '"xmn"', "Did you mean 'xmin'"),
    ]:
        (folder / "bar.toml").write_text(TABLE.replace(old, new))
        with pytest.raises(nm.NlmodesError, match=message):
            nm.load_model(folder / "bar.toml")


def test_flags_and_a_model_file_describe_the_same_solid_as_the_arguments(folder):
    (folder / "d.msh").write_text(GMSH)
    flags = (
        "--material Body:young=2e3 Body:poisson=0.3 Body:density=2 --damping K=1e-3 "
        "--fixed z=0 x=0:y --force push=-1,0,0@1,1,2 --acceleration push=0,3,0 --pressure p=z=2 "
        "--preload p=5 --probe top=x@0.5,0.5,2 --element-order 1"
    )
    expected = nm.System.from_mesh(
        folder / "d.msh",
        material={"young": 2e3, "poisson": 0.3, "density": 2},
        damping={"K": 1e-3},
        fixed=["Outside", {"x": 0, "along": "y"}],
        inputs={
            "push": [{"force": (-1, 0, 0), "at": (1, 1, 2)}, {"acceleration": (0, 3, 0)}],
            "p": {"pressure": {"z": 2}},
        },
        preload={"pressure": {"z": 2}, "scale": 5},
        order=1,
    )
    (folder / "d.toml").write_text('[mesh]\nfile = "d.msh"\nfixed = "Body"\n')
    x = np.linspace(0, 0.01, expected.n_states)
    for name in "d.msh", "d.toml":
        system = open_source(parse(["modes", str(folder / name), *flags.split()])).system
        np.testing.assert_allclose(system.rhs(x, [1, 2]), expected.rhs(x, [1, 2]))
        assert system.output_names == ("top",)
    with pytest.raises(nm.NlmodesError, match="--fixed is for a mesh"):
        open_source(parse(["modes", "duffing", "--fixed", "a"]))

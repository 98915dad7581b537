"""A solid for the eye: its surface as triangles, and its motion in files that ParaView opens."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.files import atomic_write
from nlmodes.core.progress import Progress
from nlmodes.solids.body import Body
from nlmodes.solids.elements import element
from nlmodes.solids.mesh import Mesh
from nlmodes.solids.topology import surface

_SUFFIXES = ".xdmf", ".xmf", ".pvd", ".vtu", ".vtk"


def facets(mesh: Mesh) -> Array:
    """The nodes (f, 3) of triangles that cover the surface, anticlockwise from outside."""
    from scipy.spatial import Delaunay

    found = []
    for kind, side, nodes in surface(mesh).by_side(mesh):
        shape = element(kind)
        own = shape.face_nodes(side)
        flat = shape.nodes[own] @ np.linalg.pinv(shape.face_rule(side)[2])
        # SciPy's triangles run anticlockwise, as the face does from inside.
        found.append(nodes[:, own[Delaunay(flat).simplices[:, ::-1]]].reshape(-1, 3))
    return np.concatenate(found)


def _fields(body: Body) -> dict[str, Array]:
    stress = body.cauchy_stress()
    deviation = stress[:, :3] - stress[:, :3].mean(axis=1, keepdims=True)
    squares = 1.5 * (deviation**2).sum(axis=1) + 3 * (stress[:, 3:] ** 2).sum(axis=1)
    fields = {"displacement": np.asarray(body.rest), "von_mises": np.sqrt(squares)}
    # Formats differ on the order of a tensor's entries, so each gets its own name.
    names = "xx", "yy", "zz", "yz", "xz", "xy"
    fields |= {f"stress_{name}": values for name, values in zip(names, stress.T, strict=True)}
    return {name: values.astype(np.float32) for name, values in fields.items()}


def write_motion(
    path: str | os.PathLike[str], mesh: Mesh, states: Sequence[Body], times: Array
) -> None:
    """Write the displacement and the Cauchy stress of each state, at the undeformed nodes.

    .xdmf is one file of text. .pvd lists a compressed .vtu for each time, which go in a folder
    of the same name. .vtu and .vtk have no time, and hold the state of the largest displacement.
    """
    import meshio

    target = Path(os.path.expanduser(path))
    if (suffix := target.suffix.lower()) not in _SUFFIXES:
        raise NlmodesError(f"Cannot write {path}: its name must end in {', '.join(_SUFFIXES)}.")
    # meshio cannot write a wedge of 15 nodes, so that is shown by its corners.
    cells = [
        ("wedge", block.nodes[:, :6]) if block.kind == "wedge15" else (block.kind, block.nodes)
        for block in mesh.blocks
    ]

    with (
        atomic_write(target) as file,
        tempfile.TemporaryDirectory() as folder,
        Progress("Writing", len(states), None) as bar,
    ):
        scratch = Path(folder, "motion" + suffix)

        def write_one(name: Path, state: Body) -> None:
            meshio.Mesh(mesh.points, cells, _fields(state)).write(name)

        if suffix == ".pvd":
            target.with_suffix("").mkdir(exist_ok=True)
            lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection"><Collection>']
            for count, (time, state) in enumerate(zip(times, states, strict=True)):
                name = f"{target.stem}/{count:04d}.vtu"
                write_one(target.parent / name, state)
                lines.append(f'<DataSet timestep="{float(time)!r}" file={quoteattr(name)}/>')
                bar.show(count + 1)
            scratch.write_text("\n".join([*lines, "</Collection></VTKFile>\n"]), "utf-8")
        elif suffix in (".vtu", ".vtk"):
            write_one(
                scratch, max(states, key=lambda state: np.linalg.norm(np.asarray(state.rest)))
            )
        else:
            with meshio.xdmf.TimeSeriesWriter(scratch, data_format="XML") as writer:
                writer.write_points_cells(mesh.points, cells)
                for count, (time, state) in enumerate(zip(times, states, strict=True)):
                    writer.write_data(float(time), point_data=_fields(state))
                    bar.show(count + 1)
        with scratch.open("rb") as written:
            shutil.copyfileobj(written, file)

"""Meshes and materials for the tests of solids."""

import numpy as np

import nlmodes as nm
from nlmodes.solids.mesh import NODES, Cells, Mesh, shape_of
from nlmodes.solids.topology import raised

STEEL = {"young": 210e9, "poisson": 0.3, "density": 7800}
UNIT = {"young": 1.0, "poisson": 0.0, "density": 1.0}


def block(kind, size=(1, 1, 1), cells=(2, 2, 2)):
    """A box of cells of any kind, with the groups of `box_mesh`."""
    mesh = nm.box_mesh(size, cells, shape_of(kind))
    if kind == shape_of(kind):
        return mesh
    full = raised(mesh)[0]
    nodes = full.blocks[0].nodes[:, : len(NODES[kind])]
    used, inverse = np.unique(nodes, return_inverse=True)  # the corners keep their rows
    return Mesh(full.points[used], (Cells(kind, inverse.reshape(nodes.shape)),), mesh.groups)


def bar(cells=(12, 1, 1), kind="hexahedron", **arguments):
    """A steel bar of 1 by 0.02 by 0.01, clamped at both ends unless `fixed` is given."""
    defaults = {"material": STEEL, "fixed": ["xmin", "xmax"]}
    return nm.System.from_mesh(block(kind, (1, 0.02, 0.01), cells), **defaults | arguments)


def solid_of(system):
    return system._definition.structure


def natural(system, count=1):
    """The lowest undamped frequencies."""
    return solid_of(system).lowest_modes(count)[0]


def at_rest(system, name):
    """An output at the fixed point."""
    return system.output(name)(nm.linear_modes(system).fixed_point)

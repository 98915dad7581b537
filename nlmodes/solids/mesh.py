"""A mesh as plain data: points, blocks of cells, and named groups.

Nodes are ordered as in meshio, which is the order of Abaqus for the kinds that both have.
Corners come first. Seen from the rest of the cell, the first face (0, 1, 2, and 3 of a brick)
runs anticlockwise; in a wedge or brick the remaining corners lie above those, in the same order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from nlmodes.core.arrays import Array

Corners: TypeAlias = tuple[int, ...]


def _listed(text: str) -> tuple[Corners, ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


_TETRA = _listed("0 1 2 3  01 12 02 03 13 23")
_WEDGE = _listed("0 1 2 3 4 5  01 12 02 34 45 35 03 14 25  0134 1245 0235")
_BRICK = _listed(
    "0 1 2 3 4 5 6 7  01 12 23 03 45 56 67 47 04 15 26 37  0347 1256 0145 2367 0123 4567  01234567"
)

#: For each kind of cell and each of its nodes, the corners at whose centre the node lies.
NODES: dict[str, tuple[Corners, ...]] = {
    "tetra": _TETRA[:4],
    "tetra10": _TETRA,
    "wedge": _WEDGE[:6],
    "wedge15": _WEDGE[:15],
    "wedge18": _WEDGE,
    "hexahedron": _BRICK[:8],
    "hexahedron20": _BRICK[:20],
    "hexahedron27": _BRICK,
}

#: The corners of each face of a shape, anticlockwise from inside; in Abaqus's order S1, S2, ...
FACES: dict[str, tuple[Corners, ...]] = {
    "tetra": _listed("012 031 132 230"),
    "wedge": _listed("012 354 0341 1452 2530"),
    "hexahedron": _listed("0123 4765 0451 1562 2673 3740"),
}


def shape_of(kind: str) -> str:
    """The linear kind with the same corners: "tetra", "wedge" or "hexahedron"."""
    return kind.rstrip("0123456789")


def _no_indices() -> Array:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Cells:
    """A block of cells of one kind."""

    kind: str  #: a key of `NODES`
    nodes: Array  #: (cells, nodes of a cell): rows of `Mesh.points`
    #: "full"; "reduced" as in C3D20R and C3D8R; or "abaqus", the full rule of a deck's elements,
    #: which for wedges and tetrahedra has fewer points than "full".
    rule: str = "full"
    labels: Array | None = None  #: (cells,): the numbers that the file gives them, for messages


@dataclass(frozen=True, eq=False)
class Group:
    """What a name or number stands for. One number may stand for both cells and faces.

    A material takes the cells, and a pressure the faces. A support takes the faces and nodes, or
    the cells if there are neither.
    """

    cells: Array = field(default_factory=_no_indices)  #: counted through all blocks, from 0
    #: (faces, 4): the corner nodes of each, in any order; a triangle's fourth is -1.
    faces: Array = field(default_factory=lambda: np.zeros((0, 4), np.int64))
    nodes: Array = field(default_factory=_no_indices)  #: rows of `Mesh.points`


@dataclass(frozen=True, eq=False)
class Mesh:
    """The cells of a solid, as a reader found them. `solids.checking` finds what is wrong."""

    points: Array  #: (nodes, 3)
    blocks: tuple[Cells, ...]
    groups: Mapping[str | int, Group] = field(default_factory=dict)
    labels: Array | None = None  #: (nodes,): the numbers that the file gives them, for messages
    #: Arguments of `System.from_mesh` that the file brings, as a deck does. The caller's win.
    arguments: Mapping[str, Any] = field(default_factory=dict)
    name: str = "solid"

"""How cells join: their faces, and the nodes that a quadratic field adds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.solids.mesh import FACES, NODES, Mesh, shape_of

_COMPLETE = {"tetra": "tetra10", "wedge": "wedge18", "hexahedron": "hexahedron27"}
_SERENDIPITY = {"tetra": "tetra10", "wedge": "wedge15", "hexahedron": "hexahedron20"}


def classes(rows: Array) -> Array:
    """A number (n,) for each of the rows (n, w), equal for those that hold the same entries."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def _padded(nodes: Array, width: int) -> Array:
    return np.pad(nodes, ((0, 0), (0, width - nodes.shape[1])), constant_values=-1)


@dataclass(frozen=True, eq=False)
class Faces:
    """Faces of cells. One that two cells share comes twice."""

    block: Array  #: (faces,)
    cell: Array  #: (faces,): the cell's row in its block
    side: Array  #: (faces,): which of `FACES` it is
    corners: Array  #: (faces, 4), anticlockwise from inside; a triangle's fourth is -1

    def __getitem__(self, chosen: Array) -> "Faces":
        return Faces(self.block[chosen], self.cell[chosen], self.side[chosen], self.corners[chosen])

    def __len__(self) -> int:
        return len(self.block)

    def shared(self) -> Array:
        """Which of them come more than once."""
        numbers = classes(self.corners)
        return np.bincount(numbers)[numbers] > 1

    def by_side(self, mesh: Mesh) -> Iterator[tuple[str, int, Array]]:
        """The kind of cell, the side, and the nodes (cells, k) of the cells with such a face."""
        for block, side in np.unique(np.column_stack([self.block, self.side]), axis=0):
            cells = mesh.blocks[block]
            rows = self.cell[(self.block == block) & (self.side == side)]
            yield cells.kind, int(side), cells.nodes[rows]


def faces_within(mesh: Mesh, marked: Array) -> Faces:
    """The faces whose corners are all among the `marked` nodes, a mask."""
    found = []
    for block, cells in enumerate(mesh.blocks):
        for side, corners in enumerate(FACES[shape_of(cells.kind)]):
            nodes = cells.nodes[:, corners]
            rows = np.flatnonzero(marked[nodes].all(axis=1))
            found.append((0 * rows + block, rows, 0 * rows + side, _padded(nodes[rows], 4)))
    return Faces(*map(np.concatenate, zip(*found, strict=True)))


def surface(mesh: Mesh) -> Faces:
    """The faces that belong to one cell only."""
    faces = faces_within(mesh, np.ones(len(mesh.points), bool))
    return faces[~faces.shared()]


def raised(mesh: Mesh) -> tuple[Mesh, Array]:
    """The mesh with its linear cells made quadratic, and the corners (new nodes, 8) between which
    each new node lies, padded with -1. The new nodes follow the old, which keep their rows."""
    if all(cells.kind not in _COMPLETE for cells in mesh.blocks):
        return mesh, np.zeros((0, 8), np.int64)
    # A face with a node at its centre would not fit a neighbour's face without one.
    centreless = any(cells.kind in ("wedge15", "hexahedron20") for cells in mesh.blocks)
    kinds = [(_SERENDIPITY if centreless else _COMPLETE).get(c.kind, c.kind) for c in mesh.blocks]
    tables = [
        np.pad(c.nodes, ((0, 0), (0, len(NODES[kind]) - c.nodes.shape[1])), constant_values=-1)
        for c, kind in zip(mesh.blocks, kinds, strict=True)
    ]
    points, parents = [mesh.points], []
    for width in (2, 4, 8):
        slots = [
            (nodes, column, corners)
            for nodes, kind in zip(tables, kinds, strict=True)
            for column, corners in enumerate(NODES[kind])
            if len(corners) == width
        ]
        if not slots:
            continue
        between = np.concatenate([nodes[:, corners] for nodes, _, corners in slots])
        numbers = classes(between)
        node, example = np.full((2, numbers.max() + 1), -1)
        np.maximum.at(node, numbers, np.concatenate([nodes[:, j] for nodes, j, _ in slots]))
        example[numbers] = np.arange(len(numbers))
        new = between[example[node < 0]]
        node[node < 0] = sum(map(len, points)) + np.arange(len(new))
        points.append(mesh.points[new].mean(axis=1))
        parents.append(_padded(new, 8))
        ends = np.cumsum([len(nodes) for nodes, _, _ in slots])
        for (nodes, j, _), found in zip(slots, np.split(node[numbers], ends[:-1]), strict=True):
            nodes[:, j] = np.where(nodes[:, j] < 0, found, nodes[:, j])
    blocks = tuple(
        cells if cells.kind == kind else replace(cells, kind=kind, nodes=nodes, rule="full")
        for cells, kind, nodes in zip(mesh.blocks, kinds, tables, strict=True)
    )
    labels, added = mesh.labels, np.concatenate(parents)
    if labels is not None:
        labels = np.append(labels, labels.max() + 1 + np.arange(len(added)))
    return replace(mesh, points=np.concatenate(points), blocks=blocks, labels=labels), added

"""From cells of any dimension, as mesh files list them, to the blocks and groups of a solid."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.solids.mesh import NODES, Cells, Group, Mesh, shape_of

Key: TypeAlias = str | int

_LOWER_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
SOLIDS_ONLY = "nlmodes has solid elements only: mesh the volume with tetrahedra, wedges or bricks."


@dataclass(frozen=True, eq=False)
class Piece:
    """Cells of one kind. Those of fewer than three dimensions only mark places on the solid."""

    kind: str  #: as meshio names it
    nodes: Array  #: (cells, nodes of a cell): rows of the points, corners first
    #: For each name or number, which of these cells it takes.
    groups: Mapping[Key, Array | slice] = field(default_factory=dict)
    labels: Array | None = None

    @property
    def dimension(self) -> int:
        return dimension_of(self.kind)


def dimension_of(kind: str) -> int:
    return _LOWER_DIMENSIONS.get(shape_of(kind), 3)


def places_by_value(values: Array) -> Iterable[tuple[int, Array]]:
    """Each distinct integer in `values`, with the places where it stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(map(int, distinct), np.split(order, starts[1:]), strict=False)


def check_pieces(points: Array, pieces: Sequence[Piece]) -> None:
    """Refuse all but solids, and the faces, edges and points that lie on them."""
    kinds = sorted({piece.kind for piece in pieces})
    if not any(piece.dimension == 3 for piece in pieces):
        raise NlmodesError(
            f"The mesh has no solid cells, only {', '.join(kinds) or 'points'}, as for shells, "
            f"beams or a plane model. {SOLIDS_ONLY} Once there are physical groups, Gmsh saves the "
            "volume only if it is in one too."
        )
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise NlmodesError("Each point of the mesh needs three finite coordinates.")
    in_solid = np.zeros(len(points), bool)
    for piece in sorted(pieces, key=lambda piece: -piece.dimension):
        nodes = piece.nodes
        if piece.dimension == 3 and piece.kind not in NODES:
            raise NlmodesError(
                f"The mesh has cells of the kind {piece.kind}, which is not supported. Mesh it "
                "with linear or quadratic tetrahedra, wedges and bricks."
            )
        if nodes.ndim != 2 or nodes.shape[1] != len(NODES.get(piece.kind, nodes[0])):
            raise NlmodesError(f"The {piece.kind} cells have the wrong number of nodes.")
        if nodes.min() < 0 or nodes.max() >= len(points):
            raise NlmodesError(
                f"A {piece.kind} cell uses a node that is not among the {len(points):,} points. "
                "The mesh may be truncated; in a meshio.Mesh, nodes are counted from 0."
            )
        if piece.dimension == 3:
            in_solid[nodes] = True
        elif piece.dimension and not in_solid[_corners(piece)].all():
            corner = _corners(piece)[~in_solid[_corners(piece)]][0]
            raise NlmodesError(
                f"Some {piece.kind} cells lie off the solid, as at {points[corner].tolist()}, and "
                f"so would be {'shells' if piece.dimension == 2 else 'beams'}. {SOLIDS_ONLY} If "
                "they are left over from the geometry, leave them out of the export."
            )


def join_pieces(
    points: Array,
    pieces: Sequence[Piece],
    *,
    point_sets: Mapping[str, Array] | None = None,
    labels: Array | None = None,
) -> Mesh:
    """One block for each kind of solid cell, and the groups of all pieces."""
    pieces = [piece for piece in pieces if len(piece.nodes)]
    check_pieces(points, pieces)
    members: dict[Key, list[list[Array]]] = defaultdict(lambda: [[], [], [], []])  # by dimension
    blocks, count = [], 0
    for kind in dict.fromkeys(piece.kind for piece in pieces):
        alike = [piece for piece in pieces if piece.kind == kind]
        for piece in alike:
            if piece.dimension == 3:
                items, count = count + np.arange(len(piece.nodes)), count + len(piece.nodes)
            elif piece.dimension == 2:
                items = np.full((len(piece.nodes), 4), -1)
                items[:, : _corners(piece).shape[1]] = _corners(piece)
            else:
                items = piece.nodes
            for key, chosen in piece.groups.items():
                if len(items[chosen]):
                    members[key][piece.dimension].append(items[chosen])
        if kind in NODES:
            known = [piece.labels for piece in alike if piece.labels is not None]
            nodes = np.concatenate([piece.nodes for piece in alike]).astype(np.int64)
            blocks.append(Cells(kind, nodes, labels=np.concatenate(known) if known else None))
    for name, nodes in (point_sets or {}).items():
        members[name][0].append(np.asarray(nodes))
    groups = {key: _group(key, *parts) for key, parts in members.items()}
    return Mesh(points, tuple(blocks), groups, labels)


def _corners(piece: Piece) -> Array:
    return piece.nodes[:, : {"line": 2, "triangle": 3, "quad": 4}[shape_of(piece.kind)]]


def _group(
    key: Key, points: list[Array], edges: list[Array], faces: list[Array], cells: list[Array]
) -> Group:
    # Each dimension has its own numbers, so edge 1 has nothing to do with face 1.
    nodes = points + edges if isinstance(key, str) else [] if faces else edges or points

    def distinct(parts: list[Array]) -> Array:
        return np.unique(np.concatenate([np.zeros(0), *map(np.ravel, parts)])).astype(np.int64)

    corners = np.concatenate([np.zeros((0, 4), np.int64), *faces])
    _, first = np.unique(np.sort(corners, axis=1), axis=0, return_index=True)
    return Group(distinct(cells), corners[np.sort(first)], distinct(nodes))

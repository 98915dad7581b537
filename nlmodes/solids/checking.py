"""Faults of a mesh or of its supports that would spoil the answer."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.solids.elements import element
from nlmodes.solids.mesh import NODES, Cells, Mesh, shape_of
from nlmodes.solids.places import text
from nlmodes.solids.topology import classes

# A cell whose volume is this small a part of its size cubed is flat, but for rounding.
_FLAT = 1e-12
# Nodes this close, as a part of the size of the mesh, differ only by the digits that files keep.
_COINCIDENT = 1e-9
# A rigid motion is free if the supports resist it by less than this part of the best-held one.
_UNHELD = 1e-9
_CELLS_AT_ONCE = 4096  # bounds the memory for the Jacobians


def _node(mesh: Mesh, row: int) -> str:
    return f"node {row if mesh.labels is None else mesh.labels[row]} at {text(mesh.points[row])}"


def checked(mesh: Mesh) -> Mesh:
    """The mesh with arrays of standard types, once its cells are known to be sound."""
    from scipy.spatial import KDTree

    points = checks.real_array(mesh.points, "The mesh's array of points")
    if points.ndim != 2 or points.shape[1] != 3:
        raise NlmodesError(f"The mesh's points have shape {points.shape}; a solid's are (n, 3).")
    blocks: list[Cells] = []
    used = np.zeros(len(points), bool)
    for cells in (cells for cells in mesh.blocks if len(cells.nodes)):
        if cells.kind not in NODES:
            raise checks.unknown_name("kind of solid cell", cells.kind, NODES)
        nodes, k = np.array(cells.nodes, np.int64, order="C"), len(NODES[cells.kind])
        if nodes.shape[1:] != (k,) or nodes.min() < 0 or nodes.max() >= len(points):
            raise NlmodesError(
                f"Each {cells.kind} must list {k} of the mesh's {len(points)} nodes, and some do "
                "not. The mesh is damaged or incomplete."
            )
        start = sum(len(block.nodes) for block in blocks)
        blocks.append(replace(cells, nodes=nodes))
        _require_volumes(points, blocks[-1], start)
        used[nodes] = True
    if not blocks:
        raise NlmodesError("The mesh has no tetrahedra, wedges or bricks. Mesh the volume in 3-D.")
    mesh = replace(mesh, points=points, blocks=tuple(blocks))
    _require_distinct_cells(mesh)
    if not used.all():
        warn(
            f"{(~used).sum()} unused nodes belong to no cell, and are left out; the first is "
            f"{_node(mesh, int(used.argmin()))}."
        )
    rows = np.flatnonzero(used)
    reach = _COINCIDENT * np.ptp(points[rows], axis=0).max()
    if len(pairs := KDTree(points[rows]).query_pairs(reach, output_type="ndarray")):
        warn(
            f"The mesh has {len(pairs)} pairs of duplicate nodes, such as "
            f"{_node(mesh, rows[pairs.min()])}. The cells are not joined there, as if cracked. "
            "Unless that is meant, merge the nodes in the mesher."
        )
    return mesh


def _require_volumes(points: Array, cells: Cells, start: int) -> None:
    # A linear cell is also tried at the points that its quadratic field would use.
    kinds = [kind for kind in NODES if shape_of(kind) == shape_of(cells.kind)]
    rules = element(kinds[-1]), element(cells.kind, cells.rule)
    slopes = element(cells.kind).slopes(np.concatenate([rule.points for rule in rules]))
    least, most = np.empty((2, len(cells.nodes)))
    for first in range(0, len(cells.nodes), _CELLS_AT_ONCE):
        rows = slice(first, first + _CELLS_AT_ONCE)
        places = points[cells.nodes[rows]] - points[cells.nodes[rows, :1]]
        J = (slopes.reshape(-1, slopes.shape[2]) @ places).reshape(len(places), -1, 3, 3)
        volumes = (J[:, :, 0] * np.cross(J[:, :, 1], J[:, :, 2])).sum(axis=2)
        volumes /= abs(places).max(axis=(1, 2))[:, None] ** 3 + np.finfo(float).tiny
        least[rows], most[rows] = volumes.min(axis=1), volumes.max(axis=1)
    if not len(bad := np.flatnonzero(least <= _FLAT)):
        return
    i = bad[0]
    if least[i] >= -_FLAT:
        fault = "flat: it has no volume. Remove it or mesh again"
    elif most[i] <= _FLAT:
        fault = "inverted: its volume is negative. Reverse the order of its nodes"
    else:
        fault = "inverted in part: it is twisted, or curved too much. Mesh more finely there"
    label = start + i if cells.labels is None else cells.labels[i]
    raise NlmodesError(
        f"Element {label} ({cells.kind}), at {text(points[cells.nodes[i]].mean(axis=0))}, is "
        f"{fault}. In all, {len(bad)} of the {len(least)} of this kind are inverted or flat."
    )


def _require_distinct_cells(mesh: Mesh) -> None:
    for shape in {shape_of(cells.kind) for cells in mesh.blocks}:
        alike = [cells for cells in mesh.blocks if shape_of(cells.kind) == shape]
        corners = np.concatenate([cells.nodes[:, : len(NODES[shape])] for cells in alike])
        numbers = classes(corners)
        if (twice := np.bincount(numbers)[numbers] > 1).any():
            centre = mesh.points[corners[twice.argmax()]].mean(axis=0)
            raise NlmodesError(
                f"{twice.sum()} elements have the same corners as another, such as the one at "
                f"{text(centre)}, and would count twice. Remove the duplicates."
            )


def require_held(mesh: Mesh, held: Array) -> None:
    """Raise if a connected piece can move rigidly with the displacements `held` (nodes, 3) at 0."""
    tails = np.concatenate([np.repeat(c.nodes[:, 0], c.nodes.shape[1]) for c in mesh.blocks])
    heads = np.concatenate([cells.nodes.ravel() for cells in mesh.blocks])
    ends, n = (tails.astype(np.int32), heads.astype(np.int32)), len(mesh.points)
    links = sparse.csr_array((np.ones(len(tails), bool), ends), (n, n))
    piece = connected_components(links, directed=False)[1]
    pieces = np.unique(piece[tails])
    for each in pieces:
        rows = np.flatnonzero(piece == each)
        nodes, axes = np.nonzero(held[rows])
        centred = mesh.points[rows] - mesh.points[rows].mean(axis=0)
        along = np.eye(3)[axes]
        resisted = np.hstack([along, np.cross(centred[nodes] / abs(centred).max(), along)])
        _, sizes, motions = np.linalg.svd(np.vstack([resisted, np.zeros((6, 6))]), False)
        if not (free := int((sizes <= _UNHELD * sizes[0]).sum())):
            continue
        loose = [axis for i, axis in enumerate("xyz") if i not in axes]
        turn = motions[-1, 3:] / (np.linalg.norm(motions[-1, 3:]) or 1)
        how = f"move along {loose[0]}" if loose else f"turn about {text(turn.round(3))}"
        if len(pieces) == 1:
            raise NlmodesError(
                f"The supports leave {free} rigid motions free: the body can {how}. Hold it with "
                "`fixed`; a free body has no position of rest to vibrate about."
            )
        raise NlmodesError(
            f"The mesh is in {len(pieces)} separate pieces, and no support stops the one with "
            f"{_node(mesh, rows[0])}: it can {how}. Fix it, or merge the duplicate nodes where "
            "the pieces touch."
        )

"""Meshes that meshio has read, or can read."""

import io
import re
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.meshes.pieces import (
    SOLIDS_ONLY,
    Key,
    Piece,
    check_pieces,
    dimension_of,
    join_pieces,
    places_by_value,
)
from nlmodes.meshes.text import listed, truncated
from nlmodes.solids.mesh import NODES, Mesh, shape_of

# The cell data in which each format keeps the number of a cell's group.
_TAGS = re.compile(r"gmsh:physical|cell_tags|CellEntityIds|\w+:(ref|material|tag|index)")
# The corners of the mirror image of each shape, and the three that are next to corner 0.
_MIRRORED = {"tetra": "0213", "wedge": "021354", "hexahedron": "03214765"}
_NEXT_TO_FIRST = {"tetra": [1, 2, 3], "wedge": [1, 2, 3], "hexahedron": [1, 3, 4]}
_SAMPLE = 200  # cells that suffice to tell in which order a block lists its nodes
_NASTRAN_GEOMETRY = {"GRID", "CTETRA", "CPENTA", "CHEXA", "ENDDATA"}


def formats_of(path: Path) -> list[str]:
    """meshio's names for the formats that a file of this name may have."""
    import meshio

    name = path.name.lower()
    known = meshio.extension_to_filetypes.items()
    return [each for ending, formats in known if name.endswith(ending) for each in formats]


def read_foreign(
    path: Path, kind: str | None = None, names: Mapping[tuple[int, int], str] | None = None
) -> Mesh:
    """A file in meshio's format `kind`. `names` holds the name of each (dimension, number)."""
    import meshio

    kind = kind or formats_of(path)[0]
    if kind == "nastran":
        _check_nastran(path)
    # meshio 5.3 reads these cells and then fails for want of their dimension.
    meshio._mesh.topological_dimension.setdefault("wedge15", 3)
    meshio._mesh.topological_dimension.setdefault("pyramid13", 3)
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            found = meshio.read(path, kind)
    except ImportError as error:
        raise NlmodesError(f"This format needs a library: pip install {error.name}") from None
    except (PermissionError, IsADirectoryError):
        raise
    except (Exception, SystemExit) as error:  # meshio prints its reason and calls sys.exit
        reason = printed.getvalue() if isinstance(error, SystemExit) else repr(error)
        raise NlmodesError(
            f"It is truncated or damaged, or not in the {kind} format that its name suggests "
            f"(meshio: {' '.join(reason.split())[:200]}). Export it again."
        ) from None
    if remark := " ".join(printed.getvalue().split()):
        warn(f"While reading {path.name}, meshio said: {remark[:300]}")
    return from_meshio(found, names, mirrored=kind == "med")


def from_meshio(
    mesh: Any, names: Mapping[tuple[int, int], str] | None = None, mirrored: bool = False
) -> Mesh:
    """`mirrored`: the format may list the corners of every shape the other way round."""
    points = np.array(mesh.points, dtype=float)
    pieces = []
    for block, groups in zip(mesh.cells, _groups(mesh, names), strict=True):
        nodes = np.zeros((len(block), 1), np.int64) if "polyhedron" in block.type else block.data
        if len(nodes):
            if np.any(np.asarray(nodes) % 1):
                raise NlmodesError(f"The nodes of the {block.type} cells are not whole numbers.")
            pieces.append(Piece(block.type, np.asarray(nodes).astype(np.int64), groups))
    check_pieces(points, pieces)
    pieces = [in_standard_order(piece, points, mirrored) for piece in pieces]
    if "gmsh:physical" in mesh.cell_data:
        pieces = _without_repeats(pieces)
    return join_pieces(points, pieces, point_sets=_point_sets(mesh))


def _groups(mesh: Any, names: Mapping[tuple[int, int], str] | None) -> list[dict[Key, Array]]:
    """For each block of cells, those of them that each name and number takes."""
    groups: list[dict[Key, Array]] = [{} for _ in mesh.cells]
    if names is None:
        pairs = {name: np.ravel(pair) for name, pair in mesh.field_data.items()}
        names = {(int(p[1]), int(p[0])): name for name, p in pairs.items() if len(p) == 2}
    families = getattr(mesh, "cell_tags", None) or {}  # MED's names for each number
    for block, found, tags in zip(mesh.cells, groups, _tags(mesh), strict=False):
        for number, places in places_by_value(np.ravel(tags)):
            named = names.get((dimension_of(block.type), number))
            keys: list[Key] = [number, *families.get(number, ()), *([named] if named else [])]
            for key in keys:
                found[key] = np.union1d(found.get(key, places), places)
    for name, members in mesh.cell_sets.items():
        if str(name).startswith("gmsh:"):
            continue
        for block, found, chosen in zip(mesh.cells, groups, members, strict=False):
            if chosen is not None and len(chosen):
                places = _indices(chosen, len(block), name)
                found[name] = np.union1d(found.get(name, places), places)
    return groups


def _tags(mesh: Any) -> Sequence[Array]:
    """The number of each cell's group, by block; or nothing, if the cell data do not tell."""
    whole = {
        key: blocks
        for key, blocks in mesh.cell_data.items()
        if all(np.asarray(b).dtype.kind in "iu" and np.size(b) == len(b) for b in blocks)
    }
    if "gmsh:geometrical" in whole and not any(map(np.any, whole.get("gmsh:physical", ()))):
        return whole["gmsh:geometrical"]
    known = [key for key in whole if _TAGS.fullmatch(key)]
    return whole[(known or list(whole))[0]] if known or len(whole) == 1 else []


def _point_sets(mesh: Any) -> dict[str, Array]:
    sets = {name: _indices(rows, len(mesh.points), name) for name, rows in mesh.point_sets.items()}
    for number, families in (getattr(mesh, "point_tags", None) or {}).items():
        rows = np.flatnonzero(mesh.point_data["point_tags"] == number)
        sets |= {name: np.union1d(sets.get(name, rows), rows) for name in families}
    return sets


def _indices(chosen: Any, count: int, name: str) -> Array:
    chosen = np.ravel(chosen)
    rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.int64)
    if len(rows) and not 0 <= rows.min() <= rows.max() < count:
        raise NlmodesError(f"The set {name!r} has members outside the range 0 to {count - 1}.")
    return rows


def in_standard_order(piece: Piece, points: Array, mirrored: bool = False) -> Piece:
    """meshio leaves some quadratic cells in their format's own order, which their shape shows."""
    if piece.kind not in NODES or not len(piece.nodes):
        return piece
    nodes, shape = piece.nodes.copy(), shape_of(piece.kind)
    corners = len(NODES[shape])
    if mirrored or piece.kind in ("wedge15", "wedge18"):  # VTK lists wedges the other way round
        edges = points[nodes[:, _NEXT_TO_FIRST[shape]]] - points[nodes[:, :1]]
        if (np.linalg.det(edges) < 0).all():
            nodes[:, :corners] = nodes[:, list(map(int, _MIRRORED[shape]))]
    if nodes.shape[1] > corners:
        from scipy.optimize import linear_sum_assignment

        cells = points[nodes[:: -(-len(nodes) // _SAMPLE)]]
        centres = np.stack([cells[:, list(of)].mean(axis=1) for of in NODES[piece.kind][corners:]])
        found = cells[:, corners:].swapaxes(0, 1)
        distances = ((centres[:, None] - found) ** 2).sum(axis=(2, 3))
        places, order = linear_sum_assignment(distances)
        if distances[places, order].sum() < np.trace(distances) / 2:
            nodes[:, corners:] = nodes[:, corners + order]
    return replace(piece, nodes=nodes)


def _without_repeats(pieces: list[Piece]) -> list[Piece]:
    """Version 2 of Gmsh's format lists a cell once for each group that it is in."""
    merged = [piece for piece in pieces if piece.dimension < 3]
    for kind in dict.fromkeys(piece.kind for piece in pieces if piece.dimension == 3):
        alike = [piece for piece in pieces if piece.kind == kind]
        nodes = np.concatenate([piece.nodes for piece in alike])
        _, first, inverse = np.unique(nodes, axis=0, return_index=True, return_inverse=True)
        kept = np.sort(first)
        place = np.searchsorted(kept, first)[inverse.ravel()]
        groups: dict[Key, Array] = {}
        for piece in alike:
            own, place = place[: len(piece.nodes)], place[len(piece.nodes) :]
            for key, chosen in piece.groups.items():
                groups[key] = np.union1d(groups.get(key, own[chosen]), own[chosen])
        merged.append(Piece(kind, nodes[kept], groups))
    return merged


def _check_nastran(path: Path) -> None:
    """meshio passes over the cards that it does not know."""
    bulk = path.read_bytes().decode("latin-1").upper().rpartition("BEGIN BULK")[2]
    cards = set(re.findall(r"^[A-Z][A-Z0-9]{0,7}", bulk, re.MULTILINE))
    if "ENDDATA" not in cards:
        raise truncated("before ENDDATA")
    cards -= _NASTRAN_GEOMETRY
    if changing := sorted(c for c in cards if re.match("C(?!ORD)|RB|MPC|INCLUDE|GENEL", c)):
        raise NlmodesError(
            f"It has {listed(changing)} cards: shells, beams, springs, masses, links or included "
            f"files, without which the answer would change. {SOLIDS_ONLY}"
        )
    if cards:
        warn(
            f"Only the nodes and elements of {path.name} are read, and not its cards "
            f"{listed(sorted(cards))}. Coordinates are taken as global. Give the material and the "
            "supports as arguments."
        )

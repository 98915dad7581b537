"""COMSOL's meshes as text, .mphtxt."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.decoding import read_text
from nlmodes.core.errors import NlmodesError
from nlmodes.core.numerals import numbers
from nlmodes.meshes.pieces import Key, Piece, dimension_of, join_pieces, places_by_value
from nlmodes.meshes.text import MAX_MEGABYTES, truncated
from nlmodes.solids.mesh import NODES, Mesh, shape_of

_KINDS = {
    "vtx": "vertex", "edg": "line", "edg2": "line3", "tri": "triangle", "tri2": "triangle6",
    "quad": "quad", "quad2": "quad9", "tet": "tetra", "tet2": "tetra10", "prism": "wedge",
    "prism2": "wedge18", "hex": "hexahedron", "hex2": "hexahedron27", "pyr": "pyramid",
    "pyr2": "pyramid14",
}  # fmt: skip
# The coordinates (z, y, x) of our corners in the reference cell.
_CORNERS = {
    "tetra": "000 001 010 100",
    "wedge": "000 001 010 100 101 110",
    "hexahedron": "000 001 011 010 100 101 111 110",
}
_ENTITIES = ("point", "edge", "face", "domain")
_CLASS = re.compile(r"\d+\s+(Mesh|Selection|Geom\d)")
_TYPE = re.compile(r"\d\s+([a-z]+\d?)")


class _Elements(NamedTuple):
    kind: str
    nodes: Array
    entities: Array


class _Lines:
    """The lines that hold anything but a comment."""

    def __init__(self, text: str) -> None:
        plain = re.sub(r"#(?!\d).*", "", text)  # a label may be "Solid #1"
        self.lines = [kept for line in plain.split("\n") if (kept := line.strip())]
        self.at = 0

    def take(self, count: int, what: str) -> list[str]:
        if not 0 <= count <= len(self.lines) - self.at:
            raise truncated(f"in {what}")
        self.at += count
        return self.lines[self.at - count : self.at]

    def whole(self, what: str) -> int:
        return int(numbers(self.take(1, what), np.int64, f"for {what}")[0])

    def table(self, rows: int, columns: int, kind: Any, what: str) -> Array:
        words = " ".join(self.take(rows, what)).split()
        if len(words) != rows * columns or columns < 1:
            raise NlmodesError(
                f"{what.capitalize()} are not {rows:,} lines of {columns} numbers, as announced, "
                "so the file is truncated or damaged. Export it again."
            )
        return numbers(words, kind, f"in {what}").reshape(rows, columns)

    def find(self, pattern: re.Pattern[str]) -> str | None:
        """Move past the next line that fits the pattern, and return its first group."""
        while self.at < len(self.lines):
            if match := pattern.fullmatch(self.take(1, "")[0]):
                return match[1]
        return None


def read_comsol(path: Path) -> Mesh:
    """Groups are the selections, by label, and the entities: 4, or "face 4", "domain 1", ...

    Numbers are those in the file, where faces, edges and points count from 0.
    """
    text = read_text(path, MAX_MEGABYTES).text
    lines, meshes = _Lines(text), []
    selections: dict[tuple[int, int], list[str]] = defaultdict(list)
    while kind := lines.find(_CLASS):
        if kind == "Mesh":
            meshes.append(_mesh(lines, "number of parameter" in text))
        elif kind == "Selection":
            label = lines.take(3, "a selection")[1].partition(" ")[2].strip()
            dimension, count = lines.whole("a selection"), lines.whole("a selection")
            for entity in lines.table(count, 1, np.int64, "the entities of a selection").ravel():
                selections[dimension, int(entity)].append(label)
    if len(meshes) != 1:
        raise NlmodesError(
            f"It holds {len(meshes)} meshes, so it is truncated, a geometry, or an assembly. "
            "Export one mesh from COMSOL, with Form Union."
        )
    points, blocks = meshes[0]
    pieces = []
    for kind, nodes, entities in blocks:
        dimension = dimension_of(kind)
        groups: dict[Key, Array] = {}
        for entity, places in places_by_value(entities):
            groups[f"{_ENTITIES[dimension]} {entity}"] = places
            if dimension >= 2:
                groups[entity] = places
            for label in selections.get((dimension, entity), ()):
                groups[label] = np.union1d(groups.get(label, places), places)
        pieces.append(Piece(kind, nodes, groups))
    return join_pieces(points, pieces)


def _mesh(lines: _Lines, old: bool) -> tuple[Array, list[_Elements]]:
    """An `old` mesh also ties its elements to the geometry, which is of no use here."""
    version, dimension = lines.whole("the version"), lines.whole("the dimension")
    if dimension != 3:
        raise NlmodesError(f"The mesh has {dimension} dimensions. Export one of a solid, in three.")
    if version <= 4:
        count, lowest = lines.whole("the number of vertices"), lines.whole("the lowest index")
    else:
        count, lowest = _skip_geometry(lines), 0
    points = lines.table(count, 3, float, "the vertices")
    blocks = []
    for _ in range(lines.whole("the number of element types")):
        name = lines.take(1, "the elements")[0].split()[-1]
        if name not in _KINDS:
            raise NlmodesError(f"{name[:40]!r} is no element, so the file is truncated or damaged.")
        what = f"the {name} elements"
        width, count = lines.whole(what), lines.whole(what)
        nodes = lines.table(count, width, np.int64, what) - lowest
        if old:  # the parameters of the nodes on the geometry
            lines.whole(what)
            lines.take(lines.whole(what), what)
        entities = lines.table(lines.whole(what), 1, np.int64, f"the entities of {what}").ravel()
        if old:  # the domains on each side of a face
            lines.take(lines.whole(what), what)
        kind = _KINDS[name]
        if len(entities) not in (0, count) or width != len(NODES.get(kind, range(width))):
            raise NlmodesError(f"The counts of {what} disagree, so the file is damaged.")
        blocks.append(_Elements(kind, nodes[:, _order(kind)], entities))
    return points, blocks


def _skip_geometry(lines: _Lines) -> int:
    """Move to the vertices, which from version 8 follow a geometry of any length; count them."""
    start = lines.at
    if lines.find(_TYPE) is None:
        raise truncated("before the elements")
    end = lines.at - 2  # the line with the number of types
    for at in range(end - 1, start, -1):
        if lines.lines[at - 1] == str(end - at):
            lines.at = at
            return end - at
    raise NlmodesError("The vertices are not as many as announced, so the file is damaged.")


def _order(kind: str) -> Array | slice:
    """COMSOL sorts the corners by (z, y, x) in the reference cell, and then the other nodes."""
    if kind not in NODES:
        return slice(None)
    corners = np.array([list(map(int, word)) for word in _CORNERS[shape_of(kind)].split()])
    keys = [(len(of) > 1, *corners[list(of)].mean(axis=0)) for of in NODES[kind]]
    return np.array([sorted(keys).index(key) for key in keys])

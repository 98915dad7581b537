"""Gmsh's .msh files.

Version 4.1, which Gmsh writes today, is read here: meshio keeps only the first physical group of
each surface, and fails on a file saved with Mesh.SaveAll. Older versions go through meshio.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.decoding import decode, read_bytes
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.core.numerals import numbers
from nlmodes.meshes.foreign import in_standard_order, read_foreign
from nlmodes.meshes.pieces import Key, Piece, join_pieces
from nlmodes.meshes.text import MAX_MEGABYTES, Numbering, truncated
from nlmodes.solids.mesh import NODES, Mesh

# For each type of element: its kind, and its number of nodes.
_TYPES = {
    15: ("vertex", 1), 1: ("line", 2), 8: ("line3", 3), 2: ("triangle", 3), 9: ("triangle6", 6),
    3: ("quad", 4), 16: ("quad8", 8), 10: ("quad9", 9), 4: ("tetra", 4), 11: ("tetra10", 10),
    6: ("wedge", 6), 18: ("wedge15", 15), 13: ("wedge18", 18), 5: ("hexahedron", 8),
    17: ("hexahedron20", 20), 12: ("hexahedron27", 27), 7: ("pyramid", 5), 19: ("pyramid13", 13),
    14: ("pyramid14", 14),
}  # fmt: skip
# The corners at whose centre each node lies, in the order of the format.
_CENTRES = {
    "tetra": "0 1 2 3 01 12 02 03 23 13",
    "wedge": "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "hexah": "0 1 2 3 4 5 6 7 01 03 04 12 15 23 26 37 45 47 56 67 "
    "0123 0145 0347 1256 2367 4567 01234567",
}
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d\S*)\s+([01])\s+(\d+)[ \t\r]*\n")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+["“]?(.*?)["”]?\s*$', re.MULTILINE)


class _Section:
    """The numbers between $Name and $EndName, as text or in binary."""

    def __init__(self, content: bytes, name: str, size: str | None) -> None:
        """`size` is the dtype of a count in a binary file, with its byte order."""
        body = _body(content, name)
        if body is None:
            raise truncated(f"before ${name}")
        self.name, self.size, self.at = name, size, 0
        self.data: Any = body if size else body.decode("latin-1").split()

    def take(self, count: int, kind: str = "size") -> Array:
        """The next `count` numbers of the kind "size", "i4" or "f8"."""
        dtype = (
            np.dtype(self.size if kind == "size" else self.size[0] + kind) if self.size else None
        )
        end = self.at + int(count) * (dtype.itemsize if dtype else 1)
        if not self.at <= end <= len(self.data):
            raise NlmodesError(
                f"${self.name} holds fewer numbers than it announces, so the file is truncated or "
                "damaged. Export it again."
            )
        part, self.at = self.data[self.at : end], end
        wanted = float if kind == "f8" else np.int64
        if dtype:
            return np.frombuffer(part, dtype).astype(wanted)
        return numbers(part, wanted, f"in ${self.name}")

    def counted(self) -> Array:
        return self.take(self.take(1)[0], "i4")

    def finish(self) -> None:
        if len(self.data) - self.at > (2 if self.size else 0):  # a binary one ends in a newline
            raise NlmodesError(
                f"${self.name} holds more numbers than it announces, so the file is damaged. "
                "Export it again."
            )


def read_gmsh(path: Path) -> Mesh:
    """Groups are the physical ones, by name and number; without any, the entities by number."""
    content = read_bytes(path, MAX_MEGABYTES)
    header = _FORMAT.search(content)
    if header is None and content.lstrip().startswith(b"("):
        return read_foreign(path, "ansys")
    if header is None or header[2] == b"0":
        content = decode(content).text.encode()
        header = _FORMAT.search(content)
    if header is None:
        raise NlmodesError("It has no $MeshFormat, so it is truncated or no mesh of Gmsh's.")
    listing = (_body(content, "PhysicalNames") or b"").decode(errors="replace")
    names = {(int(dim), abs(int(tag))): name for dim, tag, name in _NAME.findall(listing)}
    if header[1] != b"4.1":
        if _body(content, "Nodes") is None or _body(content, "Elements") is None:
            raise truncated("before $Elements")
        return read_foreign(path, "gmsh", names)
    if b"$PartitionedEntities" in content:
        raise NlmodesError("The mesh is partitioned. Save it from Gmsh in one piece.")
    if b"$Periodic" in content:
        warn(f"{path.name} pairs periodic nodes. They are not tied to each other in the solid.")
    size = None
    if header[2] == b"1":
        if header[3] not in (b"4", b"8"):
            raise NlmodesError("$MeshFormat is damaged. Export the mesh again.")
        order = "<" if content[header.end() : header.end() + 1] == b"\1" else ">"
        size = f"{order}i{header[3].decode()}"
    physical = {}
    if _body(content, "Entities") is not None:
        physical = _entities(_Section(content, "Entities", size))
    labels, points = _nodes(_Section(content, "Nodes", size))
    section, numbering = _Section(content, "Elements", size), Numbering(labels, "node")
    grouped, pieces = any(physical.values()), []
    for _ in range(section.take(4)[0]):
        dimension, entity, kind, table = _element_block(section)
        tags = physical.get((dimension, entity), []) if grouped else [entity]
        keys: list[Key] = [*tags]
        keys += [names[dimension, tag] for tag in tags if grouped and (dimension, tag) in names]
        nodes = numbering.rows(table[:, 1:], "An element")[:, _order(kind)]
        pieces.append(Piece(kind, nodes, dict.fromkeys(keys, slice(None)), table[:, 0]))
    section.finish()
    pieces = [in_standard_order(piece, points) for piece in pieces]  # meshio may have written it
    return join_pieces(points, pieces, labels=labels)


def _body(content: bytes, name: str) -> bytes | None:
    start = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), content)
    if start is None:
        return None
    if (end := content.find(b"$End" + name.encode(), start.end())) < 0:
        raise truncated(f"inside ${name}")
    return content[start.end() : end]


def _entities(section: _Section) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each (dimension, entity)."""
    physical = {}
    for dimension, count in enumerate(section.take(4)):
        for _ in range(count):
            (entity,) = section.take(1, "i4")
            section.take(6 if dimension else 3, "f8")  # its bounding box
            physical[dimension, int(entity)] = np.abs(section.counted()).tolist()
            if dimension:
                section.counted()  # the entities that bound it
    section.finish()
    return physical


def _nodes(section: _Section) -> tuple[Array, Array]:
    labels, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(section.take(4)[0]):
        dimension, _, parametric = section.take(3, "i4")
        labels.append(section.take(section.take(1)[0]))
        width = 3 + (abs(dimension) if parametric else 0)
        points.append(section.take(len(labels[-1]) * width, "f8").reshape(-1, width)[:, :3])
    section.finish()
    return np.concatenate(labels), np.concatenate(points)


def _element_block(section: _Section) -> tuple[int, int, str, Array]:
    """Dimension, entity, kind, and a row for each element with its number and its nodes."""
    dimension, entity, code = section.take(3, "i4").tolist()
    if code not in _TYPES:
        raise NlmodesError(
            f"It has elements of Gmsh's type {code}, which is not supported. Mesh it with "
            "Mesh.ElementOrder 1 or 2."
        )
    kind, width = _TYPES[code]
    table = section.take(int(section.take(1)[0]) * (width + 1))
    return dimension, entity, kind, table.reshape(-1, width + 1)


def _order(kind: str) -> list[int] | slice:
    if kind not in NODES:
        return slice(None)
    centres = _CENTRES[kind[:5]].split()
    return [centres.index("".join(map(str, corners))) for corners in NODES[kind]]

"""The tables of nodes and of elements in a deck."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.notices import warn
from nlmodes.core.numerals import numbers
from nlmodes.meshes.decks.cards import Card
from nlmodes.meshes.pieces import SOLIDS_ONLY, Piece, check_pieces, dimension_of
from nlmodes.meshes.text import Numbering, listed
from nlmodes.solids.mesh import NODES, Cells

_SOLIDS = {len(nodes): kind for kind, nodes in NODES.items()}
_SOLID = re.compile(r"C3D(4|6|8|10|15|20|27)(R|I|S|M|)(HS?|)")
# Meshers write such elements, without a section, to mark the faces and edges in a group.
_FACE = re.compile(r"(?:CPS|CPE|CAX|S|M3D|SFM3D|R3D|DS|STRI)([34689])[A-Z]*5?")
_EDGE = re.compile(r"(?:T[23]D([23])|B[23]([12]))[A-Z]*")
_FACES = {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"}
# C3D27 lists the centre of the cell, and then those of the faces S1 to S6.
_ORDER_OF_27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]


class Block(NamedTuple):
    """The elements under one *ELEMENT."""

    card: Card
    kind: str  #: as meshio names it
    rule: str  #: as in `Cells`
    labels: Array
    nodes: Array  #: by their numbers


def read_nodes(card: Card) -> tuple[Array, Array]:
    """The numbers (n,) and places (n, 3). A coordinate that is left out is zero."""
    card.allow("NSET SYSTEM")
    if card.choice("SYSTEM", "R") != "R":
        card.fail("only rectangular coordinates are supported.")
    words = [word or "0" for row in card.rows(1, 4) for word in row]
    labels = numbers(words[::4], np.int64, f"in {card}")
    del words[::4]
    return labels, numbers(words, float, f"in {card}").reshape(-1, 3)


def _type(card: Card) -> tuple[str, int, str]:
    """The kind of the elements, their number of nodes, and their rule of integration."""
    card.name("TYPE")
    name = card.choice("TYPE")
    if solid := _SOLID.fullmatch(name):
        size, variant, hybrid = int(solid[1]), solid[2], solid[3]
        reduced = (size, variant) in ((20, "R"), (8, "R"), (8, "I"), (8, "S"))
        if hybrid or (variant and not reduced):
            warn(f"Elements of type {name} are taken as C3D{size}{variant * reduced}.")
        return _SOLIDS[size], size, "reduced" if reduced else "abaqus"
    if face := _FACE.fullmatch(name):
        return _FACES[int(face[1])], int(face[1]), ""
    if edge := _EDGE.fullmatch(name):
        size = int(edge[1] or int(edge[2]) + 1)
        return "line" if size == 2 else "line3", size, ""
    card.fail(
        f"elements of type {name[:40]} are not supported, and leaving them out would change the "
        f"answer. {SOLIDS_ONLY}"
    )


def read_block(card: Card, node_offset: int, offset: int) -> Block:
    """An element may run on over several lines, but begins on a new one."""
    card.allow("TYPE ELSET")
    kind, size, rule = _type(card)
    words: list[str] = []
    missing = 0
    for row in card.rows():
        missing = (missing or size + 1) - len(row)
        if missing < 0:
            label = (words + row)[len(words) - len(words) % (size + 1)]
            card.fail(f"element {label[:20]} does not list the {size} nodes of its type.")
        words += row
    if missing:
        card.fail(f"the last element lacks {missing} of its {size} nodes. Is the deck truncated?")
    table = numbers(words, np.int64, f"in {card}").reshape(-1, size + 1)
    nodes = table[:, 1:][:, _ORDER_OF_27] if size == 27 else table[:, 1:]
    return Block(card, kind, rule, table[:, 0] + offset, nodes + node_offset)


def solid_cells(
    blocks: Sequence[Block], points: Array, numbering: Numbering
) -> tuple[tuple[Cells, ...], Array, Array]:
    """The solid's cells; the markers of faces and edges; and the numbers of both, in that order.

    A marker is a row of 5: the corners of a face, padded with -1; or the ends of an edge, two -1
    and its middle node.
    """
    blocks = [block for block in blocks if len(block.labels)]
    every = numbering.rows(
        np.concatenate([np.zeros(0, np.int64), *(b.nodes.ravel() for b in blocks)]), "An element"
    )
    tables = np.split(every, np.cumsum([block.nodes.size for block in blocks]))
    blocks = [
        block._replace(nodes=rows.reshape(block.nodes.shape))
        for block, rows in zip(blocks, tables, strict=False)
    ]
    others = [block for block in blocks if dimension_of(block.kind) < 3]
    types = listed(sorted({block.card.choice("TYPE") for block in others}))
    if others and len(others) == len(blocks):
        others[0].card.fail(
            f"the deck has only shells, beams or plane elements ({types}). {SOLIDS_ONLY}"
        )
    check_pieces(points, [Piece(block.kind, block.nodes) for block in blocks])
    cells, labels, markers = [], [], [np.zeros((0, 5), np.int64)]
    for kind, rule in dict.fromkeys((b.kind, b.rule) for b in blocks if b.kind in NODES):
        alike = [block for block in blocks if (block.kind, block.rule) == (kind, rule)]
        labels.append(np.concatenate([block.labels for block in alike]))
        cells.append(Cells(kind, np.concatenate([b.nodes for b in alike]), rule, labels[-1]))
    for block in others:
        columns = {
            "line": [0, 1],
            "line3": [0, 1, 4],
            "triangle": [0, 1, 2],
            "triangle6": [0, 1, 2],
        }
        places = columns.get(block.kind, [0, 1, 2, 3])
        markers.append(np.full((len(block.labels), 5), -1))
        markers[-1][:, places] = block.nodes[:, : len(places)]
        labels.append(block.labels)
    if others:
        warn(f"The elements of type {types} have no section, so they only mark faces and edges.")
    return tuple(cells), np.concatenate(markers), np.concatenate(labels)

"""The nodes, elements, sets and surfaces of a deck, in parts and instances or without."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.meshes.decks.cards import Card, key, keys
from nlmodes.meshes.decks.elements import Block, read_block, read_nodes, solid_cells
from nlmodes.meshes.text import Numbering, truncated
from nlmodes.solids.mesh import FACES, Group, Mesh, shape_of

KEYWORDS = keys(
    "NODE ELEMENT NSET ELSET SURFACE PART ENDPART ASSEMBLY ENDASSEMBLY INSTANCE ENDINSTANCE"
)
_SETS = {"node": "NSET", "element": "ELSET"}


@dataclass(eq=False)
class Scope:
    """An instance of a part, or all that stands outside the parts. Each has its own numbers."""

    prefix: str  #: of the names of its sets: "Part-1-1." or ""
    cards: list[Card]
    rotation: Array = field(default_factory=lambda: np.eye(3))
    shift: Array = field(default_factory=lambda: np.zeros(3))
    #: Added to the numbers of its nodes and of its elements, so that no two scopes share one.
    offset: dict[str, int] = field(default_factory=dict)

    def having(self, *keywords: str) -> list[Card]:
        return [card for card in self.cards if card.keyword in keywords]


def split_scopes(cards: Sequence[Card]) -> list[Scope]:
    """The instances, and last the rest of the deck."""
    parts: dict[str, list[Card]] = {}
    scopes, top, used = [], Scope("", []), set()
    opened: list[tuple[Card, list[Card]]] = []
    for card in cards:
        if card.keyword == "PART":
            opened.append((card, parts.setdefault(key(card.name("NAME")), [])))
        elif card.keyword == "ASSEMBLY":
            opened.append((card, top.cards))
        elif card.keyword == "INSTANCE":
            card.allow("NAME PART")
            if (part := key(card.name("PART"))) not in parts:
                card.fail(str(checks.unknown_name("part", part, parts)))
            used.add(part)
            scopes.append(Scope(f"{card.name('NAME')}.", list(parts[part]), *_placement(card)))
            opened.append((card, scopes[-1].cards))
        elif card.keyword in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
            if not opened or opened.pop()[0].keyword != card.keyword[3:]:
                card.fail("it has no beginning.")
        else:
            (opened[-1][1] if opened else top.cards).append(card)
    if opened:
        raise truncated(f"inside {opened[-1][0]}")
    if not scopes and len(parts) == 1:  # a part alone, as meshers export it
        return [Scope("", [*parts.popitem()[1], *top.cards])]
    if unused := sorted(parts.keys() - used):
        warn(f"The part {unused[0]} has no instance in the assembly, and is left out.")
    return [*scopes, top]


def rotation_about(axis: Array, degrees: float) -> Array:
    """The matrix (3, 3) of a right-handed turn."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(np.radians(degrees) * axis / np.linalg.norm(axis)).as_matrix()


def _placement(card: Card) -> tuple[Array, Array]:
    """An instance is moved, and then turned about the line through two points."""
    rows = [np.array([card.number(word) for word in row]) for row in card.rows(1, 7)]
    shift = rows[0][:3] if rows else np.zeros(3)
    if len(rows) < 2 or not rows[1][6]:
        return np.eye(3), shift
    start, axis = rows[1][:3], rows[1][3:6] - rows[1][:3]
    if not axis.any():
        card.fail("the two points of its axis are the same.")
    rotation = rotation_about(axis, rows[1][6])
    return rotation, rotation @ (shift - start) + start


class Geometry:
    """Nodes are known by their rows. Elements are too: first the solid's cells, then the others."""

    def __init__(self, scopes: Sequence[Scope]) -> None:
        self.scopes = {key(scope.prefix): scope for scope in scopes}
        self.top = scopes[-1]
        self.spellings: dict[str, str] = {}
        self.sets: dict[str, dict[str, Array]] = {"node": {}, "element": {}}
        self.surfaces: dict[str, Array] = {}  #: (faces, 2): the row of a cell, and its side
        labels, self.points, blocks, declared = self._read(scopes)
        self.labels = {"node": labels}
        self.numbering = {"node": Numbering(labels, "node")}
        self.blocks, self.markers, self.labels["element"] = solid_cells(
            blocks, self.points, self.numbering["node"]
        )
        self.numbering["element"] = Numbering(self.labels["element"], "element")
        self.starts = np.cumsum([0, *(len(cells.nodes) for cells in self.blocks)])
        self.count = int(self.starts[-1])  #: of the solid's cells
        for what, name, members in declared:
            self._extend(self.sets[what], name, self.numbering[what].rows(members, name))
        for scope in scopes:
            for card in scope.having("NSET", "ELSET"):
                self._add_set(card, scope)
            for card in scope.having("SURFACE"):
                self._add_surface(card, scope)

    def _read(
        self, scopes: Sequence[Scope]
    ) -> tuple[Array, Array, list[Block], list[tuple[str, str, Array]]]:
        labels = {what: [np.zeros(0, np.int64)] for what in _SETS}
        points, blocks, declared = [np.zeros((0, 3))], [], []
        for scope in scopes:
            for what, known in labels.items():
                highest = max(int(each.max(initial=0)) for each in known)
                unit = 10 ** max(len(str(highest)) - 1, 3)
                scope.offset[what] = -(-highest // unit) * unit
            for card in scope.having("NODE", "ELEMENT"):
                what = card.keyword.lower()
                if what == "node":
                    numbers, places = read_nodes(card)
                    points.append(places @ scope.rotation.T + scope.shift)
                    labels[what].append(numbers + scope.offset[what])
                else:
                    blocks.append(read_block(card, scope.offset["node"], scope.offset[what]))
                    labels[what].append(blocks[-1].labels)
                if name := card.options.get(_SETS[what]):
                    declared.append((what, scope.prefix + name, labels[what][-1]))
        if not blocks:
            raise NlmodesError("The deck has no *ELEMENT, so it is truncated or holds no mesh.")
        return np.concatenate(labels["node"]), np.concatenate(points), blocks, declared

    def _extend(self, sets: dict[str, Array], name: str, members: Array) -> None:
        self.spellings.setdefault(key(name), name)
        sets[key(name)] = np.concatenate([sets.get(key(name), members[:0]), members])

    def _add_set(self, card: Card, scope: Scope) -> None:
        what = "node" if card.keyword == "NSET" else "element"
        card.allow("NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED FREQUENCY")
        name, found = scope.prefix + card.name(card.keyword), [np.zeros(0, np.int64)]
        if instance := card.choice("INSTANCE"):
            if f"{instance}." not in self.scopes:
                card.fail(f"there is no instance {card.options['INSTANCE'][:40]!r}.")
            scope = self.scopes[f"{instance}."]
        if what == "node" and "ELSET" in card.options:
            found.append(self._nodes_of(self.find("element", card.name("ELSET"), card, scope)))
        elif "GENERATE" in card.options:  # a range may pass over numbers that are not in use
            labels = self.labels[what] - scope.offset[what]
            for row in card.rows(2, 3):
                first, last, step = (card.whole(word or "1") for word in row)
                if step < 1 or last < first:
                    card.fail(f"{first}, {last}, {step} is no rising range.")
                chosen = (labels >= first) & (labels <= last) & ((labels - first) % step == 0)
                found.append(np.flatnonzero(chosen))
        else:
            words = [word for row in card.rows() for word in row if word]
            numbers = np.array([card.whole(w) for w in words if w.isdecimal()], np.int64)
            known = self.numbering[what].has(numbers + scope.offset[what])
            if not known.all():
                warn(f"{card} lists the {what} {numbers[~known][0]}, which is not defined.")
            found.append(self.numbering[what].rows(numbers[known] + scope.offset[what], name))
            found += [self.find(what, word, card, scope) for word in words if not word.isdecimal()]
        self._extend(self.sets[what], name, np.concatenate(found))

    def _add_surface(self, card: Card, scope: Scope) -> None:
        card.allow("NAME TYPE INTERNAL TRIM")
        name, kind = scope.prefix + card.name("NAME"), card.choice("TYPE", "ELEMENT")
        if kind not in ("NODE", "ELEMENT"):
            card.fail(f"a surface of TYPE={kind[:40]} is not supported.")
        found = [np.zeros(0 if kind == "NODE" else (0, 2), np.int64)]
        for target, side in card.rows(1, 2):
            rows = self.find(kind.lower(), target, card, scope)
            found.append(rows if kind == "NODE" else self.sides(rows, side, card))
        if kind == "ELEMENT":
            self._extend(self.surfaces, name, np.concatenate(found))
        elif key(name) not in self.sets["node"]:
            self._extend(self.sets["node"], name, np.concatenate(found))

    def find(self, what: str, word: str, card: Card, scope: Scope | None = None) -> Array:
        """The rows of the nodes or elements that a number or the name of a set stands for."""
        scope = scope or self.top
        if (name := key(scope.prefix + word)) in self.sets[what]:
            return np.unique(self.sets[what][name])
        prefix, number = re.fullmatch(r"(.*?)([0-9]*)", name).groups()  # type: ignore[union-attr]
        if not number or prefix not in self.scopes:
            known = [self.spellings[other] for other in self.sets[what]]
            card.fail(str(checks.unknown_name(f"{what} set", word[:80], known)))
        label = card.whole(number) + self.scopes[prefix].offset[what]
        return self.numbering[what].rows(np.array([label]), str(card))

    def cells(self, word: str, card: Card, scope: Scope | None = None) -> Array:
        """As `find` for elements, which must be solid."""
        return self._solid(self.find("element", word, card, scope), card)

    def _solid(self, rows: Array, card: Card) -> Array:
        if (rows >= self.count).any():
            card.fail("it applies to plane elements, shells or beams; only solids are supported.")
        return rows

    def sides(self, rows: Array, side: str, card: Card) -> Array:
        """(faces, 2) for a label such as S3 or P3 on some cells."""
        if not re.fullmatch(r"[SP][1-6]", key(side)):
            card.fail(f"{side[:40]!r} is no face of a solid element. Name one, S1 to S6.")
        index = int(key(side)[1]) - 1
        for block in np.unique(np.searchsorted(self.starts, self._solid(rows, card), "right") - 1):
            if index >= len(FACES[shape_of(self.blocks[block].kind)]):
                card.fail(f"a {shape_of(self.blocks[block].kind)} has no face {index + 1}.")
        return np.column_stack([rows, np.full(len(rows), index)])

    def corners(self, sides: Array) -> Array:
        """The corner nodes (faces, 4) of sides (faces, 2), as in `Group.faces`."""
        corners = np.full((len(sides), 4), -1)
        for cells, start in zip(self.blocks, self.starts, strict=False):
            rows = sides[:, 0] - start
            for index, face in enumerate(FACES[shape_of(cells.kind)]):
                chosen = (rows >= 0) & (rows < len(cells.nodes)) & (sides[:, 1] == index)
                corners[chosen, : len(face)] = cells.nodes[rows[chosen]][:, face]
        return corners

    def _nodes_of(self, rows: Array) -> Array:
        found = [self.markers[rows[rows >= self.count] - self.count].ravel()]
        for cells, start, end in zip(self.blocks, self.starts, self.starts[1:], strict=False):
            found.append(cells.nodes[rows[(rows >= start) & (rows < end)] - start].ravel())
        return np.setdiff1d(np.concatenate(found), [-1])

    def mesh(self) -> Mesh:
        """A set of an instance is also known by its short name, if no other has that."""
        groups: dict[str | int, Group] = {}
        nothing, no_sides = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)
        for name, spelling in self.spellings.items():
            rows = np.unique(self.sets["element"].get(name, nothing))
            marked = self.markers[rows[rows >= self.count] - self.count]
            faces = self.corners(np.unique(self.surfaces.get(name, no_sides), axis=0))
            nodes = np.append(self.sets["node"].get(name, nothing), marked[marked[:, 2] < 0])
            faces = np.concatenate([faces, marked[marked[:, 2] >= 0, :4]])
            groups[spelling] = Group(rows[rows < self.count], faces, np.setdiff1d(nodes, [-1]))
        short = Counter(name.rpartition(".")[2] for name in self.spellings)
        for name, spelling in self.spellings.items():
            if len(self.scopes) > 1 and short[name.rpartition(".")[2]] == 1:
                groups[spelling.rpartition(".")[2]] = groups[spelling]
        return Mesh(self.points, self.blocks, groups, self.labels["node"])

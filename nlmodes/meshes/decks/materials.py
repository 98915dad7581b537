"""The materials of a deck, the sections that give them to elements, and their damping."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.meshes.decks.cards import Card, key, keys
from nlmodes.meshes.decks.geometry import Geometry, Scope, rotation_about
from nlmodes.solids.mesh import Group

#: Properties that have no part in a vibration at a fixed temperature.
UNUSED = keys(
    "CONDUCTIVITY SPECIFICHEAT EXPANSION ELECTRICALCONDUCTIVITY MAGNETICPERMEABILITY LATENTHEAT "
    "INELASTICHEATFRACTION JOULEHEATFRACTION DEPVAR"
)
_NOT_LINEAR = keys(
    "PLASTIC CYCLICHARDENING DEFORMATIONPLASTICITY CREEP HYPERELASTIC HYPERFOAM HYPOELASTIC "
    "VISCOELASTIC USERMATERIAL MOHRCOULOMB MOHRCOULOMBHARDENING DRUCKERPRAGER RATEDEPENDENT "
    "DRUCKERPRAGERHARDENING DAMAGEINITIATION DAMAGEEVOLUTION PIEZOELECTRIC DIELECTRIC "
    "UNIAXIALTESTDATA BIAXIALTESTDATA PLANARTESTDATA VOLUMETRICTESTDATA"
)
_PROPERTIES = UNUSED | _NOT_LINEAR | {"ELASTIC", "DENSITY", "DAMPING"}
KEYWORDS = _PROPERTIES | {"MATERIAL", "SOLIDSECTION", "ORIENTATION"}

_INSTEAD = "Or give the material as an argument, which replaces all those of the deck."
# How many constants each type of *ELASTIC has. CalculiX shortens the names.
_CONSTANTS = {"ISO": 2, "ORTHO": 9, "ENGINEERINGCONSTANTS": 9, "ANISO": 21}
# Where a deck's xx, yy, zz, xy, xz, yz stand in our xx, yy, zz, yz, xz, xy; and the reverse.
VOIGT_ORDER = [0, 1, 2, 5, 4, 3]
# With a decimal comma, the end of the last constant would pass for a temperature.
_DECIMAL_COMMA = {1: re.compile(r"\d+,\d+[eE].*"), 2: re.compile(r"[^,]*, *0,\d.*")}


class Sections:
    """Which material each cell has."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.sections = [
            (card, scope)
            for scope in geometry.scopes.values()
            for card in scope.having("SOLIDSECTION")
        ]
        self.owner = np.full(geometry.count, -1)  #: the section of each cell; the last one wins
        for index, (card, scope) in enumerate(self.sections):
            self.owner[geometry.cells(card.name("ELSET"), card, scope)] = index
        self.materials: dict[str, list[Card]] = {}  #: each *MATERIAL, and then its properties
        for scope in geometry.scopes.values():
            self._collect(scope.cards)

    def _collect(self, cards: Sequence[Card]) -> None:
        current = None
        for card in cards:
            if card.keyword == "MATERIAL":
                current = self.materials[key(card.name("NAME"))] = [card]
            elif card.keyword in _PROPERTIES:
                if current is None:
                    card.fail("it stands before any *MATERIAL.")
                current.append(card)

    def _material(self, section: Card) -> list[Card]:
        if (name := key(section.name("MATERIAL"))) not in self.materials:
            unknown = checks.unknown_name("material", name, self.materials)
            section.fail(f"{unknown} The deck may be truncated. {_INSTEAD}")
        return self.materials[name]

    def material(self, groups: dict[str | int, Group]) -> dict[str, Any] | None:
        """The argument `material`. The groups of cells that it names are added to `groups`."""
        if not self.sections and not self.materials:
            return None
        if (bare := np.flatnonzero(self.owner < 0)).size:
            raise NlmodesError(
                f"{len(bare):,} elements, such as {self.geometry.labels['element'][bare[0]]}, are "
                f"in no *SOLID SECTION, so they have no material. Is the deck truncated? {_INSTEAD}"
            )
        found: dict[str, Any] = {}
        for index in np.unique(self.owner):
            card, scope = self.sections[index]
            card.allow("ELSET MATERIAL ORIENTATION CONTROLS OFFSET")
            constants = _constants(self._material(card))
            name = f"material {card.options['MATERIAL']}"
            if "stiffness" in constants:
                constants["axes"] = self._axes(card, scope)
                name += f" of {scope.prefix}{card.options['ELSET']}"
            earlier = groups[name].cells if name in found else np.zeros(0, np.int64)
            groups[name] = Group(np.union1d(earlier, np.flatnonzero(self.owner == index)))
            found[name] = constants
        return found

    def damping(self) -> dict[str, float] | None:
        """Rayleigh's constants, which must be the same in all materials."""
        found: dict[tuple[float, float], Card] = {}
        for section, _ in self.sections:
            cards = self.materials.get(section.choice("MATERIAL"), [section])
            card = next((each for each in cards if each.keyword == "DAMPING"), None)
            found[rayleigh(card) if card else (0.0, 0.0)] = card or cards[0]
        if len(found) > 1:
            list(found.values())[1].fail(
                "the materials differ in their *DAMPING, but a solid has one pair of Rayleigh "
                "constants. Give the damping as an argument."
            )
        return next(({"M": a, "K": b} for a, b in found if a or b), None)

    def _axes(self, section: Card, scope: Scope) -> Array:
        """The material's axes, as rows. An orientation within a part turns with its instance."""
        if not (name := section.choice("ORIENTATION")):
            return np.eye(3)
        for home in scope, self.geometry.top:
            for card in home.having("ORIENTATION"):
                if card.choice("NAME") == name:
                    return _orientation(card) @ home.rotation.T
        section.fail(f"there is no *ORIENTATION called {name[:40]}.")


def rayleigh(card: Card) -> tuple[float, float]:
    """The constants of M and of K, from the options ALPHA and BETA."""
    if card.lines or card.options.keys() - {"ALPHA", "BETA"}:
        card.fail("only ALPHA and BETA are supported. Give the damping as an argument.")
    return card.number(card.choice("ALPHA")), card.number(card.choice("BETA"))


def _constants(cards: Sequence[Card]) -> dict[str, Any]:
    for card in cards:
        if card.keyword in _NOT_LINEAR:
            card.fail(
                "this is not supported, and would change the answer: materials are linear elastic. "
                f"Remove it if the motion stays in that range. {_INSTEAD}"
            )
    by_keyword = {card.keyword: card for card in cards}
    for keyword in "ELASTIC", "DENSITY":
        if keyword not in by_keyword:
            cards[0].fail(f"{cards[0].options['NAME'][:40]} has no *{keyword}. Add it. {_INSTEAD}")
    elastic = by_keyword["ELASTIC"]
    elastic.allow("TYPE MODULI")
    by_keyword["DENSITY"].allow("")
    if (kind := elastic.choice("TYPE", "ISO").removesuffix("TROPIC")) not in _CONSTANTS:
        elastic.fail(f"TYPE={kind[:40]} is not supported. {_INSTEAD}")
    (density,), values = _record(by_keyword["DENSITY"], 1), _record(elastic, _CONSTANTS[kind])
    if kind == "ISO":
        return {"young": values[0], "poisson": values[1], "density": density}
    C = np.zeros((6, 6))
    if kind == "ANISO":
        C[np.tril_indices(6)] = values
    elif kind == "ORTHO":
        C[np.tril_indices(3)], C[3:, 3:] = values[:6], np.diag(values[6:])
    else:
        if min(values[:3]) <= 0:
            elastic.fail("Young's moduli must be positive.")
        compliance = np.diag(1 / values[:3])
        compliance[[1, 2, 2], [0, 0, 1]] = -values[3:6] / values[[0, 0, 1]]
        C[:3, :3] = np.tril(np.linalg.pinv(compliance + np.tril(compliance, -1).T))
        C[3:, 3:] = np.diag(values[6:])
    C += np.tril(C, -1).T
    return {"stiffness": C[np.ix_(VOIGT_ORDER, VOIGT_ORDER)], "density": density}


def _record(card: Card, count: int) -> Array:
    """The constants, eight to a line, which a temperature may follow."""
    rows, height = list(card.rows(1, min(count + 1, 8))), count // 8 + 1
    if not rows or len(rows) % height:
        card.fail(f"it needs {count} constants, eight to a line. Is the deck truncated?")
    table = np.array([[card.number(word) for word in row] for row in rows])
    records = table.reshape(len(rows) // height, -1)
    if count <= 2 and len(rows) == 1 and _DECIMAL_COMMA[count].fullmatch(card.lines[0]):
        card.fail(f"{card.lines[0][:40]!r} looks like a number with a decimal comma. Use a point.")
    if (records[:, :count] != records[0, :count]).any():
        card.fail(f"its values depend on the temperature. Keep those for one. {_INSTEAD}")
    return records[0, :count]


def _orientation(card: Card) -> Array:
    card.allow("NAME SYSTEM DEFINITION")
    rows = list(card.rows(1, 9))
    plain = "RECTANGULAR".startswith(card.choice("SYSTEM"))
    if not plain or card.choice("DEFINITION") not in ("", "COORDINATES") or not rows:
        card.fail(f"only rectangular axes, given by coordinates, are supported. {_INSTEAD}")
    a, b, origin = np.reshape([card.number(word) for word in rows[0]], (3, 3))
    if not (normal := np.cross(a - origin, b - origin)).any():
        card.fail("its two directions are parallel.")
    axes = np.array([a - origin, np.cross(normal, a - origin), normal])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    if len(rows) > 1 and (degrees := card.number(rows[1][1])):
        if (about := rows[1][0] or "1") not in ("1", "2", "3"):
            card.fail("the axis of its further rotation must be 1, 2 or 3.")
        axes = axes @ rotation_about(axes[int(about) - 1], degrees).T
    return axes

"""The supports and loads that the steps of a deck put on, change and take off."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.meshes.decks.cards import Card, key
from nlmodes.meshes.decks.geometry import Geometry
from nlmodes.meshes.decks.materials import VOIGT_ORDER
from nlmodes.solids.mesh import Group

LOADS = ("CLOAD", "DLOAD", "DSLOAD", "BASEMOTION", "TEMPERATURE")

# The displacements that each named kind of support holds.
_NAMED = {
    "ENCASTRE": "123", "PINNED": "123", "XSYMM": "1", "YSYMM": "2", "ZSYMM": "3",
    "XASYMM": "23", "YASYMM": "13", "ZASYMM": "12",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Supports:
    """For each node and direction (nodes, 3): whether it is held, and at what displacement."""

    held: Array
    values: Array

    def after(self, cards: Iterable[Card], geometry: Geometry) -> "Supports":
        """With the *BOUNDARY cards of one step applied."""
        cards = [card for card in cards if card.keyword == "BOUNDARY"]
        keep = all(card.choice("OP") != "NEW" for card in cards)
        held, values = self.held & keep, self.values * keep
        for card in cards:
            card.allow("OP AMPLITUDE TYPE FIXED TIMEDELAY LOADCASE REAL IMAGINARY")
            for target, first, last, size in card.rows(2, 4):
                if key(first) in _NAMED:
                    axes = [int(digit) - 1 for digit in _NAMED[key(first)]]
                else:  # the nodes of a solid have no rotations, 4 to 6, and 11 is the temperature
                    low, high = card.whole(first), card.whole(last or first)
                    if not 0 <= low <= high:
                        card.fail(f"{low} to {high} is no range of degrees of freedom.")
                    axes = [axis for axis in range(3) if low <= axis + 1 <= high]
                    if not axes:
                        warn(f"{card} holds the degree of freedom {low}, which a solid has not.")
                chosen = np.ix_(geometry.find("node", target, card), np.array(axes, int))
                value = card.number(size)
                # NaN stands for a displacement that is known only by running the step.
                varies = value and (
                    "AMPLITUDE" in card.options or card.choice("TYPE")[:1] in ("V", "A")
                )
                held[chosen], values[chosen] = (
                    True,
                    np.nan if varies or "FIXED" in card.options else value,
                )
        return Supports(held, np.where(held, values, 0.0))

    def fixed(self) -> list[dict[str, Any]]:
        """The argument `fixed`."""
        return [
            {"nodes": np.flatnonzero(held), "along": axis}
            for axis, held in zip("xyz", self.held.T, strict=True)
            if held.any()
        ]

    def displacements(self) -> list[dict[str, Any]]:
        """Those that are not zero, as items of the argument `preload`."""
        if np.isnan(self.values).any():
            raise NlmodesError(
                "A *BOUNDARY with FIXED, an amplitude or a velocity is not supported in a preload. "
                "Give the displacement itself, or give the preload as an argument."
            )
        return [
            {"displacement": [value] * 3, "nodes": np.flatnonzero(values == value), "along": axis}
            for axis, values in zip("xyz", self.values.T, strict=True)
            for value in np.unique(values[values != 0])
        ]


class Load(NamedTuple):
    """A force on a node, a pressure on a face, or the acceleration of a set."""

    card: Card
    #: What a later step's load replaces: ("force", node, axis), ("pressure", cell, side), or
    #: ("acceleration", name of a set, label); or ("unsupported", its description, "").
    target: tuple[str, Any, Any]
    value: Any


def loads_after(earlier: list[Load], cards: Iterable[Card], geometry: Geometry) -> list[Load]:
    """Within a step loads add up. They replace earlier ones on the same target."""
    cards = [card for card in cards if card.keyword in LOADS]
    new = [load for card in cards for load in _loads(card, geometry)]
    targets = {load.target for load in new}
    cleared = {card.keyword for card in cards if card.choice("OP") == "NEW"}
    kept = [old for old in earlier if old.target not in targets and old.card.keyword not in cleared]
    return kept + new


def _loads(card: Card, geometry: Geometry) -> Iterator[Load]:
    if card.only_clears:
        return
    if card.keyword == "TEMPERATURE":
        yield Load(card, ("unsupported", "a temperature", ""), 1)
        return
    if card.keyword == "BASEMOTION":
        if card.choice("TYPE")[:1] in ("", "A") and card.choice("DOF") in ("1", "2", "3"):
            size = -card.number(card.choice("SCALE", "1"))
            axis = int(card.choice("DOF")) - 1
            yield Load(card, ("acceleration", "", axis), size * np.eye(3)[axis])
        else:
            yield Load(card, ("unsupported", "a base motion other than an acceleration", ""), 1)
        return
    card.allow("OP AMPLITUDE TIMEDELAY LOADCASE REAL IMAGINARY")
    for target, label, *words in card.rows(2, 9):
        label, values = key(label), [card.number(word) for word in words]
        if card.keyword == "CLOAD":
            if words[1]:
                card.fail(f"the force on {target[:40]} has too many items. Write a decimal point.")
            if label not in ("1", "2", "3"):
                yield Load(card, ("unsupported", f"a load in direction {label[:9]}", ""), values[0])
                continue
            for node in geometry.find("node", target, card).tolist():
                yield Load(card, ("force", node, int(label) - 1), values[0])
        elif label == "GRAV":
            direction = np.array(values[1:4])
            size = values[0] / (np.linalg.norm(direction) or 1)
            yield Load(card, ("acceleration", key(target), label), size * direction)
        elif label == "P" or (label[:1] == "P" and label[1:].isdecimal()):
            if key(target) in geometry.surfaces and (label == "P" or card.keyword == "DSLOAD"):
                sides = np.unique(geometry.surfaces[key(target)], axis=0)
            elif label == "P":
                card.fail(f"there is no *SURFACE of element faces called {target[:40]!r}.")
            else:
                sides = geometry.sides(geometry.find("element", target, card), label, card)
            for cell, side in sides.tolist():
                yield Load(card, ("pressure", cell, side), values[0])
        else:
            yield Load(card, ("unsupported", f"a load of the kind {label[:20]}", ""), 1)


def as_argument(
    loads: Iterable[Load], geometry: Geometry, groups: dict[str | int, Group], role: str
) -> list[dict[str, Any]]:
    """Items for the argument `role`. The groups that they name are added to `groups`."""
    items: list[dict[str, Any]] = []
    forces = np.zeros(geometry.points.shape)
    pressures: dict[tuple[int, int], float] = defaultdict(float)
    for card, (kind, where, part), value in loads:
        if kind == "force":
            forces[where, part] += value
        elif kind == "pressure":
            pressures[where, part] += value
        elif kind == "acceleration":
            cells = geometry.cells(where, card) if where else np.arange(geometry.count)
            items.append({kind: value, "group": _named(groups, Group(cells))})
        elif value:
            card.fail(
                f"{where} is not supported, and leaving it out would change the answer. Remove it, "
                f"or give `{role}` as an argument."
            )
    if (nodes := np.flatnonzero(forces.any(axis=1))).size:
        items.append({"force": forces[nodes], "nodes": nodes})
    sides, sizes = np.array(list(pressures)), np.array(list(pressures.values()))
    for size in np.unique(sizes[sizes != 0]):
        group = Group(faces=geometry.corners(sides[sizes == size]))
        items.append({"pressure": _named(groups, group), "scale": size})
    return items


def initial_stresses(
    card: Card, geometry: Geometry, groups: dict[str | int, Group]
) -> list[dict[str, Any]]:
    """Items of `preload`. CalculiX gives a stress at each point of an element, Abaqus by set."""
    card.allow("TYPE")
    stresses = np.full((geometry.count, 6), np.nan)
    rows = list(card.rows(2, 8))
    start = 2 if any(row[7] for row in rows) else 1
    for row in rows:
        cells, stress = geometry.cells(row[0], card), list(map(card.number, row[start : start + 6]))
        if start == 2 and (abs(stresses[cells] - stress) > 0).any():
            card.fail("a stress that varies within an element is not supported.")
        stresses[cells] = stress
    distinct, which = np.unique(np.nan_to_num(stresses), axis=0, return_inverse=True)
    return [
        {"stress": stress[VOIGT_ORDER], "group": _named(groups, Group(np.flatnonzero(which == i)))}
        for i, stress in enumerate(distinct)
        if stress.any()
    ]


def _named(groups: dict[str | int, Group], group: Group) -> str:
    groups[name := f"loaded part {len(groups)}"] = group
    return name

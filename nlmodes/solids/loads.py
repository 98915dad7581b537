"""Supports, loads and outputs as arrays over the nodes.

Loads are dead: a pressure keeps the direction and area of the undeformed surface.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.solids.body import Body
from nlmodes.solids.elements import element
from nlmodes.solids.materials import number, table
from nlmodes.solids.places import PLACE_KEYS, Places, listed
from nlmodes.solids.topology import Faces, classes

_LOADS = ("force", "pressure", "acceleration")


@dataclass(frozen=True, eq=False)
class Preload:
    """What acts on the body for all time."""

    force: Array  #: (nodes, 3)
    held: Array  #: (nodes, 3): the mask of the displacements that are prescribed
    displacement: Array  #: (nodes, 3): their values
    stress: Array | None  #: (cells, 6)


def _place(given: Any) -> Any:
    return given if isinstance(given, Mapping) else {"where" if callable(given) else "group": given}


def _directions(given: Any, what: str) -> Array:
    letters = listed(given) if not isinstance(given, str) else list(given)
    if not letters or not all(isinstance(x, str) and x.lower() in ("x", "y", "z") for x in letters):
        raise NlmodesError(f"{what}: 'along' must be letters such as 'z' or 'xy', not {given!r}.")
    return np.isin(list("xyz"), [letter.lower() for letter in letters])


def supports(places: Places, fixed: Any) -> Array:
    """The mask (nodes, 3) of the displacements that `fixed` holds at zero."""
    held = np.zeros(places.mesh.points.shape, bool)
    for count, item in enumerate(listed(fixed), 1):
        what = f"Support {item!r}" if isinstance(item, str | int) else f"Support {count}"
        place = table(_place(item), what, (*PLACE_KEYS, "along"))
        held |= places.nodes(place, what)[:, None] & _directions(place.get("along", "xyz"), what)
    return held


def _face_integrands(places: Places, faces: Faces) -> Iterator[tuple[Array, Array, Array]]:
    """Nodes (cells, k), shape functions (p, k), and inward areas (cells, p, 3) at face points."""
    for kind, side, nodes in faces.by_side(places.mesh):
        shape = element(kind)
        at, weights, edges = shape.face_rule(side)
        tangents = edges @ shape.slopes(at) @ places.mesh.points[nodes][:, None]
        areas = weights[:, None] * np.cross(tangents[:, :, 0], tangents[:, :, 1])
        yield nodes, shape.values(at), areas


def _volume_shares(body: Body, cells: Array | None, *, by_mass: bool) -> Array:
    """The integral (nodes,) of each shape function over these cells, or over all."""
    shares = np.zeros(len(body.points))
    for part in body.split(81):
        values, weights = body.shape_integrands(part)
        chosen = slice(None) if cells is None else cells[part.cells]
        local = weights[chosen] @ values * (part.material.density if by_mass else 1.0)
        np.add.at(shares, part.nodes[chosen], local)
    return shares


def _cell_mask(places: Places, given: Mapping[str, Any], what: str) -> Array:
    mask = np.full(sum(len(cells.nodes) for cells in places.mesh.blocks), "group" not in given)
    if "group" in given:
        mask[places.cells(given["group"], what)] = True
    return mask


def _force(places: Places, body: Body, given: Mapping[str, Any], what: str) -> Array:
    table(given, what, ("force", *PLACE_KEYS))
    total, shares = np.zeros(body.points.shape), np.zeros(len(body.points))
    if set(given) == {"force", "nodes"}:
        rows, each = places.rows(given["nodes"], what), checks.real_array(given["force"], what)
        if each.shape not in ((3,), (len(rows), 3)):
            raise NlmodesError(f"{what}: 'force' must have shape (3,) or ({len(rows)}, 3).")
        if not places.used[rows].all():
            raise NlmodesError(f"{what} acts on a node that belongs to no cell.")
        np.add.at(total, rows, each)
        return total
    groups = [places.group(key) for key in listed(given.get("group"))]
    if set(given) == {"force", "at"}:
        np.add.at(shares, *places.locate(given["at"], what))
    elif len(given) == 2 and groups and not any(len(g.faces) + len(g.nodes) for g in groups):
        shares = _volume_shares(body, _cell_mask(places, given, what), by_mass=False)
    elif len(faces := places.faces(given, what)):
        once = faces[np.unique(classes(faces.corners), return_index=True)[1]]
        for nodes, values, areas in _face_integrands(places, once):
            np.add.at(shares, nodes, np.linalg.norm(areas, axis=2) @ values)
    else:
        shares[places.nodes(given, what)] = 1.0
    vector = checks.real_array(given["force"], f"{what}: 'force'", (3,))
    return np.outer(shares / shares.sum(), vector)


def _pressure(places: Places, given: Mapping[str, Any], what: str) -> Array:
    table(given, what, ("pressure", "scale"))
    if isinstance(given["pressure"], float):
        raise NlmodesError(f"{what}: 'pressure' names the faces; give its size as 'scale'.")
    faces = places.faces(table(_place(given["pressure"]), what, PLACE_KEYS), what)
    if not len(faces):
        raise NlmodesError(f"{what}: the pressure has no face to act on, only edges or points.")
    if faces.shared().any():
        raise NlmodesError(f"{what}: the pressure acts on faces inside the body; give outer ones.")
    total = np.zeros(places.mesh.points.shape)
    for nodes, values, areas in _face_integrands(places, faces):
        np.add.at(total, nodes, values.T @ areas)
    return number(given.get("scale", 1.0), f"{what}: 'scale'") * total


def _kind(given: Any, kinds: tuple[str, ...], what: str) -> str:
    table(given, what, (*kinds, *PLACE_KEYS, "scale", "along"))
    if len(found := [kind for kind in kinds if kind in given]) != 1:
        raise NlmodesError(
            f"{what} must have exactly one of the keys {', '.join(kinds)}. Give several as a list."
        )
    return found[0]


def load(places: Places, body: Body, given: Any, what: str) -> Array:
    """The nodal forces (nodes, 3) of a load, or of a list of loads that act together."""
    total = np.zeros(body.points.shape)
    for item in listed(given) or [given]:
        kind = _kind(item, _LOADS, what)
        if kind == "force":
            total += _force(places, body, item, what)
        elif kind == "pressure":
            total += _pressure(places, item, what)
        else:
            table(item, what, (kind, "group"))
            vector = checks.real_array(item[kind], f"{what}: {kind!r}", (3,))
            cells = _cell_mask(places, item, what)
            total += np.outer(_volume_shares(body, cells, by_mass=True), vector)
    return total


def make_preload(places: Places, body: Body, given: Any) -> Preload:
    """From loads, prescribed displacements and initial stresses."""
    force, displacement = np.zeros((2, *body.points.shape))
    held, stress, what = np.zeros(body.points.shape, bool), None, "The preload"
    for item in listed(given):
        kind = _kind(item, (*_LOADS, "displacement", "stress"), what)
        if kind == "displacement":
            table(item, what, (kind, *PLACE_KEYS, "along"))
            mask = places.nodes(item, what)[:, None] & _directions(item.get("along", "xyz"), what)
            vector = checks.real_array(item[kind], f"{what}: {kind!r}", (3,))
            held, displacement = held | mask, np.where(mask, vector, displacement)
        elif kind == "stress":
            table(item, what, (kind, "group"))
            tensor = checks.real_array(item[kind], f"{what}: {kind!r}", (6,))
            added = np.outer(_cell_mask(places, item, what), tensor)
            stress = added if stress is None else stress + added
        else:
            force += load(places, body, item, what)
    return Preload(force, held, displacement, stress)


def output(places: Places, given: Any, what: str) -> tuple[Array, bool]:
    """The weights (nodes, 3) of an output, and whether they weigh the velocity."""
    table(given, what, ("at", "along", "rate"), ("at", "along"))
    along = given["along"]
    if isinstance(along, str) and along.lower() in ("x", "y", "z"):
        along = _directions(along, what)
    direction = checks.real_array(along, f"{what}: 'along' (a vector, or x, y or z)", (3,))
    if not direction.any():
        raise NlmodesError(f"{what}: 'along' is zero; give a direction.")
    if not isinstance(rate := given.get("rate", False), bool):
        raise NlmodesError(f"{what}: 'rate' must be true or false, not {rate!r}.")
    weights = np.zeros(places.mesh.points.shape)
    nodes, values = places.locate(given["at"], what)
    np.add.at(weights, nodes, np.outer(values, direction / np.linalg.norm(direction)))
    return weights, rate

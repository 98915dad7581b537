"""Finding the nodes, faces and cells that a user means by a group or a place."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.solids.elements import element
from nlmodes.solids.materials import number
from nlmodes.solids.mesh import Group, Mesh
from nlmodes.solids.topology import Faces, classes, faces_within

PLACE_KEYS = ("group", "nodes", "where", "at", "box", "x", "y", "z")

# A node this near a plane or a point, as a part of the shortest edge, lies on it.
_ON_PLACE = 1e-2
# A point this far out of a cell, as a part of the cell, counts as in it: a mesh only
# approximates a curved surface.
_IN_CELL = 1e-2
_NEWTON_STEPS = 12  # to invert a cell's map, which is nearly linear


def text(point: Array) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in point) + ")"


def listed(given: Any) -> list[Any]:
    """The items of a list, or the one item that is given in its place."""
    if isinstance(given, list | tuple | set | range | np.ndarray):
        return list(given)
    return [] if given is None else [given]


@dataclass(frozen=True, eq=False)
class Places:
    """A checked mesh, to be searched."""

    mesh: Mesh
    parents: Array  #: of the nodes that `topology.raised` added

    @cached_property
    def used(self) -> Array:
        """Which nodes belong to a cell."""
        mask = np.zeros(len(self.mesh.points), bool)
        for cells in self.mesh.blocks:
            mask[cells.nodes] = True
        return mask

    @cached_property
    def _tolerance(self) -> float:
        edges = [
            np.linalg.norm(
                self.mesh.points[c.nodes[:, j]] - self.mesh.points[c.nodes[:, 0]], axis=1
            )
            for c in self.mesh.blocks
            for j in range(1, min(c.nodes.shape[1], 5))
        ]
        lengths = np.concatenate(edges)
        return _ON_PLACE * lengths[lengths > 0].min()

    def _extent(self) -> str:
        points = self.mesh.points[self.used]
        return f"The mesh spans {text(points.min(axis=0))} to {text(points.max(axis=0))}."

    def group(self, key: Any) -> Group:
        """By its name, in any case if that is unambiguous, or by its number."""
        groups = self.mesh.groups
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise NlmodesError(f"A group is given by its name or number, not by {key!r:.60}.")
        alike = (
            [key] if key in groups else [k for k in groups if str(k).lower() == str(key).lower()]
        )
        if len(alike) != 1:
            raise checks.unknown_name("group", key, map(str, groups))
        return groups[alike[0]]  # type: ignore[index]

    def cells(self, keys: Any, what: str) -> Array:
        """The cells of one or more groups, counted through all blocks."""
        for key in listed(keys) or [keys]:
            if not len(self.group(key).cells):
                solid = [str(name) for name, group in self.mesh.groups.items() if len(group.cells)]
                raise NlmodesError(
                    f"{what}: group {key!r} holds no cells. Those that do are: "
                    f"{', '.join(solid[:12]) or 'none'}."
                )
        return np.unique(np.concatenate([self.group(key).cells for key in listed(keys)]))

    def rows(self, given: Any, what: str) -> Array:
        """Checked rows of the mesh's points."""
        rows, count = np.ravel(given), len(self.mesh.points) - len(self.parents)
        if rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count):
            raise NlmodesError(f"{what}: nodes must be whole numbers from 0 to {count - 1}.")
        return rows.astype(np.int64)

    def _with_midpoints(self, rows: Array) -> Array:
        mask = np.zeros(len(self.mesh.points) + 1, bool)
        mask[rows] = mask[-1] = True  # the last entry answers for the padding, -1
        mask[len(self.mesh.points) - len(self.parents) : -1] = mask[self.parents].all(axis=1)
        return mask[:-1]

    def _group_faces(self, key: Any) -> Faces:
        wanted = self.group(key).faces
        marked = np.zeros(len(self.mesh.points), bool)
        marked[wanted[wanted >= 0]] = True
        faces = faces_within(self.mesh, marked)
        own, asked = np.split(classes(np.concatenate([faces.corners, wanted])), [len(faces)])
        if stray := int((~np.isin(asked, own)).sum()):
            raise NlmodesError(
                f"{stray} of the {len(wanted)} faces in group {key!r} are not faces of any cell. "
                "Mesh the surface and the volume together."
            )
        return faces[np.isin(own, asked)]

    def _group_nodes(self, key: Any) -> Array:
        group = self.group(key)
        mask = self._with_midpoints(group.nodes)
        if len(group.faces):
            for kind, side, nodes in self._group_faces(key).by_side(self.mesh):
                mask[nodes[:, element(kind).face_nodes(side)]] = True
        elif not len(group.nodes):
            start = 0
            for cells in self.mesh.blocks:
                rows, start = group.cells - start, start + len(cells.nodes)
                mask[cells.nodes[rows[(rows >= 0) & (rows < len(cells.nodes))]]] = True
        return mask

    def _meeting(self, key: str, value: Any, what: str) -> Array:
        points, slack = self.mesh.points, self._tolerance
        if key == "group":
            return np.any([self._group_nodes(each) for each in listed(value) or [value]], axis=0)
        if key == "nodes":
            return self._with_midpoints(self.rows(value, what))
        if key == "where":
            mask = np.asarray(value(points.copy()) if callable(value) else None)
            if mask.shape != (len(points),) or mask.dtype != bool:
                raise NlmodesError(
                    f"{what}: a function of the points (n, 3) must return n booleans, as "
                    "`lambda p: p[:, 0] < 1e-9` does."
                )
            return mask
        if key == "at":
            point = checks.real_array(value, f"{what}: 'at'", (3,))
            distances = np.where(self.used, np.linalg.norm(points - point, axis=1), np.inf)
            if distances.min() > slack:
                nearest = text(points[distances.argmin()])
                raise NlmodesError(
                    f"{what}: no node is at {text(point)}; the nearest is {nearest}."
                )
            return distances <= slack
        if key == "box":
            corners = np.sort(checks.real_array(value, f"{what}: 'box'", (2, 3)), axis=0)
            return ((points >= corners[0] - slack) & (points <= corners[1] + slack)).all(axis=1)
        return abs(points[:, "xyz".index(key)] - number(value, f"{what}: {key!r}")) <= slack

    def nodes(self, place: Mapping[str, Any], what: str) -> Array:
        """The mask of the nodes that meet every one of the `PLACE_KEYS` that `place` has."""
        if not (keys := [key for key in PLACE_KEYS if key in place]):
            raise NlmodesError(f"{what} says not where; give one of {', '.join(PLACE_KEYS)}.")
        mask = np.all([self.used, *(self._meeting(key, place[key], what) for key in keys)], axis=0)
        if not mask.any():
            raise NlmodesError(f"{what} is empty: it selects no node of any cell. {self._extent()}")
        return mask

    def faces(self, place: Mapping[str, Any], what: str) -> Faces:
        """The faces of a group of faces, or else the outer faces among the nodes of a place."""
        keys = listed(place.get("group"))
        alone = sum(key in place for key in PLACE_KEYS) == 1
        faces = faces_within(self.mesh, self.nodes(place, what))
        if not (alone and keys and all(len(self.group(key).faces) for key in keys)):
            return faces[~faces.shared()] if len(faces) else faces
        wanted = [self.group(key).faces for key in keys]
        own, asked = np.split(classes(np.concatenate([faces.corners, *wanted])), [len(faces)])
        return faces[np.isin(own, asked)]

    def locate(self, given: Any, what: str) -> tuple[Array, Array]:
        """The nodes (k,) of a cell that holds a point, and their shape functions (k,) there."""
        point = checks.real_array(given, f"{what}: 'at'", (3,))
        best: tuple[float, Array, Array] = (_IN_CELL, np.zeros(0), np.zeros(0))
        for cells, (low, high) in zip(self.mesh.blocks, self._bounds, strict=True):
            nodes = cells.nodes[((point >= low) & (point <= high)).all(axis=1)]
            if not len(nodes):
                continue
            shape, places = element(cells.kind), self.mesh.points[nodes] - point
            at = np.tile(shape.nodes.mean(axis=0), (len(nodes), 1))
            for _ in range(_NEWTON_STEPS):
                step = (shape.values(at)[:, None] @ places) @ np.linalg.pinv(
                    shape.slopes(at) @ places
                )
                at = np.clip(at - step[:, 0], -0.5, 1.5)
            beyond = np.maximum(shape.outside(at), abs(step[:, 0]).max(axis=1))
            if beyond[i := beyond.argmin()] < best[0]:
                best = beyond[i], nodes[i], shape.values(at[i : i + 1])[0]
        if not len(best[1]):
            points = self.mesh.points[self.used]
            nearest = points[np.linalg.norm(points - point, axis=1).argmin()]
            raise NlmodesError(
                f"{what}: the point {text(point)} lies outside the body. The nearest node is at "
                f"{text(nearest)}. {self._extent()}"
            )
        return best[1:]

    @cached_property
    def _bounds(self) -> list[tuple[Array, Array]]:
        """A box round each cell, with a margin for the bulge of a curved one."""
        boxes = []
        for cells in self.mesh.blocks:
            places = self.mesh.points[cells.nodes]
            low, high = places.min(axis=1), places.max(axis=1)
            boxes.append((low - (high - low) / 4, high + (high - low) / 4))
        return boxes

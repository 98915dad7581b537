"""Reference elements: shape functions and rules of integration.

A brick fills [0, 1]^3, a tetrahedron its corner at the origin, and a wedge is the unit triangle
times [0, 1].
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.solids.mesh import FACES, NODES, shape_of

Rule = tuple[Array, Array]  #: points (q, dimensions) and their weights (q,), all positive

# The two rules' frequencies differ by a percent at most, so this share moves them by under 1e-6.
_FULL_SHARE = 1e-4

_CORNERS = {
    "tetra": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "wedge": [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
}
#: Whether an element's polynomials include x^a y^b z^c, for exponents up to 2.
_SPANS = {
    "tetra": lambda a, b, c: a + b + c <= 1,
    "tetra10": lambda a, b, c: a + b + c <= 2,
    "wedge": lambda a, b, c: a + b <= 1 and c <= 1,
    "wedge15": lambda a, b, c: a + b <= 2 and a + b + c <= 3,
    "wedge18": lambda a, b, c: a + b <= 2,
    "hexahedron": lambda a, b, c: max(a, b, c) <= 1,
    "hexahedron20": lambda a, b, c: (a, b, c).count(2) <= 1,
    "hexahedron27": lambda a, b, c: True,
}


def _gauss(count: int) -> Rule:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points[:, None] + 1) / 2, weights / 2


def _product(*rules: Rule) -> Rule:
    points = [np.concatenate(parts) for parts in product(*(rule[0] for rule in rules))]
    return np.array(points), np.prod(list(product(*(rule[1] for rule in rules))), axis=1)


def _symmetric(*orbits: tuple[tuple[float, ...], float]) -> Rule:
    """A rule on a simplex, from barycentric points that stand for all their permutations."""
    pairs = [(p[1:], weight) for point, weight in orbits for p in sorted(set(permutations(point)))]
    return np.array([point for point, _ in pairs]), np.array([weight for _, weight in pairs])


def _triangle(count: int) -> Rule:
    """1, 3 or 7 points, exact to degree 1, 2 or 5 (the last is Radon's rule)."""
    if count < 7:
        return _symmetric(((1 / 3,) * 3 if count == 1 else (2 / 3, 1 / 6, 1 / 6), 0.5 / count))
    pairs = [((6 + root) / 21, (155 + root) / 2400) for root in (15**0.5, -(15**0.5))]
    return _symmetric(((1 / 3,) * 3, 9 / 80), *(((a, a, 1 - 2 * a), w) for a, w in pairs))


def _tetrahedron(count: int) -> Rule:
    """1, 4 or 14 points, exact to degree 1, 2 or 5."""
    if count < 14:
        a = 0.25 if count == 1 else (5 - 5**0.5) / 20
        return _symmetric(((a, a, a, 1 - 3 * a), 1 / (6 * count)))
    a, b, c = 0.3108859192633006, 0.09273525031089123, 0.04550370412564965
    return _symmetric(
        ((a, a, a, 1 - 3 * a), 0.01878132095300264),
        ((b, b, b, 1 - 3 * b), 0.01224884051939366),
        ((c, c, 0.5 - c, 0.5 - c), 0.007091003462846911),
    )


def _rule(kind: str, name: str) -> Rule:
    shape, full = shape_of(kind), name == "full"
    linear = shape == kind
    if shape == "tetra":
        return _tetrahedron((4 if full else 1) if linear else (14 if full else 4))
    line = _gauss(2 if linear or (name, kind) == ("reduced", "hexahedron20") else 3)
    if shape == "wedge":
        return _product(_triangle((3 if full else 1) if linear else (7 if full else 3)), line)
    return _product(line, line, line)


@dataclass(frozen=True, eq=False)
class Element:
    """A kind of cell, with k nodes, and a rule of q points."""

    kind: str
    points: Array  #: (q, 3)
    weights: Array  #: (q,)

    @cached_property
    def nodes(self) -> Array:
        """(k, 3): where the nodes are."""
        corners = np.array(_CORNERS[shape_of(self.kind)], float)
        return np.array([corners[list(node)].mean(axis=0) for node in NODES[self.kind]])

    @cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        powers = np.array([p for p in product(range(3), repeat=3) if _SPANS[self.kind](*p)])
        inverse = np.linalg.inv(np.prod(self.nodes[:, None] ** powers, axis=2))
        return powers, np.round(inverse)  # the coefficients are whole numbers

    def values(self, at: Array) -> Array:
        """The shape functions at points (p, 3), with shape (p, k)."""
        powers, coefficients = self._polynomials
        return np.prod(at[:, None] ** powers, axis=2) @ coefficients

    def slopes(self, at: Array) -> Array:
        """Their derivatives along each reference axis, with shape (p, 3, k)."""
        powers, coefficients = self._polynomials
        lowered = np.maximum(powers - np.eye(3, dtype=int)[:, None], 0)
        return (powers.T * np.prod(at[:, None, None] ** lowered, axis=3)) @ coefficients

    @cached_property
    def point_values(self) -> Array:
        """`values` at the points of the rule."""
        return self.values(self.points)

    @cached_property
    def point_slopes(self) -> Array:
        """`slopes` at the points of the rule."""
        return self.slopes(self.points)

    @cached_property
    def for_mass(self) -> "Element":
        """The element whose rule integrates the mass and the loads that go with it.

        That is its own rule, as in CalculiX. But one of few points leaves some motions without
        mass, so a little of the full rule is mixed in.
        """
        if len((full := element(self.kind)).weights) == len(self.weights):
            return self
        weights = np.append((1 - _FULL_SHARE) * self.weights, _FULL_SHARE * full.weights)
        return Element(self.kind, np.vstack([self.points, full.points]), weights)

    def outside(self, at: Array) -> Array:
        """How far each of the points (p, 3) lies beyond the faces; negative inside."""
        x, y, z = at.T
        beyond = {"tetra": [x + y + z], "wedge": [x + y, z], "hexahedron": [x, y, z]}
        return np.maximum(-at.min(axis=1), np.max(beyond[shape_of(self.kind)], axis=0) - 1)

    def face_nodes(self, face: int) -> Array:
        """Which nodes lie on a face."""
        corners = set(FACES[shape_of(self.kind)][face])
        return np.flatnonzero([corners.issuperset(node) for node in NODES[self.kind]])

    def face_rule(self, face: int) -> tuple[Array, Array, Array]:
        """Points (p, 3) and weights (p,) on a face, and the two edges (2, 3) that span it."""
        corners = self.nodes[list(FACES[shape_of(self.kind)][face])]
        points, weights = _triangle(7) if len(corners) == 3 else _product(_gauss(3), _gauss(3))
        edges = corners[[1, -1]] - corners[0]
        return corners[0] + points @ edges, weights, edges


@cache
def element(kind: str, rule: str = "full") -> Element:
    """The element for a `Cells.kind` and `Cells.rule`. "full" integrates the mass exactly."""
    return Element(kind, *_rule(kind, rule))

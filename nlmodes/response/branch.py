"""A branch of orbits: nodes with tangents, joined by cubics from which any point is corrected."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.systems.native import kernel

#: The accuracy of the tangents at nodes, and at or beside a fold.
TANGENT, FINE_TANGENT = 1e-4, 1e-8
JUMPED = "the orbits on either side of a step do not lie on one branch"


@kernel
def _separation(ends: Array, weights: Array) -> tuple[float, float]:
    """The relative distance in h between the ends of an arc, and the cosine of their tangents."""
    n = len(weights)
    first = second = chord = product = 0.0
    for k in range((ends.shape[1] - 1) // n):
        for i in range(n):
            a, b, square = ends[0, k * n + i], ends[2, k * n + i], weights[i] ** 2
            first += a * a * square
            second += b * b * square
            chord += (a - b) ** 2 * square
            product += ends[1, k * n + i] * ends[3, k * n + i] * square
    scale = np.sqrt(first * second)
    return np.sqrt(chord / scale), product / scale + ends[1, -1] * ends[3, -1]


@kernel
def _hermite(ends: Array, length: float, first: float, spacing: float, count: int) -> Array:
    z = np.empty((count, 2, ends.shape[1]))
    for j in range(count):
        s = first + j * spacing
        t = 1 - s
        a, b, c, d = (
            t * t * (1 + 2 * s),
            length * s * t * t,
            s * s * (1 + 2 * t),
            -length * s * s * t,
        )
        e, f, g = 6 * s * t / length, t * (1 - 3 * s), s * (1 - 3 * t)
        for i in range(ends.shape[1]):
            z[j, 0, i] = a * ends[0, i] + b * ends[1, i] + c * ends[2, i] + d * ends[3, i]
            z[j, 1, i] = e * (ends[2, i] - ends[0, i]) + f * ends[1, i] + g * ends[3, i]
    return z


class Arc:
    """The cubic from one node, at s = 0, to the next, at s = 1."""

    def __init__(self, problem: ForcedProblem, start: Orbit, end: Orbit) -> None:
        self.problem, self.start, self.end = problem, start, end
        self.harmonics = top = max(start.harmonics, end.harmonics)
        self._ends = np.concatenate((problem.resized(start.z, top), problem.resized(end.z, top)))
        #: the change in the orbit, relative to its size, and the cosine of the turn
        self.swing, self.cosine = _separation(self._ends, problem.weights)
        self.advance = end.position - start.position
        # An arc of a circle is longer than its chord by this much.
        self.length = math.hypot(self.swing, self.advance) * (1 + (1 - self.cosine) / 12) + 1e-300

    def guess(self, s: float) -> Array:
        return _hermite(self._ends, self.length, float(s), 0.0, 1)[0]

    def at(self, s: float, *, tangent: float = 0.0, tolerance: float = 0.0) -> Orbit:
        """The orbit across from the cubic at s."""
        orbit = self.problem.correct(self.guess(s), tangent=tangent, tolerance=tolerance)
        return self._on_branch(orbit)

    def inner(self, parts: int) -> list[Orbit]:
        """The orbits that cut the arc into so many equal parts."""
        if parts < 2:
            return []
        guesses = _hermite(self._ends, self.length, 1 / parts, 1 / parts, parts - 1)
        return [self._on_branch(orbit) for orbit in self.problem.correct_all(guesses)]

    def _on_branch(self, orbit: Orbit) -> Orbit:
        if orbit.moved > 0.25 * self.length + 1e-3 + 100 * orbit.residual:
            raise Diverged(JUMPED)
        return orbit

    def headings(self) -> tuple[float, float]:
        """The least and greatest slope of the parameter along the cubic."""
        a, b, mean = self.start.heading, self.end.heading, self.advance / self.length
        linear, square = 6 * mean - 4 * a - 2 * b, 3 * (a + b) - 6 * mean
        s = min(max(-linear / (2 * square), 0.0), 1.0) if square else 0.0
        inner = a + s * (linear + s * square)
        return min(a, b, inner), max(a, b, inner)

    def crossing(self, position: float) -> float:
        """The s at which the cubic's parameter has a value between those of the ends."""
        a, b = self.length * self.start.heading, self.length * self.end.heading
        low, high, target = 0.0, 1.0, position - self.start.position
        for _ in range(30):
            s = (low + high) / 2
            value = s * (self.advance * s * (3 - 2 * s) + (1 - s) * (a * (1 - s) - b * s))
            low, high = (s, high) if (value < target) == (self.advance > 0) else (low, s)
        return s

    def pinned(self, position: float) -> Orbit:
        """The node of this arc, which must hold no fold, at which the parameter has this value."""
        s = self.crossing(position)
        z = self.guess(s)
        # Beside a fold the cubic is too coarse a guess for a fixed parameter.
        if abs(z[1, -1]) < 0.5 * max(abs(self.start.heading), abs(self.end.heading)):
            s = root(lambda s: self.at(s).position - position, self.ends(position), 1e-8)
            z = self.at(s).z
        z[0, -1] = position
        return self.problem.correct(z, pinned=True, tangent=TANGENT)

    def ends(self, position: float) -> tuple[float, float]:
        return self.start.position - position, self.end.position - position

    def fold(self) -> Orbit:
        """The node between ends of opposite heading at which the parameter turns back."""
        found = [self.start, self.end]

        def heading(s: float) -> float:
            found.append(self.at(s, tangent=FINE_TANGENT, tolerance=0.01 * self.problem.tolerance))
            return found[-1].heading

        with suppress(Diverged):  # at a kink of a rough model, the nearest orbit has to do
            root(heading, (self.start.heading, self.end.heading), 1e-6)
        node = min(found, key=lambda node: abs(node.heading))
        z = node.z.copy()
        z[1, -1] = 0
        return node._replace(z=z, heading=0.0)


def root(function: Callable[[float], float], ends: tuple[float, float], accuracy: float) -> float:
    """A zero between 0 and 1 of a function whose values there, of opposite sign, are known."""
    from scipy.optimize import brentq

    def known(s: float) -> float:
        return ends[int(s)] if s in (0, 1) else function(s)

    return float(brentq(known, 0.0, 1.0, xtol=accuracy, maxiter=40, disp=False))


def reversed_node(node: Orbit) -> Orbit:
    """The same orbit, heading the other way."""
    return node._replace(z=node.z * [[1], [-1]], heading=-node.heading)


def inside(arcs: list[Arc], low: float, high: float) -> list[list[Arc]]:
    """The runs of a branch between two values of the parameter. Folds must be nodes already."""
    runs: list[list[Arc]] = []
    joined = False
    for arc in arcs:
        start, end = arc.start, arc.end
        if max(start.position, end.position) <= low or min(start.position, end.position) >= high:
            joined = False
            continue
        if not low <= start.position <= high:
            start, joined = arc.pinned(min(max(start.position, low), high)), False
        if not low <= end.position <= high:
            end = arc.pinned(min(max(end.position, low), high))
        if not joined:
            runs.append([])
        runs[-1].append(
            arc if start is arc.start and end is arc.end else Arc(arc.problem, start, end)
        )
        joined = end is arc.end
    return runs

"""A curve of solutions: nodes with tangents, joined by cubics from which any point is corrected.

Nothing here knows what the equations are. A solution and its unit tangent are held together as
z (2, D), and the last of the D unknowns is the parameter whose turning points are located.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.native.kernels import kernel

#: The largest error of a tangent at a node, and at or beside a turning point.
TANGENT, FINE_TANGENT = 1e-4, 1e-8
JUMPED = Stop(Reason.JUMPED, "the solutions on either side of a step do not lie on one branch")


class Node(Protocol):
    """A solution on the curve."""

    @property
    def z(self) -> Array:
        """(2, D): the unknowns, and the unit tangent."""

    @property
    def position(self) -> float:
        """z[0, -1], the parameter."""

    @property
    def heading(self) -> float:
        """z[1, -1]. It is exactly 0 at a turning point that has been located."""

    @property
    def residual(self) -> float:
        """The error, as a length. Above the tolerance, the curve is taken to be that ragged."""

    @property
    def moved(self) -> float:
        """The distance from the guess."""

    @property
    def surprise(self) -> float:
        """The largest relative move of a part that may be too small to show in `moved`."""

    def _replace(self, *, z: Array, heading: float) -> Self: ...


N = TypeVar("N", bound=Node)


class Equations(Protocol[N]):
    """D - 1 equations in D unknowns. `near` is always a node close to the guess."""

    tolerance: float
    stress: float  #: by how much a tangent's error may exceed what was asked for

    def correct(
        self,
        guess: Array,
        near: N,
        *,
        pinned: bool = False,
        tangent: float = 0.0,
        tolerance: float = 0.0,
    ) -> N:
        """The solution across the tangent of `guess`, or if `pinned` at its parameter.

        `tangent` is the accuracy to which the tangent is corrected too; 0 keeps that of the guess.
        Raises `Diverged`.
        """

    def correct_all(self, guesses: Array, near: N) -> list[N]:
        """`correct` for a stack (m, 2, D) of close guesses."""

    def compare(self, start: N, end: N) -> tuple[Array, float, float]:
        """Both z on one mesh, as (4, D); their distance but for the parameter; and their cosine."""

    def remeshed(self, guess: Array, near: N) -> Array:
        """A guess on the mesh that suits the step after `near`."""


@kernel
def _hermite(ends: Array, length: float, first: float, spacing: float, count: int) -> Array:
    z = np.empty((count, 2, ends.shape[1]))
    for j in range(count):
        s = first + j * spacing
        t = 1 - s
        a, b = t * t * (1 + 2 * s), length * s * t * t
        c, d = s * s * (1 + 2 * t), -length * s * s * t
        e, f, g = 6 * s * t / length, t * (1 - 3 * s), s * (1 - 3 * t)
        for i in range(ends.shape[1]):
            z[j, 0, i] = a * ends[0, i] + b * ends[1, i] + c * ends[2, i] + d * ends[3, i]
            z[j, 1, i] = e * (ends[2, i] - ends[0, i]) + f * ends[1, i] + g * ends[3, i]
    return z


class Arc(Generic[N]):
    """The cubic from one node, at s = 0, to the next, at s = 1."""

    def __init__(self, problem: Equations[N], start: N, end: N) -> None:
        self.problem, self.start, self.end = problem, start, end
        #: `change` is the distance between the ends in all unknowns but the parameter
        self._ends, self.change, self.cosine = problem.compare(start, end)
        self.advance = end.position - start.position
        # An arc of a circle is longer than its chord by this much.
        self.length = math.hypot(self.change, self.advance) * (1 + (1 - self.cosine) / 12) + 1e-300

    def guess(self, s: float) -> Array:
        """The z of the cubic at s."""
        return _hermite(self._ends, self.length, float(s), 0.0, 1)[0]

    def guesses(self, first: float, spacing: float, count: int) -> Array:
        """The z of the cubic at equally spaced s, as (count, 2, D)."""
        return _hermite(self._ends, self.length, float(first), float(spacing), count)

    def at(self, s: float, *, tangent: float = 0.0, tolerance: float = 0.0) -> N:
        """The solution across from the cubic at s."""
        near = self.start if s < 0.5 else self.end
        node = self.problem.correct(self.guess(s), near, tangent=tangent, tolerance=tolerance)
        return self._on_branch(node)

    def inner(self, parts: int) -> list[N]:
        """The solutions that cut the arc into so many equal parts."""
        if parts < 2:
            return []
        guesses = self.guesses(1 / parts, 1 / parts, parts - 1)
        return [self._on_branch(node) for node in self.problem.correct_all(guesses, self.start)]

    def _on_branch(self, node: N) -> N:
        if node.moved > 0.25 * self.length + 1e-3 + 100 * node.residual:
            raise Diverged(JUMPED)
        return node

    def reversed(self) -> "Arc[N]":
        """The same arc, run the other way."""
        return Arc(self.problem, reversed_node(self.end), reversed_node(self.start))

    def headings(self) -> tuple[float, float]:
        """The least and greatest slope of the parameter along the cubic."""
        a, b, mean = self.start.heading, self.end.heading, self.advance / self.length
        linear, square = 6 * mean - 4 * a - 2 * b, 3 * (a + b) - 6 * mean
        s = min(max(-linear / (2 * square), 0.0), 1.0) if square else 0.0
        inner = a + s * (linear + s * square)
        return min(a, b, inner), max(a, b, inner)

    def spans(self, position: float) -> bool:
        """Whether a value of the parameter lies between those of the ends."""
        return (self.start.position - position) * (self.end.position - position) <= 0

    def crossing(self, position: float) -> float:
        """The s at which the cubic's parameter has a value that the arc spans."""
        a, b = self.length * self.start.heading, self.length * self.end.heading
        low, high, target = 0.0, 1.0, position - self.start.position
        for _ in range(30):
            s = (low + high) / 2
            value = s * (self.advance * s * (3 - 2 * s) + (1 - s) * (a * (1 - s) - b * s))
            low, high = (s, high) if (value < target) == (self.advance > 0) else (low, s)
        return s

    def pinned(self, position: float) -> N:
        """The node of this arc, which must not turn, at which the parameter has this value."""
        z = self.guess(self.crossing(position))
        # Beside a turning point the cubic is too coarse a guess for a fixed parameter.
        if abs(z[1, -1]) < 0.5 * max(abs(self.start.heading), abs(self.end.heading)):
            ends = self.start.position - position, self.end.position - position
            z = self.at(root(lambda s: self.at(s).position - position, ends, 1e-8)).z
        z[0, -1] = position
        return self.problem.correct(z, self.start, pinned=True, tangent=TANGENT)

    def turning_point(self) -> N:
        """The node between ends of opposite heading at which the parameter turns back."""
        found = [self.start, self.end]

        def heading(s: float) -> float:
            found.append(self.at(s, tangent=FINE_TANGENT, tolerance=0.01 * self.problem.tolerance))
            # The parameter is stationary here, so its error is the square of this one.
            return found[-1].heading if abs(found[-1].heading) > 1e-6 * swing else 0.0

        swing = abs(self.start.heading - self.end.heading)
        with suppress(Diverged):  # at a kink, or where branches cross, the nearest has to do
            root(heading, (self.start.heading, self.end.heading), 1e-6)
        node = min(found, key=lambda node: abs(node.heading))
        z = node.z.copy()
        z[1, -1] = 0
        return node._replace(z=z, heading=0.0)


def root(function: Callable[[float], float], ends: Any, accuracy: float) -> float:
    """A zero between 0 and 1 of a function whose two values there, of opposite sign, are known."""
    from scipy.optimize import brentq

    def known(s: float) -> float:
        return ends[int(s)] if s in (0, 1) else function(s)

    return float(brentq(known, 0.0, 1.0, xtol=accuracy, maxiter=40, disp=False))


def reversed_node(node: N) -> N:
    """The same solution, heading the other way."""
    return node._replace(z=node.z * [[1], [-1]], heading=-node.heading)


def inside(arcs: list[Arc[N]], low: float, high: float) -> list[list[Arc[N]]]:
    """The runs of a curve between two values of the parameter. Turning points must be nodes."""
    runs: list[list[Arc[N]]] = []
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
    if len(runs) > 1 and runs[0][0].start is runs[-1][-1].end:  # a loop that began inside
        runs[0] = runs.pop() + runs[0]
    return runs

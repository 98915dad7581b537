"""Pseudo-arclength continuation of any `Equations`, with turning points located."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from nlmodes.continuation.arcs import FINE_TANGENT, JUMPED, TANGENT, Arc, Equations, N, Node
from nlmodes.continuation.stepper import Ending, Step, march
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Diverged, Reason, Stop

# The distance from a guess to its solution that steps aim for: two Newton steps then do.
_PREDICTOR_ERROR = 8e-3
_MOST_CHANGE = 0.4  # of the unknowns in one step, but for the parameter
_LEAST_COSINE = 0.8  # between the tangents at the ends of a step
_SHORTEST = 1e-7
# A step this short is taken whatever it finds, so that the corners of a rough curve are passed.
_CORNER = 2e-5
_RAGGED = 10  # the most by which a rough curve's ripples exceed its residual
_EDGE = 1e-4  # how near to the edge of the equations' domain a curve is followed
_MOST_STEPS = 5000


@dataclass(frozen=True)
class StepLimits:
    """The limits on a step, beside the predictor's error."""

    stride: Callable[[float], float]  #: the largest change of the parameter, given its value
    #: Sorted values of the parameter that no step passes, unless it starts within their width.
    poles: Sequence[float] = ()
    widths: Sequence[float] = ()
    fineness: float = 1.0  #: 2 makes steps half as long

    def longest(self, node: Node) -> float:
        """The longest step from a node."""
        position, heading = node.position, node.heading
        reach, way = self.stride(position), 1 if heading > 0 else -1
        i = bisect(self.poles, position) - (way < 0)
        while 0 <= i < len(self.poles) and (distance := abs(self.poles[i] - position)) < reach:
            if distance > self.widths[i]:
                reach = distance
            i += way
        change = math.sqrt(max(1 - heading**2, 0.0))
        return 1 / max(abs(heading) / reach, change * self.fineness / _MOST_CHANGE)


class End(NamedTuple):
    """Why to stop after an arc and, if it is to be cut short, the node of it at which."""

    stop: Stop
    node: Any = None


def follow(
    problem: Equations[N],
    start: N,
    limits: StepLimits,
    ends: Callable[[Arc[N]], End | None],
    progress: Progress | None = None,
) -> tuple[list[Arc[N]], Ending]:
    """Continue from `start` along its tangent until `ends` says so. Turning points become nodes."""
    arcs: list[Arc[N]] = []
    node, last = start, None
    target = _PREDICTOR_ERROR / limits.fineness**4

    def attempt(size: float) -> Step:
        nonlocal node, last
        if last is None:
            guess = node.z.copy()
            guess[0] += size * guess[1]
        else:
            guess = last.guess(1 + size / last.length)
        try:
            new = problem.correct(problem.remeshed(guess, node), node, tangent=TANGENT)
        except Diverged as failure:
            at_edge = size < _EDGE and failure.stop.reason in (Reason.OUTSIDE, Reason.COLLISION)
            return Step(False, 0.0 if at_edge else size / 2, failure.stop)
        rough = new.residual > problem.tolerance
        moved = max(new.moved - _RAGGED * rough * new.residual, 0.0)
        error = max(moved, 0.2 * new.surprise * (not rough)) / target
        if error <= 3 and abs(new.heading) * problem.stress < 10 * TANGENT:  # its sign must hold
            tight = 0.01 * problem.tolerance
            new = problem.correct(new.z, new, tangent=FINE_TANGENT, tolerance=tight)
        arc = Arc(problem, node, new)
        if size > _CORNER:
            if error > 3 or moved > 0.25 * size + 1e-4 or arc.cosine < _LEAST_COSINE:
                shorter = min(max(0.8 * (error + 1e-9) ** -0.25, 0.25), 0.6)
                return Step(False, size * shorter, JUMPED)
            if size > 1e-3 and not rough and _may_turn_twice(arc):
                return Step(False, size / 2, JUMPED)
        end = ends(arc)
        if end is not None and end.node is not None:
            arc = Arc(problem, node, new := end.node)
        pieces = [arc]
        if node.heading * new.heading < 0:
            turn = arc.turning_point()
            pieces = [Arc(problem, node, turn), Arc(problem, turn, new)]
        arcs.extend(pieces)
        node, last = new, arc if arc.cosine > _LEAST_COSINE else None
        size *= min(0.9 * (error + 1e-9) ** -0.25, 2.5)
        return Step(True, min(size, limits.longest(node)), end.stop if end else None, len(arcs))

    first = min(0.1 / limits.fineness, limits.longest(start))
    ending = march(
        attempt, first, smallest=lambda: _SHORTEST, most_steps=_MOST_STEPS, progress=progress
    )
    return arcs, ending


def _may_turn_twice(arc: Arc[N]) -> bool:
    """Whether the parameter all but stalls inside an arc whose ends head the same way."""
    least, greatest = arc.headings()
    a, b = arc.start.heading, arc.end.heading
    return a * b > 0 and (least if a > 0 else -greatest) < 0.3 * min(abs(a), abs(b))

"""Pseudo-arclength continuation of forced orbits: in amplitude from rest, then in frequency."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.stepper import INTERRUPTED, Ending, Progress, Step, march
from nlmodes.errors import NlmodesError
from nlmodes.periodic import fourier
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.orbit import LEFT_DOMAIN, ForcedProblem, Orbit
from nlmodes.response.branch import FINE_TANGENT, JUMPED, TANGENT, Arc

_PREDICTOR_ERROR = 8e-3
_MOST_SWING = 0.4
_SHORTEST = 1e-7
# A step this short is taken whatever it finds, so that the corners of a rough model are passed.
_CORNER = 2e-5
_RAGGED = 10
_EDGE = 1e-4  # how near to the edge of a model's domain a branch is followed
_MOST_STEPS = 5000


@dataclass(frozen=True)
class Pace:
    """The limits on a step, beside the predictor's error."""

    stride: Callable[[float], float]  #: the largest change of log p, given log p
    #: Sorted log frequencies of linear resonances, which no step passes, and their widths.
    poles: Sequence[float] = ()
    widths: Sequence[float] = ()
    fineness: float = 1.0

    def longest(self, node: Orbit) -> float:
        position, heading = node.position, node.heading
        reach, way = self.stride(position), 1 if heading > 0 else -1
        i = bisect(self.poles, position) - (way < 0)
        while 0 <= i < len(self.poles) and (distance := abs(self.poles[i] - position)) < reach:
            if distance > self.widths[i]:
                reach = distance
            i += way
        swing = math.sqrt(max(1 - heading**2, 0.0))
        return 1 / max(abs(heading) / reach, swing * self.fineness / _MOST_SWING)


def resonances(eigenvalues: Array) -> tuple[list[float], list[float]]:
    """`Pace.poles` and `Pace.widths`: where one of the first harmonics meets a sharp mode."""
    sharp = eigenvalues[-eigenvalues.real < 0.04 * eigenvalues.imag]
    poles = np.log(np.outer(1 / np.arange(1, 6), sharp.imag)).ravel()
    order = np.argsort(poles)
    return poles[order].tolist(), np.tile(-sharp.real / sharp.imag, 5)[order].tolist()


def follow(
    problem: ForcedProblem,
    start: Orbit,
    pace: Pace,
    stop: Callable[[Arc], str],
    progress: Progress | None = None,
) -> tuple[list[Arc], Ending]:
    """Continue from `start` along its tangent until `stop` gives a reason. Folds become nodes."""
    arcs: list[Arc] = []
    node, last = start, None
    target = _PREDICTOR_ERROR / pace.fineness**4

    def attempt(size: float) -> Step:
        nonlocal node, last
        if last is None:
            guess = node.z.copy()
            guess[0] += size * guess[1]
        else:
            guess = last.guess(1 + size / last.length)
        try:
            orbit = problem.correct(problem.resized(guess, _harmonics_after(node)), tangent=TANGENT)
        except Diverged as failure:
            at_edge = size < _EDGE and str(failure) == LEFT_DOMAIN
            return Step(False, 0.0 if at_edge else size / 2, str(failure))
        # The curve of a model with kinks is ragged on the scale of its residual.
        rough = orbit.residual > problem.tolerance
        moved = max(orbit.moved - _RAGGED * rough * orbit.residual, 0.0)
        error = max(moved, 0.2 * orbit.surprise * (not rough)) / target
        if error <= 3 and abs(orbit.heading) * problem.stress < 10 * TANGENT:  # its sign must hold
            orbit = problem.correct(
                orbit.z, tangent=FINE_TANGENT, tolerance=0.01 * problem.tolerance
            )
        arc = Arc(problem, node, orbit)
        if size > _CORNER:
            if error > 3 or moved > 0.25 * size + 1e-4 or arc.cosine < 0.8:
                return Step(
                    False, size * min(max(0.8 * (error + 1e-9) ** -0.25, 0.25), 0.6), JUMPED
                )
            if size > 1e-3 and not rough and _may_hide_folds(arc):
                return Step(False, size / 2, JUMPED)
        pieces = [arc]
        if node.heading * orbit.heading < 0:
            fold = arc.fold()
            pieces = [Arc(problem, node, fold), Arc(problem, fold, orbit)]
        arcs.extend(pieces)
        node, last = orbit, arc if arc.cosine > 0.8 else None
        size *= min(0.9 * (error + 1e-9) ** -0.25, 2.5)
        return Step(True, min(size, pace.longest(node)), stop(arc), len(arcs))

    first = min(0.1 / pace.fineness, pace.longest(start))
    ending = march(
        attempt, first, smallest=lambda: _SHORTEST, most_steps=_MOST_STEPS, progress=progress
    )
    return arcs, ending


def from_rest(problem: ForcedProblem, amplitude: float) -> Orbit:
    """The first orbit at `amplitude` on the branch that grows from rest. `problem` fixes omega."""
    before = math.inf
    for trial in amplitude * 0.25 ** np.arange(30):
        try:
            guess = problem.from_rest(trial)
            node = problem.correct(guess, pinned=True, tangent=0 if trial == amplitude else TANGENT)
        except Diverged as error:
            failure = error
            continue
        failure = Diverged(JUMPED)
        # With a kink at rest, no forcing is weak enough for the response to be linear.
        if node.moved < 0.2 or abs(node.moved - before) < 1e-4:
            break
        before = node.moved
    else:
        raise failure
    if trial == amplitude:
        return node
    goal = math.log(amplitude)
    arcs, ending = follow(
        problem, node, Pace(lambda _: 1.0), lambda arc: "done" * (_highest(arc) >= goal)
    )
    for arc in arcs:
        if arc.end.position >= goal:
            return arc.pinned(goal)
    if ending.reason == INTERRUPTED:
        raise KeyboardInterrupt
    reached = math.exp(max([node.position] + [arc.end.position for arc in arcs]))
    raise Diverged(f"{ending.reason}, at a forcing amplitude of {reached:.4g}")


def check_input_acts(problem: ForcedProblem) -> None:
    """Refuse an input that leaves the model at rest."""
    field, levels = problem.field, np.array([0, 1, -1, 0.4])
    rest = np.tile(problem.rest, (len(levels), 1))
    rates = field.values(rest, np.outer(problem.amplitude * levels, problem.direction))
    if (rates == rates[0]).all():
        raise NlmodesError(
            "The input has no effect on the model at rest, so the response is zero. Choose another "
            "`input` or a larger amplitude. An input that only multiplies states is not supported."
        )


def _highest(arc: Arc) -> float:
    return max(arc.start.position, arc.end.position)


def _may_hide_folds(arc: Arc) -> bool:
    """Whether the parameter all but stalls inside an arc whose ends head the same way."""
    least, greatest = arc.headings()
    a, b = arc.start.heading, arc.end.heading
    return a * b > 0 and (least if a > 0 else -greatest) < 0.3 * min(abs(a), abs(b))


def _harmonics_after(node: Orbit) -> int:
    """As many as before, unless far fewer will do."""
    harmonics = 5
    while harmonics < node.needed + 3:
        harmonics = fourier.more_harmonics(harmonics)
    return min(harmonics, node.harmonics)

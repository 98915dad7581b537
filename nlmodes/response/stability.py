"""Stability along a curve, and the bifurcations at which it changes."""

import math
from contextlib import suppress

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.monodromy import Cycles
from nlmodes.periodic.multipliers import along_curve, outside, settle
from nlmodes.response.branch import JUMPED, root
from nlmodes.response.segment import Point, Segment
from nlmodes.response.subject import Subject, stacked

_WATCHED = 6  # multipliers, in looking for instability between points
_MOST_HALVINGS = 6
_MOST_EXTRA_POINTS = 120
_MOST_CROSSINGS = 8  # between two points


def assess(segment: Segment) -> None:
    """Give every point its multipliers, and insert the bifurcations other than folds.

    Raises `Diverged` if the multipliers jump, as they do between two different branches.
    """
    subject = segment.subject
    points = [point for point in segment.points if point.kind != "fold"]
    values = along_curve(subject.period_map, _cycles(subject, points), _accuracy(points))
    for point, row in zip(points, values, strict=True):
        point.multipliers = row
    if not subject.linear:
        _search_tongues(segment)
    points, values = _assessed(segment)
    counts = outside(values)
    folds = [point for point in segment.points if point.kind == "fold"]
    for i in np.flatnonzero(np.diff(counts)):
        before, after = points[i : i + 2]
        turns = sum(_beside(fold, before, after) for fold in folds)
        if not (turns == 1 == abs(counts[i + 1] - counts[i])):
            segment.insert(_crossings(segment, before, after, turns > 0))
    segment.measure()


def _beside(fold: Point, before: Point, after: Point) -> bool:
    """Whether a fold lies between two points, or cannot be told from one of them."""
    blur = 3 * fold.orbit.residual
    return before.place <= fold.place <= after.place or any(
        abs(point.place - fold.place) < 2 and abs(point.orbit.position - fold.orbit.position) < blur
        for point in (before, after)
    )


def _cycles(subject: Subject, points: list[Point]) -> Cycles:
    coefficients = stacked([point.orbit for point in points])
    states = np.ascontiguousarray(coefficients[:, coefficients.shape[1] // 2 :])
    omega = np.exp([point.orbit.position for point in points])
    return Cycles(states, omega, np.outer([0, -0.5j * subject.amplitude], subject.direction))


def _accuracy(points: list[Point]) -> float:
    """Multipliers mean little beyond the accuracy of their orbits."""
    return max(1e-8, 0.1 * max(point.orbit.residual for point in points))


def _settled(subject: Subject, points: list[Point], margin: float) -> Array:
    cycles, period_map = _cycles(subject, points), subject.period_map
    return settle(period_map, cycles, period_map.first_steps(cycles), _accuracy(points), margin)[0]


def _assessed(segment: Segment) -> tuple[list[Point], Array]:
    points = [p for p in segment.points if p.multipliers is not None]
    values = np.array([point.multipliers for point in points])
    finite = np.isfinite(values[:, 0])
    return [point for point, good in zip(points, finite, strict=True) if good], values[finite]


def _search_tongues(segment: Segment) -> None:
    """Add points wherever a narrow band of instability could lie between two.

    Such a band opens where two multipliers meet across the unit circle: their product is then 1.
    """
    spent = 0
    for _ in range(_MOST_HALVINGS):
        points, values = _assessed(segment)
        if len(points) < 3:
            return
        leading, counts = values[:, :_WATCHED], outside(values)
        gaps = np.abs(1 - leading[:, :, None] * leading[:, None])
        # The product with its own conjugate only measures a mode's damping.
        gaps[(leading[:, :, None] == leading[:, None].conj()) & (leading.imag != 0)[:, None]] = 2
        gap = np.pad(gaps.min(axis=(1, 2)), 1, constant_values=(np.nan, np.nan))
        lowest = gap[1:-1] <= np.fmin(gap[:-2], gap[2:])
        dips = np.flatnonzero(lowest & (1.5 * gap[1:-1] < np.fmax(gap[:-2], gap[2:])))
        sides: set[int] = set()
        for i in dips[gap[dips + 1] < 0.7].tolist():
            if np.ptp(counts[max(i - 1, 0) : i + 2]) == 0:
                sides |= {max(i - 1, 0), min(i, len(points) - 2)}
        spent += len(sides)
        new = []
        for i in sorted(sides) if spent <= _MOST_EXTRA_POINTS else ():
            with suppress(Diverged):
                new.append(segment.at((points[i].place + points[i + 1].place) / 2))
        if not new:
            return
        for point, row in zip(new, _settled(segment.subject, new, 0.1), strict=True):
            point.multipliers = row
        segment.insert(new)


def _crossings(segment: Segment, before: Point, after: Point, folded: bool) -> list[Point]:
    """The bifurcations between two points with different numbers of multipliers outside."""
    ends = np.array([before.multipliers, after.multipliers])
    first, last = sorted(outside(ends).tolist())
    found: list[Point] = []
    index = first
    while index < min(last, first + _MOST_CROSSINGS):
        point, value = _crossing(segment, before, after, np.abs(ends[:, index]), index)
        paired = abs(value.imag) > 1e-6
        kind = "torus" if paired else "period doubling" if value.real < 0 else "branch point"
        index += 2 if paired else 1
        if kind == "branch point" and folded:
            folded = False
        elif abs(abs(value) - 1) > 0.3 and point.orbit.residual <= segment.subject.tolerance:
            raise Diverged(JUMPED)
        elif point is not before and point is not after:
            point.kind = kind
            found.append(point)
    return found


def _crossing(
    segment: Segment, before: Point, after: Point, ends: Array, index: int
) -> tuple[Point, complex]:
    """Where the multiplier of this rank, whose moduli at the two points are `ends`, has modulus 1."""
    seen: list[tuple[Point, complex]] = []

    def excess(s: float) -> float:
        point = segment.at(before.place + s * (after.place - before.place))
        value = _settled(segment.subject, [point], 0.02)[0, index]
        if not np.isfinite(value):
            raise Diverged(JUMPED)
        seen.append((point, value))
        return math.tanh(abs(value) - 1)

    # Newton's matrix is singular at a branch point, so the last step towards one may fail.
    with suppress(Diverged):
        root(excess, (math.tanh(ends[0] - 1), math.tanh(ends[1] - 1)), 1e-5)
    if not seen:
        raise Diverged(JUMPED)
    return min(seen, key=lambda pair: abs(abs(pair[1]) - 1))

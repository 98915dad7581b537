"""Stability along a curve, and the bifurcations at which it changes."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import hartley
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.monodromy import Cycles
from nlmodes.periodic.multipliers import WILD, along_curve, clear, outside, room, settle
from nlmodes.response.branch import JUMPED, root
from nlmodes.response.segment import Point, Segment
from nlmodes.response.subject import Subject, stacked

_MOST_HALVINGS = 8
_MOST_EXTRA_POINTS = 120
_MOST_CROSSINGS = 8  # between two points


class _Assessed(NamedTuple):
    """The points that have multipliers, in order."""

    points: list[Point]
    values: Array

    @property
    def places(self) -> Array:
        return np.array([point.place for point in self.points])

    def joined(self, points: list[Point], values: Array) -> "_Assessed":
        """With more points, less those on whose orbits the Jacobian is not finite."""
        both = _Assessed(self.points + points, np.concatenate([self.values, values]))
        order = np.argsort(both.places, kind="stable")
        order = order[np.isfinite(both.values[order, 0])]
        return _Assessed([both.points[i] for i in order], both.values[order])


def assess(segment: Segment) -> None:
    """Label every point stable or not, and insert the bifurcations other than folds.

    Raises `Diverged` if the multipliers jump, as they do between two different branches.
    """
    subject = segment.subject
    if subject.linear:  # its fixed point is known to be stable
        for point in segment.points:
            point.stable = True
        return
    folds = [point for point in segment.points if point.kind == "fold"]
    points = [point for point in segment.points if point.kind != "fold"]
    places = np.array([point.place for point in points])
    rows, values = along_curve(
        subject.period_map, _cycles(subject, points), places, _accuracy(points)
    )
    for i in rows[~np.isfinite(values[:, 0])]:
        points[i].amplitude = math.nan
    found = _search_tongues(
        segment, _Assessed([], values[:0]).joined([points[i] for i in rows], values)
    )
    counts, crossings = outside(found.values), []
    if not len(counts):
        return
    points = [point for point in segment.points if point.kind != "fold"]
    before = np.searchsorted(found.places, [point.place for point in points], "right") - 1
    for point, stable in zip(points, (counts[np.maximum(before, 0)] == 0).tolist(), strict=True):
        point.stable = stable
    for i in np.flatnonzero(np.diff(counts)):
        pair = _Assessed(found.points[i : i + 2], found.values[i : i + 2])
        turns = sum(_beside(fold, *pair.points) for fold in folds)
        tame = np.abs(pair.values[:, 0]).min() < WILD
        if tame and not (turns == 1 == abs(counts[i + 1] - counts[i])):
            crossings += _crossings(segment, pair, turns > 0)
    segment.measure(crossings)
    segment.insert(crossings)
    _unmark_ripples(folds, subject.tolerance)


def _beside(fold: Point, before: Point, after: Point) -> bool:
    """Whether a fold lies between two points, or cannot be told from one of them."""
    return before.place <= fold.place <= after.place or any(
        _blurred(fold, point) for point in (before, after)
    )


def _blurred(fold: Point, point: Point) -> bool:
    blur = 3 * fold.orbit.residual
    near = abs(point.place - fold.place) < math.sqrt(blur)
    return near and abs(point.orbit.position - fold.orbit.position) < blur


def _unmark_ripples(folds: list[Point], tolerance: float) -> None:
    """The curve of a model with kinks ripples on the scale of its residual. Those are no folds."""
    kept: list[Point] = []
    for fold in folds:
        if kept and fold.orbit.residual > tolerance and _blurred(fold, kept[-1]):
            fold.kind = kept.pop().kind = ""
        else:
            kept.append(fold)


def _cycles(subject: Subject, points: list[Point]) -> Cycles:
    coefficients = hartley.to_fourier(stacked([point.orbit for point in points]))
    states = np.ascontiguousarray(coefficients[:, coefficients.shape[1] // 2 :])
    omega = np.exp([point.orbit.position for point in points])
    return Cycles(states, omega, np.outer([0, -0.5j * subject.amplitude], subject.direction))


def _accuracy(points: list[Point]) -> float:
    """Multipliers mean little beyond the accuracy of their orbits."""
    return max(1e-8, 0.1 * max(point.orbit.residual for point in points))


def _settled(subject: Subject, points: list[Point], margin: float) -> Array:
    cycles, period_map = _cycles(subject, points), subject.period_map
    return settle(period_map, cycles, period_map.first_steps(cycles), _accuracy(points), margin)[0]


def _search_tongues(segment: Segment, found: _Assessed) -> _Assessed:
    """Add points wherever a narrow band of instability could lie between two."""
    spent = 0
    for _ in range(_MOST_HALVINGS if len(found.points) > 2 else 0):
        gap, counts, places = (
            room(found.values)[..., 1].min(axis=1),
            outside(found.values),
            found.places,
        )
        padded = np.concatenate([[np.nan], gap, [np.nan]])
        lowest = gap <= np.fmin(padded[:-2], padded[2:])
        dips = np.flatnonzero(lowest & (1.5 * gap < np.fmax(padded[:-2], padded[2:])) & (gap < 0.7))
        sides: set[int] = set()
        for i in dips.tolist():
            if np.ptp(counts[max(i - 1, 0) : i + 2]) == 0:
                sides |= {max(i - 1, 0), min(i, len(gap) - 2)}
        if sides:
            sides -= set(np.flatnonzero(clear(found.values, places)).tolist())
        spent += len(sides)
        new = []
        for i in sorted(sides) if spent <= _MOST_EXTRA_POINTS else ():
            with suppress(Diverged):
                new.append(segment.at((places[i] + places[i + 1]) / 2))
        if not new:
            break
        found = found.joined(new, _settled(segment.subject, new, 0.1))
        segment.measure(new)
        segment.insert([point for point in new if point in found.points])
    return found


def _crossings(segment: Segment, pair: _Assessed, folded: bool) -> list[Point]:
    """The bifurcations between two points with different numbers of multipliers outside."""
    first, last = sorted(outside(pair.values).tolist())
    found: list[Point] = []
    index = first
    while index < min(last, first + _MOST_CROSSINGS):
        point, value = _crossing(segment, pair, index)
        paired = abs(value.imag) > 1e-6
        kind = "torus" if paired else "period doubling" if value.real < 0 else "branch point"
        index += 2 if paired else 1
        if kind == "branch point" and folded:
            folded = False
        elif abs(abs(value) - 1) > 0.3 and point.orbit.residual <= segment.subject.tolerance:
            raise Diverged(JUMPED)
        else:
            point.kind = kind
            found.append(point)
    return found


def _crossing(segment: Segment, pair: _Assessed, index: int) -> tuple[Point, complex]:
    """Where the multiplier of this rank has modulus 1."""
    seen: list[tuple[Point, complex]] = []
    start, end = pair.places

    def excess(s: float) -> float:
        point = segment.at(start + s * (end - start))
        value = _settled(segment.subject, [point], 0.02)[0, index]
        if not np.isfinite(value):
            raise Diverged(JUMPED)
        seen.append((point, value))
        return math.tanh(abs(value) - 1)

    # Newton's matrix is singular at a branch point, so the last step towards one may fail.
    with suppress(Diverged):
        root(excess, tuple(np.tanh(np.abs(pair.values[:, index]) - 1)), 1e-5)
    if not seen:
        raise Diverged(JUMPED)
    return min(seen, key=lambda pair: abs(abs(pair[1]) - 1))

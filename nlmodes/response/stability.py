"""Stability along a curve, and the bifurcations at which it changes."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nlmodes.continuation.arcs import JUMPED, root
from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.periodic.along import AlongCurve, clear
from nlmodes.periodic.multipliers import WILD, like, multipliers, outside, room, steps_for
from nlmodes.response.kinds import BRANCH_POINT, FOLD, PERIOD_DOUBLING, TORUS
from nlmodes.response.segment import Point, Stretch

# Limits on the search for narrow bands of instability: on its rounds, and on the points it adds.
_MOST_HALVINGS, _MOST_EXTRA_POINTS = 8, 120
_MOST_CROSSINGS = 8  # between two points
_NEWBORN = 0.01  # the length of a doubled branch over which its multiplier cannot be told from 1
_LOCATED = 1e-5  # the error in the place of a crossing, as a part of the way between two points
_LOCATING_MARGIN = 0.02  # the error of a multiplier meanwhile, as a part of its room
_COINCIDENT = 1e-4  # the length of curve within which two crossings are one double crossing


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


def assess(segment: Stretch, *, locate: bool = True) -> None:
    """Label every point stable or not, and `locate` the bifurcations other than folds.

    Raises `Diverged` if the multipliers jump, as they do between two different branches.
    """
    forced = segment.forced
    if forced.linear:
        for point in segment.points:
            point.outside = int(not forced.stable_at_rest)
        return
    folds = [point for point in segment.points if point.kind == FOLD]
    if not (points := _telling(segment)):
        return
    places, cycles = np.array([p.place for p in points]), forced.cycles([p.orbit for p in points])
    along = AlongCurve(forced.period_map, cycles, places, _accuracy(points))
    rows, values = along.rows, along.values * (1 - forced.slack)
    for i in rows[~np.isfinite(values[:, 0])]:
        points[i].amplitude = math.nan
    found = _Assessed([], values[:0]).joined([points[i] for i in rows], values)
    found = _search_tongues(segment, found, along)
    counts, crossings = outside(found.values), []
    if not len(counts):
        return
    points = [point for point in segment.points if not point.is_bifurcation]
    before = np.searchsorted(found.places, [point.place for point in points], "right") - 1
    angles = np.abs(np.angle(found.values[:, 0])).tolist()
    for point, i in zip(points, np.maximum(before, 0).tolist(), strict=True):
        point.outside, point.angle = int(counts[i]), angles[i]
    for i in np.flatnonzero(np.diff(counts)) if locate else ():
        pair = _Assessed(found.points[i : i + 2], found.values[i : i + 2])
        turns = sum(_beside(fold, *pair.points) for fold in folds)
        tame = np.abs(pair.values[:, 0]).min() < WILD
        if tame and not (turns == 1 == abs(counts[i + 1] - counts[i])):
            crossings += _crossings(segment, pair, turns > 0)
    crossings = _merged(crossings)
    segment.measure(crossings)
    segment.insert(crossings)
    _unmark_ripples(folds, forced.tolerance)


def _telling(segment: Stretch) -> list[Point]:
    """The points whose multipliers tell their side. Where a branch is born, one is all but 1."""
    points = [point for point in segment.points if not point.is_bifurcation]
    ends = [p.place for p in segment.points if p.kind == PERIOD_DOUBLING]
    floor = segment.forced.floor
    telling = [
        point
        for point in points
        if all(abs(point.place - place) > _NEWBORN for place in ends)
        and not (point.orbit.size < 1.1 * floor and not segment.main)
    ]
    return telling or points


def _merged(crossings: list[Point]) -> list[Point]:
    """Under a symmetry two multipliers cross at once. That is one bifurcation."""
    kept: list[Point] = []
    for point in sorted(crossings, key=lambda point: point.place):
        if kept and kept[-1].kind == point.kind and point.place - kept[-1].place < _COINCIDENT:
            kept[-1].crossing += 1
        else:
            kept.append(point)
    return kept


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


def _accuracy(points: list[Point]) -> float:
    """Multipliers mean little beyond the accuracy of their orbits."""
    return max(1e-8, 0.1 * max(point.orbit.residual for point in points))


def _search_tongues(segment: Stretch, found: _Assessed, along: AlongCurve) -> _Assessed:
    """Add points wherever a narrow band of instability could lie between two."""
    spent = 0
    for _ in range(_MOST_HALVINGS if len(found.points) > 2 else 0):
        gap, places = room(found.values)[..., 1].min(axis=1), found.places
        counts = outside(found.values)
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
        cycles = segment.forced.cycles([point.orbit for point in new])
        values = along.at(cycles, np.array([point.place for point in new]))
        found = found.joined(new, values * (1 - segment.forced.slack))
        segment.measure(new)
        segment.insert([point for point in new if point in found.points])
    return found


def _crossings(segment: Stretch, pair: _Assessed, folded: bool) -> list[Point]:
    """The bifurcations between two points with different numbers of multipliers outside."""
    first, last = sorted(outside(pair.values).tolist())
    found: list[Point] = []
    index = first
    while index < min(last, first + _MOST_CROSSINGS):
        point, value = _crossing(segment, pair, index)
        paired = abs(value.imag) > 1e-6
        kind = TORUS if paired else PERIOD_DOUBLING if value.real < 0 else BRANCH_POINT
        index += 2 if paired else 1
        if kind == BRANCH_POINT and folded:
            folded = False
        elif abs(abs(value) - 1) > 0.3 and point.orbit.residual <= segment.forced.tolerance:
            raise Diverged(JUMPED)
        else:
            point.kind, point.crossing, point.angle = kind, 1, abs(float(np.angle(value)))
            found.append(point)
    return found


def _crossing(segment: Stretch, pair: _Assessed, index: int) -> tuple[Point, complex]:
    """Where the multiplier of this rank has modulus 1."""
    seen: list[tuple[Point, complex]] = []
    forced, (start, end), steps = segment.forced, pair.places, None
    ends = np.tanh(np.abs(pair.values[:, index]) - 1).tolist()
    near = _LOCATED * abs(ends[1] - ends[0]) * (not forced.slack)

    def excess(s: float) -> float:
        nonlocal steps
        point = segment.at(start + s * (end - start))
        cycles, accuracy = forced.cycles([point.orbit]), _accuracy([point])
        if steps is None:
            found = multipliers(forced.period_map, cycles, accuracy, _LOCATING_MARGIN)
            values = found.values
            if near and not found.growing[0]:  # the other orbits are so like it that one run does
                steps = steps_for(found, index, max(near, accuracy))
        else:
            values = like(forced.period_map, cycles, steps, np.zeros(1), accuracy)[0]
        if not np.isfinite(value := values[0, index] * (1 - forced.slack)):
            raise Diverged(JUMPED)
        seen.append((point, value))
        return math.tanh(abs(value) - 1) if abs(abs(value) - 1) >= near else 0.0

    # Newton's matrix is singular at a branch point, so the last step towards one may fail.
    with suppress(Diverged):
        root(excess, ends, _LOCATED)
    if not seen:
        raise Diverged(JUMPED)
    # With no damping, multipliers inside the circle are all as near to it, and cannot be ranked.
    beyond = [pair for pair in seen if abs(pair[1]) > 1] if segment.forced.slack else []
    point, value = min(beyond or seen, key=lambda pair: abs(abs(pair[1]) - 1))
    return point, value

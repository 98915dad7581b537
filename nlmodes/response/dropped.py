"""The stability of a reduced curve in the full system.

A reduced model knows nothing of the modes that it drops, yet its motion can excite them. So its
stable orbits are mapped to full states, and the full system's multipliers are found round them.
Where one lies outside the circle, the orbits are corrected on the full system and looked at again:
an orbit that is slightly off can seem unstable beside a fold.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from nlmodes.continuation.arcs import JUMPED, TANGENT
from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.periodic.critical import CriticalProblem
from nlmodes.periodic.orbit import LEFT_DOMAIN
from nlmodes.reduced.advice import dropped
from nlmodes.response.kinds import FOLD
from nlmodes.response.line import Line
from nlmodes.response.segment import Point, Segment, Stretch
from nlmodes.response.stability import assess

_FURTHEST = 0.5  # from a reduced orbit, the relative distance of a full one that it stands for
# The least share of a full orbit that a harmonic must hold to be kept. In a thin structure, one
# that is left out stretches the orbit, and that can look like an instability.
_FAINT = 1e-5
_RICHER = 3  # a corrected orbit may have this many times the harmonics of the reduced model's
_PATIENCE = 4  # after about so many failures in a row, orbits are skipped and stay unchecked


class _Lifted(Stretch):
    """The orbits of the full system for points of a reduced curve, perhaps `corrected` on it."""

    def __init__(self, segment: Segment, line: Line, harmonics: int, corrected: bool) -> None:
        self.segment, self.harmonics, self.corrected = segment, harmonics, corrected
        self.forced, self.main, self.points = segment.forced.full, segment.main, []
        multiple = segment.points[0].orbit.multiple
        most = min(_RICHER * harmonics // multiple, self.forced.most_harmonics)
        self.problem = replace(self.forced, most_harmonics=most).problem(line, multiple)
        self._correction: Array | None = None  #: of the last orbit, which helps with the next
        self._place = 0.0  #: of that orbit

    def of(self, points: list[Point]) -> list[Point | None]:
        """None where there is no such orbit."""
        lifted = self.segment.forced.lifted([point.orbit for point in points], self.harmonics)
        found: list[Point | None] = [None] * len(points)
        due, gap = 0, 1
        for i in np.flatnonzero(np.isfinite(lifted).all(axis=(1, 2))).tolist():
            if i >= due:
                try:
                    found[i], gap = self._point(points[i], lifted[i]), 1
                except Diverged:  # a failure is dear, so each in a row skips more orbits
                    due, gap, self._correction = i + gap // _PATIENCE + 1, 2 * gap, None
        return found

    def at(self, place: float, *, precise: bool = False) -> Point:
        if (point := self.of([self.segment.at(place, precise=precise)])[0]) is None:
            raise Diverged(LEFT_DOMAIN)
        return point

    def _point(self, reduced: Point, z: Array) -> Point:
        orbit = reduced.orbit._replace(z=z, harmonics=self.harmonics)
        if self.corrected:
            problem, guess = self.problem, z
            if self._correction is not None and abs(reduced.place - self._place) < _FURTHEST:
                guess = problem.resized(z, problem.harmonics_of(self._correction)).copy()
                guess[0] += self._correction[0]
            orbit = problem.correct(guess, tangent=TANGENT)
            change = orbit.z - problem.resized(z, orbit.harmonics)
            if np.linalg.norm(change[0] * problem.metric(orbit.harmonics, orbit.size)) > _FURTHEST:
                raise Diverged(JUMPED)
            self._correction, self._place = problem.remeshed(change, orbit), reduced.place
        return Point(reduced.place, orbit, amplitude=0.0)


def check_dropped_modes(segments: list[Segment], line: Line) -> set[complex] | None:
    """Relabel the stable points that the full system does not keep, and mark where that begins.

    Returns the eigenvalues of the dropped modes that are to blame, or None if no label changed.
    """
    model = segments[0].forced.model
    if model.n_states == model.system.n_states:
        return None
    stable = [point for segment in segments for point in segment.points if point.stable]
    for point in stable:
        point.checked = False
    culprits = set().union(*(_check(segment, line) for segment in segments))
    return None if all(point.stable for point in stable) else culprits


def _check(segment: Segment, line: Line) -> set[complex]:
    culprits: set[complex] = set()
    for stable, group in groupby(list(segment.points), lambda point: point.stable):
        if not stable:
            continue
        points = list(group)
        harmonics = _harmonics(segment, points)
        rough = _Lifted(segment, line, harmonics, corrected=False)
        twins = rough.of(points)
        rough.points = [twin for twin in twins if twin]
        assess(rough, locate=False)
        if any(twin.outside for twin in rough.points):
            exact = _Lifted(segment, line, harmonics, corrected=True)
            culprits |= _relabel(exact, points, twins)
            continue
        for point, twin in zip(points, twins, strict=True):
            point.checked = twin is not None and twin.amplitude == 0
    return culprits


def _harmonics(segment: Segment, points: list[Point]) -> int:
    """Those that the full orbits need, going by the largest."""
    forced, largest = segment.forced, max(points, key=lambda point: point.orbit.size).orbit
    least = max(point.orbit.needed for point in points) + 2 * largest.multiple
    most = least + largest.multiple * forced.model.family.atlas.orbits.harmonics
    sizes = np.linalg.norm(
        forced.full_series(largest.series, most) / forced.full.field.scales, axis=1
    )
    strong = np.flatnonzero(sizes > _FAINT * np.linalg.norm(sizes)) - most
    return int(np.abs(strong).max(initial=least))


def _relabel(exact: _Lifted, points: list[Point], rough: list[Point | None]) -> set[complex]:
    segment, twins = exact.segment, exact.of(points)
    exact.points = [twin for twin in twins if twin]
    for a, b in pairwise(list(exact.points)):
        if a.orbit.heading * b.orbit.heading < 0:
            exact.insert([Point((a.place + b.place) / 2, a.orbit, FOLD)])
    known = set(exact.points)
    with suppress(Diverged):  # the labels hold, though a change between two was not located
        assess(exact)
    pairs = list(zip(points, twins, strict=True))
    for twin in exact.points:
        if twin not in known:
            with suppress(Diverged):
                pairs.append((point := segment.at(twin.place), twin))
                point.kind = twin.kind
    segment.measure(added := [point for point, _ in pairs[len(points) :]])
    segment.insert(added)
    for i, (point, found) in enumerate(pairs):
        point.checked = found is not None and found.outside + found.is_bifurcation >= 0
        if found is not None and point.checked:
            # Past its own fold, a full orbit has a multiplier outside that is no dropped mode's.
            folded = found.orbit.heading * point.orbit.heading < 0
            point.outside = max(found.outside - folded, 0)
        elif i < len(rough) and (guess := rough[i]) is not None:
            point.outside = max(guess.outside, 0)
    # If the change lies outside the range, the instability is already there at an end.
    return _culprits(exact, [twin for twin in exact.points if twin.crossing] or _fastest(exact))


def _fastest(exact: _Lifted) -> list[Point]:
    unstable = [point for point in exact.points if point.outside > 0]
    return [unstable[len(unstable) // 2]] if unstable else []


def _culprits(exact: _Lifted, crossings: list[Point]) -> set[complex]:
    """For each bifurcation, the dropped mode that holds most of the motion which starts there."""
    model, found = exact.segment.forced.model, set()
    modes, field = dropped(model.system, model._kept), exact.forced.field
    for point in crossings if modes else ():
        with suppress(Diverged):
            motion = CriticalProblem(exact.problem).null_vectors(point.orbit, point.angle).right[0]
            motion = motion if field.mass is None else motion @ field.mass.T
            sizes = [
                np.linalg.norm(motion @ np.transpose([mode.left, mode.left.conj()]))
                * np.linalg.norm(mode.right / field.scales)
                for mode in modes
            ]
            found.add(modes[int(np.argmax(sizes))].eigenvalue)
    return found

"""The work behind a response curve: find the branches, fill in their points, and label them."""

import math
from collections.abc import Iterable
from contextlib import suppress

from nlmodes.continuation.arcs import Arc, inside
from nlmodes.core.arrays import Array
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.periodic.orbit import Orbit
from nlmodes.response import detached
from nlmodes.response.branches import Branch, Branches, Cut
from nlmodes.response.kinds import BRANCH_POINT, FOLD, TORUS
from nlmodes.response.line import Line
from nlmodes.response.model import ForcedModel
from nlmodes.response.segment import Point, Segment, filled, locate_peaks
from nlmodes.response.stability import assess
from nlmodes.response.switching import emerging

#: The most branches of one curve, and the usual most bifurcations in a row at which to switch.
MOST_BRANCHES, DEPTH = 60, 2
# How far outside the range, in the logarithm of the parameter, bifurcations still start branches.
_MARGIN = 0.25
_POINTS_OUTSIDE = 24
_LOST = Stop(Reason.JUMPED, "the branch could not be followed, even in short steps")


class Search:
    """The branches along a line, each with its segments inside the range.

    Branches are switched at up to `depth` bifurcations in a row. Ctrl-C ends any stage, and leaves
    what was found before it.
    """

    def __init__(
        self, forced: ForcedModel, line: Line, points: int, depth: int, progress: Progress | None
    ) -> None:
        self.forced, self.line, self.points, self.depth = forced, line, points, depth
        self.branches = Branches(forced, line, progress, margin=_MARGIN * (depth > 0))
        self.segments: dict[Branch, list[Segment]] = {}
        #: Bifurcations in the range from which no branch was traced: at the depth, or by failure.
        self.too_deep: list[Point] = []
        self.unswitched: list[Point] = []
        self.detached: detached.Effort | None = None
        #: If detached branches were not sought, the frequencies of modes that hint at one.
        self.dips: list[float] = []

    @property
    def is_full(self) -> bool:
        return len(self.branches.found) >= MOST_BRANCHES

    def run(self, seeds: Iterable[tuple[float, Array]] = (), *, everywhere: bool = False) -> None:
        """Trace the main branch and those that hang on it; and detached ones if `everywhere`."""
        branches = self.branches
        branches.find_main(seeds)
        try:
            if not branches.interrupted:
                self._complete()
            if everywhere and not branches.interrupted and not self.forced.linear:
                self.detached = detached.Effort()
                for orbit in detached.orbits(branches, self.detached):
                    if self.is_full:
                        break
                    with suppress(Diverged):
                        branches.trace(orbit)
                    self._complete()
            elif not branches.interrupted:
                nodes = [arc.end for branch in branches.found for arc in branch.arcs]
                dips = branches.resonances.dips(self.line.amplitude or self.line.ends[0], nodes)
                self.dips = [branches.resonances.modes.values[j].imag for j, _ in dips]
        except KeyboardInterrupt:
            branches.interrupted = True
        for branch in branches.found:
            if branch not in self.segments:  # after Ctrl-C, the nodes alone
                with suppress(Diverged):
                    self.segments[branch] = self._labelled(branch, branches.runs(branch), 0)

    def in_order(self) -> list[tuple[int, Segment]]:
        """The segments with the number of their branch: the main one first, and then by period."""
        found = [(branch, segments) for branch, segments in self.segments.items() if segments]
        found.sort(key=lambda pair: pair[1][0].points[0].orbit.position)
        found.sort(key=lambda pair: (not pair[0].main, pair[0].problem.multiple, pair[0].depth))
        numbered, number = [], 0
        for branch, segments in found:
            number += not branch.main
            numbered += [(number, segment) for segment in segments]
        return numbered

    def _complete(self) -> None:
        for branch in self.branches.found:  # which grows meanwhile
            if branch not in self.segments:
                self.segments[branch] = self._detailed(branch)
                self._switch(branch)

    def _detailed(self, branch: Branch) -> list[Segment]:
        """The branch is traced again in shorter steps if its points show that a step left it."""
        for fineness in (1.0, 2.0, 4.0):
            if fineness > 1:
                self.branches.retrace(branch, fineness)
            with suppress(Diverged):
                return self._labelled(branch, self.branches.runs(branch), self.points)
        branch.cuts.append(Cut(math.exp(branch.start.position), _LOST))
        branch.arcs = []
        return []

    def _labelled(self, branch: Branch, runs: list[list[Arc[Orbit]]], points: int) -> list[Segment]:
        segments = filled(self.forced, runs, self.line, points, branch.main)
        for segment in segments:
            if points:
                locate_peaks(segment)
            assess(segment)
            # A branch that breaks a symmetry turns back where it meets the symmetric one.
            for point in () if branch.main else segment.points:
                if point.kind == FOLD and self.branches.holds(point.orbit, but=branch):
                    point.kind = BRANCH_POINT
        return segments

    def _switch(self, branch: Branch) -> None:
        branches, line = self.branches, self.line
        starts = [p for s in self.segments[branch] for p in s.points if p.crossing]
        starts = [point for point in starts if point.kind != TORUS]
        if branch.depth >= self.depth:
            self.too_deep += starts
            return
        low, high = branches.window if branch.main else (line.low - _MARGIN, line.high + _MARGIN)
        beside = []
        for ends in ((low, line.low), (line.high, high)):
            with suppress(Diverged):
                runs = inside(branch.arcs, *ends) if ends[0] < ends[1] else []
                outer = Line((math.exp(low), math.exp(high)), line.omega, line.amplitude)
                for segment in filled(self.forced, runs, outer, _POINTS_OUTSIDE):
                    assess(segment)
                    beside += [p for p in segment.points if p.crossing and p.kind != TORUS]
        for point in starts + beside:
            switched = False
            for orbit in () if self.is_full else emerging(branches, point):
                with suppress(Diverged):
                    branches.trace(orbit, depth=branch.depth + 1)
                    switched = True
            if not switched and point in starts:
                self.unswitched.append(point)

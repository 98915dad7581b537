"""Find the largest disk, up to a goal, on which the invariance equation can be solved."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nlmodes.continuation.stepper import Ending, Step, march
from nlmodes.core.progress import Progress
from nlmodes.core.stops import NOT_FINITE, Diverged, Reason, Stop
from nlmodes.families.invariant.disk import DiskSeries, Mesh
from nlmodes.families.invariant.manifold import Invariance
from nlmodes.families.invariant.refine import refine
from nlmodes.families.invariant.start import Start

COVERED = Stop(Reason.FINISHED, "the invariant manifold covers the range of the family")

# A mode that decays s times faster adds a free term r**s, in which Newton keeps the error of its
# guess. A low degree cannot hold that term, so starting there leads to the smooth solution.
_FIRST_DEGREE, _FIRST_HARMONICS = 6, 5  # enough for a disk on which the mode is nearly linear
_EXTRAPOLATIONS = (2, 4, 6, 9, 13, 18)  # degrees to which the last disk may be cut
_LEAST_STEP = 0.02  # relative to the radius reached
_MOST_STEPS = 60  # a disk takes five or ten


@dataclass
class Growth:
    """The whole range is tried first. If that fails, the disk grows from one that does not."""

    equation: Invariance
    start: Start
    goal: float
    tolerance: float
    found: DiskSeries | None = None
    error: float = 0.0
    _ceiling: float = np.inf  #: the least radius at which the mesh ran into its limits

    @property
    def reach(self) -> float:
        return 0.0 if self.found is None else self.found.mesh.radius

    def run(self, progress: Progress) -> Ending:
        return march(
            self._attempt,
            self.goal,
            smallest=lambda: max(_LEAST_STEP * self.reach, 1e-7 * self.goal),
            most_steps=_MOST_STEPS,
            progress=progress,
        )

    def _attempt(self, size: float) -> Step:
        here = self.reach
        there = self.goal if here + 1.1 * size > self.goal else here + size
        try:
            with np.errstate(all="ignore"):
                self.found, self.error = refine(self.equation, self._guess(there), self.tolerance)
        except Diverged as failure:
            if failure.stop.reason in (Reason.UNRESOLVED, Reason.TOO_SHARP):
                self._ceiling = there
            return Step(False, (there - here) * (0.5 if here else 0.6), failure.stop)
        size = 1.5 * (there - here) if here else 0.3 * there
        size = min(size, (self._ceiling - there) / 2)
        if there < self.goal and size < _LEAST_STEP * there:
            size = 2 * _LEAST_STEP * there  # one step past the ceiling, as it may have been a fluke
            self._ceiling = np.inf
        return Step(True, size, COVERED if there == self.goal else None, there)

    def _guess(self, radius: float) -> DiskSeries:
        """The family or an extrapolation of the last disk, whichever has the least residual."""
        guesses = [self.start.guess(Mesh(radius, _FIRST_DEGREE, _FIRST_HARMONICS))]
        if self.found is not None:
            last = self.found.mesh
            harmonics = max(_FIRST_HARMONICS, last.harmonics // 2)
            mesh = Mesh(radius, max(_FIRST_DEGREE, 2 * last.degree // 3), harmonics, last.power)
            guesses += [self.found.on(mesh, cut) for cut in _EXTRAPOLATIONS if cut < mesh.degree]
        sizes = np.full(len(guesses), np.inf)
        for i, guess in enumerate(guesses):
            with suppress(Diverged):
                sizes[i] = np.square(self.equation.residual(guess)).sum(axis=2).mean()
        if not np.isfinite(sizes).any():
            raise Diverged(NOT_FINITE)
        return guesses[np.nanargmin(sizes)]

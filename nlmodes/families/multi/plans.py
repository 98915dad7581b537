"""Pilot lines, which find the damping and the degrees that a box needs, and what it will cost."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.families.multi.lines import Block, ModalProblem, Solver
from nlmodes.families.multi.tensors import line_error
from nlmodes.families.period import FIXED_DETUNING, PeriodLaw
from nlmodes.series import chebyshev
from nlmodes.series.piecewise import Axis
from nlmodes.system import System
from nlmodes.systems.modes import Mode

#: The dampings to try, in units of the first mode's frequency.
DAMPINGS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
LEAST_DEGREES, MOST_DEGREE = (4, 2), 24  #: the least along q1, and along a further axis
TOO_SHARP = Stop(Reason.TOO_SHARP, "the Floquet eigenfunctions change too fast across the box")

# A damping is taken if the lines are this smooth. The test ignores any tighter tolerance, so that
# tightening it converges to one family.
_SMOOTH_ERROR, _SMOOTH_HARMONICS = 1e-4, 12
# The same at the last damping. A rougher box would take minutes, and shrinks instead.
_PASSABLE_ERROR = 3e-3
_MOST_CORNERS = 4  # from which pilot lines start, which bounds their cost


@dataclass(frozen=True, eq=False)
class Job:
    """What a worker needs to know. The modes go with it, so that all agree on their phases."""

    system: System
    rest: Array
    modes: tuple[Mode, ...]
    tolerance: float

    def solver(self, damping: float) -> Solver:
        """A new one for each task, so that no result depends on what its worker did before."""
        field, rest = self.system.field, self.rest
        problems = [ModalProblem(field, rest, m, primary=m is self.modes[0]) for m in self.modes]
        return Solver(problems, damping * self.modes[0].eigenvalue.imag, self.tolerance)

    def law(self, side: int) -> PeriodLaw:
        """A constant detuning: one that varies would need a higher degree along q1."""
        return PeriodLaw(self.modes[0].eigenvalue, side, FIXED_DETUNING, True, final=FIXED_DETUNING)


@dataclass(frozen=True, eq=False)
class Plan:
    ranges: Array  #: one for each mode
    damping: float
    side: int  #: of the detuning
    degrees: tuple[int, ...]  #: one for each axis
    harmonics: int = 0  #: expected, as is the next
    seconds_an_orbit: float = 0.0

    @property
    def axes(self) -> tuple[Axis, ...]:
        ends = [(0.0, self.ranges[0]), *((-size, size) for size in self.ranges[1:].repeat(2))]
        return tuple(Axis(np.array(e), p) for e, p in zip(ends, self.degrees, strict=True))


@dataclass(frozen=True)
class Cost:
    """What a family of several modes will take to build, to within a factor of about two."""

    orbits: int
    seconds: float  #: of processor time, over all workers
    memory: float  #: bytes, at the peak, in the calling process

    def __str__(self) -> str:
        spent = f"{self.seconds:.2g} s" if self.seconds < 99.5 else f"{self.seconds / 60:,.0f} min"
        return f"{self.orbits:,} orbits, about {spent} and {self.memory / 1e6:,.0f} MB"


def cost_of(plan: Plan, n_states: int) -> Cost:
    orbits = prod(degree + 1 for degree in plan.degrees)
    # The lines are held as they arrive, on their grid, and then as series.
    copies, functions = 3.5, 1 + 2 * len(plan.ranges)
    memory = copies * 16 * functions * (2 * plan.harmonics + 1) * n_states * orbits
    return Cost(orbits, orbits * plan.seconds_an_orbit, memory)


@dataclass(frozen=True)
class Failure:
    """Why a box could not be built, and which mode's range is to blame; None for all."""

    reason: str
    mode: int | None = None


class Failed(Exception):
    """Carries a `Failure`."""


def pilot(
    job: Job, ranges: Array, damping: float, side: int, *, smooth_only: bool
) -> Plan | Failure:
    """Solve the spine, and lines from its end to corners of the box.

    If `smooth_only`, lines that need a high degree are a failure: more damping will do better.
    """
    degree = 8 if len(ranges) == 2 else 6
    plan = Plan(ranges, damping, side, (degree + 2, *[degree] * (2 * len(ranges) - 2)))
    solver = job.solver(damping)
    try:
        loose = max(job.tolerance, _SMOOTH_ERROR if smooth_only else _PASSABLE_ERROR)
        quick = replace(solver, tolerance=loose, most_harmonics=_SMOOTH_HARMONICS)
        found = _pilot_plan(job, quick, plan, degree_fixed=True)
        if loose == job.tolerance:
            return found
        return _pilot_plan(job, solver, plan, degree_fixed=False)
    except Failed as failed:
        return failed.args[0]


def _pilot_plan(job: Job, solver: Solver, plan: Plan, *, degree_fixed: bool) -> Plan:
    axes, degrees, harmonics = list(plan.axes), [0] * len(plan.degrees), 0

    def line(axis: int, origin: Block | None, blame: int | None) -> Block:
        nonlocal harmonics
        while True:
            q, began = axes[axis].nodes, time.thread_time()
            with blamed(blame):
                found = solver.line(origin, axis, q) if origin is not None else solver.spine(q, law)
                if found.residual.max() > 10 * solver.tolerance:
                    raise Diverged(TOO_SHARP)
                degree = _least_degree(solver, found, axis)
                if degree:
                    break
                if degree_fixed or len(q) > MOST_DEGREE:
                    raise Diverged(TOO_SHARP)
            axes[axis] = replace(axes[axis], degree=min(2 * (len(q) - 1), MOST_DEGREE))
        degrees[axis], harmonics = max(degrees[axis], degree), max(harmonics, found.harmonics)
        if axis >= len(axes) - 2 and blame is None:
            paces[axis] = min(paces.get(axis, np.inf), (time.thread_time() - began) / len(q))
        return found

    law = job.law(plan.side)
    paces: dict[int, float] = {}
    spine = line(0, None, 0)
    corners: Sequence[Block] = [spine[-1]]
    for axis in range(1, len(axes)):
        line(axis, spine[0], (axis + 1) // 2)
    for axis in range(1, len(axes)):
        lines = [line(axis, corner, None) for corner in corners]
        corners = [each[end] for each in lines for end in (0, -1)]
        corners = [corners[i] for i in (0, 3, 5, 6)] if len(corners) > _MOST_CORNERS else corners
    # The spine does not show all the variation along q1 that the corners will have.
    degrees[0] = min(degrees[0] + 1, MOST_DEGREE)
    pace = float(np.mean(list(paces.values())))
    return replace(plan, degrees=tuple(degrees), harmonics=harmonics, seconds_an_orbit=pace)


def _least_degree(solver: Solver, line: Block, axis: int) -> int:
    """0 if even the line's own is too low. Further axes have even degrees, for a node at zero."""
    problem, own = solver.problems[0], len(line.omega) - 1
    error = line_error(problem, line) / solver.tolerance
    if error > 0.3:  # lines elsewhere may be a little worse
        return min(own + 2, MOST_DEGREE) if error <= 1 else 0
    lower = range(LEAST_DEGREES[axis > 0], own, 2 if axis else 1)
    return next((p for p in lower if line_error(problem, line, p) < 0.3 * solver.tolerance), own)


@contextmanager
def blamed(mode: int | None) -> Iterator[None]:
    try:
        yield
    except Diverged as error:
        raise Failed(Failure(str(error), mode)) from None


def side_of(job: Job, q_max: float) -> int:
    """+1 if the first mode softens and -1 if it hardens, which a damped spine shows safely."""
    solver = replace(job, modes=job.modes[:1], tolerance=1e-3).solver(1.0)
    try:
        omega = solver.spine(chebyshev.nodes(0, q_max / 8, 4), job.law(1)).omega
    except Diverged:
        return 1
    return -1 if omega[-1] > omega[0] else 1

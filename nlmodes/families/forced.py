"""Grow a family of forced orbits, on the side of the mode's frequency that gets furthest."""

from contextlib import suppress

import numpy as np

from nlmodes.core.stops import FINISHED, Reason, Stop
from nlmodes.families import events, panels
from nlmodes.families.atlas import Atlas
from nlmodes.families.crossings import run_across
from nlmodes.families.detuning import best_law
from nlmodes.families.growth import FIRST_HARMONICS, Request
from nlmodes.families.line import SLOW, Event, Line
from nlmodes.families.period import FIXED_DETUNING, PeriodLaw, laws_to_try
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.systems.modes import Mode, linear_modes

_FINAL = (Reason.FINISHED, Reason.INTERRUPTED, Reason.NOT_FINITE, Reason.OUTSIDE)
_COARSE = 2e-3  # the tolerance of the families that only guide the choice of a law
_FIRST_SHIFT = 0.003  # of the exponent, relative: enough to show which way it moves
# A forcing frequency can follow a backbone, but not a gain in damping. Where that gain is this
# share of the shift, no side is the obvious one, and the laws are measured.
_DAMPED = 0.3
# The first of their families goes to this shift, a strongly nonlinear one, and the others as far.
# Steps are no shorter than a share of q, and the family no longer than so many first steps.
_MEASURED_SHIFT, _MEASURING_STEP, _LONGEST = 0.5, 0.03, 1e4


def grow_forced(
    request: Request,
    mode: Mode,
    *,
    adaptive: bool,
    detuning: float | None,
    impatient: bool = False,
) -> tuple[Line, Stop]:
    """The line and why it ends. If `impatient`, it ends with `SLOW` once it is crawling."""
    modes = linear_modes(request.system)
    field, rest = request.system.field, modes.fixed_point
    problem = FloquetProblem(field, rest, mode, primary=True, anchored=not adaptive)
    span, open_ended = request.span(problem), request.open_ended
    if detuning:
        side, first = int(np.sign(detuning)), abs(detuning)
        laws = [PeriodLaw(mode.eigenvalue, side, first, adaptive, max(first, PeriodLaw.final))]
    else:
        shift = 0j if span.linear else _first_shift(problem, *span[:2], request.goals)
        laws = laws_to_try(mode.eigenvalue, shift, adaptive)
        if adaptive and field.n_states > 2 and -shift.real > _DAMPED * abs(shift):
            best = _measured(request, problem, span.first_step, laws)
            laws = [best, *(law for law in laws if law != best)]

    def grow(law: PeriodLaw) -> tuple[Line, Stop]:
        start = panels.at_rest(problem, law.start, FIRST_HARMONICS)
        ends = events.natural_ends(problem, law, open_ended=open_ended)
        line = Line(problem, start, request.accuracy(problem), span.end, law, events=ends)
        line.gives_up = request.crawls if impatient else None
        return line, request.run(
            line, span, lambda bar: run_across(line, span.first_step, bar, open_ended=open_ended)
        )

    line, stop = grow(laws[0])
    # A backbone that bends back needs the other side. Only a set goal is worth another run.
    for law in () if open_ended else laws[1:]:
        if stop.reason in _FINAL or stop is SLOW:
            break
        other = grow(law)
        if other[1].reason is Reason.FINISHED or other[0].reach > 1.2 * line.reach:
            line, stop = other
        elif other[1].reason is Reason.INTERRUPTED:
            stop = other[1]
    return line, stop


def _measured(
    request: Request, problem: FloquetProblem, size: float, laws: list[PeriodLaw]
) -> PeriodLaw:
    """The best of `laws` and their steady forms, by a measurement on coarse families."""
    reach: list[float] = []

    def coarse(law: PeriodLaw) -> Atlas | None:
        ends = events.natural_ends(problem, law, open_ended=True)
        ends |= {} if reach else _moved(law, _MEASURED_SHIFT)
        ends |= events.limits_reached(request.system)
        line = _coarse_line(
            problem, law, size, reach[0] if reach else _LONGEST * size, ends, _MEASURING_STEP
        )
        if not line.found:
            return None
        reach.append(line.reach)
        orbits, omega, pair = line.tables()
        return Atlas(problem.rest, orbits, omega, (pair,), _COARSE)

    with suppress(Exception), np.errstate(all="ignore"):  # the model may fail beyond the goal
        return best_law(request.system, laws, coarse)
    return laws[0]


def _first_shift(
    problem: FloquetProblem, size: float, end: float, goals: dict[Stop, Event]
) -> complex:
    """Which way the mode's exponent moves from its linear value, from a short, coarse run."""
    law = PeriodLaw(problem.mode.eigenvalue, 1, FIXED_DETUNING, adaptive=False)
    # Where long steps fail, the shift so far has to do.
    line = _coarse_line(problem, law, size, end, _moved(law, _FIRST_SHIFT) | goals, 0.4)
    return complex(law.shift(line.last.pairs.kappa, line.last.omega)[-1])


def _moved(law: PeriodLaw, shift: float) -> dict[Stop, Event]:
    return {FINISHED: lambda panel: shift - np.abs(law.shift(panel.pairs.kappa, panel.omega))}


def _coarse_line(
    problem: FloquetProblem,
    law: PeriodLaw,
    size: float,
    end: float,
    ends: dict[Stop, Event],
    least_step: float,
) -> Line:
    start = panels.at_rest(problem, law.start, 4)
    line = Line(problem, start, _COARSE, end, law, events=ends, degree=4, watch_crossings=False)
    line.least_step = least_step
    with suppress(Exception):  # the continuation will report it, if it comes this far
        if line.run(size).reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
    return line

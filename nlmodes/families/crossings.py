"""Run a line to its end, bridging the places where another Floquet exponent crosses its own."""

from dataclasses import replace

import numpy as np

from nlmodes.continuation.stepper import Ending
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Reason
from nlmodes.families.bridges import Bridge, everywhere
from nlmodes.families.line import Line

_MOST_BRIDGES = 3  # past this many, the whole line is damped
_LOCAL_HEIGHT, _HEIGHTS = 0.05, (0.1, 0.5)  # in units of omega
_KNOTS = np.array([0.75, 0.95, 1.2, 1.45])  # in units of the q at which the line stalled
# A family with no goal is left as it is once its exponent has moved this far, and is damped
# throughout only for this gain in q. Exact eigenfunctions are worth more than a little range.
_FAR_ENOUGH, _WORTHWHILE = 0.25, 1.5
_PILOT_TOLERANCE = 1e-3  # a run at this costs about a fifth as much as one at 1e-8
_NEARLY = 0.99  # a pilot stalls within about this factor of where the fine run would


def run_across(
    line: Line, size: float, progress: Progress | None = None, *, open_ended: bool = False
) -> Ending:
    """`line.run`, again under a bridge after each stall, for as long as that gets further.

    Where bridges fail or crowd, as among the many modes of a grid, the whole line is damped.
    """
    ending = line.run(size, progress)

    def blocked() -> bool:
        if not ending.stalled or ending.reason is Reason.NOT_FINITE:
            return False
        if open_ended and line.law is not None:
            return abs(line.law.shift(line.last.pairs.kappa, line.last.omega)[-1]) < _FAR_ENOUGH
        return line.problem.field.n_states > 1 + line.problem.primary

    def improves(bridges: list[Bridge], start: float, gain: float) -> bool:
        nonlocal ending
        if open_ended and not _may_reach(line, bridges, start, size, gain * line.reach):
            return False
        reach, before = line.reach, (line.found, line.bridges)
        line.rewind(start)
        line.bridges = bridges
        attempt = line.run(0.2 * start or size, progress)
        if line.reach > gain * reach or (
            line.reach > reach and not (attempt.stalled or open_ended)
        ):
            ending = attempt
            return True
        line.found, line.bridges = before
        ending = attempt if attempt.reason is Reason.INTERRUPTED else ending
        return False

    if line.problem.field.n_states <= 1 + line.problem.primary:
        return ending
    while blocked() and line.found and len(line.bridges) < _MOST_BRIDGES:
        bridge = Bridge(tuple(line.reach * _KNOTS), _LOCAL_HEIGHT * float(line.last.omega[-1]))
        crowded = line.bridges and line.bridges[-1].knots[-1] > bridge.knots[0]
        if crowded or not improves([*line.bridges, bridge], bridge.knots[0], _KNOTS[2]):
            break
    for height in _HEIGHTS:
        if blocked():
            damping = everywhere(height * float(line.start.omega[0]))
            improves([damping], 0.0, _WORTHWHILE if open_ended else 1.05)
    if ending.reason is Reason.CROSSING and not open_ended:
        line.watch_crossings = False
        return line.run(0.05 * line.reach or size, progress)
    return ending


def _may_reach(line: Line, bridges: list[Bridge], start: float, size: float, goal: float) -> bool:
    """Whether a coarse run under these bridges gets so far. Most do not, and a fine one is dear."""
    if line.tolerance >= _PILOT_TOLERANCE or not line.found:
        return True
    pilot = replace(line, bridges=bridges, tolerance=_PILOT_TOLERANCE, end=min(line.end, goal))
    pilot.rewind(start)
    if pilot.run(0.2 * start or size).reason is Reason.INTERRUPTED:
        raise KeyboardInterrupt
    return pilot.reach > _NEARLY * goal

"""Run a line to its end, bridging the places where another Floquet exponent crosses its own."""

from nlmodes.continuation.bridges import Bridge
from nlmodes.continuation.line import CROSSING, Line
from nlmodes.continuation.stepper import INTERRUPTED, Ending, Progress
from nlmodes.periodic.floquet import NOT_FINITE

_MOST_BRIDGES = 12
_HEIGHTS = 0.1, 0.4  # in units of omega
_RAMP, _SPAN = 0.12, 0.12  # in units of the amplitude at which the line stalled


def run_across(line: Line, size: float, progress: Progress | None = None) -> Ending:
    """`line.run`, again under a bridge after each stall, for as long as that gets further."""
    modes = 2 if line.problem.primary else 1
    line.watch_crossings = line.problem.field.n_states > modes
    ending = line.run(size, progress)
    for _ in range(_MOST_BRIDGES):
        if not (ending.stalled and line.watch_crossings and line.found):
            break
        if ending.reason == NOT_FINITE:
            return ending
        stall, found, bridges = line.reach, line.found, line.bridges
        for height in _HEIGHTS:
            _add_bridge(line, stall, height * float(found[-1].omega[-1]))
            attempt = line.run(_RAMP * stall, progress)
            if line.reach > 1.02 * stall or (line.reach > stall and not attempt.stalled):
                ending = attempt
                break
            line.found, line.bridges = found, bridges
            if attempt.reason == INTERRUPTED:
                return attempt
        else:
            break
    if ending.reason == CROSSING:
        # No bridge helped, so the other modes' share is no crossing but part of this mode.
        line.watch_crossings = False
        return line.run(_RAMP * line.reach or size, progress)
    return ending


def _add_bridge(line: Line, stall: float, height: float) -> None:
    top, fall = stall * (1 - 0.02), stall * (1 + _SPAN)
    rise, foot = top - _RAMP * stall, fall + _RAMP * stall
    line.rewind(rise)
    line.bridges = [*line.bridges, Bridge((line.reach, top, fall, foot), height)]

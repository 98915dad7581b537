"""Step-size control, one for the explicit and the implicit method.

Steps land on every stop (an output time or a corner of the input). The error of a step is measured
against the largest motion about rest so far, in units of the states' scales, so a tiny response is
as accurate as a large one and a state that passes through zero costs nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.systems.native import OK, kernel

# These continue the status codes of `native`.
UNDERFLOW = 4  #: the step fell to the rounding error of t
TOO_SLOW = 5  #: the steps are too short for the run ever to end
INTERRUPTED = 6  #: Ctrl-C
RUNNING = 7

EPSILON = float(np.finfo(float).eps)

CLOCK = np.dtype(
    [
        ("status", np.int64),
        ("stop", np.int64),  # the last stop reached
        ("elapsed", float),  # time since that stop; finer than t itself when t is large
        ("h", float),  # the step that the error allows
        ("step", float),  # the step being tried: at most h, and a whole fraction of the way left
        ("shortest", float),  # the step below which t cannot tell the stages apart
        ("usual", float),  # the size of recent steps, to which a boundary is located
        ("calm", np.int64),  # steps accepted since the model last failed
        ("rejected", np.int64),  # whether the last step was
        ("written", np.int64),  # rows of output filled
        ("evaluations", np.int64),
        ("rtol", float),
    ]
)


class Course(NamedTuple):
    """A run in progress. Kernels change `clock`, `y`, `sizes`, `floors` and `out` in place."""

    clock: Array  #: one CLOCK record
    y: Array  #: (n,): the state now
    stops: Array  #: (m,)
    inputs: Array  #: (m, n_inputs): u at the stops
    wanted: Array  #: (m,): whether a stop is an output time
    out: Array  #: (outputs, n)
    rest: Array  #: (n,)
    weights: Array  #: (n,): 1 / scales
    groups: Array  #: (n,): the group of each state, counted from 0
    sizes: Array  #: (3, groups): the largest motion so far; the motion and the error of a trial
    floors: Array  #: (groups,): errors too small to be worth controlling


@kernel
def plan(clock: Any, stops: Array) -> None:
    """Choose the next step."""
    start, length = stops[clock.stop], stops[clock.stop + 1] - stops[clock.stop]
    left = length - clock.elapsed
    clock.shortest = 16 * EPSILON * max(abs(start + clock.elapsed), 1e-6 * length)
    clock.step = left if left <= 1.01 * clock.h else left / np.ceil(left / (1.01 * clock.h))


@kernel
def retreat(clock: Any, status: int) -> None:
    """Halve a step that failed, or end the run with `status` once that place is pinned down."""
    if clock.step <= max(1e-7 * clock.usual, clock.shortest):
        clock.status = status
    clock.h = 0.5 * clock.step
    clock.calm = 0
    clock.rejected = 1


@kernel
def judge(course: Course, new: Array, error: Array, order: int) -> bool:
    """Take or refuse a step to `new`, whose `error` goes as step**order, and choose the next h."""
    clock, sizes, floors, stops = course.clock[0], course.sizes, course.floors, course.stops
    for g in range(len(floors)):
        sizes[1, g], sizes[2, g] = sizes[0, g], 0.0
    for i in range(len(new)):
        g, weight = course.groups[i], course.weights[i]
        sizes[1, g] = max(sizes[1, g], abs(new[i] - course.rest[i]) * weight)
        sizes[2, g] = max(sizes[2, g], abs(error[i]) * weight)
    ratio, size, worst = 1e-30, 0.0, 0.0
    for g in range(len(floors)):
        ratio = max(ratio, sizes[2, g] / (clock.rtol * sizes[1, g] + floors[g]))
        size, worst = max(size, sizes[0, g]), max(worst, sizes[2, g])

    step, shortest = clock.step, clock.shortest
    if ratio > 1 and step <= 1.02 * shortest:
        if size > 0 and worst > 1e-6 * max(size, 1.0):
            clock.status = UNDERFLOW
            return False
        # No step across a jump from exact rest has a small relative error. Take this shortest
        # one, and do not ask later steps to be much better than it was.
        for g in range(len(floors)):
            floors[g] = max(floors[g], 30 * sizes[2, g])
        ratio = 1.0

    factor = max(0.2, 0.9 * ratio ** (-1.0 / order))
    limit = 1.0 if clock.rejected else 10.0
    # A step that a stop cut short says nothing against the longer one that was allowed.
    clock.h = max(shortest, step * factor if factor < limit else max(clock.h, step * limit))
    clock.rejected = ratio > 1
    if ratio > 1:
        return False

    clock.calm += 1
    if size > 0:
        clock.usual = max(step, clock.usual * (0.5 if clock.calm > 10 else 1.0))
    for g in range(len(floors)):
        sizes[0, g] = sizes[1, g]
    for i in range(len(new)):
        course.y[i] = new[i]
    left = stops[clock.stop + 1] - stops[clock.stop] - clock.elapsed
    clock.elapsed += step
    if step > 0.75 * left:  # `plan` takes all of the way, or at most half
        clock.stop += 1
        clock.elapsed = 0.0
        if course.wanted[clock.stop]:
            for i in range(len(new)):
                course.out[clock.written, i] = new[i]
            clock.written += 1
        if clock.stop == len(stops) - 1:
            clock.status = OK
    return True


def now(course: Course) -> float:
    """The time that the run has reached."""
    clock = course.clock[0]
    return float(course.stops[clock["stop"]] + clock["elapsed"])

"""Step-size control, one for the explicit and the implicit method.

Steps land on every stop (an output time or a corner of the input). The error of a step is measured
against the largest motion about rest so far, in units of the states' scales, so a tiny response is
as accurate as a large one and a state that passes through zero costs nothing.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Reason
from nlmodes.native.callbacks import Callback
from nlmodes.native.callbacks import run as run_callback
from nlmodes.native.kernels import OK, kernel
from nlmodes.native.records import pack, unpack
from nlmodes.simulation.signals import Signal

# Kernels hold a `Reason` as a plain integer.
UNDERFLOW, INTERRUPTED = int(Reason.UNDERFLOW), int(Reason.INTERRUPTED)
RUNNING = -1

EPSILON = float(np.finfo(float).eps)
#: The fewest steps of a run whose input is a function: a model at rest must not stride past it.
FEWEST_STEPS = 200
_LOCATED = 1e-7  # the share of a usual step to which the place of a failure is found
_MOST_JUMP = 1e-6  # the largest error of a shortest step, against the motion, that is no blow-up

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


class Integration(NamedTuple):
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


#: The address of the callback of `Inputs`, or 0; then its `times` and `values`.
Source: TypeAlias = tuple[int, Array, Array]


class Inputs:
    """The input at the nodes of a step, which `plan_step` fills in."""

    def __init__(self, signal: Signal, nodes: Array) -> None:
        times = np.empty(len(nodes))
        self.values = values = np.empty((len(nodes), signal.values.shape[1]))

        def fill(*_: int) -> None:  # one trip to Python serves a whole step
            values[:] = signal.at(times)

        self._callback = pack(Callback(fill))
        self.source: Source = self._callback.address * (signal.function is not None), times, values


@kernel
def plan_step(clock: Any, stops: Array, samples: Array, nodes: Array, source: Source) -> int:
    """Choose the next step, and find the input at these shares of it. Returns OK or RAISED."""
    callback, times, inputs = source
    if callback:
        clock.h = min(clock.h, (stops[-1] - stops[0]) / FEWEST_STEPS)
    stop = clock.stop
    start, length = stops[stop], stops[stop + 1] - stops[stop]
    left = length - clock.elapsed
    clock.shortest = 16 * EPSILON * max(abs(start + clock.elapsed), 1e-6 * length)
    clock.step = left if left <= 1.01 * clock.h else left / np.ceil(left / (1.01 * clock.h))
    for s in range(len(nodes)):
        since = clock.elapsed + nodes[s] * clock.step
        times[s] = min(start + since, stops[stop + 1])
        for j in range(inputs.shape[1]):
            change = samples[stop + 1, j] - samples[stop, j]
            inputs[s, j] = samples[stop, j] + since / length * change
    return run_callback(unpack(Callback, callback), 0, 0, 0) if callback else OK


@kernel
def halve_step(clock: Any, status: int) -> None:
    """Halve a step that failed, or end the run with `status` once that place is pinned down."""
    if clock.step <= max(_LOCATED * clock.usual, clock.shortest):
        clock.status = status
    clock.h = 0.5 * clock.step
    clock.calm = 0
    clock.rejected = 1


@kernel
def accept_step(run: Integration, new: Array, error: Array, order: int) -> bool:
    """Take or refuse a step to `new`, whose `error` goes as step**order, and choose the next h."""
    clock, sizes, floors, stops = run.clock[0], run.sizes, run.floors, run.stops
    for g in range(len(floors)):
        sizes[1, g], sizes[2, g] = sizes[0, g], 0.0
    for i in range(len(new)):
        g, weight = run.groups[i], run.weights[i]
        sizes[1, g] = max(sizes[1, g], abs(new[i] - run.rest[i]) * weight)
        sizes[2, g] = max(sizes[2, g], abs(error[i]) * weight)
    ratio, size, worst = 1e-30, 0.0, 0.0
    for g in range(len(floors)):
        ratio = max(ratio, sizes[2, g] / (clock.rtol * sizes[1, g] + floors[g]))
        size, worst = max(size, sizes[0, g]), max(worst, sizes[2, g])

    step, shortest = clock.step, clock.shortest
    if ratio > 1 and step <= 1.02 * shortest:
        if size > 0 and worst > _MOST_JUMP * max(size, 1.0):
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
        run.y[i] = new[i]
    left = stops[clock.stop + 1] - stops[clock.stop] - clock.elapsed
    clock.elapsed += step
    if step > 0.75 * left:  # `plan_step` takes all of the way, or at most half
        clock.stop += 1
        clock.elapsed = 0.0
        if run.wanted[clock.stop]:
            for i in range(len(new)):
                run.out[clock.written, i] = new[i]
            clock.written += 1
        if clock.stop == len(stops) - 1:
            clock.status = OK
    return True


def now(run: Integration) -> float:
    """The time that the run has reached."""
    clock = run.clock[0]
    return float(run.stops[clock["stop"]] + clock["elapsed"])

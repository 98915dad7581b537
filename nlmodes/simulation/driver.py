"""`integrate`: sets a run up, picks the method as it goes, and makes sure that it ends."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Reason
from nlmodes.native import interrupts
from nlmodes.native.kernels import OK
from nlmodes.simulation import control
from nlmodes.simulation.control import EPSILON, RUNNING, Integration
from nlmodes.simulation.explicit import Explicit
from nlmodes.simulation.implicit import Implicit
from nlmodes.simulation.signals import Signal
from nlmodes.systems.field import VectorField
from nlmodes.systems.limits import Limits
from nlmodes.systems.probing import try_values

_TEXTS = {
    Reason.FINISHED: "reached the last time, t = {t:.8g}",
    Reason.OUTSIDE: "the state left the model's domain at t = {t:.8g}",
    Reason.NOT_FINITE: (
        "the model gave a NaN or an infinity at t = {t:.8g}; check where it is defined"
    ),
    Reason.UNDERFLOW: (
        "the step shrank to nothing at t = {t:.8g}, where the solution seems to blow up"
    ),
    Reason.TOO_SLOW: (
        "the steps at t = {t:.8g} are too short for the run to end; smooth any switch in the model "
        "that chatters, loosen rtol, or shorten the run"
    ),
    Reason.INTERRUPTED: "interrupted at t = {t:.8g}",
    Reason.RAISED: "the model or its input raised an exception at t = {t:.8g}",
}

# A run ends once it has spent _PATIENCE steps at a pace at which it would need _MOST_STEPS more.
_MOST_STEPS = 1e8
_PATIENCE = 300_000
_IMPLICIT_STEPS = 200  # taken before their pace is looked at
_USUAL_COST = 30.0  # of an implicit step in explicit ones, where there is no choice between them
_SECONDS_IN_KERNEL = 0.05  # the longest that Ctrl-C has to wait


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What `integrate` found. The start is always the first row."""

    t: Array  #: the output times reached
    y: Array  #: (len(t), n)
    status: Reason
    reason: str  #: the same, for the user
    t_stop: float
    y_stop: Array  #: the state at `t_stop`
    n_evaluations: int
    step_t: Array  #: with `keep_steps`, the start and the end of every step; otherwise empty
    step_y: Array
    step_dy: Array  #: y' there


def integrate(
    field: VectorField,
    t: Array,
    y0: Array,
    signal: Signal,
    *,
    rtol: float,
    rest: Array | None = None,
    groups: Array | None = None,
    keep_steps: bool = False,
    implicit_cost: float = np.inf,
    limits: Limits | None = None,
    stiff: bool = False,
    partial: Callable[[Trajectory], Any] | None = None,
) -> Trajectory:
    """Solve E y' = f(y, u(t)) from y0 at t[0], for increasing times `t`.

    A step's error is held below `rtol` times the largest |y - rest| / field.scales so far, taken
    over all states, or over those with the same label in `groups`. `rest` defaults to zero. Given
    `implicit_cost`, the rough cost of an implicit step in explicit ones, stiff stretches go to the
    implicit method. So does all of a run with `limits`, or with constraints, which y0 must meet.
    A `stiff` run is implicit too, and counts `field.scales` as motion from the start.

    Ctrl-C and exceptions of the model pass through. Given `partial`, they carry what it makes of
    the trajectory so far.
    """
    run = _set_up(field, np.asarray(t, dtype=float), y0, signal, rtol, rest, groups)
    clock, n, implicit = run.clock[0], field.n_states, None
    np.maximum(run.sizes[0], stiff, out=run.sizes[0])
    logs: list[Array] | None = [] if keep_steps else None

    def trajectory() -> Trajectory:
        status, t_stop = Reason(int(clock["status"])), control.now(run)
        log, text = np.concatenate(logs) if logs else np.empty((0, 1 + 2 * n)), _TEXTS[status]
        if status is Reason.OUTSIDE and implicit and implicit.limit:
            text = f"{implicit.limit} at t = {{t:.8g}}"
        return Trajectory(
            t=run.stops[run.wanted][: clock["written"]],
            y=run.out[: clock["written"]],
            status=status,
            reason=text.replace("{t:.8g}", f"{t_stop:.8g}"),
            t_stop=t_stop,
            y_stop=run.y,
            n_evaluations=int(clock["evaluations"]),
            step_t=log[:, 0].copy(),
            step_y=log[:, 1 : 1 + n].copy(),
            step_dy=log[:, 1 + n :].copy(),
        )

    try:
        if stiff or field.algebraic is not None or limits is not None:
            implicit = Implicit(field, signal, run, logs, limits)
        method, pacer = implicit or Explicit(field, signal, run, logs), _Pacer(run)
        if (status := method.start()) != OK or len(run.stops) == 1:
            clock["status"] = status
        if isinstance(method, Explicit):
            _switch_methods(method, pacer, implicit_cost)
        in_batch = threading.current_thread() is not threading.main_thread()
        with Progress("Simulating", pacer.left, False if in_batch else None) as bar:
            while pacer.running:
                pacer.take(method.advance, _IMPLICIT_STEPS, _USUAL_COST)
                bar.show((bar.total or 0) - pacer.left)
    except BaseException as error:
        if partial is not None and clock["evaluations"] > 1:
            clock["status"] = Reason.RAISED if isinstance(error, Exception) else Reason.INTERRUPTED
            with suppress(Exception):  # the first error is the one to report
                interrupts.keep(error, partial(trajectory()))
        raise
    return trajectory()


def _set_up(
    field: VectorField,
    t: Array,
    y0: Array,
    signal: Signal,
    rtol: float,
    rest: Array | None,
    groups: Array | None,
) -> Integration:
    n, stops = field.n_states, np.array(signal.stops(t))
    y = np.array(y0, dtype=float).reshape(n)
    rest = np.zeros(n) if rest is None else np.array(rest, dtype=float).reshape(n)
    labels = np.zeros(n, np.int64)
    if groups is not None:
        labels[:] = np.unique(groups, return_inverse=True)[1]
    wanted = np.zeros(len(stops), bool)
    wanted[slice(None) if len(stops) == len(t) else np.searchsorted(stops, t)] = True
    out = np.empty((len(t), n))
    out[0] = y
    sizes = np.zeros((3, labels.max() + 1))
    np.maximum.at(sizes[0], labels, np.abs(y - rest) / field.scales)
    floors = np.full(sizes.shape[1], _rounding(field, rest))
    clock = np.zeros(1, control.CLOCK)
    clock["status"], clock["written"], clock["rtol"] = RUNNING, 1, rtol
    clock["h"] = clock["usual"] = 1e-3 * (t[-1] - t[0]) / len(t)
    inputs = (
        np.zeros((len(stops), field.n_inputs)) if signal.function is not None else signal.at(stops)
    )
    weights = 1.0 / field.scales
    return Integration(clock, y, stops, inputs, wanted, out, rest, weights, labels, sizes, floors)


def _rounding(field: VectorField, rest: Array) -> float:
    """The motion, in units of the scales, that rounding errors in y and in f would hide."""
    offset = np.abs(rest / field.scales).max()
    if offset < 1e-3:
        # Near the origin sin(y) keeps its relative accuracy, and exp(y) - 1 does not. See which.
        sizes = np.array([[1e-10], [1e-20]])
        f = try_values(field, sizes * field.scales * (2 + np.sin(np.arange(len(rest)))))
        if (np.abs(1e10 * f[1] - f[0]) <= 1e-3 * np.abs(f[0])).all():
            return max(4 * EPSILON * offset, 1e-290)
    return 4 * EPSILON * max(offset, 1.0)


class _Pacer:
    """Runs a method in bursts short enough for Ctrl-C, and ends a run that is getting nowhere."""

    def __init__(self, run: Integration) -> None:
        self.run, self.clock = run, run.clock[0]
        self.bursts: dict[float, int] = {}
        self.wasted = 0.0

    @property
    def running(self) -> bool:
        return bool(self.clock["status"] == RUNNING)

    @property
    def left(self) -> float:
        return float(self.run.stops[-1] - control.now(self.run))

    def take(self, advance: Callable[[int], None], attempts: int, cost: float = 1.0) -> float:
        """Try this many steps, each worth `cost` explicit ones. Returns the mean step."""
        before, stop, done = self.left, self.clock["stop"], 0
        while done < attempts and self.running:
            burst = self.bursts.get(cost, max(1, int(20 / cost)))
            count, start = min(burst, attempts - done), time.perf_counter()
            advance(count)
            seconds = time.perf_counter() - start + 1e-6
            self.bursts[cost] = max(1, int(count * _SECONDS_IN_KERNEL / seconds))
            done += count
            interrupts.check()
        pace = (before - self.left) / attempts
        # Steps that end on stops are as many as the user asked for.
        slow = self.left * cost > _MOST_STEPS * pace and self.clock["stop"] - stop < attempts / 100
        self.wasted = self.wasted + attempts * cost if slow else 0.0
        if self.wasted > _PATIENCE and self.running:
            self.clock["status"] = Reason.TOO_SLOW
        return pace


def _switch_methods(explicit: Explicit, pacer: _Pacer, cost: float) -> None:
    """Step explicitly, and implicitly wherever stability holds the steps back and that pays."""
    field, run = explicit.field, explicit.run
    attempts = 500 if cost < np.inf else 50_000
    while pacer.running:
        pace = pacer.take(explicit.advance, attempts)
        attempts = min(2 * attempts, 50_000)
        fewest = max(100, len(run.stops) - pacer.clock["stop"])  # implicit steps still to take
        pays = pacer.running and pacer.left / (cost * fewest) > pace
        if pays and pace * _spectral_radius(explicit) > 0.5:
            implicit = Implicit(field, explicit.signal, run, explicit.logs)
            while (
                pacer.take(implicit.advance, _IMPLICIT_STEPS, cost) > cost * pace and pacer.running
            ):
                pass
            if pacer.running and (status := explicit.start()) != OK:
                pacer.clock["status"] = status


def _spectral_radius(explicit: Explicit) -> float:
    """The model's fastest rate at the present state, roughly: the mean growth of a power method."""
    field, run = explicit.field, explicit.run
    u = explicit.signal.at(np.array([control.now(run)]))
    jacobian = field.matrix(field.jacobians(run.y[None], u)[0])
    vector, growth = field.scales * np.random.default_rng(0).normal(size=field.n_states), []
    for _ in range(24):
        vector = explicit.solve(jacobian @ vector)
        growth.append(np.abs(vector * run.weights).max())
        if not 0 < growth[-1] < np.inf:
            return 0.0
        vector /= growth[-1]
    return float(np.exp(np.mean(np.log(growth[8:]))))

"""`integrate`: sets a run up, picks the method as it goes, and makes sure that it ends."""

import signal as os_signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from nlmodes.arrays import Array
from nlmodes.simulation import control
from nlmodes.simulation.control import EPSILON, INTERRUPTED, RUNNING, TOO_SLOW, UNDERFLOW, Course
from nlmodes.simulation.explicit import Explicit
from nlmodes.simulation.signals import Signal
from nlmodes.systems.field import VectorField, sample_rhs
from nlmodes.systems.native import NOT_FINITE, OK, OUTSIDE

_REASONS = {
    OK: "reached the last time, t = {t:.8g}",
    OUTSIDE: "the state left the model's domain at t = {t:.8g}",
    NOT_FINITE: "the model gave a NaN or an infinity at t = {t:.8g}; check where it is defined",
    UNDERFLOW: "the step shrank to nothing at t = {t:.8g}, where the solution seems to blow up",
    TOO_SLOW: (
        "the steps at t = {t:.8g} are too short for the run to end; smooth any switch in the model "
        "that chatters, loosen rtol, or shorten the run"
    ),
    INTERRUPTED: "interrupted at t = {t:.8g}",
}

# A run ends once it has spent _PATIENCE steps at a pace at which it would need _MOST_STEPS more.
_MOST_STEPS = 1e8
_PATIENCE = 300_000
_SECONDS_IN_KERNEL = 0.05


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What `integrate` found. The start is always the first row."""

    t: Array  #: the output times reached
    y: Array  #: (len(t), n)
    status: int  #: OK, or why it ended early: a code of `native` or `control`
    reason: str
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
) -> Trajectory:
    """Solve E y' = f(y, u(t)) from y0 at t[0], for increasing times `t`.

    A step's error is held below `rtol` times the largest |y - rest| / field.scales so far, taken
    over all states, or over those with the same label in `groups`. `rest` defaults to zero. Given
    `implicit_cost`, the rough cost of an implicit step in explicit ones, stiff stretches go to the
    implicit method, unless steps are to be kept.
    """
    course = _set_up(field, np.asarray(t, dtype=float), y0, signal, rtol, rest, groups)
    clock, n = course.clock[0], field.n_states
    explicit = Explicit(field, signal, course, keep_steps)
    with _deferred_interrupt() as interrupts:
        status = explicit.start()
        if status != OK or len(course.stops) == 1:
            clock["status"] = status
        _finish(explicit, _Pacer(course, interrupts), np.inf if keep_steps else implicit_cost)
    status, reached, t_stop = int(clock["status"]), clock["written"], control.now(course)
    log = np.concatenate(explicit.logs) if keep_steps else np.empty((0, 1 + 2 * n))
    return Trajectory(
        t=course.stops[course.wanted][:reached],
        y=course.out[:reached],
        status=status,
        reason=_REASONS[status].format(t=t_stop),
        t_stop=t_stop,
        y_stop=course.y,
        n_evaluations=int(clock["evaluations"]),
        step_t=log[:, 0].copy(),
        step_y=log[:, 1 : 1 + n].copy(),
        step_dy=log[:, 1 + n :].copy(),
    )


def _set_up(
    field: VectorField,
    t: Array,
    y0: Array,
    signal: Signal,
    rtol: float,
    rest: Array | None,
    groups: Array | None,
) -> Course:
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
    return Course(clock, y, stops, inputs, wanted, out, rest, weights, labels, sizes, floors)


def _rounding(field: VectorField, rest: Array) -> float:
    """The motion, in units of the scales, that rounding errors in y and in f would hide."""
    offset = np.abs(rest / field.scales).max()
    if offset < 1e-3:
        # Near the origin sin(y) keeps its relative accuracy, and exp(y) - 1 does not. See which.
        sizes, f = np.array([[1e-10], [1e-20]]), np.empty((2, len(rest)))
        y = sizes * field.scales * (2 + np.sin(np.arange(len(rest))))
        status = sample_rhs(field.handle, y, np.zeros((2, field.n_inputs)), f)
        field.raised.clear()  # the run itself may never come here
        if status == OK and (np.abs(1e10 * f[1] - f[0]) <= 1e-3 * np.abs(f[0])).all():
            return max(4 * EPSILON * offset, 1e-290)
    return 4 * EPSILON * max(offset, 1.0)


class _Pacer:
    """Runs a method in bursts short enough for Ctrl-C, and ends a run that is getting nowhere."""

    def __init__(self, course: Course, interrupts: list[int]) -> None:
        self.course, self.clock, self.interrupts = course, course.clock[0], interrupts
        self.bursts: dict[float, int] = {}
        self.wasted = 0.0

    @property
    def running(self) -> bool:
        return bool(self.clock["status"] == RUNNING)

    @property
    def left(self) -> float:
        return float(self.course.stops[-1] - control.now(self.course))

    def run(self, advance: Callable[[int], None], attempts: int, cost: float = 1.0) -> float:
        """Try this many steps, each worth `cost` explicit ones. Returns the mean step."""
        before, stop, done = self.left, self.clock["stop"], 0
        while done < attempts and self.running:
            burst = self.bursts.get(cost, 20)
            count, start = min(burst, attempts - done), time.perf_counter()
            advance(count)
            seconds = time.perf_counter() - start + 1e-6
            self.bursts[cost] = max(1, int(count * _SECONDS_IN_KERNEL / seconds))
            done += count
            if self.interrupts and self.running:
                self.clock["status"] = INTERRUPTED
        pace = (before - self.left) / attempts
        # Steps that end on stops are as many as the user asked for.
        slow = self.left * cost > _MOST_STEPS * pace and self.clock["stop"] - stop < attempts / 100
        self.wasted = self.wasted + attempts * cost if slow else 0.0
        if self.wasted > _PATIENCE and self.running:
            self.clock["status"] = TOO_SLOW
        return pace


def _finish(explicit: Explicit, pacer: _Pacer, cost: float) -> None:
    """Step explicitly, and implicitly wherever stability holds the steps back and that pays."""
    field, course = explicit.field, explicit.course
    attempts = 500 if cost < np.inf else 50_000
    while pacer.running:
        pace = pacer.run(explicit.advance, attempts)
        attempts = min(2 * attempts, 50_000)
        fewest = max(100, len(course.stops) - pacer.clock["stop"])  # implicit steps still to take
        pays = pacer.running and pacer.left / (cost * fewest) > pace
        if pays and pace * _spectral_radius(explicit) > 0.5:
            from nlmodes.simulation.implicit import Implicit

            implicit = Implicit(field, explicit.signal, course)
            while pacer.run(implicit.advance, 200, cost) > cost * pace and pacer.running:
                pass
            if pacer.running and (status := explicit.start()) != OK:
                pacer.clock["status"] = status


def _spectral_radius(explicit: Explicit) -> float:
    """The model's fastest rate at the present state, roughly: the mean growth of a power method."""
    field, course = explicit.field, explicit.course
    u = explicit.signal.at(np.array([control.now(course)]))
    jacobian = field.matrix(field.jacobians(course.y[None], u)[0])
    vector, growth = field.scales * np.random.default_rng(0).normal(size=field.n_states), []
    for _ in range(24):
        vector = explicit.solve(jacobian @ vector)
        growth.append(np.abs(vector * course.weights).max())
        if not 0 < growth[-1] < np.inf:
            return 0.0
        vector /= growth[-1]
    return float(np.exp(np.mean(np.log(growth[8:]))))


@contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Note the first Ctrl-C in a list. Raised on entry to a C callback, it would be lost."""
    interrupts: list[int] = []

    def note(number: int, frame: object) -> None:
        if interrupts:
            raise KeyboardInterrupt
        interrupts.append(number)

    usual = os_signal.getsignal(os_signal.SIGINT) is os_signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield interrupts
        return
    os_signal.signal(os_signal.SIGINT, note)
    try:
        yield interrupts
    finally:
        os_signal.signal(os_signal.SIGINT, os_signal.default_int_handler)

"""What forced and free families of one mode share as they grow: goals, first step and ending."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlmodes.continuation.stepper import Ending
from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.core.progress import Progress
from nlmodes.core.stops import INTERRUPTED, Reason, Stop, raised
from nlmodes.families import events
from nlmodes.families.line import REACHED, Event, Line
from nlmodes.families.panels import Panel
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.series import fourier
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import linear_modes

FIRST_HARMONICS = 6  #: enough for the first step, on which the mode is nearly linear
_FIRST_CHANGE = 0.05  # of the Jacobian, as the mode sees it, over the first step
_LONGEST = 1e4  # a family with no goal stops at this many first steps, and others at its square
# A family takes ten or twenty panels. It may try so many, and so many more if it is half way to
# its goal. That grows as the rest of the way shrinks, down to a last share.
_GRACE, _PATIENCE, _LAST_SHARE = 20, 60, 0.25
_LINEAR = Stop(Reason.FAR, "the model is linear in this mode, up to a very large amplitude")
_ENDLESS = Stop(
    Reason.FAR, "the mode has changed little up to a very large amplitude; give q_max to go further"
)


class Span(NamedTuple):
    first_step: float
    end: float
    linear: bool  #: no sign of nonlinearity was found


@dataclass(frozen=True)
class Request:
    """The checked arguments of `continue_mode`."""

    system: BaseSystem
    q_max: float | None
    goals: dict[Stop, Event]
    tolerance: float
    progress: bool | None
    cutoff: int | None = None  #: see `Line.cutoff`

    @property
    def open_ended(self) -> bool:
        return not (self.q_max or self.goals)

    def span(self, problem: FloquetProblem) -> Span:
        size, linear = _first_step(problem)
        end = self.q_max or size * (_LONGEST**2 if self.goals else 1 if linear else _LONGEST)
        return Span(min(size, end), end, linear)

    def accuracy(self, problem: FloquetProblem) -> float:
        """The tolerance, or what rounding allows."""
        return max(self.tolerance, 100 * problem.rounding())

    def progress_of(self, panel: Panel) -> float:
        """The share of the way to the nearest goal, at the end of a panel."""
        shares = [1 - float(goal(panel)[-1]) for goal in self.goals.values()]
        return max([*shares, panel.q[-1] / (self.q_max or np.inf)])

    def crawls(self, attempts: int, panel: Panel) -> bool:
        """Whether a line has spent far more panels than its progress warrants."""
        if attempts <= _GRACE:
            return False
        done = self.progress_of(panel)
        return attempts > _GRACE + _PATIENCE * done / max(1 - done, _LAST_SHARE)

    def run(self, line: Line, span: Span, runner: Callable[[Progress], Ending]) -> Stop:
        """An exception from the user's model ends the family, unless there is nothing to lose."""
        limits = events.limits_reached(self.system)
        line.events, line.walls = {**line.events, **self.goals, **limits}, list(limits.values())
        line.cutoff = self.cutoff or line.cutoff
        if self.open_ended:
            line.open_ended()
        try:
            with Progress("Continuing in q", self.q_max, self.progress) as bar:
                stop = runner(bar).stop
        except KeyboardInterrupt:
            return INTERRUPTED
        except Exception as error:
            if not line.found:
                raise
            return raised(error)
        if stop is REACHED and not self.q_max:
            return _LINEAR if span.linear else _ENDLESS
        return stop


def read_goals(system: BaseSystem, until: Any) -> dict[Stop, Event]:
    if until is not None and not isinstance(until, Mapping):
        raise NlmodesError("until must be a dict of names and swings, such as {'phi': 2.0}.")
    goals, rest = {}, linear_modes(system).fixed_point
    for name, value in (until or {}).items():
        output, swing = system.output(name), float(checks.real_array(value, "until", ()))
        if swing <= 0:
            raise NlmodesError(f"The swing of {output.name} in until must be positive: {value!r}.")
        stop = Stop(Reason.FINISHED, f"reached a swing of {swing:g} in {output.name}")
        goals[stop] = events.swing_reached(rest, output, swing)
    return goals


def _first_step(problem: FloquetProblem) -> tuple[float, bool]:
    """The amplitude at which nonlinearity sets in, and whether it never seems to."""
    field, mode = problem.field, problem.mode
    shape = 2 * np.outer(np.exp(1j * fourier.angles(5)), mode.right).real
    linear = field.jacobians(problem.rest[None])[0]
    rows = np.repeat(np.arange(field.n_states), np.diff(field.indptr))
    weights = mode.left[rows] * mode.right[field.indices] / abs(mode.eigenvalue)
    natural = 1 / np.abs(mode.right / field.scales).max()
    previous = natural * 2.0**-12
    for q in natural * 2.0 ** np.arange(-11, 14):
        try:
            change = np.abs((field.jacobians(problem.rest + q * shape) - linear) @ weights).max()
        except Exception:  # the continuation will report it, if it comes this far
            return previous, False
        if not change < _FIRST_CHANGE:
            return previous, False
        previous = q
    # The mode may still act on itself through others, as a string does through its tension.
    coupled = np.abs(field.jacobians(problem.rest + previous * shape) - linear).max()
    if coupled > 1e-6 * np.abs(linear).max():
        return 0.1 * natural, False
    return previous, True

"""A first orbit, found by raising the amplitude from rest."""

import math

import numpy as np

from nlmodes.continuation.arclength import End, StepLimits, follow
from nlmodes.continuation.arcs import JUMPED, TANGENT, Arc
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import FINISHED, Diverged, Reason, Stop
from nlmodes.periodic.forcing import Forcing
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.response.line import Line
from nlmodes.response.model import ForcedModel
from nlmodes.systems.field import VectorField

_NEARLY_LINEAR = 0.2  # the relative distance of an orbit from the linear response
_MOST_QUARTERINGS = 30  # of the amplitude, in search of such an orbit


class FellShort(Diverged):
    """The branch from rest ended at a lower amplitude than was asked for."""

    def __init__(self, stop: Stop, reached: float) -> None:
        super().__init__(Stop(stop.reason, f"{stop}, at a forcing amplitude of {reached:.4g}"))
        self.reached = reached


def weakly_forced(problem: ForcedProblem, amplitude: float) -> tuple[float, Orbit]:
    """An amplitude up to this one at which the response is nearly linear, and that response."""
    before, failure = math.inf, Diverged(JUMPED)
    for trial in (amplitude * 0.25 ** np.arange(_MOST_QUARTERINGS)).tolist():
        try:
            guess = problem.linear_response(trial)
            node = problem.correct(guess, pinned=True, tangent=0 if trial == amplitude else TANGENT)
        except Diverged as error:
            failure = error
            continue
        failure = Diverged(JUMPED)
        # With a kink at rest, no forcing is weak enough for the response to be linear.
        if node.moved < _NEARLY_LINEAR or abs(node.moved - before) < 1e-4:
            return trial, node
        before = node.moved
    raise failure


def from_rest(forced: ForcedModel, omega: float, amplitude: float) -> Orbit:
    """The first orbit at `amplitude` on the branch that grows from rest at a fixed frequency."""
    problem = forced.problem(Line((amplitude, amplitude), omega=omega))
    trial, node = weakly_forced(problem, amplitude)
    if trial == amplitude:
        return node
    goal = math.log(amplitude)

    def ends(arc: Arc[Orbit]) -> End | None:
        if arc.end.position < node.position - 3:
            return End(Stop(Reason.FAR, "the branch from rest turned back to weaker forcing"))
        return End(FINISHED) if arc.end.position >= goal else None

    arcs, ending = follow(problem, node, StepLimits(lambda _: 1.0), ends)
    for arc in arcs:
        if arc.end.position >= goal:
            return arc.pinned(goal)
    if ending.reason is Reason.INTERRUPTED:
        raise KeyboardInterrupt
    last = max([node] + [arc.end for arc in arcs], key=lambda orbit: orbit.position)
    raise FellShort(forced.cause(last, ending.stop), last.amplitude)


def is_parametric(field: VectorField, rest: Array, forcing: Forcing, amplitude: float) -> bool:
    """Whether the input leaves the model at rest. Refuses one that changes nothing there."""
    u = amplitude * forcing.samples(7, 1, len(forcing.harmonics))
    u = np.vstack([0 * u[0], u, 0.4 * u])
    x = np.tile(rest, (len(u), 1))
    rates = field.values(x, u)
    if (rates == rates[0]).all():
        change = 0.0
    else:  # an input that multiplies a force which is zero but for rounding
        moved = field.values(x[:1] + 1e-11 * field.scales * np.cos(np.arange(len(rest))), u[:1])
        change = np.abs(rates - rates[0]).max() / (np.abs(moved - rates[0]).max() + 1e-300)
    if not change < 1e-3:
        return False
    entries = field.jacobians(x, u)
    if (np.abs(entries - entries[0]) > 1e-9 * np.abs(entries[0])).any():
        return True
    if change == 0:
        raise NlmodesError(
            "The input has no effect on the model at or near rest, so the response is zero. "
            "Choose another `input` or a larger amplitude."
        )
    return False

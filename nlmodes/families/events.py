"""Where a family of one mode ends. Each event is positive for as long as the family goes on."""

from functools import lru_cache, partial

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Reason, Stop
from nlmodes.families.line import Event
from nlmodes.families.panels import Panel
from nlmodes.families.period import PeriodLaw
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.series import fourier
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import linear_modes
from nlmodes.systems.outputs import Output
from nlmodes.systems.swings import output_range

TOUCH = Stop(
    Reason.FOLDED,
    "neighbouring orbits are about to touch, so that theta and q would not be coordinates",
)
COLLISION = Stop(Reason.COLLISION, "the mode's two Floquet multipliers are about to collide")
FAR = Stop(
    Reason.FAR, "the mode's exponent has moved by twice its linear value; give q_max to go further"
)
SLOWED = Stop(
    Reason.FAR, "the frequency has fallen to a third of its linear value; give q_max to go further"
)
OVERTAKEN = Stop(
    Reason.OVERTAKEN,
    "the backbone has crossed the forcing frequency, so the orbits no longer follow the mode",
)

# A family with no goal ends while its backbone still means something; one with a goal goes on for
# as long as (theta, q) are coordinates.
_CAUTIOUS_GAP, _LEAST_GAP = 0.15, 0.02
_LEAST_ANGLE = 0.1  # between the two multipliers, over that at rest
_OVERSHOOT = 0.01  # how far the backbone may pass the forcing frequency, relative to it
_SLOWEST = 1 / 3  # of the linear frequency: below it, orbits creep along a separatrix


def natural_ends(problem: FloquetProblem, law: PeriodLaw, *, open_ended: bool) -> dict[Stop, Event]:
    def sampled(panel: Panel, coefficients: Array) -> Array:
        return fourier.sampled(coefficients, 4 * panel.harmonics + 4)

    @lru_cache(maxsize=1)
    def frame(panel: Panel) -> tuple[Array, Array]:
        """W and I^T x_theta round each orbit."""
        left = sampled(panel, fourier.mirrored(panel.pairs.left))
        tangent = sampled(panel, problem.times_mass(fourier.derivative(panel.orbits)))
        turn = np.einsum("mtn,mtn->mt", left, tangent)
        turn[panel.q == 0] = 1j
        return left, turn

    def touch(panel: Panel) -> Array:
        turn = frame(panel)[1]
        gap = turn.imag.min(axis=1) / np.abs(turn).max(axis=1)
        return gap - (_CAUTIOUS_GAP if open_ended else _LEAST_GAP)

    def overtaken(panel: Panel) -> Array:
        (left, turn), x = frame(panel), problem.rest + sampled(panel, panel.orbits).real
        f = problem.field.values(x.reshape(-1, x.shape[-1])).reshape(x.shape)
        backbone = (np.einsum("mtn,mtn->mt", left.imag, f) / turn.imag).mean(axis=1)
        return np.where(panel.q == 0, 1.0, law.side * (1 - backbone / panel.omega) + _OVERSHOOT)

    def collision(panel: Panel) -> Array:
        angle = -law.side * panel.pairs.kappa.imag / panel.omega
        return angle / law.detuning - _LEAST_ANGLE

    def far(panel: Panel) -> Array:
        moved = np.abs(law.shift(panel.pairs.kappa, panel.omega)) * law.eigenvalue.imag
        return 2 - moved / abs(law.eigenvalue)

    ends: dict[Stop, Event] = {TOUCH: touch, COLLISION: collision}
    return ends | {FAR: far, OVERTAKEN: overtaken} if open_ended else ends


def free_ends(problem: FloquetProblem, *, open_ended: bool) -> dict[Stop, Event]:
    """The same for a free family, which has no forcing frequency to run into."""
    eigenvalue = problem.mode.eigenvalue

    def touch(panel: Panel) -> Array:
        count, pairs = 4 * panel.harmonics + 4, panel.pairs
        left = fourier.sampled(fourier.mirrored(pairs.left), count)
        right = fourier.sampled(problem.times_mass(pairs.right), count)
        # The determinant of W1 and W2 against x_q and x_theta / q, whose mean is near 1.
        own, mirror = (np.abs((left * side).sum(axis=2)) ** 2 for side in (right, right.conj()))
        return (own - mirror).min(axis=1) / own.max(axis=1) - _LEAST_GAP

    def far(panel: Panel) -> Array:
        return 2 - np.abs((panel.pairs.kappa + 1j * panel.omega) / eigenvalue - 1)

    def slow(panel: Panel) -> Array:
        return panel.omega / eigenvalue.imag - _SLOWEST

    return {TOUCH: touch, FAR: far, SLOWED: slow} if open_ended else {TOUCH: touch}


def limits_reached(system: BaseSystem) -> dict[Stop, Event]:
    """An event for each of the limits within which the model holds."""
    limits, rest = system._definition.limits, linear_modes(system).fixed_point
    if limits is None:
        return {}

    @lru_cache(maxsize=1)
    def margins(panel: Panel) -> Array:
        swings = panel.orbits.reshape(-1, len(rest)) @ limits.matrix.T
        swings = swings.reshape(*panel.orbits.shape[:2], -1).swapaxes(1, 2)
        least = fourier.extremes(swings.reshape(-1, swings.shape[-1]))[0]
        return 1 + least.reshape(len(panel.q), -1) / limits.margins(rest)

    return {
        limits.stop(j): partial(lambda j, panel: margins(panel)[:, j], j)
        for j in range(len(limits.names))
    }


def swing_reached(rest: Array, output: Output, amplitude: float) -> Event:
    def event(panel: Panel) -> Array:
        least, most = output_range(output, rest, panel.orbits)
        return 1 - (most - least) / (2 * amplitude)

    return event

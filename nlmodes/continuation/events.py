"""Where a family of one mode ends. Each event is positive for as long as the family goes on."""

from functools import lru_cache

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.line import Event
from nlmodes.continuation.panels import Panel
from nlmodes.continuation.period import PeriodLaw
from nlmodes.continuation.swings import output_range
from nlmodes.periodic import fourier
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.systems.outputs import Output

TOUCH = "neighbouring orbits are about to touch, so that theta and q would not be coordinates"
COLLISION = "the mode's two Floquet multipliers are about to collide"
FAR = "the mode's exponent has moved by twice its linear value; give q_max to go further"
_COSTLY = "larger orbits need more than {} harmonics; give q_max to go further"
OVERTAKEN = (
    "the backbone has crossed the forcing frequency, so the orbits no longer follow the mode"
)

# A family with no goal ends while its backbone still means something; one with a goal goes on for
# as long as (theta, q) are coordinates.
_CAUTIOUS_GAP, _LEAST_GAP = 0.15, 0.02
_LEAST_ANGLE = 0.1
_OVERSHOOT = 0.01
# It also ends where harmonics times states pass this, which bounds its cost.
_UNKNOWNS, _LEAST_BUDGET = 1300, 20


def harmonic_budget(problem: FloquetProblem) -> int:
    """The harmonics past which a family without a goal ends."""
    return max(_LEAST_BUDGET, _UNKNOWNS // problem.field.n_states)


def natural_ends(
    problem: FloquetProblem, law: PeriodLaw, tolerance: float, *, open_ended: bool
) -> dict[str, Event]:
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

    most = harmonic_budget(problem)

    def costly(panel: Panel) -> Array:
        if panel.harmonics <= most:
            return np.ones(len(panel.q))
        return np.log(tolerance / (problem.tail(panel.pairs.resized(most)) + 1e-300))

    ends: dict[str, Event] = {TOUCH: touch, COLLISION: collision}
    if open_ended:
        ends |= {FAR: far, OVERTAKEN: overtaken, _COSTLY.format(most): costly}
    return ends


def swing_reached(rest: Array, output: Output, amplitude: float) -> Event:
    def event(panel: Panel) -> Array:
        least, most = output_range(output, rest, panel.orbits)
        return 1 - (most - least) / (2 * amplitude)

    return event

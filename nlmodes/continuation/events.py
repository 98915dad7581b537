"""Where a family of one mode ends. Each event is positive for as long as the family goes on."""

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

_LEAST_GAP = 0.02
_LEAST_ANGLE = 0.1


def natural_ends(problem: FloquetProblem, law: PeriodLaw, *, open_ended: bool) -> dict[str, Event]:
    def touch(panel: Panel) -> Array:
        count = 4 * panel.harmonics + 4
        adjoint = problem.times_mass(fourier.mirrored(panel.pairs.left), transpose=True)
        tangent = fourier.derivative(panel.orbits)
        sides = (fourier.sampled(side, count) for side in (adjoint, tangent))
        turn = np.einsum("mtn,mtn->mt", *sides)
        turn[panel.q == 0] = 1j
        return turn.imag.min(axis=1) / np.abs(turn).max(axis=1) - _LEAST_GAP

    def collision(panel: Panel) -> Array:
        angle = -law.side * panel.pairs.kappa.imag / panel.omega
        return angle / law.detuning - _LEAST_ANGLE

    def far(panel: Panel) -> Array:
        moved = np.abs(law.shift(panel.pairs.kappa, panel.omega)) * law.eigenvalue.imag
        return 2 - moved / abs(law.eigenvalue)

    return {TOUCH: touch, COLLISION: collision} | ({FAR: far} if open_ended else {})


def swing_reached(rest: Array, output: Output, amplitude: float) -> Event:
    def event(panel: Panel) -> Array:
        least, most = output_range(output, rest, panel.orbits)
        return 1 - (most - least) / (2 * amplitude)

    return event

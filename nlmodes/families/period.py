"""How the forcing frequency moves along a family (section 3.5 of the paper).

The mode's two multipliers collide when Im kappa reaches zero. The frequency is solved for so that
Im kappa = -side * detuning * omega. A large detuning keeps that margin wide, but takes the family
further from the invariant manifold, so it starts small and grows with the nonlinear shift of the
mode's exponent. The law is analytic, and so leaves the family smooth in q.
"""

from dataclasses import dataclass, replace

import numpy as np

from nlmodes.core.arrays import Array

FIXED_DETUNING = 0.1  #: of a fixed period, and of a law that holds the detuning steady
_FIRST_DETUNING = 0.05  # of a law that lets it grow


@dataclass(frozen=True)
class PeriodLaw:
    eigenvalue: complex
    side: int  #: +1 forces above the natural frequency, as a softening mode needs; -1 below
    detuning: float  #: at the fixed point
    adaptive: bool
    final: float = 0.25  #: what the detuning tends to as the exponent moves
    halfway: float = 0.1  #: the `shift` at which it is halfway there

    @property
    def start(self) -> float:
        if self.adaptive:
            return self.eigenvalue.imag / (1 - self.side * self.detuning)
        return self.eigenvalue.imag * (1 + self.side * self.detuning)

    def shift(self, kappa: Array, omega: Array) -> Array:
        """How far the mode's exponent has moved from its linear value, relative to that."""
        return (kappa + 1j * omega - self.eigenvalue) / self.eigenvalue.imag

    def conditions(self, kappa: Array, omega: Array) -> Array | None:
        """The law, linearised on each orbit as `FloquetProblem.improve` takes it."""
        if not self.adaptive:
            return None
        shift = self.shift(kappa, omega) / self.halfway
        size, room = np.abs(shift) ** 2, self.final - self.detuning
        detuning = self.side * (self.detuning + room * size / (1 + size))
        pull = self.side * omega * room * 2 * shift.conj() / (1 + size) ** 2
        pull /= self.halfway * self.eigenvalue.imag
        return np.column_stack([kappa.imag + omega * detuning, pull - 1j, detuning - pull.imag])


def laws_to_try(eigenvalue: complex, shift: complex, adaptive: bool) -> list[PeriodLaw]:
    """The laws on either side of a mode whose exponent first moves by `shift`, the likelier first.

    That is the side away from which the backbone bends, where the forcing can follow it closely.
    """
    side = -1 if shift.imag > 0 else 1
    detuning = _FIRST_DETUNING if adaptive else FIXED_DETUNING
    return [PeriodLaw(eigenvalue, sign, detuning, adaptive) for sign in (side, -side)]


def steady(law: PeriodLaw) -> PeriodLaw:
    """The law on the same side whose detuning does not grow."""
    return replace(law, detuning=FIXED_DETUNING, final=FIXED_DETUNING)

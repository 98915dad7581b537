"""How the forcing frequency moves along a family (section 3.5 of the paper).

The mode's two multipliers collide when Im kappa reaches zero. The frequency is solved for so that
Im kappa = -side * detuning * omega. A large detuning keeps that margin wide, but takes the family
further from the invariant manifold, so it starts small and grows with the nonlinear shift of the
mode's exponent. The law is analytic, and so leaves the family smooth in q.
"""

from dataclasses import dataclass

import numpy as np

from nlmodes.arrays import Array

FIXED_DETUNING = 0.1
LEAST_DETUNING = 0.05
_MOST_DETUNING = 0.25
_HALFWAY_SHIFT = 0.1


@dataclass(frozen=True)
class PeriodLaw:
    eigenvalue: complex
    side: int  #: +1 forces above the natural frequency, as a softening mode needs; -1 below
    detuning: float  #: at the fixed point
    adaptive: bool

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
        shift = self.shift(kappa, omega) / _HALFWAY_SHIFT
        size, room = np.abs(shift) ** 2, max(_MOST_DETUNING - self.detuning, 0.0)
        detuning = self.side * (self.detuning + room * size / (1 + size))
        pull = self.side * omega * room * 2 * shift.conj() / (1 + size) ** 2
        pull /= _HALFWAY_SHIFT * self.eigenvalue.imag
        return np.column_stack([kappa.imag + omega * detuning, pull - 1j, detuning - pull.imag])

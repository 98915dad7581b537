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
LEAST_DETUNING = 0.03
_MOST_DETUNING = 0.25
_HALFWAY_SHIFT = 0.2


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

    def correction(self, kappa: Array, omega: Array, winding: Array) -> Array:
        """Newton's step in omega, given `winding` = -d(Im kappa)/d(omega)."""
        if not self.adaptive:
            return np.zeros_like(omega)
        step = 1e-6 * omega
        misfit = self._misfit(kappa, omega)
        slope = (self._misfit(kappa - 1j * winding * step, omega + step) - misfit) / step
        return np.clip(-misfit / np.minimum(slope, -0.3), -0.1 * omega, 0.1 * omega)

    def _misfit(self, kappa: Array, omega: Array) -> Array:
        size = np.abs(self.shift(kappa, omega) / _HALFWAY_SHIFT) ** 2
        room = max(_MOST_DETUNING - self.detuning, 0.0)
        return kappa.imag + self.side * omega * (self.detuning + room * size / (1 + size))

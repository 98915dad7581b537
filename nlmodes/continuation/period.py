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
_FIRST_DETUNING = 0.05
# Fitted to the paper's oscillator population. A smaller final detuning bends its backbone back,
# and a larger one moves its resonance peak to the right.
_CROWDED = {"detuning": 0.15, "final": 0.097, "halfway": 0.07}
_NEIGHBOURHOOD = 0.35  # of the eigenvalue's size
_DAMPED = 0.3  # the part of the nonlinear shift that is extra decay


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


def laws_to_try(
    eigenvalue: complex, spectrum: Array, shift: complex, adaptive: bool
) -> list[PeriodLaw]:
    """The laws that may suit a mode whose exponent first moves by `shift`, the likeliest first.

    The forcing goes on the side away from which the backbone bends, where it can follow the
    backbone closely. No forcing can follow a mode that also gains damping, and if that carries it
    into its neighbours, g's mirror harmonic resonates with them below the backbone. Such a mode is
    forced from above: on populations of oscillators, that halves the error of a large free decay.
    """
    side = -1 if shift.imag > 0 else 1
    detuning = _FIRST_DETUNING if adaptive else FIXED_DETUNING
    laws = [PeriodLaw(eigenvalue, sign, detuning, adaptive) for sign in (side, -side)]
    near = np.abs(spectrum[spectrum.imag > 0] - eigenvalue) < _NEIGHBOURHOOD * abs(eigenvalue)
    if adaptive and side < 0 and -shift.real > _DAMPED * abs(shift) and near.sum() > 1:
        return [PeriodLaw(eigenvalue, 1, adaptive=True, **_CROWDED), *laws[::-1]]
    return laws

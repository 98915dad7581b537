"""The steady state of a model with a symmetry: at rest, but for a drift along the shifts."""

from dataclasses import dataclass

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.constraints import listed
from nlmodes.systems.equilibrium import Equilibrium, find_equilibrium
from nlmodes.systems.homotopy import pencil_at
from nlmodes.systems.symmetry import Symmetry, find_symmetry, pinned

# The largest eigenvalue, as a share of the slowest frequency, that may be a zero: errors of 1e-10
# in a differenced Jacobian split a double zero by their root.
_MAYBE_ZERO = 1e-4
# The fastest drift, in scales for each radian of the slowest mode, that is only an error.
_STILL = 1e-9


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The solution x + V drift t."""

    symmetry: Symmetry
    x: Array
    drift: Array  #: (k,)
    rate: float  #: see `Pencil.rate`
    found_as: Equilibrium

    def describe(self, names: tuple[str, ...]) -> str:
        """The drift in words."""
        velocity = self.symmetry.shifts @ self.drift
        moving = np.flatnonzero(velocity)
        return (
            f"{listed(names, moving)} drift together for ever ({names[moving[0]]} at the rate "
            f"{velocity[moving[0]]:.6g})"
        )


def find_steady_state(system: BaseSystem) -> SteadyState | None:
    """None if the model has no symmetry or no such state. Raises if its drift is unbounded."""
    point, guess = system._equilibrium, system.guess
    if point.found:
        if point.spectrum is None:
            return None
        sizes, rate = np.abs(point.spectrum.values), point.spectrum.rate
        if sizes.min() > _MAYBE_ZERO * rate and sizes.min() > 1e-7 * sizes.max():
            return None
        if (symmetry := find_symmetry(system.field, point.x, rate)) is None:
            return None
        return SteadyState(symmetry, point.x, np.zeros(len(symmetry.coupling)), rate, point)

    field = system.field
    if (pencil := pencil_at(field, guess)) is None:
        return None
    rate = pencil.rate()
    if (symmetry := find_symmetry(field, guess, rate)) is None:
        return None
    shifts, coupling, gauge = symmetry.shifts, symmetry.coupling, symmetry.gauge(field)
    point = find_equilibrium(pinned(field, symmetry, rate * gauge, guess, 0 * coupling[0]), guess)
    if not point.found or point.spectrum is None:
        return None
    # Go back to the guess along the shifts, and then to the common velocity that drifts least.
    offset = gauge @ (point.x - guess)
    drift = rate * offset - coupling @ offset
    boost = np.linalg.lstsq(coupling, drift, rcond=None)[0]
    drift = drift - coupling @ boost
    drift[np.abs(drift) < _STILL * rate] = 0.0
    growing = drift * (coupling.any(axis=0) | ((shifts != 0).sum(axis=0) == 1))
    if growing.any():
        velocity, names = shifts @ growing, system.state_names
        moving = np.flatnonzero(velocity)
        raise NlmodesError(
            f"No fixed point was found: the model has an unbounded drift. Nothing holds back "
            f"{listed(names, moving)} ({names[moving[0]]} grows at the rate "
            f"{velocity[moving[0]]:.6g} for ever). Balance the constant forces, add a spring or "
            "a drag, or remove a state that only counts."
        )
    x = point.x - shifts @ (offset + boost)
    return SteadyState(symmetry, x, drift, point.spectrum.rate, point)

"""A second-order system as a `LargeStructure`, known only through calls of its force."""

from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg.definite import Definite, lowest_modes
from nlmodes.subspaces import fitting
from nlmodes.subspaces.mirrors import Mirror
from nlmodes.subspaces.structure import Onset, Terms, times
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.field import VectorField
from nlmodes.systems.probing import try_values
from nlmodes.systems.scaling import input_jacobian

# Sums of forces that should cancel are taken to do so if this part of them is left.
_CANCELS = 1e-9
_TINY = 1e-30  # a motion that is linear in any units, and whose cube does not underflow


class ProbedStructure:
    """The lower half of a field E (x, v)' = f(x, v, u), linearised at its fixed point."""

    exact = False

    def __init__(self, system: BaseSystem) -> None:
        self.M, bare = system._definition.structure.M, getattr(system._definition, "bare", None)
        m = self.size = system.n_states // 2
        state = system.guess
        self.field = bare if bare is not None and _is_linear_part(bare, state) else system._unscaled
        if try_values(self.field, state[None]).any():
            state = system._equilibrium.x if system._equilibrium.found else np.nan * state
        self.rest = np.array(state[:m])
        slopes = -self.field.matrix(self.field.jacobians(state[None])[0])[m:]
        self._tangent, self._C = slopes[:, :m], slopes[:, m:]
        self.K = (self._tangent + self._tangent.T) / 2
        self.K.eliminate_zeros()
        self.mirrors: list[Mirror] = []
        self._modes = np.zeros(0), np.zeros((0, m))

    @cached_property
    def is_definite(self) -> bool:
        """Whether the structure has a position of rest, and K and M are positive definite there."""
        finite = np.isfinite(self.rest).all() and np.isfinite(self.K.data).all()
        return bool(finite) and not (self._factors.singular or Definite(self._mass).singular)

    @cached_property
    def loads(self) -> Array:
        state = np.r_[self.rest, np.zeros(self.size)]
        return np.ascontiguousarray(input_jacobian(self.field, state)[self.size :].T)

    def solve(self, forces: Array) -> Array:
        return np.ascontiguousarray(self._factors.solve(forces.T).T)

    def lowest_modes(self, count: int) -> tuple[Array, Array]:
        if min(count, self.size) > len(self._modes[0]):
            frequencies, shapes = lowest_modes(self._factors.solve, self._mass, count)
            self._modes = frequencies, np.ascontiguousarray(shapes.T)
        return self._modes[0][:count], self._modes[1][:count]

    def stiffness(self, displacements: Array) -> Array:
        return times(self._tangent, displacements)

    def damping(self, velocities: Array) -> Array:
        return times(self._C, velocities)

    def net_force(self, displacements: Array, velocities: Array, inputs: Array) -> Array:
        states = np.hstack([self.rest + displacements, velocities])
        return try_values(self.field, states, inputs)[:, self.size :]

    def terms(self, vectors: Array, onset: Onset, memo: Any) -> Terms | None:
        if memo is None and not self._inputs_are_loads(onset.amplitude * vectors[0]):
            return None
        return fitting.cubic_terms(self, vectors, onset, memo)

    @cached_property
    def _mass(self) -> Any:
        return (self.M + self.M.T) / 2

    @cached_property
    def _factors(self) -> Definite:
        return Definite(self.K)

    def _inputs_are_loads(self, displacement: Array) -> bool:
        """Whether each input adds the same force, in proportion to its size, away from rest."""
        count = len(self.loads)
        moves = np.tile(displacement, (count + 1, 1))
        own = np.abs(self.K @ displacement).max()
        sizes = np.abs(self.loads).max(axis=1, initial=0.0)
        inputs = np.eye(count + 1, count) * own / np.where(sizes > 0, sizes, own)
        forces = self.net_force(moves, moves, inputs) - inputs @ self.loads
        slack = _CANCELS * (own + np.abs(forces).max())
        return bool((np.abs(forces - forces[-1]) <= slack).all())


def _is_linear_part(field: VectorField, guess: Array) -> bool:
    """Whether the field rests at zero, and its Jacobian there accounts for the smallest motions."""
    states = np.outer([0, _TINY], np.random.default_rng(0).standard_normal(field.n_states))
    (still, moved), matrix = try_values(field, states), field.matrix(field.jacobians(states[:1])[0])
    agrees = np.abs(moved - matrix @ states[1]) <= _CANCELS * (abs(matrix) @ np.abs(states[1]))
    return bool(agrees.all() and not (guess.any() or still.any()))

"""The linear part of a model, as the equations on a disk use it: to measure and to precondition."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array, rowwise
from nlmodes.core.stops import NOT_FINITE, Diverged
from nlmodes.families.motion import resolvent
from nlmodes.linalg.factors import LU
from nlmodes.periodic.preconditioner import row_sizes
from nlmodes.system import System
from nlmodes.systems.modes import Mode, leading_modes, linear_modes

Operator = Callable[[Array], Array]

_MODES_OF_A_LARGE_MODEL = 12  # each costs a sparse factorisation
# Modes this many times faster than the one followed stay put within a harmonic's reach.
_FAST = 300


class LinearPart:
    """J and E at the fixed point, or their transposes, with the slow modes. The first is `mode`."""

    def __init__(self, system: System, mode: Mode, *, transpose: bool = False) -> None:
        self.field, self.mode, self.transpose = system.field, mode, transpose
        field, spectrum = self.field, linear_modes(system)
        self.rest, self.pencil = spectrum.fixed_point, spectrum._pencil
        self.rate = abs(mode.eigenvalue)
        self.mass = field.mass.T if transpose and field.mass is not None else field.mass
        self.weights = row_sizes(field) if transpose else 1 / field.scales

        found = leading_modes(system, _count(system, mode))
        modes = [
            mode,
            *(m for m in found if not np.isclose(m.eigenvalue, mode.eigenvalue, 1e-7, 0)),
        ]
        pairs = [each for each in modes if each.eigenvalue.imag]
        self.eigenvalues, right, left = (
            np.array([*map(take, modes), *(np.conj(take(each)) for each in pairs)])
            for take in (lambda m: m.eigenvalue, lambda m: m.right, lambda m: m.left)
        )
        self.conjugate = len(modes)  #: the place of the conjugate of `mode`
        self.right, self.left = (left, right) if transpose else (right, left)
        self.dual = self.left if self.mass is None else self.left @ self.mass
        self.complete = len(self.eigenvalues) == field.n_states

        jacobian = field.matrix(field.jacobians(self.rest[None])[0])
        identity = sparse.eye_array(field.n_states, format="csr")
        self.stiffness = self.rate * (identity if field.mass is None else field.mass) - jacobian
        if transpose:
            self.stiffness = self.stiffness.T
        #: What a residual would move the state by: stiff directions rightly count for little.
        self.displacement = self.resolvent(self.rate)

    def resolvent(self, shift: complex) -> Operator:
        return resolvent(self.pencil, shift, transpose=self.transpose)

    def times_mass(self, vectors: Array) -> Array:
        return rowwise(self.mass, vectors)


def _count(system: System, mode: Mode) -> int:
    spectrum = linear_modes(system)
    if not spectrum.complete:
        return _MODES_OF_A_LARGE_MODEL
    values = spectrum.eigenvalues[spectrum.eigenvalues.imag >= 0]
    return int((np.abs(values) < _FAST * abs(mode.eigenvalue)).sum())


class Jacobians:
    """df/dx, or its transpose, at every point (rings, phases, n) of a disk."""

    def __init__(self, part: LinearPart, x: Array) -> None:
        self.part, field = part, part.field
        entries = field.jacobians(x.reshape(-1, field.n_states))
        if not np.isfinite(entries).all():
            raise Diverged(NOT_FINITE)
        self.means = entries.reshape(*x.shape[:2], -1).mean(axis=1)
        starts = np.arange(len(entries), dtype=np.int32)[:, None]
        indices = field.indices.astype(np.int32) + field.n_states * starts
        indptr = field.indptr[:-1].astype(np.int32) + len(field.indices) * starts
        layout = entries.ravel(), indices.ravel(), np.append(indptr, np.int32(entries.size))
        matrix = sparse.csr_array(layout, shape=(x.size, x.size))
        self.matrix = matrix.T if part.transpose else matrix
        self.shape = x.shape

    def __call__(self, vectors: Array) -> Array:
        return (self.matrix @ vectors.ravel()).reshape(vectors.shape)

    def eigenvalues(self) -> Array:
        """Each mode's eigenvalue (rings, modes) under a ring's mean Jacobian, to first order."""
        part = self.part
        left, right = (part.right, part.left) if part.transpose else (part.left, part.right)
        moved = np.array([((part.field.matrix(m) @ right.T).T * left).sum(1) for m in self.means])
        # First order means nothing for a large shift, as near a defective eigenvalue.
        shift = moved - part.eigenvalues
        return part.eigenvalues + shift / (1 + np.abs(shift / part.eigenvalues) ** 4)

    def settler(self) -> Operator | None:
        """(s E - J)^-1 (s E - J at rest) at each point, if it is far from the identity.

        It is where a slow motion changes the stiff part of a model, as bending stretches a beam.
        """
        part = self.part
        if np.abs(part.eigenvalues).max() < 4 * part.rate and part.complete:
            return None
        vector = np.random.default_rng(0).normal(size=self.shape) / part.weights
        for _ in range(6):
            vector /= np.linalg.norm(vector * part.weights, axis=-1, keepdims=True) + 1e-300
            vector -= part.displacement(part.rate * part.times_mass(vector) - self(vector))
        if np.linalg.norm(vector * part.weights, axis=-1).max() < 0.8:
            return None
        n, points = self.shape[-1], self.shape[0] * self.shape[1]
        mass = sparse.eye_array(n) if part.mass is None else part.mass
        matrix = part.rate * sparse.kron(sparse.eye_array(points), mass) - self.matrix
        lu = LU(matrix, np.tile(1 / part.weights, points))
        if lu.singular:
            return None
        return lambda v: lu.solve(rowwise(part.stiffness, v).ravel()).reshape(v.shape)

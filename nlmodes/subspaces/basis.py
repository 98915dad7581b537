"""`Basis`: vectors that grow from the residual of a small system's motion in the full equations.

A motion of the small system leaves a force R unbalanced in the full equations. K^-1 R is the
deflection that this force would add. Its direction is the one that the basis lacks. The error is
its size in the norm of M, relative to the motion, plus the work that it does, relative to the
motion's energy. The first is the error of the shape, and the second that of the frequency.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.subspaces.galerkin import Projection, project
from nlmodes.subspaces.mirrors import symmetrised
from nlmodes.subspaces.structure import LargeStructure, find_onset, times
from nlmodes.systems.base import BaseSystem

#: The cubic terms of r vectors take r^4 operations, so beyond this the small system is slow too.
MOST_VECTORS = 60
# A vector is new if this part of it lies outside the basis. Less than that is rounding.
_INDEPENDENT = 1e-8
# One round adds the directions down to this part of the largest error, and at most so many. The
# rest are mostly side effects of the larger ones, and go away with them.
_WEAKEST, _MOST_NEW = 0.01, 8
_STATES_AT_ONCE = 16  # bounds the memory that full states take
# So many of the lowest modes are kept out of a new vector if their energy norm is this part of it.
_MODES_CLEANED, _TRACE = 6, 1e-3


class Samples(NamedTuple):
    """Points on some orbits of a small system."""

    states: Array  #: (orbits, phases, 2 r)
    inputs: Array  #: (orbits, phases, n_inputs)


class Residual(NamedTuple):
    """What some orbits leave unbalanced, relative to each orbit's own motion."""

    errors: Array  #: (orbits,)
    inside: float  #: the energy norm of the part that lies in the basis: a fault of the small force
    directions: Array  #: (k, m): the principal directions of K^-1 R
    sizes: Array  #: (k,): the error along each, largest first


class Basis:
    """Vectors (r, m) that are orthonormal in K. They are only ever added to.

    The first is `shape` (m,), whose motion at `frequency` shows where the force turns nonlinear.
    """

    def __init__(
        self, system: BaseSystem, structure: LargeStructure, shape: Array, frequency: float
    ) -> None:
        self.system, self.structure = system, structure
        self.vectors = self._stiff = np.zeros((0, len(shape)))  # V and V K
        self.is_polynomial = True
        self._memo: Any = None
        #: Whether every vector of a subspace gets unit length, at the price of a mass matrix.
        self.unit_vectors = False
        self.cutoff = 0.0  #: see `stability.widen`
        self._projection: Projection | None = None
        self.add(shape[None])
        self.onset = find_onset(structure, self.vectors[0], frequency)

    @classmethod
    def spanning(cls, system: BaseSystem, structure: LargeStructure, vectors: Array) -> "Basis":
        """One for the subspace of these mode shapes (r, m)."""
        stiffness, mass = (
            vectors[0] @ (matrix @ vectors[0]) for matrix in (structure.K, structure.M)
        )
        basis = cls(system, structure, vectors[0], np.sqrt(stiffness / mass))
        basis.add(vectors[1:])
        return basis

    def __len__(self) -> int:
        return len(self.vectors)

    def copy(self) -> "Basis":
        """One that can grow without changing this one."""
        return copy.copy(self)

    def add(self, candidates: Array) -> int:
        """Add what is new in each of the rows (k, m). Returns how many were added."""
        before = len(self)
        for vector in candidates[np.isfinite(candidates).all(axis=1)]:
            inside, vector = np.zeros(len(self)), symmetrised(vector, self.structure.mirrors)
            for _ in range(2):  # once more removes what rounding has left
                inside += (parts := self._stiff @ vector)
                vector = vector - parts @ self.vectors
            stiff = self.structure.K @ vector
            size = np.sqrt(max(vector @ stiff, 0.0))
            if size > _INDEPENDENT * np.linalg.norm(inside):
                self.vectors = np.vstack([self.vectors, vector / size])
                self._stiff = np.vstack([self._stiff, stiff / size])
                self._projection = None
        return len(self) - before

    def add_static_corrections(self, shapes: Array) -> None:
        """For each of the shapes (k, m), add the deflection under the even part of its force."""
        if not self.onset.found:
            return
        structure = self.structure
        sizes = np.sqrt(np.vecdot(shapes, times(structure.K, shapes)))
        moves = self.onset.amplitude * np.vstack([shapes, -shapes]) / np.tile(sizes, 2)[:, None]
        inputs = np.zeros((len(moves), len(structure.loads)))
        even = structure.net_force(moves, 0 * moves, inputs).reshape(2, len(shapes), -1).sum(axis=0)
        even = np.where(np.isfinite(even), even, 0.0) / self.onset.amplitude
        deflections = structure.solve(even)
        self.add(self._cleaned(deflections[np.vecdot(even, deflections) > self.onset.noise**2]))

    def extend(self, residual: Residual, tolerance: float) -> int:
        """Add the leading directions of a residual. Returns how many were added."""
        sizes = residual.sizes
        wanted = int((sizes > max(tolerance / 3, _WEAKEST * sizes[0])).sum())
        count = min(max(wanted, 1), _MOST_NEW, len(self) + 1, MOST_VECTORS - len(self))
        return self.add(self._cleaned(residual.directions[: max(count, 0)]))

    def _cleaned(self, deflections: Array) -> Array:
        """Rows (k, m), less the low modes of which they hold no more than a trace.

        K^-1 magnifies a trace of a soft mode in every round. One that symmetry keeps out of the
        motion would grow from rounding errors, and spoil the vectors that it is mixed into.
        """
        frequencies, shapes = self.structure.lowest_modes(_MODES_CLEANED)
        parts = deflections @ times(self.structure.M, shapes).T
        sizes = np.sqrt(np.abs(np.vecdot(deflections, times(self.structure.K, deflections))))
        traces = np.abs(parts) * frequencies < _TRACE * sizes[:, None]
        return deflections - (traces * parts) @ shapes

    @property
    def is_fitted(self) -> bool:
        """Whether the small force is a cubic that was fitted to samples of the large one."""
        return self.is_polynomial and not self.structure.exact

    def call_the_force(self) -> None:
        """Stop taking the force for a cubic."""
        self.is_polynomial, self._memo, self._projection = False, None, None

    def project(self) -> Projection:
        """The small system, in the coordinates of its own undamped modes."""
        if self._projection is None:
            self.add(self.structure.rest[None])
            terms = None
            if self.is_polynomial:
                terms = self.structure.terms(self.vectors, self.onset, self._memo)
            self.is_polynomial, self._memo = terms is not None, terms and terms.memo
            self._projection = project(
                self.system, self.structure, self.vectors, terms, self.onset, self.unit_vectors
            )
        return self._projection

    def unbalanced(self, states: Array, inputs: Array) -> Array:
        """R (k, m), at small states (k, 2 r) and inputs (k, n_inputs)."""
        projection = self.project()
        vectors, r = projection.subspace.vectors, len(projection.subspace.vectors)
        moves, heavy = states[:, :r] - projection.equations.rest, times(self.structure.M, vectors)
        net = -projection.system.rhs(states, inputs)[:, r:] @ heavy
        for start in range(0, len(states), _STATES_AT_ONCE):
            rows = slice(start, start + _STATES_AT_ONCE)
            large = moves[rows] @ vectors, states[rows, r:] @ vectors
            net[rows] += self.structure.net_force(*large, inputs[rows])
        return net

    def residual(self, samples: Samples) -> Residual:
        """Put orbits of the small system into the full equations."""
        projection = self.project()
        (orbits, phases, n), equations = samples.states.shape, projection.equations
        states, r = samples.states.reshape(-1, n), n // 2
        inputs = samples.inputs.reshape(len(states), samples.inputs.shape[-1])
        moves = states[:, :r] - equations.rest
        work = moves * projection.system.rhs(states)[:, r:]
        swing, kinetic, potential = (
            (part @ equations.masses).reshape(orbits, phases).sum(axis=1) * projection.unit_mass
            for part in (moves**2, states[:, r:] ** 2, work)
        )
        # The displacement's norm in K would overrate a slender body's energy, since it counts the
        # shortening that goes with bending as a strain.
        energy = (kinetic + np.abs(potential)) / 2
        forces = self.unbalanced(states, inputs).reshape(orbits, phases, -1)
        return self.errors_of(forces, energy, swing)

    def errors_of(self, forces: Array, energy: Array, swing: Array | None = None) -> Residual:
        """For unbalanced forces (groups, k, m), which are overwritten.

        `energy` and `swing` (groups,) hold the sums, over each group, of the squared norms in K
        and in M of its motions. Without `swing` the error is that of the energy alone.
        """
        groups, count, m = forces.shape
        forces = forces.reshape(-1, m)
        defined = np.isfinite(forces).all(axis=1)
        forces[~defined] = 0.0
        deflections = self.structure.solve(forces)

        def relative(gram: Array, sizes: Array) -> tuple[Array, Array, Array]:
            weights = np.repeat(np.where(sizes > 0, sizes, np.inf) ** -0.5, count)
            gram = weights[:, None] * (gram + gram.T) / 2 * weights
            return gram, np.abs(gram.diagonal()).reshape(groups, count).sum(axis=1), weights

        gram, errors, weights = relative(deflections @ forces.T, energy)
        inside = (weights[:, None] * (forces @ self.vectors.T)).reshape(groups, -1)
        # Both Gram matrices are scaled so that the root of the trace is that kind of error.
        gram *= errors.max()
        if swing is not None:
            moved = deflections @ times(self.structure.M, deflections).T
            squares = relative(moved, swing)[1]
            worst = squares.argmax()
            gram += relative(moved, energy)[0] * (swing[worst] and energy[worst] / swing[worst])
            errors = errors + np.sqrt(squares)
        values, mixtures = (each[..., ::-1][..., :_MOST_NEW] for each in np.linalg.eigh(gram))
        sizes = np.sqrt(np.maximum(values, np.finfo(float).tiny))
        sizes = sizes if swing is not None else sizes**2 / (errors.max() or 1.0)
        errors[~defined.reshape(groups, count).all(axis=1)] = np.inf
        largest = np.linalg.norm(inside, axis=1).max() if defined.all() else np.inf
        return Residual(errors, float(largest), (weights * mixtures.T) @ deflections, sizes)

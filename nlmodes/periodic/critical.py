"""The small motions about a forced orbit that neither grow nor decay, at a bifurcation.

A multiplier exp(i angle) has a motion exp(i angle theta / 2 pi) v(theta), with v periodic and
L v = 0 for the shift that this gives L. Bordering L with rough null vectors makes it regular:

    L v + columns g = 0,        rows . v = 1

The number g is then a smooth function of the orbit and the angle, and is zero just at a bifurcation
(Griewank and Reddien's minimally extended system).
"""

import math
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, Diverged
from nlmodes.periodic import hartley
from nlmodes.periodic.bordered import MAX_ITERATIONS, Border, solve
from nlmodes.periodic.operator import Operator, apply, linearised
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.periodic.preconditioner import Preconditioner, row_sizes
from nlmodes.series import fourier

_REFACTORINGS = 3  # the preconditioner has this many kinds to try
_ROUGH = 1e-6  # the relative error of null vectors that only serve as a guess or a border


class NullVectors(NamedTuple):
    """k vectors (k, 2H + 1, n) of L and of its transpose, orthonormal in their weights."""

    right: Array
    left: Array


class CriticalProblem:
    """For the orbits of one problem. An angle of 0 keeps everything real."""

    def __init__(self, problem: ForcedProblem) -> None:
        self.problem, self.field = problem, problem.field
        self._preconditioner = Preconditioner(problem.field, problem.rest)
        self._weights = problem.weights, row_sizes(problem.field, problem.rest)

    def null_vectors(
        self, orbit: Orbit, angle: float, count: int = 1, near: NullVectors | None = None
    ) -> NullVectors:
        """By inverse iteration, from those of an orbit nearby or else from random ones."""
        rounds = 1
        if near is None:
            shape = 2, count, 2 * orbit.harmonics + 1, self.field.n_states
            start = np.random.default_rng(0).normal(size=shape) + (0j if angle else 0.0)
            start /= 1 + fourier.grid(orbit.harmonics).k[:, None] ** 2 / orbit.multiple**2
            near, rounds = NullVectors(start[0] / self._weights[0], start[1] / self._weights[1]), 2
        vectors = [self._resized(each, orbit.harmonics, angle) for each in near]
        sampled = self._sampled(orbit, angle)
        for side in (0, 1) * rounds:
            found = [self._solved(*sampled, vectors, side, j, _ROUGH)[0] for j in range(count)]
            weighted = (np.array(found) * self._weights[side]).reshape(count, -1)
            unitary, triangle = np.linalg.qr(weighted.T)
            unitary *= np.sign(triangle.diagonal().real)
            vectors[side] = unitary.T.reshape(vectors[side].shape) / self._weights[side]
        return NullVectors(*vectors)

    def test(self, orbit: Orbit, angle: float, near: NullVectors, tolerance: float) -> complex:
        """g, with the null vectors of an orbit nearby as the border."""
        vectors = [self._resized(each, orbit.harmonics, angle) for each in near]
        return complex(self._solved(*self._sampled(orbit, angle), vectors, 0, 0, tolerance)[1][0])

    def _resized(self, vectors: Array, harmonics: int, angle: float) -> Array:
        resized = fourier.resized(vectors, harmonics)
        return resized if angle else resized.real.copy()

    def _sampled(self, orbit: Orbit, angle: float) -> tuple[Operator, Array, Array]:
        count, omega = 2 * orbit.harmonics + 1, orbit.omega / orbit.multiple
        x = self.problem.rest + hartley.sampled(orbit.series, count)
        u = orbit.amplitude * self.problem.drive(orbit.harmonics)
        return linearised(self.field, x, u, omega, 1j * angle * omega / (2 * math.pi)), x, u

    def _solved(
        self,
        operator: Operator,
        x: Array,
        u: Array,
        vectors: list[Array],
        side: int,
        j: int,
        tolerance: float,
    ) -> tuple[Array, Array]:
        """Null vector j of L (side 0) or of its transpose (side 1), and g."""
        operator, count = operator._replace(transpose=bool(side)), len(vectors[0])
        rows, columns = (vectors[i].conj() * self._weights[i] ** 2 for i in (side, 1 - side))
        corner, start = np.zeros((count, count), rows.dtype), np.ascontiguousarray(vectors[side][j])
        rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns * operator.omega)
        border = Border(columns, rows, corner, np.ones(count))
        residual = -apply(operator, start)
        misfit = np.eye(count)[j] - rows.reshape(count, -1) @ start.ravel()
        for _ in range(_REFACTORINGS):
            factors = self._preconditioner.factors(x, u, operator.omega, operator.shift)
            h, g, iterations = solve(
                operator, factors, border, residual, misfit, self._weights[side], 0.0, tolerance
            )
            self._preconditioner.record(iterations)
            if iterations < MAX_ITERATIONS:
                return start + h, g
        raise Diverged(NO_CONVERGENCE)

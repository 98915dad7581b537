"""Factorisations that approximate the periodic operator of `krylov`, kept while they work."""

from functools import cached_property

import numpy as np
from scipy import sparse

from nlmodes.arrays import Array
from nlmodes.periodic import fourier
from nlmodes.periodic.krylov import MAX_ITERATIONS, Compressed, Factors
from nlmodes.systems.field import VectorField

_DENSE_STATES = 64
# Coupling all harmonics costs this many matrix entries at most; past it, GMRES must do alone.
_COUPLED_ENTRIES = 3e7
# The shift sits on an eigenvalue in a Floquet problem, so it is moved off by this part of omega.
_OFFSET = 1e-4 + 3e-5j

_NO_INDICES = np.zeros(0, np.int32)
_NO_TRIANGLE = (_NO_INDICES, _NO_INDICES, np.zeros(0, complex))


def compressed_mass(field: VectorField) -> Compressed:
    """E as kernels take it."""
    if field.mass is None:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    mass = field.mass
    return mass.indptr.astype(np.int64), mass.indices.astype(np.int64), mass.data.astype(float)


def row_sizes(field: VectorField) -> Array:
    """The size of each equation, as `field.scales` is of each state."""
    return field.scales if field.mass is None else abs(field.mass) @ field.scales


class Preconditioner:
    """Starts with the mean Jacobian, harmonic by harmonic, and couples them if GMRES struggles."""

    def __init__(self, field: VectorField) -> None:
        self.field = field
        self.coupled = False
        self._factors: Factors | None = None
        self._harmonics = 0
        self._fresh_iterations: int | None = None

    def kept(self, harmonics: int) -> Factors | None:
        """The factors in use, if they still serve. Asking spares sampling the orbit."""
        return self._factors if harmonics == self._harmonics else None

    def factors(self, x: Array, u: Array | None, omega: float, shift: complex) -> Factors:
        """Factors for the orbit with samples x and u: the old ones, unless they have gone stale."""
        if self._factors is None or self._harmonics != len(x) // 2:
            self._factors = None
            self._harmonics = len(x) // 2
            self._fresh_iterations = None
            grid = fourier.grid(self._harmonics)
            entries = self.field.jacobians(x, u)
            entries[np.isnan(entries)] = 0
            shifts = shift + omega * (1j * grid.k + (_OFFSET if shift else _OFFSET.real))
            small = self.field.n_states <= _DENSE_STATES and not self.coupled
            self._factors = (self._dense if small else self._sparse)(entries, shifts)
        return self._factors

    def record(self, iterations: int) -> None:
        """Note what a solve cost. Factors are dropped when that has grown well past its start."""
        if self._fresh_iterations is None:
            self._fresh_iterations = iterations
            entries = len(self.field.indices) * (2 * self._harmonics + 1) ** 2
            if iterations >= MAX_ITERATIONS and not self.coupled and entries < _COUPLED_ENTRIES:
                self.coupled, self._factors = True, None
        elif iterations >= min(1.5 * self._fresh_iterations + 4, MAX_ITERATIONS):
            self._factors = None

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """For dense blocks: the flat place of each entry, their scales, and the scaled E."""
        field, n = self.field, self.field.n_states
        places = np.repeat(n * np.arange(n), np.diff(field.indptr)) + field.indices
        scaling = field.scales / row_sizes(field)[:, None]
        return (
            places,
            scaling,
            scaling * (np.eye(n) if field.mass is None else field.mass.toarray()),
        )

    def _dense(self, entries: Array, shifts: Array) -> Factors:
        places, scaling, mass = self._layout
        mean = np.bincount(places, entries.sum(axis=0), mass.size).reshape(mass.shape) / len(shifts)
        # Without an imaginary shift, the blocks of negative harmonics are conjugates of the rest.
        first = 0 if shifts[len(shifts) // 2].imag else len(shifts) // 2
        inverses = np.empty((len(shifts), *mass.shape), complex)
        blocks = mean * scaling - shifts[first:, None, None] * mass
        np.multiply(np.linalg.inv(blocks), scaling.T, out=inverses[first:])
        np.conjugate(inverses[: -first - 1 : -1], out=inverses[:first])
        return inverses, _NO_TRIANGLE, _NO_TRIANGLE, _NO_INDICES, _NO_INDICES, mean[0], mean[0]

    def _sparse(self, entries: Array, shifts: Array) -> Factors:
        from scipy.sparse.linalg import splu

        field, count = self.field, len(shifts)
        before, after = 1 / row_sizes(field), field.scales
        mass = sparse.eye_array(field.n_states) if field.mass is None else field.mass
        mean = field.matrix(entries.mean(axis=0))
        matrix = sparse.block_diag([mean - shift * mass for shift in shifts], format="csc")
        if self.coupled:
            matrix = matrix + self._coupling(entries)
        left, right = (sparse.diags_array(np.tile(side, count)) for side in (before, after))
        lu = splu(sparse.csc_array(left @ matrix @ right))
        lower, upper = _triangle(lu.L, upper=False), _triangle(lu.U, upper=True)
        # The orders are views that would keep SuperLU's own copy of the factors alive.
        orders = lu.perm_r.copy(), lu.perm_c.copy()
        return np.zeros((0, 0, 0), complex), lower, upper, *orders, before, after

    def _coupling(self, entries: Array) -> sparse.csc_array:
        """The blocks off the diagonal: block (k, l) is harmonic k - l of the Jacobian."""
        field, n, count = self.field, self.field.n_states, len(entries)
        varying = np.flatnonzero(np.ptp(entries, axis=0))
        spectrum = np.fft.fft(entries[:, varying], axis=0) / count
        rows = np.repeat(np.arange(n), np.diff(field.indptr))[varying]
        k, m = np.nonzero(~np.eye(count, dtype=bool))
        places = (n * k[:, None] + rows).ravel(), (n * m[:, None] + field.indices[varying]).ravel()
        return sparse.csc_array((spectrum[k - m].ravel(), places), shape=(n * count, n * count))


def _triangle(factor: sparse.csc_array, *, upper: bool) -> Compressed:
    factor.sort_indices()
    diagonal = factor.indptr[1:] - 1 if upper else factor.indptr[:-1]
    factor.data[diagonal] = 1 / factor.data[diagonal]
    return np.asarray(factor.indptr, np.int32), np.asarray(factor.indices, np.int32), factor.data

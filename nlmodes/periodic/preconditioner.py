"""Factorisations that approximate the periodic operator of `krylov`, kept while they work.

There are three kinds, tried in this order as GMRES comes to struggle.

MEAN       The mean Jacobian, harmonic by harmonic.
POINTWISE  For thin structures, whose stiff directions turn with the motion, so that the mean
           Jacobian locks. With S the inverse of J(theta) - sigma E at each phase, and L = S^-1 - D,
           the inverse of L is S + L0^-1 D S, where L0 is L at rest: S deals with the stiff
           directions, and L0 with the slow ones.
COUPLED    The whole operator, with all harmonics coupled.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from nlmodes.arrays import Array
from nlmodes.periodic import fourier
from nlmodes.periodic.krylov import MAX_ITERATIONS, Compressed, Factors, SparseLU
from nlmodes.systems.field import VectorField

_DENSE_STATES = 64
# Coupling all harmonics costs this many matrix entries at most; past it, GMRES must do alone.
_COUPLED_ENTRIES = 3e7
# The shift sits on an eigenvalue in a Floquet problem, so it is moved off by this part of omega.
_OFFSET = 1e-4 + 3e-5j

_STRUGGLE = 16  # iterations
_LEAST_POINTWISE = 12  # states
_SAME_ORBIT, _MOST_RECENT = 0.003, 10

MEAN, POINTWISE, COUPLED = range(3)

_NO_INDICES, _NO_VALUES = np.zeros(0, np.int32), np.zeros(0, complex)
_NO_TRIANGLE = (_NO_INDICES, _NO_INDICES, _NO_VALUES)
_NO_LU = (_NO_TRIANGLE, _NO_TRIANGLE, _NO_INDICES, _NO_INDICES, np.zeros(0), np.zeros(0))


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
    """For orbits about the fixed point `rest`. Without that, POINTWISE is never tried."""

    def __init__(self, field: VectorField, rest: Array | None = None) -> None:
        self.field, self.rest, self.kind = field, rest, MEAN
        small = rest is None or field.n_states < _LEAST_POINTWISE
        self._patience = np.inf if small else _STRUGGLE  # for MEAN, in iterations
        self._to_beat = np.inf  # for POINTWISE, on its first solve
        self._at_rest: tuple[Array, SparseLU] | None = None
        self._recent: list[tuple[Array, SparseLU, float]] = []
        self._factors: Factors | None = None
        self._harmonics = 0
        self._fresh_iterations: int | None = None

    def kept(self, harmonics: int) -> Factors | None:
        """The factors in use, if they still serve. Asking spares sampling the orbit."""
        return self._factors if harmonics == self._harmonics else None

    def factors(self, x: Array, u: Array | None, omega: float, shift: complex) -> Factors:
        """Factors for the orbit with samples x and u: the old ones, unless they have gone stale."""
        if self._factors is None or self._harmonics != len(x) // 2 or self.kind == POINTWISE:
            self._factors = None
            self._harmonics = len(x) // 2
            self._fresh_iterations = None
            grid = fourier.grid(self._harmonics)
            shifts = shift + omega * (1j * grid.k + (_OFFSET if shift else _OFFSET.real))
            if self.kind == POINTWISE:
                self._factors = self._pointwise(x, u, shifts, omega)
            elif self.kind == MEAN and self.field.n_states <= _DENSE_STATES:
                self._factors = self._dense(self._entries(x, u), shifts), _NO_LU, _NO_LU, _NO_VALUES
            else:
                entries = self._entries(x, u)
                matrix = self._blocks(entries.mean(axis=0, keepdims=True), shifts)
                matrix = matrix + self._coupling(entries) if self.kind == COUPLED else matrix
                self._factors = np.zeros((0, 0, 0), complex), self._lu(matrix), _NO_LU, _NO_VALUES
        return self._factors

    def record(self, iterations: int) -> None:
        """Note what a solve cost. Factors are dropped when that has grown well past its start."""
        if self._fresh_iterations is None:
            self._fresh_iterations, kind = iterations, self._next_kind(iterations)
            if kind != self.kind:
                self.kind, self._factors = kind, None
        elif iterations >= min(1.5 * self._fresh_iterations + 4, MAX_ITERATIONS):
            self._factors = None

    def _next_kind(self, iterations: int) -> int:
        if self.kind == MEAN and iterations >= self._patience:
            self._to_beat, self._patience = iterations, 2 * iterations
            return POINTWISE
        if self.kind == POINTWISE:
            lost, self._to_beat = iterations >= self._to_beat, np.inf
            return MEAN if lost else POINTWISE
        entries = len(self.field.indices) * (2 * self._harmonics + 1) ** 2
        return COUPLED if iterations >= MAX_ITERATIONS and entries < _COUPLED_ENTRIES else self.kind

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

    def _dense(self, entries: Array, shifts: Array) -> Array:
        places, scaling, mass = self._layout
        mean = np.bincount(places, entries.sum(axis=0), mass.size).reshape(mass.shape) / len(shifts)
        # Without an imaginary shift, the blocks of negative harmonics are conjugates of the rest.
        first = 0 if shifts[len(shifts) // 2].imag else len(shifts) // 2
        inverses = np.empty((len(shifts), *mass.shape), complex)
        blocks = mean * scaling - shifts[first:, None, None] * mass
        np.multiply(np.linalg.inv(blocks), scaling.T, out=inverses[first:])
        np.conjugate(inverses[: -first - 1 : -1], out=inverses[:first])
        return inverses

    def _entries(self, x: Array, u: Array | None) -> Array:
        entries = self.field.jacobians(x, u)
        entries[np.isnan(entries)] = 0
        return entries

    def _pointwise(self, x: Array, u: Array | None, shifts: Array, omega: float) -> Factors:
        assert self.rest is not None
        kept = self._at_rest
        if kept is None or len(kept[0]) != len(x) or abs(kept[0] - shifts).max() > 0.05 * omega:
            self._at_rest = None
            at_rest = self._blocks(self.field.jacobians(self.rest[None]), shifts)
            kept = self._at_rest = shifts, self._lu(at_rest)
        # S suits one orbit only, so the factors of all the orbits of a step are kept.
        x_scaled = (x - self.rest) / self.field.scales
        size = np.linalg.norm(x_scaled)
        self._recent = [each for each in self._recent if len(each[0]) == len(x)]
        gaps = [np.linalg.norm(each[0] - x_scaled) for each in self._recent]
        if gaps and min(gaps) <= _SAME_ORBIT * size:
            found = self._recent.pop(int(np.argmin(gaps)))
        else:
            del self._recent[: 1 - _MOST_RECENT]
            blocks = self._blocks(self._entries(x, u), np.full(len(x), omega))
            found = x_scaled, self._lu(blocks), omega
        self._recent.append(found)
        return np.zeros((0, 0, 0), complex), kept[1], found[1], kept[0] - found[2]

    def _blocks(self, entries: Array, shifts: Array) -> sparse.csr_array:
        """The blocks J - shift E on a diagonal, with one J for all or one for each."""
        field, n, count = self.field, self.field.n_states, len(shifts)
        size, starts = len(field.indices), np.arange(count)[:, None]
        jacobians = sparse.csr_array(
            (
                np.broadcast_to(entries, (count, size)).ravel(),
                (field.indices + n * starts).ravel(),
                np.append(0, field.indptr[1:] + size * starts),
            ),
            shape=(n * count, n * count),
        )
        mass = sparse.eye_array(n) if field.mass is None else field.mass
        return jacobians - sparse.kron(sparse.diags_array(shifts), mass, format="csr")

    def _lu(self, matrix: sparse.csr_array) -> SparseLU:
        from scipy.sparse.linalg import splu

        before, after = 1 / row_sizes(self.field), self.field.scales
        count, scaled = matrix.shape[0] // len(before), sparse.csc_array(matrix)
        scaled.data *= np.tile(before, count)[scaled.indices]
        scaled.data *= np.repeat(np.tile(after, count), np.diff(scaled.indptr))
        lu = splu(scaled)
        lower, upper = _triangle(lu.L, upper=False), _triangle(lu.U, upper=True)
        # The orders are views that would keep SuperLU's own copy of the factors alive.
        return lower, upper, lu.perm_r.copy(), lu.perm_c.copy(), before, after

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
    indptr, indices = (np.asarray(part, np.int32) for part in (factor.indptr, factor.indices))
    return indptr, indices, np.asarray(factor.data, complex)

"""Cholesky factors of a large sparse symmetric positive definite matrix, and its lowest modes.

The method is multifrontal (Duff and Reid, 1983): nested dissection splits the work into dense
blocks, which LAPACK factors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.memory import require_memory
from nlmodes.core.progress import Progress
from nlmodes.linalg.dissection import Dissection, dissect, ranges
from nlmodes.native.kernels import kernel

# Of a mode's residual, relative to its size. Its frequency is then right to about the square.
_MODE_TOLERANCE = 1e-9
# A Krylov space is restarted at this many blocks, which bounds its memory.
_BLOCKS_KEPT = 8
_MOST_BLOCKS = 300  # far more than a cluster of hundreds of modes within 1% takes
# A direction this small, next to the vector that it was left over from, is rounding error.
_NEGLIGIBLE = 1e-12


class Definite:
    """The factors of a symmetric matrix. `singular` says that it is not positive definite.

    A `dissection` of its pattern may be given, as for several matrices with one pattern.
    """

    def __init__(
        self, matrix: Any, dissection: Dissection | None = None, progress: bool | None = None
    ) -> None:
        matrix = sparse.csr_array(matrix, dtype=float)
        self.dissection = dissection = dissection or _dissect_matrix(matrix)
        self.size, self.singular = matrix.shape[0], False
        require_memory(
            dissection.peak_bytes,
            f"Factoring a matrix of {self.size:,} unknowns",
            "Use a coarser model, or a machine with more memory.",
        )
        self._blocks: list[tuple[slice, Array, Array, Array]] = []
        done = np.cumsum(dissection.operations)
        with Progress("Factoring", done[-1], progress) as bar:
            self._factor(matrix, lambda front: bar.show(done[front]))

    def _factor(self, matrix: sparse.csr_array, report: Callable[[int], None]) -> None:
        order = self.dissection.order
        rank, where = np.argsort(order), np.zeros(self.size, np.int64)
        arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        store, used = np.zeros(self.dissection.entries), 0
        waiting: list[tuple[Array, Array]] = []
        for number, front in enumerate(self.dissection.fronts):
            own, boundary = slice(front.start, front.stop), front.boundary
            s, b = front.stop - front.start, len(boundary)
            # Upper triangles in C order, which LAPACK sees as lower triangles in Fortran order.
            pivot = store[used : used + s * s].reshape(s, s)
            coupling = store[used + s * s : used + s * (s + b)].reshape(s, b)
            update, used = np.zeros((b, b)), used + s * (s + b)
            where[own], where[boundary] = np.arange(s), s + np.arange(b)
            _copy_rows(*arrays, matrix.data, order[own], rank, front.start, where, pivot, coupling)
            for _ in range(front.children):
                unknowns, passed = waiting.pop()
                _extend_add(passed, where[unknowns], pivot, coupling, update)
            if s:
                failed = lapack.dpotrf(pivot.T, lower=1, clean=0, overwrite_a=1)[1]
                if failed or not np.isfinite(pivot[-1, -1]):
                    self.singular, self._blocks = True, []
                    return
                if b:
                    blas.dtrsm(1.0, pivot.T, coupling.T, side=1, lower=1, trans_a=1, overwrite_b=1)
                    blas.dsyrk(-1.0, coupling.T, 1.0, update.T, lower=1, overwrite_c=1)
                self._blocks.append((own, boundary, pivot.T, coupling.T))
            waiting.append((boundary, update))
            report(number)

    def solve(self, b: Array) -> Array:
        """The solution for b of shape (n,) or (n, k), real or complex; NaN if `singular`.

        Many columns at once cost far less than one at a time.
        """
        b = np.asarray(b)
        if np.iscomplexobj(b):
            pairs = np.ascontiguousarray(b, complex).reshape(self.size, -1).view(float)
            return self.solve(pairs).view(complex).reshape(b.shape)
        if self.singular or not b.size:
            return np.full(b.shape, np.nan)
        x = np.ascontiguousarray(b.reshape(self.size, -1)[self.dissection.order], float)
        if x.shape[1] == 1:
            self._substitute_vector(x[:, 0])
        else:
            self._substitute_columns(x)
        solution = np.empty(x.shape)
        solution[self.dissection.order] = x
        return solution.reshape(b.shape)

    def _substitute_vector(self, x: Array) -> None:
        for own, boundary, pivot, coupling in self._blocks:
            blas.dtrsv(pivot, x[own], lower=1, overwrite_x=1)
            if len(boundary):
                x[boundary] -= blas.dgemv(1.0, coupling, x[own])
        for own, boundary, pivot, coupling in reversed(self._blocks):
            if len(boundary):
                x[own] -= blas.dgemv(1.0, coupling, x[boundary], trans=1)
            blas.dtrsv(pivot, x[own], lower=1, trans=1, overwrite_x=1)

    def _substitute_columns(self, x: Array) -> None:
        for own, boundary, pivot, coupling in self._blocks:
            part = x[own].T
            blas.dtrsm(1.0, pivot, part, side=1, lower=1, trans_a=1, overwrite_b=1)
            if len(boundary):
                rest = x.take(boundary, axis=0).T
                x[boundary] = blas.dgemm(
                    -1.0, part, coupling, 1.0, rest, trans_b=1, overwrite_c=1
                ).T
        for own, boundary, pivot, coupling in reversed(self._blocks):
            part = x[own].T
            if len(boundary):
                blas.dgemm(-1.0, x.take(boundary, axis=0).T, coupling, 1.0, part, overwrite_c=1)
            blas.dtrsm(1.0, pivot, part, side=1, lower=1, overwrite_b=1)


def lowest_modes(
    solve: Callable[[Array], Array], M: Any, count: int, progress: bool | None = None
) -> tuple[Array, Array]:
    """The lowest solutions of K x = w^2 M x, where `solve` applies the inverse of K to columns.

    Returns w (count,), ascending, and the shapes (n, count), each of unit modal mass; fewer if
    there are no more. The method is block Lanczos with thick restarts, whose block is wider than
    `count`, so that no copy of a repeated mode is missed.
    """
    n = M.shape[0]
    width = min(count + 2, n)
    room = min(_BLOCKS_KEPT * width, n)
    require_memory(16 * n * (room + 3 * width), f"Finding {count} modes", "Ask for fewer.")
    basis, images, used = np.empty((room, n)), np.empty((room, n)), 0  # images: K^-1 M basis
    projected = np.zeros((room, room))
    fresh = solve(M @ np.random.default_rng(0).standard_normal((n, width)))
    with Progress("Linear modes", -np.log(_MODE_TOLERANCE), progress) as bar:
        for _ in range(_MOST_BLOCKS):
            fresh, weighted = _orthonormal(fresh, basis[:used], M)
            if not (added := min(fresh.shape[1], room - used)):
                break
            new, used = slice(used, used + added), used + added
            basis[new], images[new] = fresh[:, :added].T, solve(weighted[:, :added]).T
            projected[new, :used] = (images[:used] @ weighted[:, :added]).T
            values, mixes = linalg.eigh(projected[:used, :used])
            values, mixes = values[::-1], mixes[:, ::-1]
            shapes = basis[:used].T @ mixes[:, :width]
            fresh = images[:used].T @ mixes[:, :width] - shapes * values[:width]
            sizes = np.linalg.norm(fresh, axis=0) / np.linalg.norm(shapes, axis=0)
            # Rounding in a solve is in proportion to the lowest mode's flexibility.
            errors = sizes / (abs(values[:width]) + _NEGLIGIBLE / _MODE_TOLERANCE * values[0])
            if used >= count and errors[:count].max() < _MODE_TOLERANCE:
                break
            bar.show(max(-np.log(errors[:count].max() + _NEGLIGIBLE), 0))
            if room < n and used + width > room:
                kept = mixes[:, : 3 * width].T
                basis[: len(kept)], images[: len(kept)] = kept @ basis[:used], kept @ images[:used]
                used = len(kept)
                projected[:used, :used] = np.diag(values[:used])
        else:
            raise NlmodesError(
                f"The lowest {count} modes did not converge (residual {errors[:count].max():.1e}). "
                "Check that the structure is held against every rigid motion."
            )
    count = int((values[:count] > 0).sum())
    # One more application of K^-1 M, already paid for, damps the error in the stiffest modes.
    shapes = images[:used].T @ mixes[:, :count]
    shapes /= np.sqrt(np.einsum("ij,ij->j", shapes, M @ shapes))
    return values[:count] ** -0.5, shapes


def _orthonormal(vectors: Array, basis: Array, M: Any) -> tuple[Array, Array]:
    """M-orthonormal columns for what `vectors` add to the rows of `basis`, and M times them."""
    weighted = M @ vectors
    for _ in range(2):
        sizes = np.sqrt(abs(np.einsum("ij,ij->j", vectors, weighted))) + np.finfo(float).tiny
        vectors = (vectors - basis.T @ (basis @ weighted)) / sizes
        weighted = M @ vectors
        squares, mixes = np.linalg.eigh(vectors.T @ weighted)
        mixes = mixes[:, squares > _NEGLIGIBLE] / np.sqrt(squares[squares > _NEGLIGIBLE])
        vectors, weighted = vectors @ mixes, weighted @ mixes
    return vectors, weighted


def _dissect_matrix(matrix: sparse.csr_array) -> Dissection:
    """Neighbouring rows with one pattern, such as those of a node, are taken as one vertex."""
    n = matrix.shape[0]
    pattern = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), (n, n))
    # Any grouping is valid, so a chance match of these sums would cost only time.
    sums = pattern @ np.random.default_rng(0).integers(2**31, size=n)
    first = np.flatnonzero(np.diff(sums, prepend=-1))
    sizes = np.diff(first, append=n)
    merge = sparse.csr_array((np.ones(n, bool), ranges(first, sizes), np.append(first, n)))
    graph = merge @ pattern @ merge.T
    return dissect(sparse.csr_array(graph + graph.T), sizes)


@kernel
def _copy_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    rank: Array,
    start: int,
    where: Array,
    pivot: Array,
    coupling: Array,
) -> None:
    """Put the matrix's own entries, from the diagonal on, into a front."""
    s = len(rows)
    for i in range(s):
        for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
            column = rank[indices[entry]]
            if column >= start + s:
                coupling[i, where[column] - s] += data[entry]
            elif column >= start + i:
                pivot[i, column - start] += data[entry]


@kernel
def _extend_add(passed: Array, places: Array, pivot: Array, coupling: Array, update: Array) -> None:
    """Add the upper triangle of a child's update to a front, at these ascending places."""
    s, n, split = len(pivot), len(places), 0
    columns = np.empty(n, np.uint64)  # unsigned, which spares the test for a negative index
    for j in range(n):
        split += places[j] < s
        columns[j] = places[j] if places[j] < s else places[j] - s
    for i in range(n):
        source = passed[i]
        for j in range(i, split):
            pivot[columns[i], columns[j]] += source[j]
        target = coupling[columns[i]] if i < split else update[columns[i]]
        for j in range(max(i, split), n):
            target[columns[j]] += source[j]

"""Integration of the linearised model, E e' = J(x(t), u(t)) e + d(t), along a given motion."""

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic.stages import LOBATTO, Stages
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import kernel

# RK4 is stable while a step times the fastest rate stays below 2.6.
_EXPLICIT_REACH = 2.0
_MOST_SUBSTEPS = 24
# Jacobians are sampled this many numbers at a time, so that they stay in the processor's cache.
_CHUNK_ENTRIES = 60_000


@kernel
def fastest_rate(indptr: Array, indices: Array, entries: Array, scales: Array) -> float:
    """A bound on the eigenvalues of every matrix in `entries` (m, nnz) that ignores units.

    It is the Perron root of the matrix of largest magnitudes, by the power method.
    """
    largest = np.zeros(entries.shape[1])
    for row in range(len(entries)):
        for entry in range(len(largest)):
            largest[entry] = max(largest[entry], abs(entries[row, entry]))
    p, product = scales.copy(), np.empty(len(scales))
    bound = np.inf
    for _ in range(16):
        ratio = 0.0
        for i in range(len(p)):
            total = 0.0
            for entry in range(indptr[i], indptr[i + 1]):
                total += largest[entry] * p[np.uint64(indices[entry])]
            product[i] = total
            ratio = max(ratio, total / p[i])
        bound = min(bound, ratio)
        if ratio == 0:
            break
        # The geometric mean settles even where the plain iteration would swap x and x' for ever.
        for i in range(len(p)):
            p[i] *= np.sqrt(product[i] / (ratio * p[i]) + 1e-12)
    return bound


@kernel
def _slope(indptr: Array, indices: Array, jacobian: Array, d: Array, e: Array, out: Array) -> None:
    """out = J e + d for the columns of e (n, k)."""
    n, k = e.shape
    for i in range(n):
        if k == 1:
            total = d[i]
            for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                total += jacobian[entry] * e[np.uint64(indices[entry]), 0]
            out[i, 0] = total
            continue
        for j in range(k):
            out[i, j] = d[i]
        for entry in range(indptr[i], indptr[i + 1]):
            weight, column = jacobian[entry], np.uint64(indices[entry])
            for j in range(k):
                out[i, j] += weight * e[column, j]


@kernel
def _parabola(samples: Array, first: int, s: float, out: Array) -> None:
    """Interpolate three rows of `samples`, at 0, 1/2 and 1."""
    a, b, c = (1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)
    for i in range(len(out)):
        out[i] = a * samples[first, i] + b * samples[first + 1, i] + c * samples[first + 2, i]


@kernel
def explicit_steps(
    indptr: Array, indices: Array, entries: Array, d: Array, h: Array, parts: Array, e: Array
) -> Array:
    """Advance the columns of e (n, k) in place by RK4. Returns the first after each step.

    `entries` and `d` have rows for the ends and midpoints. Step i is cut into parts[i].
    """
    n, k = e.shape
    out = np.empty((len(h), n))
    work = np.empty((3, n, k))
    stage, slope = work[0], work[1]
    flat, flat_stage, flat_slope, total = e.ravel(), stage.ravel(), slope.ravel(), work[2].ravel()
    jacobian, forcing = np.empty(entries.shape[1]), np.empty(n)
    for step in range(len(h)):
        length = h[step] / parts[step]
        for part in range(parts[step]):
            for i in range(n * k):
                flat_stage[i] = total[i] = flat[i]
            for s in range(4):
                node = (s + 1) // 2
                if parts[step] == 1:
                    row = 2 * step + node
                    _slope(indptr, indices, entries[row], d[row], stage, slope)
                else:
                    _parabola(entries, 2 * step, (part + node / 2) / parts[step], jacobian)
                    _parabola(d, 2 * step, (part + node / 2) / parts[step], forcing)
                    _slope(indptr, indices, jacobian, forcing, stage, slope)
                share, ahead = length / (3 if node == 1 else 6), length / (2 if s < 2 else 1)
                for i in range(n * k):
                    total[i] += share * flat_slope[i]
                    flat_stage[i] = flat[i] + ahead * flat_slope[i]
            for i in range(n * k):
                flat[i] = total[i]
        for i in range(n):
            out[step, i] = e[i, 0]
    return out


def inverse_diagonal(field: VectorField) -> Array | None:
    """1 / E for a diagonal E, which explicit steps can divide by; None for any other."""
    if field.mass is None:
        return np.ones(field.n_states)
    diagonal = field.mass.diagonal()
    return 1 / diagonal if diagonal.all() and field.mass.count_nonzero() == len(diagonal) else None


def propagate(
    field: VectorField,
    t: Array,
    x: Array,
    u: Array | None = None,
    d: Array | None = None,
    *,
    start: Array | None = None,
) -> Array:
    """e at the increasing times t (m + 1,), shape (m + 1, n), from `start` (default: zero).

    x, u and d have 2m + 1 rows: row 2i is at t[i] and row 2i + 1 at the next midpoint. The method
    is of order 4. Modes too fast for the steps stay stable. Where the Jacobian is not finite,
    the result is NaN from there on.
    """
    n, h = field.n_states, np.diff(np.asarray(t, float))
    out = np.zeros((len(t), n))
    if start is not None:
        out[0] = start
    e = out[0, :, None].copy()
    forcing = np.zeros(x.shape) if d is None else np.require(d, float, ["C", "W"])
    inverse, stages = inverse_diagonal(field), None
    chunk = max(16, _CHUNK_ENTRIES // (2 * len(field.indices) + 1))
    for first in range(0, len(h), chunk):
        steps = h[first : first + chunk]
        rows = slice(2 * first, 2 * (first + len(steps)) + 1)
        entries = field.jacobians(x[rows], None if u is None else u[rows])
        filled = out[first + 1 : first + 1 + chunk]
        if inverse is not None:
            rates, push = entries, forcing[rows]
            if field.mass is not None:
                rates, push = entries * np.repeat(inverse, np.diff(field.indptr)), push * inverse
            rate = fastest_rate(field.indptr, field.indices, rates, field.scales)
            parts = 1 + steps * (rate / _EXPLICIT_REACH)
            if parts.mean() <= _MOST_SUBSTEPS:
                pattern = field.indptr, field.indices
                filled[:] = explicit_steps(*pattern, rates, push, steps, parts.astype(np.int64), e)
                continue
        if stages is None:
            stages = Stages(field, LOBATTO)
            stages.balance(np.nan_to_num(entries[0]), float(h.mean()))
        for i, step in enumerate(steps.tolist()):
            if step > 0:
                nodes = slice(2 * i, 2 * i + 3)
                e = stages.step(stages.solver(entries[nodes], step), step, e, forcing[rows][nodes])
            filled[i] = e[:, 0]
    return out

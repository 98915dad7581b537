"""Calls of a model at states that nobody asked for, where failing is no error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import RAISED, kernel
from nlmodes.systems.field import VectorField, sample_jacobian, sample_rhs


def try_values(field: VectorField, x: Array, u: Array | None = None) -> Array:
    """`field.values`, with NaN also in the rows at which a Python callable raised."""
    return _tolerantly(sample_rhs, field, x, u, field.n_states)


def try_jacobians(field: VectorField, x: Array, u: Array | None = None) -> Array:
    """`field.jacobians`, likewise."""
    return _tolerantly(sample_jacobian, field, x, u, len(field.indices))


def _tolerantly(
    sample: Callable[..., int], field: VectorField, x: Array, u: Array | None, width: int
) -> Array:
    x = np.require(x, float, ["C", "W"])
    u = np.zeros((len(x), field.n_inputs)) if u is None else np.require(u, float, ["C", "W"])
    out, done = np.zeros((len(x), width)), 0
    while done < len(x):
        out[done:] = 0.0
        if sample(field.handle, x[done:], u[done:], out[done:]) != RAISED:
            break
        if not all(isinstance(error, Exception) for error in field.raised):  # Ctrl-C
            field.reraise()
        field.raised.clear()
        # The sampler stopped at the row that raised, so that is the last one with NaN.
        done += int(np.flatnonzero(np.isnan(out[done:, 0]))[-1]) + 1
    return out


def first_plateau(quotients: Array) -> Array:
    """Derivatives from difference quotients at growing steps (along axis 0), of unknown scale.

    Takes the first nonzero value that the next step confirms, and zero if there is none.
    """
    with np.errstate(all="ignore"):
        change = np.abs(quotients[1:] / quotients[:-1] - 1)
    change = np.where(np.isfinite(change), np.maximum(change, 1e-6), np.inf)
    best = change.argmin(axis=0)[None]
    settled = np.take_along_axis(change, best, 0)[0] < 1e-2
    return np.where(settled, np.take_along_axis(quotients, best, 0)[0], 0.0)


def pattern_of(matrix: Any) -> tuple[Array, Array, Array]:
    """indptr, indices and colours of the stored entries of a square matrix."""
    rows = sparse.csr_array(matrix)
    rows.sum_duplicates()
    columns = rows.tocsc()
    parts = [
        a.astype(np.int64) for a in (rows.indptr, rows.indices, columns.indptr, columns.indices)
    ]
    return parts[0], parts[1], _colour(*parts)


@kernel
def _colour(indptr: Array, indices: Array, column_starts: Array, rows: Array) -> Array:
    """Give each column the lowest colour that no column sharing a row with it has."""
    n = len(column_starts) - 1
    colours, taken_for = np.empty(n, np.int64), np.empty(n + 1, np.int64)
    for j in range(n + 1):
        taken_for[j] = -1
    for j in range(n):
        for place in range(column_starts[j], column_starts[j + 1]):
            for entry in range(indptr[rows[place]], indptr[rows[place] + 1]):
                if indices[entry] < j:
                    taken_for[colours[indices[entry]]] = j
        colours[j] = 0
        while taken_for[colours[j]] == j:
            colours[j] += 1
    return colours

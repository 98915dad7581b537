"""Checks of what a user's function returns."""

from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError


def vector(result: Any, size: int, name: str) -> Array:
    """The result of the function called `name`, as `size` real numbers."""
    array = _real(result, name)
    if array.shape != (size,) and not (array.ndim == 0 and size == 1):
        raise NlmodesError(
            f"{name} returned shape {array.shape}, but must return one number for each entry of "
            f"x, shape ({size},)."
        )
    return array


def matrix(result: Any, size: int, name: str, *, pairs: bool) -> Any:
    """A square result as a dense or COO matrix. With `pairs`, two may come, to go side by side."""
    pair = pairs and isinstance(result, tuple | list) and len(result) == 2
    parts = list(result) if pair and np.ndim(result[0]) == 2 else [result]
    parts = [part.tocoo() if sparse.issparse(part) else _real(part, name) for part in parts]
    for part in parts:
        if sparse.issparse(part):
            _real(part.data, name)
        if part.shape != (size, size):
            raise NlmodesError(
                f"{name} returned shape {part.shape}, but must return a matrix of shape "
                f"{(size, size)}."
            )
    if len(parts) == 1:
        return parts[0]
    if any(map(sparse.issparse, parts)):
        return sparse.hstack(list(map(sparse.coo_array, parts)), format="coo")
    return np.hstack(parts)


def entries(result: Any, places: Array, n: int, name: str) -> Array:
    """The entries of what `matrix` gave at `places`, which count along rows of length n."""
    if sparse.issparse(result):
        rows, columns, numbers = result.row.astype(np.int64), result.col, result.data
    else:
        rows, columns = np.nonzero(result)
        numbers = result[rows, columns]
    wanted = rows * n + columns
    found = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
    known = places[found] == wanted
    if (stray := ~known & (numbers != 0) & np.isfinite(numbers)).any():
        raise NlmodesError(
            f"{name} has an entry at ({rows[stray][0]}, {columns[stray][0]}), outside the pattern "
            "in use. Return a sparse matrix that always stores the same entries, or list all that "
            "can be nonzero in sparsity=."
        )
    return np.bincount(found[known], numbers[known], len(places))


def mixed_result(name: str) -> NlmodesError:
    """The error for a result such as [x[1], u], in which u[0] was meant."""
    return NlmodesError(
        f"{name} returned a mix of numbers and arrays. Its arguments are arrays, even with one "
        "entry: write u[0] for the first input."
    )


def _real(result: Any, name: str) -> Array:
    try:
        array = np.asarray(result)
    except ValueError:
        raise mixed_result(name) from None
    if array.dtype.kind == "c":
        raise NlmodesError(f"{name} returned complex numbers. Make two real states of each.")
    if array.dtype.kind not in "biuf":
        raise NlmodesError(f"{name} returned {result!r:.80}, where real numbers were expected.")
    return array

"""Calling a Python function from compiled code, and checking what it returns."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems.native import OK, RAISED

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4)


def callback(
    function: Callable[[Array, Array], Array],
    n_states: int,
    n_inputs: int,
    size: int,
    raised: list[BaseException],
) -> tuple[Any, int]:
    """A C function (see `native`) that writes `size` numbers, and its address."""
    kinds: list[Any] = [ctypes.c_double * count for count in (n_states, n_inputs, size)]
    state, inputs, result = (kind.from_address for kind in kinds)

    def run(x: int, u: int | None, data: int | None, out: int) -> int:
        try:
            given = np.frombuffer(inputs(u)).copy() if n_inputs else np.zeros(0)
            np.frombuffer(result(out))[:] = function(np.frombuffer(state(x)).copy(), given)
        except BaseException as error:  # it cannot pass through compiled code
            raised.append(error)
            return RAISED
        return OK

    native = _PROTOTYPE(run)
    return native, ctypes.cast(native, ctypes.c_void_p).value or 0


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

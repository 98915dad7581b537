"""A matrix as its file has it, before its triangles and its size are settled."""

import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.numerals import numbers
from nlmodes.expressions.model import MAX_STATES
from nlmodes.expressions.syntax import suggestion

MAX_MEGABYTES = 500  # bounds the memory that a file can take
NAMES = ("M", "C", "K", "B")


@dataclass(frozen=True, eq=False)
class Stored:
    """Entries that may repeat, and then add up."""

    #: (entries,) from 0 if there is a `shape`. Without one they are the file's own numbers, or
    #: (entries, 2) for a node and a degree of freedom.
    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int] | None = None
    #: 1 if the format says that the matrix is symmetric, -1 if skew-symmetric, and else 0.
    symmetry: int = 0

    @classmethod
    def of(cls, given: Any, what: str = "The matrix") -> "Stored":
        """From a sparse matrix, rows of numbers, a column of numbers, or one number."""
        if not sparse.issparse(given):
            given = checks.real_array(given, what)
            given = given.reshape(-1, 1) if given.ndim < 2 and given.size else given
        if len(given.shape) != 2 or 0 in given.shape:
            raise NlmodesError(f"{what} has shape {given.shape}; give rows and columns.")
        check_shape(*given.shape)
        if hasattr(given, "check_format"):
            given.check_format(full_check=True)  # indices out of range would be written through
        matrix = sparse.coo_array(given)
        return cls(matrix.row, matrix.col, checks.real_array(matrix.data, what), matrix.shape)

    @classmethod
    def counted_from_one(cls, table: Array, shape: tuple[int, int], symmetry: int = 0) -> "Stored":
        """From (entries, 3): row, column and value."""
        check_shape(*shape)
        places = table[:, :2]
        if (bad := ((places < 1) | (places > shape) | (places % 1 != 0)).any(axis=1)).any():
            raise damaged(
                f"row {places[bad][0, 0]:g}, column {places[bad][0, 1]:g} is no place in a matrix "
                f"of {shape[0]} by {shape[1]}, counted from 1"
            )
        rows, columns = places.T.astype(np.int64) - 1
        return cls(rows, columns, table[:, 2], shape, symmetry)


def damaged(why: str) -> NlmodesError:
    return NlmodesError(f"It is truncated or damaged: {why}. Export it again.")


def check_shape(rows: int, columns: int) -> None:
    if max(rows, columns) > MAX_STATES // 2:
        raise NlmodesError(
            f"A matrix of {rows:,} by {columns:,} is over the limit of {MAX_STATES // 2:,} "
            "coordinates for a model file. Pass it to System.second_order."
        )
    if min(rows, columns) < 1:
        raise damaged(f"it gives its size as {rows} by {columns}")


def check_bytes(size: int) -> None:
    if size > MAX_MEGABYTES * 10**6:
        raise NlmodesError(
            f"The matrix is over the limit of {MAX_MEGABYTES} MB. Save it in sparse form."
        )


def strict_table(text: str, width: int, first_line: int = 1) -> Array:
    """(lines, width) from lines that each hold that many numbers, with blanks between them."""
    if text.strip():
        with suppress(ValueError):
            table = np.loadtxt(io.StringIO(text), comments=None, ndmin=2)
            if table.shape[1] == width and np.isfinite(table).all():
                return table
    rows = [np.zeros((0, width))]
    for number, line in enumerate(text.split("\n"), first_line):
        if words := line.split():
            if len(words) != width:
                raise NlmodesError(
                    f"Line {number}, {line.strip()[:60]!r}, has {len(words)} items in place of "
                    f"{width}. The file is truncated or damaged, or a number has a blank in it."
                )
            rows.append(numbers(words, float, f"on line {number}")[None])
    return np.concatenate(rows)


def choose_variable(keys: Sequence[str], name: str, variable: str | None) -> str:
    """The variable that was named, or the one called like the matrix, or the only one."""
    if (variable or name) in keys:
        return variable or name
    if variable is None and len(keys) == 1 and keys[0] not in NAMES:
        return keys[0]
    raise NlmodesError(
        f'It has no variable {variable or name!r}; name one as in {name} = "file.mat:name". '
        + suggestion(variable or name, keys)
    )

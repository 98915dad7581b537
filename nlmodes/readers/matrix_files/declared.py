"""Text formats that declare their size: Matrix Market, Harwell-Boeing, and Octave's.

SciPy reads a number of the first only as far as it can, and only unsymmetric files of the second.
"""

import re
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.numerals import numbers, real
from nlmodes.readers.matrix_files.stored import (
    Stored,
    check_shape,
    choose_variable,
    damaged,
    strict_table,
)

MARKET = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
HARWELL_BOEING = re.compile(
    r".*\n[ \d]+\n *([RCPI][SUHZR][AE]) +(\d+) +(\d+) +(\d+)", re.IGNORECASE
)
OCTAVE = re.compile(r"^[#%] name: (.*)\n(?=[#%] type: )", re.MULTILINE)

_SYMMETRIES = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_NOT_REAL = "The matrix is {}, but a structure needs real values. Export those."


def read_market(text: str) -> Stored:
    banner: Any = MARKET.search(text)
    words = banner[1].lower().split()
    if len(words) != 4 or words[1] not in ("coordinate", "array") or words[3] not in _SYMMETRIES:
        raise damaged(f"its first line, {banner[0][:80]!r}, is not a banner of Matrix Market")
    if words[2] not in ("real", "double", "integer", "unsigned-integer"):
        raise NlmodesError(_NOT_REAL.format("complex" if words[2] == "complex" else "a pattern"))
    symmetry, is_sparse = _SYMMETRIES[words[3]], words[1] == "coordinate"
    plain = "\n" * text.count("\n", 0, banner.end()) + re.sub("%.*", "", text[banner.end() :])
    if not (sizes := re.match(r"\s*(\d+)[ \t]+(\d+)(?:[ \t]+(\d+))?[ \t]*$", plain, re.M)):
        raise damaged("the line with its size is missing")
    shape = int(sizes[1][:20]), int(sizes[2][:20])
    check_shape(*shape)
    if is_sparse != bool(sizes[3]) or (symmetry and shape[0] != shape[1]):
        raise damaged(f"its size, {sizes[0].strip()[:60]}, does not suit its banner")
    table = strict_table(plain[sizes.end() :], 3 if is_sparse else 1, sizes[0].count("\n") + 1)
    if is_sparse:
        _check_count(len(table), int(sizes[3][:20]))
        return Stored.counted_from_one(table, shape, symmetry)
    if symmetry and len(table) != shape[0] ** 2:
        _check_count(len(table), shape[0] * (shape[0] + symmetry) // 2)
        columns, rows = np.triu_indices(shape[0], symmetry < 0)
    else:
        _check_count(len(table), shape[0] * shape[1])
        columns, rows = np.divmod(np.arange(len(table)), shape[0])
    return Stored(rows, columns, table[:, 0], shape, symmetry)


def _check_count(found: int, announced: int) -> None:
    if found != announced:
        raise damaged(f"it announces {announced:,} entries, and holds {found:,}")


def read_harwell_boeing(text: str) -> Stored:
    """Rutherford-Boeing too. A right-hand side after the matrix is no part of it."""
    head: Any = HARWELL_BOEING.match(text)
    kind, shape, count = head[1].upper(), (int(head[2]), int(head[3])), int(head[4])
    if kind[0] not in "RI":
        raise NlmodesError(_NOT_REAL.format("complex" if kind[0] == "C" else "a pattern"))
    if kind[2] == "E":
        raise NlmodesError("It holds the matrices of single elements. Export the assembled one.")
    check_shape(*shape)
    lines = text.split("\n")
    heights = [int(word) for word in lines[1].split()][1:]
    widths = re.findall(r"\((?:[^()]*\()?[^()]*?[IEDFG][SN]?(\d+)", "".join(lines[3:4]).upper())
    if not count or len(heights) < 3 or len(widths) < 3:
        raise damaged("its header lacks the numbers of lines or the formats")
    at, parts = 4 + any(heights[3:]), []
    for height, width, size in zip(heights, widths, (shape[1] + 1, count, count), strict=False):
        words = _fields(lines[at : at + height], int(width), size)
        parts.append(numbers(words, float, f"in lines {at + 1} to {at + height}"))
        at += height
    starts, rows, values = parts
    if at == len(lines) and len(words[-1].partition(".")[2]) < len(words[0].partition(".")[2]):
        raise damaged("it ends within a number")
    if starts[0] != 1 or starts[-1] != count + 1 or (np.diff(starts) < 0).any():
        raise damaged("the starts of its columns do not rise from 1 to the number of entries")
    columns = np.searchsorted(starts, np.arange(1, count + 1), "right")
    symmetry = {"S": 1, "H": 1, "Z": -1}.get(kind[1], 0)
    if symmetry and shape[0] != shape[1]:
        raise damaged("it is called symmetric, but is not square")
    return Stored.counted_from_one(np.column_stack([rows, columns, values]), shape, symmetry)


def _fields(lines: list[str], width: int, count: int) -> list[str]:
    """Fortran's fields may touch. Some programs keep theirs apart, but not to the stated width."""
    words = re.sub(r"(?<=\d)-(?=\d*\.)", " -", " ".join(lines)).split()
    if len(words) != count or (words and real(words[0]) is None):
        lines = [line.rstrip() for line in lines]
        if not width or any(len(line) % width for line in lines):
            raise damaged(f"its numbers are not {count:,} fields of {width} characters")
        words = [line[i : i + width].strip() for line in lines for i in range(0, len(line), width)]
    _check_count(len(words), count)
    return words


def read_octave(text: str, name: str, variable: str | None) -> Stored:
    """What Octave's `save` writes by default."""
    _, *parts = OCTAVE.split(text)
    names = [each.strip() for each in parts[::2]]
    key = choose_variable(names, name, variable)
    if names.count(key) > 1:
        raise NlmodesError(f"It has {key} more than once. Save it as a variable of its own.")
    body = parts[1::2][names.index(key)]
    notes = dict(re.findall(r"^[#%] (\w+): (.*?)\s*$", body, re.MULTILINE)[::-1])
    kind = re.sub(r"^(global |float )+", "", notes.get("type", ""))
    line = text.count("\n", 0, text.index(body)) + 1
    data = re.sub(r"^[#%].*", "", body, flags=re.MULTILINE)
    if kind == "scalar":
        return Stored.of(strict_table(data, 1, line))
    if kind not in ("matrix", "sparse matrix", "diagonal matrix") or "ndims" in notes:
        raise NlmodesError(f"{key} is a {kind[:40]}. Save it as a real matrix of doubles.")
    sizes = [notes.get(each, "") for each in ("rows", "columns")] + [notes.get("nnz", "0")]
    rows, columns, count = numbers(sizes, np.int64, f"for the size of {key}").tolist()
    check_shape(rows, columns)
    table: Array = strict_table(data, {"matrix": columns, "sparse matrix": 3}.get(kind, 1), line)
    if kind == "matrix":
        _check_count(table.size, rows * columns)
        return Stored.of(table)
    if kind == "diagonal matrix":
        count, places = min(rows, columns), np.arange(1, len(table) + 1)
        table = np.column_stack([places, places, table])
    _check_count(len(table), count)
    return Stored.counted_from_one(table, (rows, columns))

"""Input signals given as a CSV file of samples."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems.text.decoding import PathLike, naming, read_text

MAX_MEGABYTES = 100

# A comma is tried late, since beside any of the others it is a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_TIME = re.compile(r"(t|time)(\s*[(\[/_].*)?", re.IGNORECASE)
_ROW_NUMBER = re.compile(r"|index|unnamed: 0", re.IGNORECASE)


def _number(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]++|[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})++)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)(?:[eEdD][-+]?\d++)?")


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_AS_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_samples(path: PathLike, *, decimal: str | None = None) -> tuple[Array, Array]:
    """The times (m,) and values (m, n_inputs) in a table with a row for each time.

    The time is the column headed t or time, or else the first. `decimal`, "." or ",", is needed
    only for a file in which every number can be read both ways, as 1,500 can.
    """
    if decimal not in (None, ".", ","):
        raise NlmodesError(f'decimal must be "." or ",", not {decimal!r}.')
    with naming(path):
        text = read_text(path, MAX_MEGABYTES).text
        delimiter = _delimiter(text)
        header, rows = _table(list(_rows(text, delimiter)), delimiter)
        table = _numbers(rows, delimiter, decimal)
        named = [j for j, name in enumerate(header) if _TIME.fullmatch(name)]
        column = named[0] if named else 0
        times, values = table[:, column].copy(), np.delete(table, column, axis=1)
        if (back := np.flatnonzero(times[1:] <= times[:-1])).size:
            i = back[0] + 1
            raise NlmodesError(
                f"On line {rows[i].line} the time goes from {times[i - 1]:.10g} to "
                f"{times[i]:.10g}. Column {column + 1} must hold times that increase: sort the "
                "rows, save more digits, or give a jump two close times."
            )
        return times, values


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that hold anything, without their empty cells at the end."""
    lines = (line.replace("\t", " ") if delimiter == " " else line for line in io.StringIO(text))
    # A comment may hold a lone quote. It is a header too, as NumPy writes one.
    lines = (line.replace('"', "") if line.lstrip().startswith("#") else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield _Row(reader.line_num, cells)
    except csv.Error:
        raise NlmodesError(
            f"A cell that reaches line {reader.line_num} is too long. Look for an unclosed quote."
        ) from None


def _delimiter(text: str) -> str:
    """The one that gives the most rows of two numbers or more, near the top of the file."""
    top = text[:100_000]  # less than the longest cell that csv allows

    def score(delimiter: str) -> int:
        rows = ([cell for cell in row.cells if cell] for row in islice(_rows(top, delimiter), 300))
        return sum(len(cells) > 1 and all(map(_is_number, cells)) for cells in rows)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else next((mark for mark in _DELIMITERS if mark in top), ",")


def _table(rows: list[_Row], delimiter: str) -> tuple[list[str], list[_Row]]:
    """The names of the columns, if there are any, and the rows of data, all of one length."""

    def is_data(cells: list[str]) -> bool:
        # A first sample with a bad cell must give an error, not pass for a title.
        numbers = [_is_number(cell) for cell in cells if cell]
        return len(cells) > 1 and 2 * sum(numbers) >= len(numbers) and not is_comment(cells)

    def is_comment(cells: list[str]) -> bool:
        return cells[0].startswith(("#", "%")) and not cells[0].endswith(("!", "?", "N/A"))

    start = next((i for i, row in enumerate(rows) if is_data(row.cells)), len(rows))
    data = [row for row in rows[start:] if not is_comment(row.cells)]
    if len(data) < 2:
        raise NlmodesError(
            "There are fewer than two rows of samples. Each row needs a time and a value for each "
            "input, as in 0.5,1.25 or 0,5;1,25."
        )
    width = len(data[0].cells)
    for line, cells in data:
        if len(cells) != width:
            raise NlmodesError(
                f"Line {line} has {len(cells)} cells, but line {data[0].line} has {width}. Fill "
                "the gaps and remove any notes; beside decimal commas, separate cells by ;."
            )
    above = [[cells[0].lstrip("#% "), *cells[1:]] for _, cells in rows[:start]]
    header = next((cells for cells in above[::-1] if len(cells) == width), [])
    whole = not any("." in cell for row in data[:1000] for cell in row.cells)
    if above and not header and delimiter == "," and whole and 1 < len(above[-1]) < width:
        raise NlmodesError(
            f"The header has {len(above[-1])} names, but line {data[0].line} has {width} cells. "
            "If some commas are decimal marks, separate the cells by ; instead."
        )

    keep = [j for j in range(width) if any(row.cells[j] for row in data)]
    # pandas and R write row numbers under an empty name. So may times be, if no column is left.
    if header and len(keep) > 2 and _ROW_NUMBER.fullmatch(header[keep[0]]):
        keep = keep[1:] if any(map(_TIME.fullmatch, header)) else keep
    if len(keep) < 2:
        raise NlmodesError("There is one column. Give the times first, then one for each input.")
    if len(keep) < width:
        data = [_Row(line, [cells[j] for j in keep]) for line, cells in data]
    return header and [header[j] for j in keep], data


def _numbers(rows: list[_Row], delimiter: str, decimal: str | None) -> Array:
    """All cells, read with the one decimal mark that suits them all."""
    cells = [cell for row in rows for cell in row.cells]
    width = len(rows[0].cells)

    def place(i: int) -> str:
        return f"Line {rows[i // width].line}, column {i % width + 1} holds {cells[i][:40]!r}"

    if decimal is None and delimiter != ";" and not any("," in cell for cell in cells):
        decimal = "."
    readings, misfits = [], []
    for mark in decimal or ".,":
        fits = _NUMBERS[mark].fullmatch
        misfit = next((i for i, cell in enumerate(cells) if not fits(cell)), None)
        if misfit is None:
            readings.append(np.array([float(cell.translate(_AS_PYTHON[mark])) for cell in cells]))
        else:
            misfits.append(misfit)
    if not readings:
        i = max(misfits)
        if _is_number(cells[i]):
            raise NlmodesError(f"{place(i)}, with another decimal mark than the rest. Use one.")
        raise NlmodesError(f"{place(i)}, which is not a number. Give a plain number in each cell.")
    if (different := np.flatnonzero(readings[0] != readings[-1])).size:
        i = different[0]
        raise NlmodesError(
            f"{place(i)}, which is ambiguous: {readings[0][i]:g} or {readings[1][i]:g}. Save the "
            'file with no thousands separator and a fourth decimal, or pass decimal="." or ",".'
        )
    if (huge := np.flatnonzero(np.isinf(readings[0]))).size:
        raise NlmodesError(f"{place(huge[0])}, which is too large for double precision.")
    return readings[0].reshape(-1, width)

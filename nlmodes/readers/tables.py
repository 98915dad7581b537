"""Tables of numbers as spreadsheets and programs save them: any separator, either decimal mark."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError

# A comma is tried late, since beside any of the others it is a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")


def _number(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]++|[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})++)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)(?:[eEdD][-+]?\d++)?")


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_AS_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


class Row(NamedTuple):
    """The cells of a row, and the number of its line in the file."""

    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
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
                yield Row(reader.line_num, cells)
    except csv.Error:
        raise NlmodesError(
            f"A cell that reaches line {reader.line_num} is too long. Look for an unclosed quote."
        ) from None


def find_delimiter(text: str) -> str:
    """The one that gives the most rows of two numbers or more, near the top of the file."""
    top = text[:100_000]  # less than the longest cell that csv allows

    def score(delimiter: str) -> tuple[int, int]:
        rows = islice(split_rows(top, delimiter), 300)
        numbers = [[is_number(cell) for cell in row.cells if cell] for row in rows]
        several = [row for row in numbers if sum(row) > 1]
        return sum(map(all, several)), len(several)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if any(scores[best]) else next((c for c in _DELIMITERS if c in top), ",")


def is_comment(cells: list[str]) -> bool:
    """Not so #DIV/0!, #NAME? and #N/A, which a spreadsheet leaves where a formula fails."""
    return cells[0].startswith(("#", "%")) and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", cells[0])


def read_columns(
    rows: Sequence[Row], columns: Sequence[int], delimiter: str, decimal: str | None
) -> Array:
    """The columns, read with the one decimal mark that suits all their cells."""
    cells = [row.cells[j] for row in rows for j in columns]
    width = len(columns)

    def place(i: int) -> str:
        line, column = rows[i // width].line, columns[i % width] + 1
        return f"Line {line}, column {column} holds {cells[i][:40]!r}"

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
        if is_number(cells[i]):
            raise NlmodesError(f"{place(i)}, with another decimal mark than the rest. Use one.")
        raise NlmodesError(f"{place(i)}, which is not a number. Give a plain number in each cell.")
    if (different := np.flatnonzero(readings[0] != readings[-1])).size:
        i = different[0]
        raise NlmodesError(
            f"{place(i)}, which is ambiguous: {readings[0][i]:g} or {readings[1][i]:g}. Save the "
            'file with no thousands separator and a fourth decimal, or give `decimal`, "." or ",".'
        )
    if (huge := np.flatnonzero(np.isinf(readings[0]))).size:
        raise NlmodesError(f"{place(huge[0])}, which is too large for double precision.")
    return readings[0].reshape(-1, width)

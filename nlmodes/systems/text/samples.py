"""Input signals given as a CSV file of samples."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems.text.decoding import PathLike, naming, read_text
from nlmodes.systems.text.equations import name_list

MAX_MEGABYTES = 100

# A comma is tried late, since beside any of the others it is a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_TIME = re.compile(r"(t|time)(\s*[(\[/_].*)?", re.IGNORECASE)
_DIGIT = re.compile(r"\d|^[-+]?(nan|inf)|^#", re.IGNORECASE)  # or what a failed formula leaves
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


def read_samples(
    path: PathLike, *, inputs: Sequence[str] = (), decimal: str | None = None
) -> tuple[Array, Array]:
    """The times (m,) and values (m, n_inputs) in a table with a row for each time.

    The time is the column headed t or time, or else the first.
    inputs: the names of the inputs. Columns with these headings are taken, in this order.
    decimal: "." or ",". It is needed only if the numbers can be read both ways, as 1,500 can.
    """
    if decimal not in (None, ".", ","):
        raise NlmodesError(f'decimal must be "." or ",", not {decimal!r}.')
    with naming(path):
        text = read_text(path, MAX_MEGABYTES).text
        delimiter = _delimiter(text)
        header, rows = _table(list(_rows(text, delimiter)), delimiter)
        columns = _columns(header, rows, name_list(inputs, "inputs"))
        table = _numbers(rows, columns, delimiter, decimal)
        times, values = table[:, 0].copy(), table[:, 1:].copy()
        if (back := np.flatnonzero(times[1:] <= times[:-1])).size:
            i = back[0] + 1
            raise NlmodesError(
                f"On line {rows[i].line} the time goes from {times[i - 1]:.10g} to "
                f"{times[i]:.10g}. Column {columns[0] + 1} must hold times that increase: sort the "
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

    def score(delimiter: str) -> tuple[int, int]:
        rows = islice(_rows(top, delimiter), 300)
        numbers = [[_is_number(cell) for cell in row.cells if cell] for row in rows]
        several = [row for row in numbers if sum(row) > 1]
        return sum(map(all, several)), len(several)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if any(scores[best]) else next((c for c in _DELIMITERS if c in top), ",")


def _is_comment(cells: list[str]) -> bool:
    """Not so #DIV/0!, #NAME? and #N/A, which a spreadsheet leaves where a formula fails."""
    return cells[0].startswith(("#", "%")) and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", cells[0])


def _first_sample(rows: list[_Row]) -> int:
    def numbers(row: _Row) -> list[bool]:
        return [_is_number(cell) for cell in row.cells if cell]

    start = len(rows)
    for i, row in enumerate(rows):
        if (found := numbers(row))[0] and sum(found) > 1:
            start = i
            break
    # A first sample with a bad cell must give an error, and not pass for a title.
    for i in reversed(range(start)):
        found, cells = numbers(rows[i]), rows[i].cells
        if 2 * sum(found) < len(found) or _is_comment(cells) or _TIME.fullmatch(cells[0]):
            break
        start = i
    return start


def _table(rows: list[_Row], delimiter: str) -> tuple[list[str], list[_Row]]:
    """The names of the columns, if there are any, and the rows of data, all of one length."""
    start = _first_sample(rows)
    data = [row for row in rows[start:] if not _is_comment(row.cells)]
    if len(data) < 2:
        raise NlmodesError(
            "There are fewer than two rows of samples. Each row needs a time and a value for each "
            "input, as in 0.5,1.25 or 0,5;1,25."
        )
    width = max(len(row.cells) for row in data)
    above = [[cells[0].lstrip("#% "), *cells[1:]] for _, cells in rows[:start]]
    above = [cells[1:] if delimiter == " " and not cells[0] else cells for cells in above]
    wide = [cells for cells in above[::-1] if len(cells) >= width]
    # The names may stand above a row of units.
    header = max(wide, key=lambda cells: any(map(_TIME.fullmatch, cells)), default=[])[:width]
    whole = not any("." in cell for row in data[:1000] for cell in row.cells)
    if above and not header and delimiter == "," and whole and len(above[-1]) > 1:
        raise NlmodesError(
            f"The header has {len(above[-1])} names, but some rows have {width} cells. If some "
            "commas are decimal marks, separate the cells by ; instead."
        )
    if width * len(data) > MAX_MEGABYTES * 10**6 // 2:
        raise NlmodesError(f"With its gaps filled, the table is over {MAX_MEGABYTES} MB.")
    for line, cells in data:
        if len(cells) < width and not header:
            raise NlmodesError(
                f"Line {line} has {len(cells)} of {width} cells. Fill the gaps and remove any "
                "notes; beside decimal commas, separate the cells by ;."
            )
        cells += [""] * (width - len(cells))
    return header, data


def _columns(header: list[str], rows: list[_Row], inputs: Sequence[str]) -> list[int]:
    """The column of the times, then those of the inputs."""
    used = [j for j in range(len(rows[0].cells)) if any(row.cells[j] for row in rows)]
    named = [j for j in used if header and _TIME.fullmatch(header[j]) and header[j] not in inputs]
    time = (named or used)[0]
    others = [j for j in used if j != time]
    if header:
        headings = [_heading(name, header, others) for name in inputs]
        if inputs and None not in headings:
            return [time, *(j for j in headings if j is not None)]
        # Leave out remarks, and the row numbers that pandas and R write.
        others = [
            j
            for j in others
            if any(_DIGIT.search(row.cells[j]) for row in rows)
            and not (j < time and _ROW_NUMBER.fullmatch(header[j]))
        ]
        for k, j in enumerate(headings):
            if j is not None and others[k : k + 1] != [j]:
                raise NlmodesError(
                    f"Only some headings name inputs, and {header[j]!r} is out of order. Head a "
                    f"column with each of {', '.join(inputs[:20])}."
                )
    if not others:
        raise NlmodesError("There is one column of numbers. Give a time and a value in each row.")
    if inputs and len(others) != len(inputs):
        raise NlmodesError(
            f"Beside the times there are {len(others)} columns of numbers, but the inputs are "
            f"{', '.join(inputs[:20])}. Head a column with each of these names."
        )
    return [time, *others]


def _heading(name: str, header: list[str], columns: list[int]) -> int | None:
    """The one column headed `name`, perhaps with a unit or in another case."""
    bare = {j: re.split(r"[(\[]", header[j])[0].strip() for j in columns}
    found = [j for j in columns if name in (header[j], bare[j])]
    found = found or [j for j in columns if bare[j].lower() == name.lower()]
    return found[0] if len(found) == 1 else None


def _numbers(rows: list[_Row], columns: list[int], delimiter: str, decimal: str | None) -> Array:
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

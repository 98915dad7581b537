"""Tables with no declared size: the rows of a matrix, or its entries, one to a line.

An entry is row, column, value, as from CalculiX; or node, direction, node, direction, value, as
from Abaqus.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.decoding import plain_name
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.readers.matrix_files.stored import Stored, damaged, strict_table
from nlmodes.readers.tables import (
    Row,
    find_delimiter,
    is_comment,
    is_number,
    read_columns,
    split_rows,
)

CALCULIX = (".sti", ".mas")
_ENTRIES = (*CALCULIX, ".mtx", ".mm")  # the endings of files that never hold rows
_HEADINGS = r"i|r|rows?([ _]?i[dn]\w*)?", r"j|c|col(umn)?s?([ _]?i[dn]\w*)?"


def read_plain(text: str, path: Path, name: str, form: str | None, decimal: str | None) -> Stored:
    """`form` is "rows" or "entries", or None to tell it from the file."""
    ending = plain_name(path).suffix.lower()
    if ending in _ENTRIES and form != "rows":
        return _exported(text, ending)
    table, header = _table(text, decimal)
    named = [j for each in _HEADINGS for j, h in enumerate(header) if re.fullmatch(each, h, re.I)]
    if form != "rows" and len(named) == len(set(named)) == 2 and table.shape[1] == len(header) == 3:
        form, table = "entries", table[:, [*named, 3 - sum(named)]]
    if form is None and name != "B" and _could_be_entries(table):
        form = "entries"
        if table.shape[0] == table.shape[1]:
            form = "rows" if np.array_equal(table, table.T) else "entries"
            warn(
                f"{path.name} could hold the rows of {name} or its entries, one to a line, and is "
                f'read as {form}. Settle it: {name} = {{file = "{path.name}", form = "{form}"}}.'
            )
    return _entries(table) if form == "entries" else Stored.of(table)


def _exported(text: str, ending: str) -> Stored:
    """Abaqus separates by commas or by blanks, and may begin with its keyword."""
    text = re.sub(r"^[ \t]*[*%#].*", "", text, flags=re.MULTILINE)
    if not (first := re.search(r"\S.*", text)):
        raise damaged("it holds no entries")
    if re.match(r"[^,\s]+[ \t]+[^,\s]", first[0]) is None:  # else a comma would be a decimal mark
        text = text.replace(",", " ")
    width = 5 if len(re.split(r"\s+", text[first.start() : first.end()].strip())) == 5 else 3
    table = strict_table(text, 3 if ending in CALCULIX else width)
    stored = _entries(table)
    if ending in CALCULIX and not table[-1, 0] == table[-1, 1] == table[:, :2].max():
        raise damaged("it does not end with the last entry of the diagonal")
    return replace(stored, symmetry=int(ending in CALCULIX))


def _could_be_entries(table: Array) -> bool:
    """A square table must also list distinct places, and the whole diagonal."""
    places = table[:, :-1]
    if table.shape[1] not in (3, 5) or (places % 1).any():
        return False
    if table.shape[0] != table.shape[1]:
        return True
    rows, columns = (list(map(tuple, half)) for half in np.hsplit(places, 2))
    diagonal = {row for row, column in zip(rows, columns, strict=True) if row == column}
    distinct = len(set(zip(rows, columns, strict=True))) == len(table)
    return distinct and places.min() >= 0 and diagonal == {*rows, *columns}


def _entries(table: Array) -> Stored:
    places = table[:, :-1]
    if table.shape[1] not in (3, 5) or (places % 1).any() or abs(places).max() > 2**31:
        raise NlmodesError(
            "An entry is a row, a column and a value; or a node, a direction, a node, a direction "
            "and a value. All but the value are whole numbers."
        )
    rows, columns = np.hsplit(places.astype(np.int64), 2)
    if table.shape[1] == 5:
        return Stored(rows, columns, table[:, 4])
    # Matrix Market without its banner begins with its size, which no entry can repeat.
    if table[0, 2] == len(table) - 1 > 0 and (places[1:] == places[0]).all(axis=1).any():
        return Stored.counted_from_one(table[1:], (int(rows[0, 0]), int(columns[0, 0])))
    return Stored(rows[:, 0], columns[:, 0], table[:, 2])


def _table(text: str, decimal: str | None) -> tuple[Array, list[str]]:
    """The numbers, and the headings above them. The labels that pandas and R add are left out."""
    delimiter = find_delimiter(text)
    rows = [row for row in split_rows(text, delimiter) if not is_comment(row.cells)]
    start = next((i for i, row in enumerate(rows) if _holds_data(row, rows[-1])), None)
    if start is None:
        raise NlmodesError(
            "It holds no rows of numbers, and is in no format that is known: Matrix Market, "
            "Harwell-Boeing, Abaqus, CalculiX, MATLAB, Octave, NumPy or CSV."
        )
    header, rows = rows[start - 1].cells if start else [], rows[start:]
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            raise NlmodesError(
                f"Line {line} has {len(cells)} cells, and line {rows[0].line} has {width}. Fill "
                "the gaps; beside decimal commas, separate the cells by ;."
            )
    first = [row.cells[0] for row in rows]
    counts = first in ([str(i + k) for i in range(len(rows))] for k in (0, 1))
    unheaded = len(header) == width - 1 or (len(header) == width and not header[0])
    if width > 1 and ((counts and unheaded) or not any(map(is_number, first))):
        header = header[len(header) - width + 1 :]
        return read_columns(rows, range(1, width), delimiter, decimal), header
    if len(rows) == width + 1 > 2 and rows[0].cells == [str(j) for j in range(width)]:
        rows = rows[1:]  # the headings of pandas
    return read_columns(rows, range(width), delimiter, decimal), header


def _holds_data(row: Row, last: Row) -> bool:
    """A row with one bad cell must give an error, and not pass for a heading."""
    numeric = list(map(is_number, row.cells))
    if not row.cells[0] and last.cells[0]:
        return False
    return 2 * sum(numeric) >= len(numeric) + (not numeric[0]) or (
        numeric[-1] and not is_number(last.cells[0])
    )

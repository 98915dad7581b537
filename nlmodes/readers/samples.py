"""Input signals given as a CSV file of samples."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.decoding import PathLike, naming, read_text
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.expressions.equations import name_list
from nlmodes.readers.headings import Columns, is_counter, names_time
from nlmodes.readers.tables import (
    Row,
    find_delimiter,
    is_comment,
    is_number,
    read_columns,
    split_rows,
)

MAX_MEGABYTES = 100  # bounds the time of reading to about a minute

_CLOCK = re.compile(r"(?:(\d{4}-\d\d-\d\d)[ T])?\d\d:\d\d:\d\d([.,]\d+)?(Z|[-+]\d\d:?\d\d)?")


def read_samples(
    path: PathLike,
    *,
    inputs: Sequence[str] = (),
    decimal: str | None = None,
    columns: Sequence[str] | None = None,
) -> tuple[Array, Array]:
    """The times (m,) and values (m, n_inputs) in a table with a row for each time.

    A warning says which column became what, unless the headings settle it and all are used.

    inputs: the names of the inputs, to be found among the headings.
    decimal: "." or ",". It is needed only if the numbers can be read both ways, as 1,500 can.
    columns: the heading or number, from 1, of the time and then of each input.
    """
    if decimal not in (None, ".", ","):
        raise NlmodesError(f'decimal must be "." or ",", not {decimal!r}.')
    with naming(path):
        text = read_text(path, MAX_MEGABYTES).text
        delimiter = find_delimiter(text)
        header, rows = _table(list(split_rows(text, delimiter)), delimiter)
        found = Columns(header, rows, name_list(inputs, "inputs"))
        chosen, remark = found.guess() if columns is None else (found.named(columns), "")
        times = _clock_times([row.cells[chosen[0]] for row in rows])
        values = read_columns(rows, chosen[times is not None :], delimiter, decimal)
        if times is None:
            times, values = values[:, 0].copy(), values[:, 1:].copy()
        else:
            remark += " Its clock times are taken as seconds from the first."
        if (back := np.flatnonzero(times[1:] <= times[:-1])).size:
            i = back[0] + 1
            raise NlmodesError(
                f"On line {rows[i].line} the time goes from {times[i - 1]:.10g} to "
                f"{times[i]:.10g}. Column {chosen[0] + 1} must hold times that increase: sort the "
                "rows, save more digits, or give a jump two close times. If another column is the "
                "time, head it t."
            )
    if remark:
        warn(f"{path}: {remark.strip()}")
    return times, values


def _clock_times(cells: list[str]) -> Array | None:
    """Seconds from the first, if all are times of day, perhaps after a date as in ISO 8601."""
    if not all(map(_CLOCK.fullmatch, cells)):
        return None
    try:
        times = [datetime.fromisoformat(c if c[4] == "-" else f"2000-01-01 {c}") for c in cells]
        return np.array([(time - times[0]).total_seconds() for time in times])
    except (ValueError, TypeError):
        return None


def _first_sample(rows: list[Row]) -> int:
    def numbers(row: Row) -> list[bool]:
        return [is_number(cell) or bool(_CLOCK.fullmatch(cell)) for cell in row.cells if cell]

    start = len(rows)
    for i, row in enumerate(rows):
        if (found := numbers(row))[0] and sum(found) > 1:
            start = i
            break
    # A first sample with a bad cell must give an error, and not pass for a title.
    for i in reversed(range(start)):
        found, cells = numbers(rows[i]), rows[i].cells
        if 2 * sum(found) < len(found) or is_comment(cells) or names_time(cells[0]):
            break
        start = i
    return start


def _table(rows: list[Row], delimiter: str) -> tuple[list[str], list[Row]]:
    """The names of the columns, if there are any, and the rows of data, all of one length."""
    start = _first_sample(rows)
    data = [row for row in rows[start:] if not is_comment(row.cells)]
    if len(data) < 2:
        raise NlmodesError(
            "There are fewer than two rows of samples. Each row needs a time and a value for each "
            "input, as in 0.5,1.25 or 0,5;1,25."
        )
    width = max(len(row.cells) for row in data)
    above = [[cells[0].lstrip("#% "), *cells[1:]] for _, cells in rows[:start]]
    above = [cells[1:] if delimiter == " " and not cells[0] else cells for cells in above]
    numbered = data[0].cells[0] == "1" and {len(row.cells) for row in data} == {width}
    if above and len(above[-1]) == width - 1 > 1 and numbered and is_counter(data, 0):
        above[-1] = ["", *above[-1]]  # R writes no heading above the names of its rows
    wide = [cells for cells in above[::-1] if len(cells) >= width]
    # The names may stand above a row of units.
    header = max(wide, key=lambda cells: any(map(names_time, cells)), default=[])[:width]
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

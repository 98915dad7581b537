"""Which column of a table of samples is the time, and which is each input."""

import re
from collections.abc import Sequence

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.readers.tables import Row

_UNIT = r"(?:[mµμun]?(?:s|secs?)|(?:milli|micro)?seconds?|sek(?:unden)?|min(?:utes)?|h|hours)"
_WITH_UNIT = rf"[\s(\[/_,.-]+(?:in\s+)?{_UNIT}[)\].]?"
_WORD = r"(?:times?|time[ _]?stamps?|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|elapsed)"
# A capital T is a temperature as often as a time, so it needs a unit of time.
_TIME = re.compile(
    rf"(?-i:t)|t{_WITH_UNIT}|seconds?|secs?|sekunden"
    rf"|(?:elapsed[ _]?)?{_WORD}(?:{_WITH_UNIT}|{_UNIT}|\s*[(\[].*)?",
    re.IGNORECASE,
)
_PERHAPS_TIME = re.compile(rf".*(?:{_WORD}|date).*|.*[(\[]{_UNIT}[)\]]", re.IGNORECASE)
_COUNTER = re.compile(
    r"|#|x|i|k|n|(?:index|idx|id|row|line|sample|scan|point|frame|step|count(?:er)?|no|nr|num"
    r"|number|unnamed)s?(?:[\W_]*(?:no|nr|num|number|index|id|0))?\W*",
    re.IGNORECASE,
)
_DIGIT = re.compile(r"\d|^[-+]?(nan|inf)|^#", re.IGNORECASE)  # or what a failed formula leaves
_HOW = "Head the time with t and each input with its name, or choose with --columns."


def names_time(heading: str) -> bool:
    """Whether a heading can mean nothing but the time."""
    return bool(_TIME.fullmatch(heading))


def is_counter(rows: Sequence[Row], column: int) -> bool:
    """Whether a column holds whole numbers that rise by one."""
    first = rows[0].cells[column]
    return bool(re.fullmatch(r"[0-9]{1,15}", first)) and all(
        row.cells[column] == str(i) for i, row in enumerate(rows, int(first))
    )


class Columns:
    """Columns are counted from 0 here, and from 1 in messages."""

    def __init__(self, header: Sequence[str], rows: Sequence[Row], inputs: Sequence[str]) -> None:
        self.rows, self.inputs = rows, inputs
        self.header = header or [""] * len(rows[0].cells)
        #: Those that hold more than remarks.
        self.numeric = [
            j for j in range(len(self.header)) if any(_DIGIT.search(row.cells[j]) for row in rows)
        ]

    def named(self, words: Sequence[str]) -> list[int]:
        """The columns with these headings or numbers."""
        if len(words) < 2 or (self.inputs and len(words) != 1 + len(self.inputs)):
            raise NlmodesError(f"Choose a column for the time, then for {self._inputs()}.")
        numbers = {str(j + 1): j for j in range(len(self.header))}
        known = numbers | {name: j for j, name in enumerate(self.header) if name}
        for word in map(str, words):
            if word not in known or self.header.count(word) > 1:
                raise checks.unknown_name("column", word, known.keys() - {word})
        return [known[str(word)] for word in words]

    def guess(self) -> tuple[list[int], str]:
        """The time and the inputs; and what to tell the user, if the headings left it open."""
        if len(self.numeric) < 2:
            raise NlmodesError(
                "There is one column of numbers. Give a time and a value in each row."
            )
        time = self._time()
        others = [j for j in self.numeric if j != time]
        headed = self._headed(others)
        spare = [j for j in others if j not in headed.values()]
        wanted = [name for name in self.inputs if name not in headed]
        spare = [
            j for j in spare if not (self._counts(j) and (j < time or len(spare) > len(wanted) > 0))
        ]
        if (wanted and len(spare) != len(wanted)) or not (headed or spare):
            raise NlmodesError(
                f"Beside the time, {self._title(time)}, there are {len(headed) + len(spare)} "
                f"columns of numbers, but the inputs are {self._inputs()}. {_HOW}"
            )
        by_name = headed | dict(zip(wanted, spare, strict=False))
        chosen = [by_name[name] for name in self.inputs] or spare
        # Headings u1, u2 for the inputs u0, u1 may only be counted otherwise.
        stems = {name.rstrip("0123456789") for name in headed}
        renumbered = any(self.header[j].rstrip("0123456789") in stems for j in spare)
        if wanted and (len(wanted) > 1 or renumbered) and chosen != sorted(chosen):
            j = next(
                j
                for j, place in zip(chosen, sorted(chosen), strict=True)
                if j != place and j not in spare
            )
            raise NlmodesError(
                f"Only some headings name inputs, and {self.header[j]!r} is out of order. {_HOW}"
            )
        left = [j for j in others if j not in chosen]
        sure = all(_fit(name, self.header[j]) > 1 for name, j in headed.items())
        if names_time(self.header[time]) and sure and not wanted and not left:
            return [time, *chosen], ""
        names = self.inputs or [f"input {k + 1}" for k in range(len(chosen))]
        roles = [f"{name} is {self._title(j)}" for name, j in zip(names, chosen, strict=True)]
        unused = f" Not used: {', '.join(map(self._title, left[:20]))}." if left else ""
        said = f"The time is {self._title(time)}; {'; '.join(roles[:20])}.{unused}"
        return [time, *chosen], f"{said} To choose otherwise, use --columns."

    def _time(self) -> int:
        free = [j for j in self.numeric if self.header[j] not in self.inputs] or self.numeric
        named = [j for j in free if names_time(self.header[j])]
        if named:
            return next((j for j in named if self.header[j].lower() in ("t", "time")), named[0])
        headed = self._headed(free).values()
        free = [j for j in free if j not in headed] or free
        first, *later = free
        rising = [j for j in later if self._rises(j)]
        likely = [j for j in free if _PERHAPS_TIME.fullmatch(self.header[j])]
        if first in likely:
            return first
        if self._counts(first) and any(self.header):
            # It is the time itself only if the inputs need all other columns.
            needed = len(later) + len(headed) <= max(len(self.inputs), 1)
            if likely or (rising and not needed):
                return (likely or rising)[0]
            if needed:
                return first
            raise NlmodesError(f"The first, {self._title(first)}, only counts the rows. {_HOW}")
        doubtful = [j for j in rising if j in likely]
        if is_counter(self.rows, first) and len(self.numeric) > len(self.inputs) + 1 > 1:
            doubtful = doubtful or rising
        if doubtful and self._rises(first):
            raise NlmodesError(
                f"The time could be {self._title(first)} or {self._title(doubtful[0])}. {_HOW}"
            )
        return (doubtful or [first])[0]

    def _headed(self, columns: Sequence[int]) -> dict[str, int]:
        """The inputs that one heading fits best. A heading goes to the input that it fits best."""
        fits = [
            (fit, len(name), name, j)
            for name in self.inputs
            for j in columns
            if (fit := _fit(name, self.header[j]))
        ]
        found: dict[str, int] = {}
        for fit, _, name, j in sorted(fits, reverse=True):
            if name in found or j in found.values():
                continue
            rivals = [k for f, _, n, k in fits if (f, n) == (fit, name) and k not in found.values()]
            if len(rivals) > 1:
                titles = " or ".join(map(self._title, rivals[:2]))
                raise NlmodesError(f"The input {name} could be {titles}. {_HOW}")
            found[name] = j
        return found

    def _counts(self, column: int) -> bool:
        return bool(_COUNTER.fullmatch(self.header[column])) and is_counter(self.rows, column)

    def _rises(self, column: int) -> bool:
        try:
            values = [float(row.cells[column].replace(",", ".")) for row in self.rows]
        except ValueError:
            return False
        return all(map(float.__lt__, values, values[1:]))

    def _title(self, column: int) -> str:
        name = self.header[column]
        return f"column {column + 1}" + f" ({name[:40]!r})" * bool(name)

    def _inputs(self) -> str:
        return ", ".join(self.inputs[:20]) or "one or more"


def _fit(name: str, heading: str) -> int:
    """How well a heading names an input: 0 is not at all, and 1 is only as one of its words."""
    plain, unit = re.escape(name), r"\s*[(\[].*"
    if (
        name.lower() not in heading.lower().replace(" ", "_")
        and name.lower() not in heading.lower()
    ):
        return 0
    loose = "(?i:" + plain.replace("_", "[_ ]") + ")"
    patterns = (
        rf"(?:.*[\W_])?{loose}(?:[\W_].*)?",
        rf"{loose}(?:\s*/.*|[\s_,]+(?:in\s+)?[^\s_]{{1,3}})",
        rf"{loose}(?:{unit})?",
        rf"{plain}(?:{unit})?",
        plain,
    )
    return max((k for k, each in enumerate(patterns, 1) if re.fullmatch(each, heading)), default=0)

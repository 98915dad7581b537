"""XPPAUT's lookup tables, written as functions in the grammar of expressions."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from nlmodes.core.decoding import naming, read_text
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.operations import ENTRY
from nlmodes.expressions.syntax import NAME, NUMBER
from nlmodes.readers.ode_lines import Line, Names

_MAX_MEGABYTES = 2  # a table is part of the model's text, which is limited likewise
_SIGNED = rf"[-+]?{NUMBER}"
_BY_FORMULA = re.compile(rf"({NAME})\s*%\s*([0-9]{{1,9}})\s+({_SIGNED})\s+({_SIGNED})\s+(\S.*)")
_BY_FILE = re.compile(rf'({NAME})\s+"?([^%@"\s][^"]*)"?')

# With y(k) the entry k, and s the argument in steps from the first entry. Beyond the ends XPPAUT
# extends the first and last segments; it rounds s towards zero, so one step counts as inside.
_LINEAR = "{y}(k)+({y}(k+1)-{y}(k))*(s-k)"
_STEPS = "if((s>(-1))&(s<{last}))then({y}(k))else(" + _LINEAR + ")"
_CUBIC = (
    _LINEAR + "+if((s>=1)&(s<({last}-1)))then((s-k)*(s-k-1)/6*("
    "({y}(k-1)-2*{y}(k)+{y}(k+1))*(2-s+k)+({y}(k)-2*{y}(k+1)+{y}(k+2))*(1+s-k)"
    "))else(0)"
)


@dataclass(frozen=True)
class Table:
    """`table name % count low high formula`, or `table name file`."""

    name: str
    style: str  #: between the points: "" for lines, "i" for steps, "s" for cubics
    count: int
    low: float
    high: float
    formula: str = ""  #: of t. It is evaluated at the points, so it follows its parameters.
    values: Sequence[float] = ()

    @classmethod
    def of(cls, line: Line, rest: str, folder: Path) -> "Table":
        if match := _BY_FORMULA.fullmatch(rest):
            formula = "".join(match[5].split())
            table = cls(match[1], "", int(match[2]), float(match[3]), float(match[4]), formula)
        elif match := _BY_FILE.fullmatch(rest):
            try:
                style, low, high, values = _read_table(folder / match[2].strip())
            except NlmodesError as error:
                line.fail(str(error))
            table = cls(match[1], style, len(values), low, high, values=values)
        else:
            line.fail("write a table as `table f % 11 0 1 formula in t`, or as `table f file`.")
        if table.count < 2 or not 0 < table.high - table.low < math.inf:
            line.fail("a table needs two points or more, and a low end below its high end.")
        return table

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.count - 1)

    def functions(self) -> dict[str, str]:
        """The definitions of name(x), and of its parts, whose names begin with _."""
        name, last, low = self.name, self.count - 1, f"({self.low!r})"
        if self.formula:
            functions = {
                f"_{name}_formula(t)": self.formula,
                f"_{name}_at(k)": f"_{name}_formula({self.step!r}*k+{low})",
            }
        else:
            functions = {f"_{name}_at(k)": f"{ENTRY}(k,{','.join(map(repr, self.values))})"}
        rule = {"": _LINEAR, "i": _STEPS, "s": _CUBIC}[self.style]
        return functions | {
            f"_{name}_between(s,k)": rule.format(y=f"_{name}_at", last=last),
            f"_{name}_in_steps(s)": f"_{name}_between(s,max(0,min(flr(s),{last - 1})))",
            f"{name}(x)": f"_{name}_in_steps((x-{low})/{self.step!r})",
        }

    def entry(self, line: Line, place: int) -> str:
        """The formula for an entry, counted from 0."""
        if place >= self.count:
            line.fail(f"this needs more than the {self.count} entries of the table {self.name}.")
        return f"_{self.name}_at({place})" if self.formula else f"({self.values[place]!r})"

    def whole(self, line: Line, place: int, names: Names) -> int:
        """An entry that serves as an index, and so must be a fixed number."""
        text, t = self.entry(line, place), f"({self.step * place + self.low!r})"
        return names.whole(line, re.sub(r"\b[tT]\b", t, self.formula) or text)


def _read_table(path: Path) -> tuple[str, float, float, list[float]]:
    """A number on each line: the count, after i for steps or s for a cubic; both ends; entries."""
    with naming(path):
        lines = read_text(path, _MAX_MEGABYTES).text.split("\n")
        cells = [
            (i, cell) for i, text in enumerate(lines, 1) if (cell := text.split("#")[0].strip())
        ]
        first = re.fullmatch(r"([is]?)\s*([0-9]{1,9})(?:\.0*)?", cells[0][1] if cells else "")
        if first is None:
            raise NlmodesError("A table starts with its number of points.")
        for number, cell in cells[1:]:
            if not re.fullmatch(_SIGNED, cell) or math.isinf(float(cell)):
                raise NlmodesError(f"Line {number} holds {cell[:40]!r}. Give one plain number.")
        if len(cells) != int(first[2]) + 3:
            raise NlmodesError(
                f"It announces {first[2]} points, but after its two ends it has "
                f"{max(0, len(cells) - 3)}."
            )
    low, high, *values = (float(cell) for _, cell in cells[1:])
    return first[1], low, high, values

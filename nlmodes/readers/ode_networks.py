"""XPPAUT's `special` operators: sums over a row of variables, weighted by a table's entries."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from nlmodes.expressions.syntax import NAME, suggestion
from nlmodes.readers.ode_lines import Budget, Line, Names, replace_calls
from nlmodes.readers.ode_tables import Table

_SPECIAL = re.compile(rf"({NAME})=(f?)(conv|sparse|mmult)\((.*)\)", re.IGNORECASE)
# An f before the operator adds two: a second row of variables, and a function of one from each.
_ARGUMENTS = {
    "conv": "ends,count,reach,weights,first",
    "sparse": "count,links,weights,indices,first",
    "mmult": "links,count,weights,first",
}


@dataclass(frozen=True)
class Network:
    """name(i), for i from 0 to count - 1."""

    line: Line
    name: str
    operator: str
    arguments: Mapping[str, str]

    @classmethod
    def of(cls, line: Line, rest: str) -> "Network":
        if not (match := _SPECIAL.fullmatch("".join(rest.split()))):
            line.refuse(
                "Network operators (special) other than conv, sparse and mmult",
                "Write them with sum and shift.",
            )
        roles = _ARGUMENTS[match[3].lower()] + ",own,function" * bool(match[2])
        if len(words := match[4].lower().split(",")) != len(roles.split(",")):
            line.fail(f"{match[2]}{match[3]} takes the arguments {roles}.")
        if match[2]:
            line.warn(f"f{match[3]} has its documented value here. XPPAUT 6.11 miscomputes it.")
        return cls(
            line, match[1], match[3].lower(), dict(zip(roles.split(","), words, strict=True))
        )

    def written_out(
        self, line: Line, formula: str, names: Names, tables: Mapping[str, Table], budget: Budget
    ) -> str:
        """The formula, with each use of the network as a sum."""

        def expand(index: str) -> str:
            i = names.whole(line, index)
            if not 0 <= i < names.whole(self.line, self.arguments["count"]):
                line.fail(f"{self.name}({i}) is beyond the ends of line {self.line.number}.")
            weights, terms = self._table("weights", tables), []
            for place, other in self._links(i, names, tables, budget):
                term = names.shifted(self.line, self.arguments["first"], other)
                if "function" in self.arguments:
                    own = names.shifted(self.line, self.arguments["own"], i)
                    term = f"{self.arguments['function']}({term},{own})"
                terms.append(f"{weights.entry(self.line, place)}*{term}")
                budget.spend(line, 1, len(terms[-1]))
            return f"({'+'.join(terms) or 0})"

        return replace_calls(line, formula, self.name, expand)

    def _table(self, role: str, tables: Mapping[str, Table]) -> Table:
        if (name := self.arguments[role]) not in tables:
            self.line.fail(f"{name[:40]!r} is no table. {suggestion(name, tables)}")
        return tables[name]

    def _links(
        self, i: int, names: Names, tables: Mapping[str, Table], budget: Budget
    ) -> Iterator[tuple[int, int]]:
        """The place of each weight in its table, and that of the variable it weighs in its row."""
        count = names.whole(self.line, self.arguments["count"])
        size = names.whole(self.line, self.arguments.get("reach") or self.arguments["links"])
        budget.spend(self.line, max(size, 0) // 10, 0)  # a term that is left out takes time too
        if self.operator != "conv":
            for place in range(i * size, (i + 1) * size):
                other = place - i * size
                if self.operator == "sparse":
                    other = self._table("indices", tables).whole(self.line, place, names)
                yield from [(place, other)] * (other >= 0)
            return
        ends = self.arguments["ends"][:1]
        if ends not in ("e", "p", "0", "z"):
            self.line.fail("the ends of a convolution are even, periodic or 0.")
        for place, other in enumerate(range(i - size, i + size + 1)):
            if ends == "p":
                other %= count
            elif ends == "e" and abs(other) < 2 * count:  # mirrored at the first and the last
                other = abs(count - 1 - abs(count - 1 - abs(other)))
            yield from [(place, other)] * (0 <= other < count)

"""Name the part of a formula that is not finite in any state, such as 9^9^9^9, or 1/c at c = 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.expressions.graph import Program
from nlmodes.expressions.scope import Scope
from nlmodes.expressions.syntax import Expression, Step

# How many of an operation's first arguments spoil its result if they are not finite.
_SPOILT_BY = {"+": 2, "-": 2, "*": 2, "/": 1, "divide": 1, "neg": 1, "abs": 1, "sin": 1, "cos": 1}


@dataclass(frozen=True)
class Coefficients:
    """The parts of some formulas that the parameters alone decide, and that must be finite."""

    program: Program
    origins: Sequence[tuple[Expression, Step] | None]  #: where each of its nodes is written

    @classmethod
    def of(cls, scope: Scope, roots: Sequence[int]) -> "Coefficients":
        graph, essential = scope.graph, set(roots)
        fixed: set[int] = set()
        order = graph.needed(roots)
        for node in order:
            operation, arguments, _ = graph.nodes[node]
            if operation in ("number", "parameter") or (arguments and fixed.issuperset(arguments)):
                fixed.add(node)
        for node in reversed(order):
            if node in essential and node not in fixed:
                operation, arguments, _ = graph.nodes[node]
                essential.update(arguments[: _SPOILT_BY.get(operation, 0)])
        parts = sorted(essential & fixed & scope.origins.keys())
        return cls(graph.extract(parts), [scope.origins.get(i) for i in graph.needed(parts)])

    def check(self, parameters: Array) -> None:
        nodes = self.program.nodes
        values = replace(self.program, results=tuple(range(len(nodes))))
        found = np.array(values.evaluate(parameter=parameters), dtype=float)
        for node in self.program.results:
            origin = None
            while not np.isfinite(found[node]):  # follow it down to where it arises
                origin, value = self.origins[node] or origin, found[node]
                spoilt = [i for i in nodes[node].arguments if not np.isfinite(found[i])]
                if not spoilt and origin:
                    expression, step = origin
                    expression.fail(step.column, _cause(step, value))
                node = spoilt[0]


def _cause(step: Step, value: float) -> str:
    if step.text == "/":
        cause = "divides by zero, or overflows"
    elif np.isnan(value) or step.text.lower().startswith(("log", "ln")):
        cause = f"is undefined: it comes to {value}"
    else:
        cause = "overflows double precision, whose largest number is 1.8e308"
    return f"whatever the state, this {cause}. Check the numbers and parameters in it."

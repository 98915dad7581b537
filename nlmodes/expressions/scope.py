"""Give the names in expressions their meaning, and so turn parsed text into nodes of a graph."""

import graphlib
import math
import re
from collections.abc import Container, Mapping
from functools import cache, partial, reduce

from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.graph import Graph
from nlmodes.expressions.operations import (
    ALIASES,
    ENTRY,
    FORMULAS,
    FUNCTIONS,
    OPERATIONS,
    XPPAUT_FORMULAS,
    XPPAUT_ZERO,
)
from nlmodes.expressions.singularities import removable_quotient
from nlmodes.expressions.syntax import DIALECTS, NAME, Dialect, Expression, Step, parse, suggestion

MAX_CALL_DEPTH = 50  # keeps the expansion of functions within Python's limit of recursion
_HEAD = re.compile(rf"\s*({NAME})\s*(?:\(([^()]*)\)\s*)?")
_CONSTANTS = {"pi": math.pi, "π": math.pi}


class Scope:
    """The variables and functions of one model. A variable may share its name with a function."""

    def __init__(self, graph: Graph, dialect: Dialect = DIALECTS["standard"]) -> None:
        self.graph, self.dialect = graph, dialect
        self.variables: dict[str, int] = {}
        self.functions: dict[str, tuple[list[str], Expression]] = {}
        self.uses_of_time: dict[int, tuple[Expression, int]] = {}  #: by the index of the leaf
        #: Where each operation that depends on no state is first written.
        self.origins: dict[int, tuple[Expression, Step]] = {}
        self.callable: Container[str] = FUNCTIONS  #: the operations that text may name
        self._declared: dict[str, tuple[str, str]] = {}  # the spelling and role of each variable
        self._calls: dict[tuple[str, tuple[int, ...]], int] = {}

    def declare(self, name: str, role: str, node: int | None = None) -> None:
        if not re.fullmatch(NAME, name):
            raise NlmodesError(
                f"{name!r} cannot name {role}: use letters, digits and _, and no digit first."
            )
        key = self.dialect.key(name)
        if key in self._declared:
            raise NlmodesError(
                f"{name!r} is declared as {self._declared[key][1]} and again as {role}. "
                "Rename one of them."
            )
        self._declared[key] = name, role
        if node is not None:
            self.variables[key] = node

    def define(self, definitions: Mapping[str, Expression]) -> None:
        """Add named values, and functions such as "f(a, b)", that use each other in any order."""
        key = self.dialect.key
        pending: dict[tuple[str, str], tuple[list[str], Expression]] = {}
        for head, body in definitions.items():
            match = _HEAD.fullmatch(head)
            if match is None or match[2] is None:
                self.declare(head.strip(), "a definition")
                pending["name", key(head.strip())] = [], body
                continue
            arguments = [key(name.strip()) for name in match[2].split(",")]
            names = {name for name in arguments if re.fullmatch(NAME, name)}
            if len(names) < len(arguments):
                raise NlmodesError(f"In {body.place}: the arguments must be distinct names.")
            if key(match[1]) in self.functions:
                raise NlmodesError(f"In {body.place}: the function {match[1]} is defined twice.")
            pending["call", key(match[1])] = self.functions[key(match[1])] = arguments, body

        for kind, name in self._in_order(pending):
            if kind == "name":
                self.variables[name] = self.build(pending[kind, name][1])

    def build(
        self, expression: Expression, arguments: Mapping[str, int] | None = None, depth: int = 0
    ) -> int:
        """The node for `expression`. A function's `arguments` hide variables of their names."""
        self.graph.spend(len(expression.steps))
        stack: list[int] = []
        for step in expression.steps:
            if step.kind == "number":
                node = self.graph.number(float(step.text))
            elif step.kind == "name":
                node = self._variable(expression, step, arguments or {})
            else:
                operands = stack[-step.arity :]
                del stack[-step.arity :]
                node = self._call(expression, step, operands, depth)
                if not self.graph.varies[node]:
                    self.origins.setdefault(node, self._origin(expression, step, operands))
            stack.append(node)
        return stack[0]

    def constant(self, text: str, place: str) -> float:
        """The value of a formula made of numbers, and of names that stand for numbers."""
        expression = parse(text, place, self.dialect)
        value = self.graph.constant(self.build(expression))
        if value is None or not math.isfinite(value):
            expression.fail(0, "this must come to a finite number.")
        return value

    def _origin(
        self, expression: Expression, step: Step, operands: list[int]
    ) -> tuple[Expression, Step]:
        """An infinity that is only handed on comes from where it arose."""
        for operand in operands:
            if not math.isfinite(self.graph.constant(operand) or 0) and operand in self.origins:
                return self.origins[operand]
        return expression, step

    def _in_order(
        self, pending: Mapping[tuple[str, str], tuple[list[str], Expression]]
    ) -> list[tuple[str, str]]:
        needs = {}
        for item, (arguments, body) in pending.items():
            hidden = {("name", name) for name in arguments}
            used = ((step.kind, self.dialect.key(step.text)) for step in body.steps)
            needs[item] = [other for other in used if other in pending and other not in hidden]
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            path = " -> ".join(name for _, name in cycle[:20])
            raise NlmodesError(
                f"In {pending[cycle[0]][1].place}: the definitions are circular ({path}). "
                "Solve for one of them, or make it a state."
            ) from None

    def _variable(self, expression: Expression, step: Step, arguments: Mapping[str, int]) -> int:
        key = self.dialect.key(step.text)
        if key in arguments:
            return arguments[key]
        if key in self.variables:
            return self.variables[key]
        if key in _CONSTANTS:
            return self.graph.number(_CONSTANTS[key])
        if key == "t":
            # Each use gets a leaf of its own, so that a message can point at one that matters.
            self.uses_of_time[len(self.uses_of_time)] = expression, step.column
            return self.graph.leaf("time", len(self.uses_of_time) - 1)
        if key == "e":
            advice = "For Euler's number, write exp(1)."
        elif key in self.functions or key in FUNCTIONS or key in FORMULAS:
            advice = f"It is a function: write {step.text}(...)."
        else:
            advice = suggestion(step.text, [*(name for name, _ in self._declared.values()), "pi"])
        expression.fail(step.column, f"unknown name {step.text[:40]!r}. {advice}")

    def _call(self, expression: Expression, step: Step, operands: list[int], depth: int) -> int:
        name = self.dialect.key(step.text)
        if name in self.functions:
            arguments, body = self.functions[name]
            _check_count(expression, step, len(arguments))
            if depth >= MAX_CALL_DEPTH:
                problem = f"functions call each other deeper than the limit of {MAX_CALL_DEPTH}."
                expression.fail(step.column, problem)
            call = name, tuple(operands)
            if call not in self._calls:
                values = dict(zip(arguments, operands, strict=True))
                self._calls[call] = self.build(body, values, depth + 1)
            return self._calls[call]

        name = ALIASES.get(name, name)
        if name in FORMULAS:
            names, text = self.dialect.xppaut and XPPAUT_FORMULAS.get(name) or FORMULAS[name]
            _check_count(expression, step, len(names))
            return formula(self.graph, text, *operands)
        if name == ENTRY and self.dialect.xppaut:
            table = [value for i in operands[1:] if (value := self.graph.constant(i)) is not None]
            if not 0 < len(table) == step.arity - 1:
                expression.fail(step.column, "a table holds plain numbers.")
            return self.graph.entry(tuple(table), operands[0])
        if step.kind == "call" and name not in self.callable:
            if name in self._declared:
                advice = f"It is {self._declared[name][1]}; a product needs its *."
            else:
                named = (other for other in FORMULAS if other.isalpha())
                advice = suggestion(name, [*self.functions, *FUNCTIONS, *named])
            expression.fail(step.column, f"unknown function {step.text[:40]!r}. {advice}")
        if name in ("min", "max") and step.arity > 2:
            return reduce(partial(self.graph.apply, name), operands)
        _check_count(expression, step, OPERATIONS[name].arity)
        if name == "/" and (parts := removable_quotient(self.graph, *operands)):
            return formula(self.graph, "a / exprel(b)", *parts)
        if name == "/" and self.dialect.xppaut and not self.graph.constant(operands[1]):
            if self.graph.varies[operands[1]]:
                return self.graph.apply("divide", *operands)
            return formula(self.graph, f"a / if(b == 0, {XPPAUT_ZERO}, b)", *operands)
        return self.graph.apply(name, *operands)


def formula(graph: Graph, text: str, *operands: int) -> int:
    """The node for one of our own formulas, in which a and b stand for the `operands`."""
    scope = Scope(graph)
    scope.callable = OPERATIONS
    return scope.build(_parsed(text), dict(zip("ab", operands, strict=False)))


@cache
def _parsed(text: str) -> Expression:
    return parse(text, "a built-in formula")


def _check_count(expression: Expression, step: Step, count: int) -> None:
    if step.arity != count:
        plural = "s" if count > 1 else ""
        problem = f"{step.text} takes {count} argument{plural}, not {step.arity}."
        expression.fail(step.column, problem)

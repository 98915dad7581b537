"""Expressions as one graph of elementary operations, in which equal parts are stored once."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.operations import ENTRY, OPERATIONS, entry

#: Bounds the time and memory of loading a model: about half a minute and 1 GB.
MAX_OPERATIONS = 1_000_000
_MAX_STEPS = 3 * MAX_OPERATIONS  # bounds the work on parts that repeat, and so add no node
_LARGEST_MULTIPLIED_POWER = 16  # bounds the rounding of a power that is written as products


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf: "number", "state", "input", "parameter", "time"."""

    operation: str
    arguments: tuple[int, ...] = ()
    value: Any = None  #: the value of a number, the index of another leaf, or a table

    def compute(self, *operands: Any) -> Any:
        """The operation by NumPy."""
        if self.operation == ENTRY:
            return entry(self.value, *operands)
        return OPERATIONS[self.operation].numpy(*operands)


class Graph:
    """Nodes are known by their position, and come after their arguments."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.varies: list[bool] = []  #: whether each node depends on a state
        self._steps = 0
        self._positions: dict[Node, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def leaf(self, kind: str, index: int) -> int:
        return self._add(Node(kind, (), index))

    def number(self, value: float) -> int:
        return self._add(Node("number", (), float(value)))

    def entry(self, table: tuple[float, ...], index: int) -> int:
        """The node for the entry of a table at the place that the node `index` gives."""
        known = self.constant(index)
        if known is None:
            return self._add(Node(ENTRY, (index,), table))
        return self.number(entry(table, known))

    def constant(self, node: int) -> float | None:
        """The value of a node that is a plain number."""
        return self.nodes[node].value if self.nodes[node].operation == "number" else None

    def apply(self, operation: str, *arguments: int) -> int:
        """The node for an operation, after shortcuts that change no more than rounding."""
        values = [self.constant(node) for node in arguments]
        if None not in values:
            # In floating point, so 9^9^9^9 costs no more than 1 + 1.
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation].numpy(*map(np.float64, values)))
        if operation == "chain" and 0 in values:
            return self.zero
        if operation == "chain" and values != [None, None]:
            operation = "*"
        neutral = {"+": 0, "-": 0, "*": 1, "/": 1}.get(operation)
        if neutral is not None and values[1] == neutral:
            return arguments[0]
        if operation in ("+", "*") and values[0] == neutral:
            return arguments[1]
        power = values[1] if operation == "^" else None
        if power is not None and power.is_integer() and abs(power) <= _LARGEST_MULTIPLIED_POWER:
            return self._integer_power(arguments[0], int(power))
        return self._add(Node(operation, arguments))

    def spend(self, steps: int) -> None:
        """Count work against the limit. Parts that repeat cost time, though they add no nodes."""
        self._steps += steps
        if self._steps > _MAX_STEPS:
            raise too_large()

    def needed(
        self, roots: Iterable[int], *, varying: bool = False, known: Container[int] = ()
    ) -> list[int]:
        """The roots and all they are computed from, in order; or only what depends on a state.

        What lies beneath a `known` node is not looked at.
        """
        seen: set[int] = set()
        waiting = list(roots)
        while waiting:
            node = waiting.pop()
            if node not in seen and (self.varies[node] or not varying):
                seen.add(node)
                waiting += () if node in known else self.nodes[node].arguments
        self.spend(len(seen))
        return sorted(seen)

    def is_affine(self, root: int) -> bool:
        """Whether a node is a sum of states times constants, plus a constant."""
        for node in self.needed([root], varying=True):
            operation, arguments, _ = self.nodes[node]
            varying = [self.varies[i] for i in arguments]
            scaling = {"*": not all(varying), "/": varying == [True, False]}.get(operation, False)
            if not scaling and operation not in ("state", "+", "-", "neg"):
                return False
        return True

    def extract(self, roots: Sequence[int]) -> "Program":
        """What it takes to compute `roots`, numbered afresh."""
        position = {node: i for i, node in enumerate(self.needed(roots))}
        nodes = tuple(
            Node(operation, tuple(position[node] for node in arguments), value)
            for operation, arguments, value in map(self.nodes.__getitem__, position)
        )
        return Program(nodes, tuple(position[root] for root in roots))

    def _integer_power(self, base: int, power: int) -> int:
        if power < 0:
            return self.apply("/", self.one, self._integer_power(base, -power))
        if power == 0:
            return self.one
        half = self._integer_power(base, power // 2)
        square = self.apply("*", half, half)
        return self.apply("*", square, base) if power % 2 else square

    def _add(self, node: Node) -> int:
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            if position >= MAX_OPERATIONS:
                raise too_large()
            self.nodes.append(node)
            self.varies.append(
                node.operation == "state" or any(self.varies[i] for i in node.arguments)
            )
        return position


def too_large() -> NlmodesError:
    return NlmodesError(
        f"With its functions written out and its Jacobian, the model is over the limit of "
        f"{MAX_OPERATIONS:,} operations. Give a model of this size as a Python function "
        "(nlmodes.System) or by its matrices (System.second_order)."
    )


@dataclass(frozen=True)
class Program:
    """Nodes in the order of computing, and the positions of the results among them."""

    nodes: tuple[Node, ...]
    results: tuple[int, ...]

    def uses(self, leaf: str) -> bool:
        return any(node.operation == leaf for node in self.nodes)

    def acting_time(self, parameters: Array) -> int | None:
        """The index of a time leaf that affects a result. One multiplied by zero does not."""
        fixed: list[Any] = []  # the value of each node that the parameters alone decide
        times: list[int | None] = []
        for node in self.nodes:
            operation, arguments, value = node
            known = [fixed[i] for i in arguments]
            if operation in ("number", "parameter"):
                result = np.float64(value if operation == "number" else parameters[value])
            elif (operation == "*" and 0 in known) or (
                operation in ("/", "divide") and known[0] == 0
            ):
                result = np.float64(0)
            elif arguments and None not in known:
                with np.errstate(all="ignore"):
                    result = node.compute(*known)
            else:
                result = None
            fixed.append(result)
            below = [value] if operation == "time" else [times[i] for i in arguments]
            times.append(_first(below) if result is None else None)
        return _first(times[i] for i in self.results)

    def evaluate(self, **leaves: Any) -> list[Any]:
        """The results by NumPy. `leaves[kind][index]` is a NumPy scalar or an array."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for node in self.nodes:
                operation, arguments, value = node
                if arguments:
                    values.append(node.compute(*[values[i] for i in arguments]))
                elif operation == "number":
                    values.append(np.float64(value))
                else:
                    values.append(leaves[operation][value])
        return [values[i] for i in self.results]


def _first(values: Iterable[int | None]) -> int | None:
    return next((value for value in values if value is not None), None)

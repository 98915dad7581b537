"""Exact sparse Jacobians: the chain rule over the graph, with SymPy's derivative of each function.

SymPy sees one whitelisted function of symbols of our own at a time, and never a name or a number
of the model. So nothing expands, and a derivative costs a small multiple of its expression.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from nlmodes.arrays import Array
from nlmodes.systems.text.graph import Graph
from nlmodes.systems.text.operations import OPERATIONS, STEPS
from nlmodes.systems.text.scope import formula

# Derivatives by each argument, a and b. At a kink they are the mean of the two sides.
_RULES = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "neg": ("-1",),
    "*": ("b", "a"),
    "/": ("1/b", "-(a/b)/b"),
    "^": ("if(b == 0, 0, b*a^(b - 1))", "if(a == 0, 0, a^b*log(a))"),
    "abs": ("sign(a)",),
    "min": ("(a < b) + (a == b)/2", "(a > b) + (a == b)/2"),
    "max": ("(a > b) + (a == b)/2", "(a < b) + (a == b)/2"),
    "if": ("0", "a != 0", "a == 0"),
}

#: What `sympy_rules` gives for the commonest functions, since importing SymPy takes longer than
#: the rest of a small job.
REMEMBERED = {
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "exp": ("exp(a)",),
    "expm1": ("exp(a)",),
    "log": ("1/a",),
    "sqrt": ("1/(2*sqrt(a))",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)**2",),
}


def jacobian(graph: Graph, roots: Sequence[int]) -> tuple[Array, Array, list[int]]:
    """indptr, indices and the nodes of the entries of d(roots)/d(states), in CSR order."""
    orders = [graph.needed([root], varying=True) for root in roots]
    partials: dict[int, list[tuple[int, int]]] = {}
    rows = [_gradient(graph, order, partials) for order in orders]
    indptr = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    indices = np.array([state for row in rows for state, _ in row], dtype=np.int64)
    return indptr, indices, [node for row in rows for _, node in row]


def _gradient(
    graph: Graph, order: list[int], partials: dict[int, list[tuple[int, int]]]
) -> list[tuple[int, int]]:
    """(state, node) for each derivative of the last node in `order`, by reverse accumulation."""
    weights = dict.fromkeys(order[-1:], graph.one)
    entries = []
    for node in reversed(order):
        weight = weights.pop(node, graph.zero)
        operation, arguments, index = graph.nodes[node]
        if weight == graph.zero or operation in STEPS:
            continue
        if operation == "state":
            entries.append((index, weight))
            continue
        if node not in partials:
            rules = _RULES.get(operation) or REMEMBERED.get(operation) or sympy_rules(operation)
            partials[node] = [
                (argument, formula(graph, rule, *arguments))
                for argument, rule in zip(arguments, rules, strict=True)
                if graph.varies[argument]
            ]
        for argument, partial in partials[node]:
            term = graph.apply("chain", weight, partial)
            weights[argument] = graph.apply("+", weights.get(argument, graph.zero), term)
    return sorted(entries)


@cache
def sympy_rules(operation: str) -> tuple[str, ...]:
    """The derivatives of an elementary function by its arguments, a and b."""
    import sympy

    symbols = sympy.symbols("a b")[: OPERATIONS[operation].arity]
    composed = {
        "expm1": lambda a: sympy.exp(a) - 1,
        "log1p": lambda a: sympy.log(1 + a),
        "log10": lambda a: sympy.log(a, 10),
        "log2": lambda a: sympy.log(a, 2),
    }
    value = (composed.get(operation) or getattr(sympy, operation))(*symbols)
    return tuple(sympy.sstr(value.diff(symbol), order="none") for symbol in symbols)

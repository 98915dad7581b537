"""Exact sparse Jacobians: the chain rule over the graph, with SymPy's derivative of each function.

SymPy sees one whitelisted function of symbols of our own at a time, and never a name or a number
of the model. So nothing expands, and a derivative costs a small multiple of its expression.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.expressions.graph import Graph
from nlmodes.expressions.operations import ENTRY, OPERATIONS, STEPS
from nlmodes.expressions.scope import formula

# Derivatives by each argument, a and b. At a kink they are the mean of the two sides.
_RULES = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "neg": ("-1",),
    "*": ("b", "a"),
    "/": ("1/b", "-(a/b)/b"),
    "divide": ("1/b", "-(a/b)/b"),
    "fmod": ("1", "(fmod(a, b) - a)/b"),
    "lgamma": ("psi(a)",),
    # The order of a Bessel function is a whole number.
    "jv": ("0", "(jv(a - 1, b) - jv(a + 1, b))/2"),
    "yv": ("0", "(yv(a - 1, b) - yv(a + 1, b))/2"),
    "iv": ("0", "(iv(a - 1, b) + iv(a + 1, b))/2"),
    "^": ("if(b == 0, 0, b*a^(b - 1))", "if(a == 0, 0, a^b*log(a))"),
    "abs": ("sign(a)",),
    "min": ("(a < b) + (a == b)/2", "(a > b) + (a == b)/2"),
    "max": ("(a > b) + (a == b)/2", "(a < b) + (a == b)/2"),
    "if": ("0", "a != 0", "a == 0"),
}

# A part that several rows share is differentiated once, if it depends on no more states than this.
# That bounds the cost of each use of its gradient. In a smaller graph there is nothing to save.
_FEW_STATES = 8
_LARGE_GRAPH = 2_000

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
    partials: dict[int, list[tuple[int, int]]] = {}
    shared: dict[int, list[tuple[int, int]]] = {}
    for node in _shared_parts(graph, roots):
        shared[node] = _gradient(graph, node, partials, shared)
    rows = [_gradient(graph, root, partials, shared) for root in roots]
    indptr = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    indices = np.array([state for row in rows for state, _ in row], dtype=np.int64)
    return indptr, indices, [node for row in rows for _, node in row]


def _shared_parts(graph: Graph, roots: Sequence[int]) -> list[int]:
    """The nodes that depend on few states, and at which the paths from several roots meet."""
    if len(graph.nodes) < _LARGE_GRAPH or len(roots) < 2:
        return []
    order = graph.needed(roots, varying=True)
    states: dict[int, frozenset[int] | None] = {}  # None for many
    for node in order:
        below = [states[i] for i in graph.nodes[node].arguments if graph.varies[i]]
        known = [each for each in below if each is not None]
        union = frozenset().union(*known) if below else frozenset([node])
        states[node] = union if len(known) == len(below) and len(union) <= _FEW_STATES else None
    several = -1
    user: dict[int, int] = {}  # the one root or shared part that needs each node, or `several`
    for root in roots:
        user[root] = several if root in user else root
    parts = []
    for node in reversed(order):
        if user[node] == several and states[node] is not None:
            user[node] = node
            parts.append(node)
        for argument in graph.nodes[node].arguments:
            if user.setdefault(argument, user[node]) != user[node]:
                user[argument] = several
    return parts[::-1]


def _gradient(
    graph: Graph,
    root: int,
    partials: dict[int, list[tuple[int, int]]],
    shared: dict[int, list[tuple[int, int]]],
) -> list[tuple[int, int]]:
    """(state, node) for each derivative of `root`, by reverse accumulation.

    `partials` keeps (argument, derivative) for each operation, and `shared` has known gradients.
    """
    weights = {root: graph.one}
    entries: dict[int, int] = {}
    for node in reversed(graph.needed([root], varying=True, known=shared)):
        weight = weights.pop(node, graph.zero)
        operation, arguments, index = graph.nodes[node]
        if weight == graph.zero or operation in STEPS or operation == ENTRY:
            continue
        if operation == "state" or node in shared:
            for state, slope in shared.get(node, [(index, graph.one)]):
                term = graph.apply("chain", weight, slope)
                entries[state] = graph.apply("+", entries.get(state, graph.zero), term)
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
    return sorted(entries.items())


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

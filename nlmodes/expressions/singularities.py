"""Find quotients like x / (1 - exp(-x)), which are smooth at x = 0 but compute 0/0 there.

The rate functions of Hodgkin and Huxley and the flux of Goldman, Hodgkin and Katz have this form,
with x = 0 at a voltage that orbits cross. As written they give NaN at that point, and their
derivatives lose all digits near it.
"""

import math
from functools import partial, reduce

from nlmodes.expressions.graph import Graph

_DEPTH = 5  # how far products and sums are taken apart; rate functions are short


def removable_quotient(graph: Graph, numerator: int, denominator: int) -> tuple[int, int] | None:
    """Nodes (a, b) such that the quotient is a / exprel(b), if it has the form above."""
    below, above = _factors(graph, denominator)
    for i, factor in enumerate(below):
        if (found := _exponential_less_one(graph, factor)) is None:
            continue
        scale, exponent = found
        top, bottom = _factors(graph, numerator)
        exponent_top, exponent_bottom = _factors(graph, exponent)
        # Now factor = scale * exponent * exprel(exponent), and a zero of the exponent may cancel.
        for j, zero in enumerate(exponent_top):
            for k, candidate in enumerate(top):
                if graph.varies[zero] and (ratio := _ratio(graph, candidate, zero)):
                    del below[i], exponent_top[j], top[k]
                    product = partial(reduce, partial(graph.apply, "*"))
                    upper = product(top + above + exponent_bottom, graph.number(ratio / scale))
                    lower = product(bottom + below + exponent_top, graph.one)
                    return graph.apply("/", upper, lower), exponent
    return None


def _factors(graph: Graph, node: int, depth: int = _DEPTH) -> tuple[list[int], list[int]]:
    """The factors above and below the line."""
    operation, arguments, _ = graph.nodes[node]
    if depth == 0 or operation not in ("*", "/", "divide", "neg"):
        return [node], []
    top, bottom = _factors(graph, arguments[0], depth - 1)
    if operation == "neg":
        return [*top, graph.number(-1)], bottom
    upper, lower = _factors(graph, arguments[1], depth - 1)
    return (top + upper, bottom + lower) if operation == "*" else (top + lower, bottom + upper)


def _terms(graph: Graph, node: int, depth: int = _DEPTH) -> dict[int, float]:
    """A node as a sum of nodes times numbers. A constant term is a multiple of `graph.one`."""
    graph.spend(1)
    operation, arguments, value = graph.nodes[node]
    if operation == "number":
        return {graph.one: value}
    first, last = (graph.constant(arguments[i]) for i in (0, -1)) if arguments else (None, None)
    if depth > 0 and operation in ("+", "-", "neg"):
        weights = {"+": [1.0, 1.0], "-": [1.0, -1.0], "neg": [-1.0]}[operation]
        parts = list(zip(arguments, weights, strict=True))
    elif depth > 0 and operation == "*" and first:
        parts = [(arguments[1], first)]
    elif depth > 0 and operation in ("*", "/") and last:
        parts = [(arguments[0], last if operation == "*" else 1 / last)]
    else:
        return {node: 1.0}
    total: dict[int, float] = {}
    for part, weight in parts:
        for term, coefficient in _terms(graph, part, depth - 1).items():
            total[term] = total.get(term, 0.0) + weight * coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def _exponential_less_one(graph: Graph, node: int) -> tuple[float, int] | None:
    """(scale, exponent) if the node is scale * (exp(exponent) - 1)."""
    terms = _terms(graph, node)
    constant = terms.pop(graph.one, 0.0)
    if len(terms) == 1:
        ((term, scale),) = terms.items()
        operation, arguments, _ = graph.nodes[term]
        if (operation, constant) in (("exp", -scale), ("expm1", 0.0)):
            return scale, arguments[0]
    return None


def _ratio(graph: Graph, a: int, b: int) -> float | None:
    """a / b, if that is a number up to the rounding of their coefficients."""
    above, below = _terms(graph, a), _terms(graph, b)
    if not above or above.keys() != below.keys():
        return None
    ratios = [above[term] / below[term] for term in above]
    return ratios[0] if all(math.isclose(r, ratios[0], rel_tol=1e-15) for r in ratios) else None

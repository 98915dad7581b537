"""Formulas in ANDES's notation, rewritten in ours with the numbers of one device put in.

A term also carries its value and its slopes at the operating point, so that the structure of a
grid can be examined before anything is compiled.
"""

import ast
import math
import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

_SUM, _DIFFERENCE = "({} + {}) ", "({} - {}) "  # the last space marks them as sums


@dataclass(frozen=True, eq=False)
class Term:
    """A real quantity. It is a constant if it has no slopes."""

    text: str
    value: float
    #: By the index of each variable in it; input j has the index -1 - j.
    slopes: Mapping[int, float] = field(default_factory=dict)
    affine: bool = True
    switches: frozenset[Hashable] = frozenset()  #: the switches that it takes to stay as they are

    def __add__(self, other: "Term") -> "Term":
        if self.equals(0) or other.equals(0):
            return (other if self.equals(0) else self).needing(self.switches | other.switches)
        return _applied(_SUM, self.value + other.value, (self._open, other), (1, 1), True)

    def __sub__(self, other: "Term") -> "Term":
        if self.equals(0) or other.equals(0):
            return self + -other
        return _applied(_DIFFERENCE, self.value - other.value, (self._open, other), (1, -1), True)

    @property
    def _open(self) -> "Term":
        """Without its outer brackets, which would nest deeply in a long sum."""
        bare = self.text.startswith("(") and self.text.endswith(") ")
        return replace(self, text=self.text[1:-2]) if bare else self

    def __neg__(self) -> "Term":
        return _applied("(-{})", -self.value, (self,), (-1,), True)

    def __mul__(self, other: "Term") -> "Term":
        if zeros := [term for term in (self, other) if term.equals(0)]:
            return min(zeros, key=lambda term: len(term.switches))
        if self.equals(1) or other.equals(1):
            return (other if self.equals(1) else self).needing(self.switches | other.switches)
        a, b, affine = self.value, other.value, not (self.slopes and other.slopes)
        return _applied("({}*{})", a * b, (self, other), (b, a), affine)

    def __truediv__(self, other: "Term") -> "Term":
        return self if self.equals(0) else self * other ** number(-1)

    def __pow__(self, other: "Term") -> "Term":
        if other.slopes:
            raise Untranslatable("a variable exponent")
        a, b = self.value, other.value
        return _applied("({}^{})", _power(a, b), (self, other), (b * _power(a, b - 1), 0))

    def equals(self, value: float) -> bool:
        return not self.slopes and self.value == value

    def needing(self, switches: frozenset[Hashable]) -> "Term":
        return (
            self if switches <= self.switches else replace(self, switches=self.switches | switches)
        )


class Untranslatable(Exception):
    """Something in a formula that our expressions lack."""


def number(value: float) -> Term:
    value = float(value) + 0.0
    text = repr(value) if math.isfinite(value) else "1/0" if value > 0 else "-1/0"
    return Term(text if 0 <= value < math.inf else f"({text})", value)


def variable(index: int, value: float) -> Term:
    """A state, or for a negative index an input."""
    return Term(f"x{index}" if index >= 0 else f"u{-1 - index}", value, {index: 1.0})


ZERO, ONE = number(0), number(1)


def _applied(
    form: str,
    value: float,
    terms: tuple[Term, ...],
    slopes: tuple[float, ...],
    affine: bool = False,
) -> Term:
    total: dict[int, float] = {}
    for term, slope in zip(terms, slopes, strict=True):
        for index, inner in term.slopes.items():
            total[index] = total.get(index, 0.0) + (slope * inner if slope and inner else 0.0)
    switches = frozenset().union(*(term.switches for term in terms))
    if not total:
        return number(value).needing(switches)
    text = form.format(*(term.text for term in terms))
    return Term(text, value, total, affine and all(term.affine for term in terms), switches)


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (ValueError, OverflowError):
        return math.inf if base >= 0 else math.nan


def _elementary(name: str, f: Callable[..., float], slope: Callable[..., float]) -> Any:
    return lambda a: _applied(name + "({})", f(a.value), (a,), (slope(a.value),))


_sin = _elementary("sin", math.sin, math.cos)
_cos = _elementary("cos", math.cos, lambda a: -math.sin(a))
_exp = _elementary("exp", math.exp, math.exp)
_sqrt = _elementary("sqrt", lambda a: _power(a, 0.5), lambda a: _power(a, -0.5) / 2)
_abs = _elementary("abs", abs, lambda a: math.copysign(1, a))


def _atan2(y: Term, x: Term) -> Term:
    inverse = _power(x.value**2 + y.value**2, -1)
    slopes = x.value * inverse, -y.value * inverse
    return _applied("atan2({}, {})", math.atan2(y.value, x.value), (y, x), slopes)


def compare(symbol: str, a: Term, b: Term) -> Term:
    """1 where the comparison holds, and otherwise 0."""
    holds = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}[symbol]
    return _applied(f"({{}} {symbol} {{}})", float(holds(a.value, b.value)), (a, b), (0, 0))


def _choose(condition: Term, a: Term, b: Term) -> Term:
    chosen = a if condition.value else b
    if not condition.slopes:
        return chosen.needing(condition.switches)
    slopes = 0, condition.value, 1 - condition.value
    return _applied("if({}, {}, {})", chosen.value, (condition, a, b), slopes)


@dataclass(frozen=True, eq=False)
class Phasor:
    """A complex quantity. The formulas of some exciters and inverters hold such."""

    real: Term
    imag: Term = ZERO

    def __add__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Phasor") -> "Phasor":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return (
            Phasor(a * c)
            if self.is_real and other.is_real
            else Phasor(a * c - b * d, a * d + b * c)
        )

    def __truediv__(self, other: "Phasor") -> "Phasor":
        if not other.is_real:
            return self * other.conjugate() / Phasor(other.squared())
        return Phasor(self.real / other.real, self.imag / other.real)

    def __pow__(self, other: "Phasor") -> "Phasor":
        return Phasor(_real(self) ** _real(other))

    @property
    def is_real(self) -> bool:
        return self.imag.equals(0) and not self.imag.switches

    def conjugate(self) -> "Phasor":
        return Phasor(self.real, -self.imag)

    def squared(self) -> Term:
        return self.real * self.real + self.imag * self.imag


def _real(z: Phasor) -> Term:
    if not z.imag.equals(0):
        raise Untranslatable("a function of a complex number")
    return z.real


_COMPARISONS = {"Lt": "<", "LtE": "<=", "Le": "<=", "Gt": ">", "GtE": ">=", "Ge": ">="}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_REAL_FUNCTIONS: dict[str, Callable[..., Term]] = {
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: _sin(a) / _cos(a),
    "sqrt": _sqrt,
    "atan2": _atan2,
}
_COMPLEX_FUNCTIONS: dict[str, Callable[[Phasor], Phasor]] = {
    "abs": lambda z: Phasor(_abs(z.real) if z.is_real else _sqrt(z.squared())),
    "re": lambda z: Phasor(z.real),
    "im": lambda z: Phasor(z.imag),
    "conj": Phasor.conjugate,
    "exp": lambda z: Phasor(_exp(z.real)) * Phasor(_cos(z.imag), _sin(z.imag)),
}


def constant(value: complex) -> Phasor:
    return Phasor(number(value.real), number(value.imag) if value.imag else ZERO)


def translate(
    formula: Any,
    meaning: Callable[[str], Phasor],
    watch: Callable[[str, Term], frozenset[Hashable]],
) -> Phasor:
    """A formula of ANDES's, which is parsed and not run, with `meaning(name)` for each name.

    An indicator function stays as it is: `watch(its text, the difference of its sides)` is noted.
    """

    def walk(node: ast.expr) -> Phasor:
        match node:
            case ast.Constant(value=int() | float() | complex() as value):
                return constant(value)
            case ast.Name(id=name):
                return meaning(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return Phasor(ZERO) - walk(operand) if isinstance(sign, ast.USub) else walk(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](walk(left), walk(right))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return call(type(op).__name__, [left, right])
            case ast.Call(func=ast.Name(id="Indicator"), args=[ast.Compare() as test]):
                gap = _real(walk(test.left) - walk(test.comparators[0]))
                return Phasor(number(walk(test).real.value).needing(watch(ast.unparse(test), gap)))
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return call(name, arguments)
        raise Untranslatable(ast.unparse(node))

    def call(name: str, arguments: list[Any]) -> Phasor:
        if name == "Piecewise":
            result = ZERO
            for piece in reversed(arguments):
                value, condition = (_real(walk(part)) for part in piece.elts)
                result = _choose(condition, value, result)
            return Phasor(result)
        values = [walk(argument) for argument in arguments]
        if name in _COMPARISONS:
            return Phasor(compare(_COMPARISONS[name], *map(_real, values)))
        if name in _REAL_FUNCTIONS:
            return Phasor(_REAL_FUNCTIONS[name](*map(_real, values)))
        if name.lower() in _COMPLEX_FUNCTIONS:
            return _COMPLEX_FUNCTIONS[name.lower()](*values)
        raise Untranslatable(f"the function {name}")

    return walk(_parsed(str(formula)))


@cache
def _parsed(formula: str) -> ast.expr:
    return ast.parse(" ".join(formula.split()) or "0", mode="eval").body

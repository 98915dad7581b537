"""The grammar of expressions: text goes in, and a flat list of steps in postfix order comes out.

Nothing here or downstream hands text to Python or to SymPy, so a model can only ever describe
arithmetic. Postfix order lets every later stage loop where it would otherwise recurse.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from nlmodes.core.errors import NlmodesError

MAX_NESTING = 100  # keeps the parser within Python's limit of recursion
MAX_CHARACTERS = 2_000_000  # bounds the time spent on parsing to some ten seconds

NAME = r"[^\W\d][\w\u0300-\u036f]*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<symbol>\*\*|[<>=!]=|&&|\|\||\S)")

# What other languages and pasted formulas have in place of our operators.
_SPELLINGS = {"**": "^", "&&": "&", "||": "|", "−": "-", "–": "-", "·": "*", "⋅": "*", "×": "*"}
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_HINTS = {
    ".": "attributes and element-wise operators do not exist; write sin(x), not np.sin(x)",
    "[": "there is no indexing, and only round brackets group",
    ",": "a comma only separates the arguments of a function; the decimal mark is a point",
    "=": "give the right-hand side alone, and compare with ==",
    "%": "the remainder is mod(a, b)",
    "'": "give a derivative a state of its own",
}


@dataclass(frozen=True)
class Dialect:
    """How operators bind (higher is tighter), and whether names ignore case."""

    binding: Mapping[str, int]
    negation: int
    mathematical: bool  #: a^b^c is a^(b^c), and a < b < c is refused; else both go left to right
    ignore_case: bool
    #: XPPAUT's own `mod`, division by zero and tables; and `not` as an operator that binds like -.
    xppaut: bool = False

    def key(self, name: str) -> str:
        """The form in which two spellings of one name are equal."""
        if not name.isascii():
            name = unicodedata.normalize("NFC", name).replace("\N{MICRO SIGN}", "μ")
        return name.lower() if self.ignore_case else name


_ARITHMETIC = {"+": 4, "-": 4, "*": 6, "/": 6, "^": 7}
DIALECTS = {
    "standard": Dialect(
        {**_ARITHMETIC, "|": 1, "&": 2, **dict.fromkeys(_COMPARISONS, 3)}, 6, True, False
    ),
    # XPPAUT binds | like +, & like *, and comparisons like ^.
    "xppaut": Dialect(
        {**_ARITHMETIC, "|": 4, "&": 6, **dict.fromkeys(_COMPARISONS, 7)}, 6, False, True, True
    ),
}


class Step(NamedTuple):
    """Push a number or a name, or replace the last `arity` values by an operator's or a call's."""

    kind: str  #: "number", "name", "operator" or "call"
    text: str
    column: int
    arity: int = 0


@dataclass(frozen=True)
class Expression:
    text: str
    place: str  #: for messages, as in "the equation of w"
    steps: list[Step]

    def fail(self, column: int, problem: str) -> NoReturn:
        """Raise an error that points at `column`."""
        start = max(0, column - 50)
        shown = excerpt(self.text[start : column + 30])
        pointer = " " * (column - start) + "^"
        raise NlmodesError(f"In {self.place}: {problem}\n    {shown}\n    {pointer}")


def parse(text: str, place: str, dialect: Dialect = DIALECTS["standard"]) -> Expression:
    """Check the syntax of `text`. Names and functions are looked up later."""
    if len(text) > MAX_CHARACTERS:
        raise NlmodesError(
            f"In {place}: the text is over the limit of {MAX_CHARACTERS:,} characters."
        )
    expression = Expression(text, place, [])
    parser = _Parser(expression, dialect)
    parser.operand_and_operators(0, 0)
    parser.expect("")
    return expression


def excerpt(text: str) -> str:
    """The start of a line, safe to print."""
    return "".join(c if c.isprintable() else " " for c in text[:100])


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest of the `known` names, or else a few of them."""
    names = list(known)
    by_lower = {other.lower(): other for other in names}
    if close := difflib.get_close_matches(name[:100].lower(), by_lower, n=1, cutoff=0.5):
        return f"Did you mean {by_lower[close[0]]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else '.'}"


class _Parser:
    """Precedence climbing. Only brackets, signs and powers recurse, and their depth is limited."""

    def __init__(self, expression: Expression, dialect: Dialect) -> None:
        self.expression, self.dialect = expression, dialect
        self.emit = expression.steps.append
        self.tokens = _TOKEN.finditer(expression.text)
        self.token = Step("end", "", 0)
        self.advance()

    def advance(self) -> Step:
        """Move on by a token, and return the one left behind."""
        passed, match = self.token, next(self.tokens, None)
        if match is None:
            self.token = Step("end", "", len(self.expression.text))
        else:
            self.token = Step(
                str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start()
            )
        return passed

    def expect(self, text: str) -> None:
        if self.dialect.key(self.token.text) != text:
            self.unexpected(repr(text) if text else "an operator")
        self.advance()

    def unexpected(self, wanted: str) -> NoReturn:
        kind, text, column, _ = self.token
        found = "the end" if kind == "end" else repr(text[:40])
        hint = _HINTS.get(text)
        if kind in ("name", "number") or text == "(":
            hint = "a product needs its *"
        advice = f" ({hint})" if hint else ""
        self.expression.fail(column, f"expected {wanted} but found {found}{advice}.")

    def operand_and_operators(self, floor: int, depth: int) -> None:
        """Read as far as the operators bind tighter than `floor`."""
        if depth > MAX_NESTING:
            problem = f"nested deeper than the limit of {MAX_NESTING}. Name the inner parts."
            self.expression.fail(self.token.column, problem)
        self.operand(floor, depth + 1)
        previous = ""
        while (binding := self.dialect.binding.get(self.token.text, 0)) > floor:
            _, symbol, column, _ = self.advance()
            if self.dialect.mathematical:
                if symbol in _COMPARISONS and previous in _COMPARISONS:
                    self.expression.fail(column, "comparisons do not chain. Write a < b & b < c.")
                binding -= symbol == "^"
            self.operand_and_operators(binding, depth + 1)
            self.emit(Step("operator", symbol, column, 2))
            previous = symbol

    def operand(self, floor: int, depth: int) -> None:
        kind, text, column, _ = self.token
        if kind not in ("number", "name") and text not in ("(", "-", "+"):
            self.unexpected("a number, a name or '('")
        token = self.advance()
        if text == "(":
            self.operand_and_operators(0, depth)
            self.expect(")")
        elif kind == "symbol":
            self.operand_and_operators(max(floor, self.dialect.negation), depth)
            if text == "-":
                self.emit(Step("operator", "neg", column, 1))
        elif self.dialect.xppaut and text.lower() == "not" and self.token.text == "(":
            self.operand_and_operators(max(floor, self.dialect.negation), depth)
            self.emit(Step("call", text, column, 1))
        elif kind == "name" and self.token.text == "(":
            self.emit(Step("call", text, column, self.arguments(text, depth)))
        elif kind == "number" and math.isinf(float(text)):
            self.expression.fail(column, "this number is too large for double precision.")
        else:
            self.emit(token)

    def arguments(self, function: str, depth: int) -> int:
        """Read the arguments of a call, or the three parts of if()then()else(), and count them."""
        count = 0
        while count == 0 or self.token.text == ",":
            self.advance()
            self.operand_and_operators(0, depth)
            count += 1
        self.expect(")")
        if self.dialect.key(function) == "if" and count == 1:
            for word in ("then", "else"):
                self.expect(word)
                self.expect("(")
                self.operand_and_operators(0, depth)
                self.expect(")")
            return 3
        return count

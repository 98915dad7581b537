"""From the text of an XPPAUT file to its statements: comments, continued lines, arrays and sums."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, NoReturn

from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.expressions.model import MAX_NAMES
from nlmodes.expressions.scope import Scope
from nlmodes.expressions.syntax import MAX_CHARACTERS, MAX_NESTING, excerpt

_COMMENT = re.compile(r'[#%"“”]')
_TABLE = re.compile(r"(ta[a-z]*\s+[^\s=%]+\s*)%", re.IGNORECASE)  # here % starts no comment
_DONE = re.compile(r"d(o(ne?)?)?[.;]?|done\s[^=]*", re.IGNORECASE)
_INCLUDE = re.compile(r"#include\s+\S+")
_VOLTERRA = re.compile(r"(?<!\w)int\s*(\{|\[[^\[\]]*\]\s*\{)", re.IGNORECASE)
_RANGE = re.compile(r"\[\s*(-?[0-9]{1,9})\s*\.\.\s*(-?[0-9]{1,9})\s*\]")
_INDEX = re.compile(r"\[\s*(?:([0-9]{1,9})|[jJ](?:\s*([-+*])\s*([0-9]{1,9}))?)\s*\]")
_SUM = re.compile(r"(?<!\w)sum\(", re.IGNORECASE)
_BRACKETS = re.compile(r"[()]")


class Line(NamedTuple):
    number: int
    text: str

    def fail(self, problem: str) -> NoReturn:
        raise NlmodesError(f"On line {self.number}: {problem}\n    {excerpt(self.text)}")

    def warn(self, problem: str) -> None:
        warn(f"On line {self.number} of the model: {problem}")

    def refuse(self, feature: str, remedy: str) -> NoReturn:
        self.fail(f"{feature} are not supported: the model must be a plain ODE. {remedy}")


class Budget:
    """Counts what arrays and sums expand to, before they do."""

    def __init__(self) -> None:
        self.copies = self.characters = 0

    def spend(self, line: Line, copies: int, length: int) -> None:
        self.copies += copies
        self.characters += copies * length
        if self.copies > MAX_NAMES or self.characters > MAX_CHARACTERS:
            line.fail(
                f"written out, the model is over the limit of {MAX_NAMES:,} statements and terms "
                f"of sums, or of {MAX_CHARACTERS:,} characters. Give it as a Python function."
            )


def statements(text: str, budget: Budget) -> Iterator[Line]:
    """Each statement up to `done`, with arrays written out."""
    lines = _joined(text)
    for line in lines:
        if line.text.startswith("%["):
            block = []
            for inner in lines:
                if inner.text.startswith("%"):
                    break
                block.append(inner)
            else:
                line.fail("this block has no end. Close it with a line that holds only %.")
        elif line.text == "%":
            continue
        else:
            block = [line]
        ranges = {(int(a), int(b)) for a, b in _RANGE.findall(line.text)}
        if len(ranges) > 1:
            line.fail("a statement can have only one range such as [1..10].")
        indices: Sequence[int | None] = [None]
        for first, last in ranges:
            indices = range(first, last + 1) if first <= last else range(first, last - 1, -1)
        for inner in block:
            budget.spend(line, len(indices), len(inner.text))
        for j in indices if block else ():
            yield from (_indexed(inner, j, inner is line) for inner in block)


def _joined(text: str) -> Iterator[Line]:
    """Lines without comments, joined at backslashes. A comment after % leaves the %."""
    lines = enumerate((line.strip(" \t\f") for line in text.split("\n")), 1)
    for number, raw in lines:
        if _INCLUDE.fullmatch(raw):
            Line(number, raw).fail("#include is not supported. Paste the file in its place.")
        if raw.startswith("%") and _RANGE.match(raw[1:].lstrip()):
            yield Line(number, "%" + _COMMENT.split(raw[1:], 1)[0].strip())
            continue
        if _COMMENT.match(raw):
            yield from [Line(number, "%")] if raw.startswith("%") else []
            while raw.endswith("\\"):  # XPPAUT continues comments too
                raw = next(lines, (0, ""))[1]
            continue
        parts: list[str] = []
        more = "\\"
        while more:
            start = table.end() if (table := _TABLE.match(raw)) and not parts else 0
            if start or not re.match(r'ta[a-z]*\s+\w+\s+"', raw, re.IGNORECASE):
                raw = raw[:start] + _COMMENT.split(raw[start:], 1)[0]
            part, more, _ = raw.partition("\\")
            parts.append(part)
            raw = " " + next(lines, (0, ""))[1] if more else ""
        line = Line(number, "".join(parts).strip())
        if _DONE.fullmatch(line.text):
            return
        if _VOLTERRA.search(line.text):
            line.refuse("Volterra integral terms", "An exponential kernel can be one more state.")
        if line.text:
            yield line


def _indexed(line: Line, j: int | None, has_range: bool) -> Line:
    def index(match: re.Match[str]) -> str:
        literal, operator, number = match.groups()
        if literal:
            return str(int(literal))
        if j is None:
            line.fail("[j] needs a range, as in x[1..10]'=-x[j].")
        k = int(number or 0)
        return str(j * k if operator == "*" else j - k if operator == "-" else j + k)

    text = _RANGE.sub("[j]", line.text) if has_range else line.text
    return Line(line.number, _INDEX.sub(index, text))


class Names(NamedTuple):
    """What the limits of sums and the places of variables are worked out from."""

    numbers: Scope  #: it knows the names that are declared with `number`
    #: For each name in lower case, the list in which it was declared and its position there.
    neighbours: Mapping[str, tuple[list[str], int]]

    def whole(self, line: Line, text: str) -> int:
        try:
            return int(max(-1e9, min(1e9, self.numbers.constant(text, "an index"))))
        except NlmodesError:
            line.fail(
                f"{text[:40]!r} must be a fixed number, since it counts terms. Declare the names "
                "in it with 'number', not 'par'."
            )

    def shifted(self, line: Line, name: str, offset: int) -> str:
        names, position = self.neighbours.get(name.lower(), ([], 0))
        if not 0 <= position + offset < len(names):
            line.fail(f"shift({name[:60]},{offset}) points at no variable or parameter.")
        return names[position + offset]


def without_sums(line: Line, formula: str, names: Names, budget: Budget) -> str:
    """Write out sum(a,b)of(...i'...), then shift(name,k), in a formula that has no spaces."""

    def expand_sum(text: str, start: int) -> tuple[str, int]:
        middle = _after_bracket(line, text, start)
        if text[middle : middle + 3].lower() != "of(" or "," not in text[start:middle]:
            line.fail("write a sum as sum(1,10)of(...), with i' as its index.")
        end = _after_bracket(line, text, middle + 3)
        first, last = (names.whole(line, x) for x in text[start : middle - 1].split(",", 1))
        body = _split_at_index(line, text[middle + 2 : end])
        budget.spend(line, max(0, last - first + 1), end - middle + len(body) * len(str(last)))
        terms = (f"({i})".join(body) for i in range(first, last + 1))
        return f"({'+'.join(_replace(term, 'sum', expand_sum) for term in terms) or 0})", end

    def expand_shift(arguments: str) -> str:
        name, _, offset = arguments.partition(",")
        other = names.shifted(line, name, names.whole(line, offset))
        budget.spend(line, 1, len(other))
        return f"({other})"

    if len(_SUM.findall(formula)) > MAX_NESTING:
        line.fail(f"a formula can have at most {MAX_NESTING} sums. Name its parts.")
    return replace_calls(line, _replace(formula, "sum", expand_sum), "shift", expand_shift)


def replace_calls(line: Line, formula: str, name: str, expand: Callable[[str], str]) -> str:
    """Put in the place of each name(...) what `expand` makes of the text between its brackets."""

    def expand_call(text: str, start: int) -> tuple[str, int]:
        end = _after_bracket(line, text, start)
        return expand(text[start : end - 1]), end

    return _replace(formula, name, expand_call)


def _split_at_index(line: Line, body: str) -> list[str]:
    """The body of a sum, cut at each i' that does not belong to a sum inside it."""
    parts, done, inner_end = [], 0, 0
    for match in re.finditer(r"(?<!\w)i'|(?<=\))of\(", body, re.IGNORECASE):
        if match.start() < inner_end:
            continue
        if match[0].endswith("("):
            inner_end = _after_bracket(line, body, match.end())
            continue
        if inner_end:
            line.warn(
                "i' after an inner sum is taken as the index of the outer sum. XPPAUT gives it the "
                "last value of the inner one."
            )
        parts.append(body[done : match.start()])
        done = match.end()
    return [*parts, body[done:]]


def _replace(text: str, name: str, expand: Callable[[str, int], tuple[str, int]]) -> str:
    parts, done = [], 0
    for match in re.finditer(rf"(?<!\w){name}\(", text, re.IGNORECASE):
        if match.start() >= done:
            replacement, end = expand(text, match.end())
            parts += [text[done : match.start()], replacement]
            done = end
    return "".join(parts) + text[done:]


def _after_bracket(line: Line, text: str, start: int) -> int:
    """The position after the bracket that closes the one before `start`."""
    depth = 1
    for match in _BRACKETS.finditer(text, start):
        depth += 1 if match[0] == "(" else -1
        if depth == 0:
            return match.end()
    line.fail("a bracket is not closed.")

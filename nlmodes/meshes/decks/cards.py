"""The syntax of a deck: keyword lines, each with its options and its lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from nlmodes.core.decoding import naming, read_text
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.core.numerals import real
from nlmodes.meshes.text import MAX_MEGABYTES

_FIELD = re.compile(r'((?:"[^"]*"|[^,])*)(?:,|$)')
_CONTINUATION = re.compile(
    r"[A-Za-z][\w -]*=|(generate|internal|nlgeom|perturbation)\s*(,|$)", re.I
)

_FROM_FILES = ("NODE", "ELEMENT", "NSET", "ELSET", "INITIALCONDITIONS")  # with INPUT=


def key(name: str) -> str:
    """The form in which two spellings of a name are equal: case, blanks and quotes do not count."""
    return re.sub(r'[\s"]', "", name).upper()


def keys(names: str) -> frozenset[str]:
    """A set of keywords or options, from their `key`s with blanks between."""
    return frozenset(names.split())


def fields(line: str) -> list[str]:
    """The items between the commas of a line, without the empty ones at its end."""
    items = [item.strip() for item in (_FIELD.findall(line) if '"' in line else line.split(","))]
    while items and not items[-1]:
        items.pop()
    return items


@dataclass(eq=False)
class Card:
    """A keyword line and the data beneath it."""

    title: str  #: the keyword as it is written
    options: dict[str, str]  #: by `key`; a value keeps its spelling, and is "" for a flag
    place: str  #: for messages, as in "line 7 of mesh.inp"
    lines: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.keyword = key(self.title)

    def __str__(self) -> str:
        return f"*{self.title[:40].upper()} ({self.place})"

    @property
    def only_clears(self) -> bool:
        """Whether it takes off what earlier steps put on, and adds nothing."""
        return self.choice("OP") == "NEW" and not self.lines

    def fail(self, problem: str) -> NoReturn:
        raise NlmodesError(f"{self}: {problem}")

    def allow(self, options: str) -> None:
        """Refuse all but these options, since an unknown one may change the meaning of the data."""
        if unknown := sorted(self.options.keys() - options.split()):
            self.fail(f"its option {unknown[0][:40]} is not supported, and may change the answer.")

    def name(self, option: str) -> str:
        """The value of an option that is required."""
        if not self.options.get(option):
            self.fail(f"it lacks {option}=. The deck may be truncated.")
        return self.options[option]

    def choice(self, option: str, default: str = "") -> str:
        """The `key` of the value of an option."""
        return key(self.options.get(option, default))

    def rows(self, least: int = 1, most: int | None = None) -> Iterator[list[str]]:
        """The fields of each line, filled up with "" to `most`."""
        for line in self.lines:
            if not (row := fields(line)):
                continue
            if len(row) < least:
                self.fail(f"the line {line[:80]!r} is incomplete. The deck may be truncated.")
            if len(row) > (most or len(row)):
                self.fail(
                    f"the line {line[:80]!r} has over {most} items. The decimal mark is a point."
                )
            yield row + [""] * ((most or 0) - len(row))

    def number(self, word: str) -> float:
        """An empty field is zero."""
        value = real(word) if word else 0.0
        if value is None:
            self.fail(f"{word[:40]!r} stands where a number belongs. Commas separate the items.")
        return value

    def whole(self, word: str) -> int:
        if not re.fullmatch(r"[-+]?[0-9]{1,15}", word):
            self.fail(f"{word[:40]!r} stands where a whole number belongs.")
        return int(word)


def read_cards(path: Path) -> list[Card]:
    """All cards of a deck, with the files that it includes put in their places."""
    cards: list[Card] = []
    _read(path, cards, (path.resolve(),))
    return cards


def _read(path: Path, cards: list[Card], chain: tuple[Path, ...]) -> None:
    """`chain` leads from the main deck to this file."""
    text = read_text(path, MAX_MEGABYTES).text
    lines = [line.strip() for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        if not line or line.startswith("**"):
            continue
        if line[0] != "*":
            if cards:
                cards[-1].lines.append(line)
            elif line[0] not in ">#":  # CalculiX's own examples begin with such marks
                warn(f"Line {number} of {path.name} stands before any keyword, and is left out.")
            continue
        after = number
        while line.endswith(",") and after < len(lines) and _CONTINUATION.match(lines[after]):
            line, lines[after], after = line + lines[after], "", after + 1
        title, *items = fields(line[1:]) or [""]
        pairs = [item.partition("=") for item in items if item]
        options = {key(name): value.strip().strip('"') for name, _, value in pairs}
        card = Card(title, options, f"line {number}" + f" of {path.name}" * (len(chain) > 1))
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword == "INCLUDE" or ("INPUT" in options and card.keyword in _FROM_FILES):
            included = _find(card, chain)
            del options["INPUT"]
            with naming(included):
                _read(included, cards, (*chain, included.resolve()))
    if lines[-1][:1] not in ("", "*") and len(chain) == 1:
        warn(f"The last line of {path.name}, {lines[-1][:40]!r}, has no end. Is it truncated?")


def _find(card: Card, chain: tuple[Path, ...]) -> Path:
    """Solvers look in the folder where they run, which is that of the main deck."""
    name = card.name("INPUT").replace("\\", "/")
    if "\0" not in name:
        for folder in chain[0].parent, chain[-1].parent:
            for path in folder / name, folder / f"{name}.gz":
                if path.is_file() and path.resolve() in chain:
                    card.fail(f"{name} includes itself.")
                if path.is_file():
                    return path
    card.fail(f"cannot find {name[:200]!r} in {chain[0].parent}. Copy it there, or mend its name.")

"""What ANDES would pass over in PSS/E's files, or fail on without saying where."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from nlmodes.core.errors import NlmodesError

# The sections of a .raw file of revision 32 or 33, each with its records' number of lines.
_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "transformer", "area"),
    *(
        "two-terminal DC line",
        "VSC DC line",
        "impedance correction table",
        "multi-terminal DC line",
    ),
    *("multi-section line", "zone", "transfer", "owner", "FACTS device", "switched shunt"),
    *("GNE device", "induction machine"),
)
_NOT_READ = {
    *("two-terminal DC line", "VSC DC line", "multi-terminal DC line", "FACTS device"),
    *("GNE device", "induction machine", "switching device"),
}
_EVENTS = ("TOGGLE", "FAULT")
_WORD = re.compile(r"""'[^']*'|"[^"]*"|/.*|[^\s,'"/]+""")


class Record(NamedTuple):
    """One device of a .dyr file."""

    line: int
    model: str
    words: list[str]  #: the bus, the machine's ID, and the parameters

    def __str__(self) -> str:
        place = "" if self.is_event else f" at bus {self.words[0]}"
        return f"{self.model}{place} (line {self.line})"

    @property
    def is_event(self) -> bool:
        return self.model.upper() in _EVENTS

    def text(self) -> str:
        return f"{self.words[0]} '{self.model}' {' '.join(self.words[1:])} /\n"


def tidy_raw(text: str) -> tuple[str, list[str]]:
    """A .raw file in the layout that ANDES expects, and its devices that ANDES does not read."""
    lines = text.split("\n")
    while lines[0].startswith("@!") and len(lines) > 1:
        del lines[0]
    head = lines[0].partition("/")[0].split(",")
    revision = head[2].strip() if len(head) > 2 else ""
    if revision not in ("32", "33", "34"):
        found = f"is of revision {revision[:8]}" if revision.isdigit() else "names no revision"
        raise NlmodesError(
            f"The first line of this .raw file {found}. ANDES reads PSS/E's revisions 32, 33 and "
            "34, with commas between the values: save the case as one of those."
        )
    sections = list(_SECTIONS)
    if revision == "34":
        sections = ["system", *sections[:5], "switching device", *sections[5:]]
    kept, section, left = lines[:3], 0, 0
    unread: dict[str, str] = {}
    for number, line in enumerate(lines[3:], 4):
        words = [word for word in _WORD.findall(line) if word[0] != "/"]
        if not words or line.lstrip().startswith("@!"):
            continue
        kind = sections[section] if section < len(sections) else ""
        if left:
            left -= 1
        elif words[0].upper() == "Q":
            break
        elif words == ["0"] or (words[0] == "0" and "," not in line.partition("/")[0]):
            section, line = section + 1, "0 /"
        elif kind == "transformer":
            left = 3 if words[2:3] == ["0"] else 4
        elif kind == "system":
            continue
        elif kind in _NOT_READ:
            unread.setdefault(kind, f"the {kind} {words[0]} (line {number})")
        kept.append(line)
    if left or section <= sections.index("transformer"):
        raise NlmodesError(
            f"The file ends within its {sections[section]} data. It is cut short: copy it again."
        )
    return "\n".join([*kept, "Q\n"]), list(unread.values())


def read_dyr(text: str) -> list[Record]:
    """The records of a .dyr file. Each ends at a slash, after which a line is a comment."""
    records, first = [], 0
    words: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        for word in [] if line.lstrip().startswith("@!") else _WORD.findall(line):
            if word[0] != "/":
                first = first if words else number
                words.append(word.strip("'\" ") or "1")
            elif len(words) > 2:
                records.append(Record(first, words[1].upper(), [words[0], *words[2:]]))
                words = []
            elif words:
                raise NlmodesError(f"The record on line {first} needs a bus, a model and an ID.")
    if words:
        raise NlmodesError(
            f"The record that starts on line {first} has no closing slash. The file is cut short, "
            "or is no .dyr file."
        )
    if not records:
        raise NlmodesError("It holds no records. Give the .dyr file with the grid's machines.")
    return records


def mismatches(records: list[Record], layouts: Mapping[str, Any], case: Any) -> Iterator[str]:
    """What is wrong with the records, given ANDES's table of `layouts` and the case's .raw file."""
    generators = {
        (str(bus), str(name).strip("' "))
        for model in case.StaticGen.models.values()
        for bus, name in zip(model.bus.v, model.subidx.v, strict=True)
    }

    def role(record: Record) -> str:
        group = case.models[layouts[record.model]["destination"]].group
        return "SynGen" if group == "RenGen" else group

    roles = Counter((*record.words[:2], role(record)) for record in records)
    for record in records:
        bus, name, *values = record.words
        columns, kind = layouts[record.model]["inputs"][2:], role(record)
        bad = [
            word
            for word, column in zip(values, columns, strict=False)
            if not _is_number(word) and not column.upper().startswith(("ID", "CKT"))
        ]
        if (bus, name) not in generators:
            yield f"{record} is for generator {name!r} there, which the .raw file does not have"
        elif len(values) != len(columns):
            yield f"{record} has {len(values)} parameters, and needs {len(columns)}"
        elif bad:
            yield f"{record} has {bad[0]!r} in place of a number"
        elif roles[bus, name, kind] > 1:
            yield f"{record} is one of several models for the same part of generator {name!r}"
        elif not roles[bus, name, "SynGen"]:
            yield f"{record} controls generator {name!r}, which has no machine model"
        elif kind in ("PSS", "VoltComp") and not roles[bus, name, "Exciter"]:
            yield f"{record} acts on the exciter of generator {name!r}, which has none"


def _is_number(word: str) -> bool:
    try:
        return abs(float(word)) < float("inf")
    except ValueError:
        return False

"""XPPAUT's .ode files, as far as they describe an autonomous ODE, with or without constraints."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.graph import Graph
from nlmodes.expressions.scope import Scope
from nlmodes.expressions.syntax import DIALECTS, NAME, NUMBER, parse, suggestion
from nlmodes.readers.ode_lines import Budget, Line, Names, statements, without_sums
from nlmodes.readers.ode_networks import Network
from nlmodes.readers.ode_tables import Table

_XPPAUT = DIALECTS["xppaut"]
_key = _XPPAUT.key

# Left-hand sides, without spaces.
_EQUATION = re.compile(rf"({NAME})['’′]|[dD]({NAME})/[dD][tT]")
_INITIAL = re.compile(rf"({NAME})\(0\)")
_MAP = re.compile(rf"{NAME}\([tT]\+1\)")
_DEFINITION = re.compile(rf"!?({NAME}(?:\([^()]*\))?)")

_COMMAND = re.compile(r"([A-Za-z]++)(?:$|\s++(?![='’/]|\([^=]*+=)(.*))", re.DOTALL)
_ITEM = re.compile(r"([^\s,;=]++)(?:\s*+=\s*+([^\s,;]*+))?|=")
_DISCRETE = re.compile(r"(?<!\w)meth\w*+\s*+=\s*+d", re.IGNORECASE)
_CALL = re.compile(r"(?<!\w)(\w++)\(")

_MAPS = "Maps (difference equations)", "Give the derivative of each state."
_NOISE = "Noise terms", "Put a parameter in their place, and name it as an input."
_DELAYS = "Delays", "A chain of first-order lags can stand for a short one."
_UNSUPPORTED_CALLS = {
    **dict.fromkeys(("ran", "normal", "poisson"), _NOISE),
    **dict.fromkeys(("delay", "del_shft"), _DELAYS),
}
# XPPAUT knows a command by its first letter or two.
_UNSUPPORTED_COMMANDS = {
    "w": ("Noise terms (wiener)", _NOISE[1]),
    "g": ("Events (global)", "Remove the line if the motion of interest never triggers it."),
    "ma": ("Markov states", "Use the equations for their mean instead."),
    "v": ("Volterra equations", "An exponential kernel can be one more state."),
    "ex": ("Compiled libraries (export)", "Give the model as a Python function."),
}
_IGNORED_COMMANDS = ("se", "b", "o")  # set, bdry, only, options: they change no equation


@dataclass
class _File:
    """What the statements say, each with its line."""

    folder: Path  #: where its tables are
    formulas: dict[str, dict[str, tuple[Line, str]]] = field(
        default_factory=lambda: {"equation": {}, "constraint": {}, "definition": {}, "output": {}}
    )
    zeros: list[tuple[Line, str]] = field(default_factory=list)  #: the lines 0=...
    solved: list[tuple[Line, str]] = field(default_factory=list)  #: the names of the lines solv
    constants: list[str] = field(default_factory=list)  #: par, number and !, in the file's order
    tables: dict[str, Table] = field(default_factory=dict)
    networks: dict[str, Network] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    initial: list[tuple[Line, str, str]] = field(default_factory=list)
    declared: dict[str, int] = field(default_factory=dict)  #: the line of each name

    def declare(self, line: Line, name: str) -> None:
        key = _key(name.partition("(")[0]) + "(" * ("(" in name)
        if key in self.declared:
            line.fail(
                f"{name!r} is already declared on line {self.declared[key]}. Names ignore case."
            )
        self.declared[key] = line.number


def read_ode(text: str, folder: Path) -> dict[str, Any]:
    """The arguments of `define_equations`. Names of files are relative to `folder`."""
    file, budget = _File(folder), Budget()
    for line in statements(text, budget):
        if line.text.startswith("@"):
            if _DISCRETE.search(line.text):
                line.refuse(*_MAPS)
        elif command := _COMMAND.fullmatch(line.text):
            _command(file, line, command[1].lower(), command[2] or "")
        else:
            _assignment(file, line)
    states = list(file.formulas["equation"])
    if not states:
        raise NlmodesError("There is no differential equation, such as x'=-x or dx/dt=-x.")
    if len(file.zeros) != len(file.solved):
        max(file.zeros, file.solved, key=len)[-1][0].fail(
            f"there are {len(file.zeros)} algebraic equations (0=...) and {len(file.solved)} "
            "variables to solve for (solv name=guess). Give one of each for each."
        )
    for (_, name), zero in zip(file.solved, file.zeros, strict=True):
        file.formulas["constraint"][name] = zero
        states.append(name)

    _warn_of_late_definitions(file)
    formulas = _plain_formulas(file, budget)
    return {
        "equations": formulas["equation"],
        "constraints": formulas["constraint"],
        "definitions": file.numbers | formulas["definition"],
        "outputs": _apart_from_states(formulas["output"], states),
        "parameters": file.parameters,
        "guess": _guess(file, states),
        "dialect": "xppaut",
        "lines": {
            (role, name): f"line {line.number}"
            for role, table in file.formulas.items()
            for name, (line, _) in table.items()
        },
    }


def _command(file: _File, line: Line, word: str, rest: str) -> None:
    if word.startswith(("p", "n")):
        values = file.parameters if word[0] == "p" else file.numbers
        for name, value in _items(line, rest):
            if _INITIAL.fullmatch(name):  # a parameter that no formula can name, so it does nothing
                continue
            file.declare(line, name)
            file.constants.append(name)
            values[name] = _value(line, name, value)
    elif word.startswith("i"):
        file.initial += [(line, name.removesuffix("(0)"), v) for name, v in _items(line, rest)]
    elif word.startswith("au"):
        name, equals, formula = "".join(rest.split()).partition("=")
        if not name or not equals:
            line.fail("write an output as aux name=formula.")
        file.formulas["output"][name] = line, formula
    elif word.startswith("so") and rest:
        name, _, guess = "".join(rest.split()).partition("=")
        file.declare(line, name)
        file.solved.append((line, name))
        file.initial.insert(0, (line, name, guess or "0"))
    elif word.startswith("ta") and rest:
        table = Table.of(line, rest, file.folder)
        file.declare(line, f"{table.name}(")
        file.tables[_key(table.name)] = table
        file.formulas["definition"] |= {k: (line, text) for k, text in table.functions().items()}
    elif word.startswith("sp") and rest:
        network = Network.of(line, rest)
        file.declare(line, f"{network.name}(")
        file.networks[_key(network.name)] = network
    elif rest and (
        refusal := _UNSUPPORTED_COMMANDS.get(word[0]) or _UNSUPPORTED_COMMANDS.get(word[:2])
    ):
        line.refuse(*refusal)
    elif not word.startswith(_IGNORED_COMMANDS):
        if "=" in rest:
            known = ["par", "init", "number", "aux", "set", "done"]
            line.fail(f"unknown statement {word[:40]!r}. {suggestion(word, known)}")
        line.warn("this is no statement, and is skipped as XPPAUT skips it. Put # before it.")


def _items(line: Line, text: str) -> list[tuple[str, str]]:
    """The pairs in a=1, b=2 c = 3. A name alone is zero."""
    items = [(match[1], "0" if match[2] is None else match[2]) for match in _ITEM.finditer(text)]
    for name, _ in items:
        if not re.fullmatch(NAME, (name or "=").removesuffix("(0)")):
            line.fail(
                f"expected name=number but found {(name or '=')[:40]!r}. The decimal mark is a "
                "point, a formula needs a line of its own (!a=2*b), and a comment starts with #."
            )
    return items


def _value(line: Line, name: str, text: str) -> float:
    if not re.fullmatch(f"[-+]?{NUMBER}", text) or math.isinf(float(text)):
        line.fail(
            f"the value of {name} must be a plain number; XPPAUT would read {text[:40]!r} only as "
            f"far as it is one. For a formula, write !{name}=... on a line of its own."
        )
    return float(text)


def _assignment(file: _File, line: Line) -> None:
    left, equals, formula = "".join(line.text.split()).partition("=")
    formula = formula.removesuffix(";")
    if equals and left == "0":
        file.zeros.append((line, formula))
    elif _MAP.fullmatch(left):
        line.refuse(*_MAPS)
    elif equals and (match := _INITIAL.fullmatch(left)):
        file.initial.append((line, match[1], formula))
    elif equals and (match := _EQUATION.fullmatch(left) or _DEFINITION.fullmatch(left)):
        name = match[1] or match[2]
        file.declare(line, name)
        file.constants += [name] if left.startswith("!") else []
        file.formulas["equation" if match.re is _EQUATION else "definition"][name] = line, formula
    elif left.endswith("''"):
        line.fail("equations are of first order. Write x'=v and v'=...")
    else:
        line.fail("expected x'=..., dx/dt=..., name=..., f(x)=..., or par, init, number or aux.")


def _plain_formulas(file: _File, budget: Budget) -> dict[str, dict[str, str]]:
    """Each formula in the grammar of expressions, which has no sums."""
    # `shift` counts along XPPAUT's two lists: that of its constants, and that of its variables.
    derived = set(file.constants)
    fixed = [
        name for name in file.formulas["definition"] if "(" not in name and name not in derived
    ]
    groups = [*file.formulas["equation"], *fixed, *file.formulas["constraint"]], file.constants
    neighbours = {name.lower(): (names, j) for names in groups for j, name in enumerate(names)}
    known = Names(_scope(file.numbers), neighbours)
    plain: dict[str, dict[str, str]] = {role: {} for role in file.formulas}
    warned: set[int] = set()
    for role, table in file.formulas.items():
        for name, (line, formula) in table.items():
            built_in = {
                call for call in _CALL.findall(_key(formula)) if f"{call}(" not in file.declared
            }
            for call in sorted(built_in & _UNSUPPORTED_CALLS.keys()):
                line.refuse(*_UNSUPPORTED_CALLS[call])
            if built_in & {"sum", "shift"}:
                formula = without_sums(line, formula, known, budget)
            if line.number not in warned and (remark := _surprise(formula, built_in)):
                warned.add(line.number)
                line.warn(remark)
            for call in sorted(file.networks.keys() & set(_CALL.findall(_key(formula)))):
                formula = file.networks[call].written_out(line, formula, known, file.tables, budget)
            plain[role][name] = formula
    return plain


def _surprise(formula: str, built_in: set[str]) -> str | None:
    """What XPPAUT does with this formula that its author may not expect."""
    if "besseli" in built_in:
        return "besseli has its true value here. In XPPAUT 6.11 it is always 0."
    if re.search(r"(?:[*/&^<>=]|(?:^|[(,])-)not\(", formula, re.IGNORECASE):
        return "XPPAUT miscomputes not after this operator, and nlmodes does not. Write (not(...))."
    if _compares_oddly(formula):
        return (
            "as in XPPAUT, a comparison binds tighter than arithmetic and than not: a>b+c is "
            "(a>b)+c, -a<b is -(a<b), and not(a)>b is not(a>b). Add brackets to say what is meant."
        )
    return None


def _compares_oddly(formula: str) -> bool:
    if not re.search(r"[<>=]|not\(", formula, re.IGNORECASE):
        return False
    usual = replace(_XPPAUT, binding=DIALECTS["standard"].binding, xppaut=False)
    try:
        return parse(formula, "", _XPPAUT).steps != parse(formula, "", usual).steps
    except NlmodesError:
        return False  # it is reported, with its place, when the model is built


def _warn_of_late_definitions(file: _File) -> None:
    """XPPAUT works out its fixed quantities from the top down, and the derived ones before them."""
    derived = set(map(_key, file.constants))
    definitions = {_key(name): each for name, each in file.formulas["definition"].items()}
    places = {name: j for j, name in enumerate(definitions) if "(" not in name}
    for name, place in places.items():
        line, formula = definitions[name]
        for other in re.findall(rf"(?<![\w.])(?>{NAME})(?!\()", _key(formula)):
            if other in places and (other not in derived, places[other]) > (
                name not in derived,
                place,
            ):
                line.warn(
                    f"{other!r} is used before its own line, and has its present value here. "
                    "XPPAUT would use that of its last evaluation. Move its line up."
                )
                return


def _apart_from_states(outputs: dict[str, str], states: list[str]) -> dict[str, str]:
    taken = set(states)
    return {f"{name}_aux" if name in taken else name: text for name, text in outputs.items()}


def _guess(file: _File, states: list[str]) -> dict[str, float]:
    spelling = {_key(name): name for name in states}
    scope = _scope({"t": 0.0} | file.parameters | file.numbers)
    guess, warned = {}, set()
    for line, name, formula in file.initial:
        if _key(name) not in spelling:
            line.fail(f"{name!r} has an initial value but no equation. {suggestion(name, states)}")
        try:
            value = scope.constant(formula, f"the initial value of {name}")
        except NlmodesError:
            line.warn("an initial value that is no fixed number is left out of the guess.")
            continue
        guess[spelling[_key(name)]] = value
        leading = re.match(f"[-+]?{NUMBER}", formula)
        theirs = float(leading[0]) if leading else 0.0
        if value != theirs and line.text[:2].lower() != "so" and line.number not in warned:
            warned.add(line.number)
            line.warn(
                f"{name} starts at {value:g}. XPPAUT reads an initial value only as far as it is a "
                f"plain number, and would start at {theirs:g}."
            )
    return guess


def _scope(values: dict[str, float]) -> Scope:
    scope = Scope(Graph(), _XPPAUT)
    scope.variables = {_key(name): scope.graph.number(value) for name, value in values.items()}
    return scope

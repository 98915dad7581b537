"""XPPAUT's .ode files, as far as they describe an autonomous ODE."""

import math
import re
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.systems.text.graph import Graph
from nlmodes.systems.text.ode_lines import Budget, Line, statements, without_sums
from nlmodes.systems.text.scope import Scope
from nlmodes.systems.text.syntax import DIALECTS, NAME, NUMBER, parse, suggestion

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
_ALGEBRAIC = "Algebraic equations (DAEs)", "Solve for the variable, or give it fast dynamics."
_UNSUPPORTED_CALLS = {
    **dict.fromkeys(("ran", "normal", "poisson"), _NOISE),
    **dict.fromkeys(("delay", "del_shft"), _DELAYS),
}
# XPPAUT knows a command by its first letter or two.
_UNSUPPORTED_COMMANDS = {
    "w": ("Noise terms (wiener)", _NOISE[1]),
    "so": _ALGEBRAIC,
    "g": ("Events (global)", "Remove the line if the motion of interest never triggers it."),
    "ma": ("Markov states", "Use the equations for their mean instead."),
    "v": ("Volterra equations", "An exponential kernel can be one more state."),
    "ta": ("Lookup tables", "Give the function by a formula, as in f(x)=..."),
    "sp": ("Network operators (special)", "Write them with sum and shift."),
    "ex": ("Compiled libraries (export)", "Give the model as a Python function."),
}
_IGNORED_COMMANDS = ("se", "b", "o")  # set, bdry, only, options: they change no equation


@dataclass
class _File:
    """What the statements say, each with its line."""

    formulas: dict[str, dict[str, tuple[Line, str]]] = field(
        default_factory=lambda: {"equation": {}, "definition": {}, "output": {}}
    )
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


def read_ode(text: str) -> dict[str, Any]:
    """The arguments of `equations_system`."""
    file, budget = _File(), Budget()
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

    formulas = _plain_formulas(file, budget)
    return {
        "equations": formulas["equation"],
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
            values[name] = _value(line, name, value)
    elif word.startswith("i"):
        file.initial += [(line, name.removesuffix("(0)"), v) for name, v in _items(line, rest)]
    elif word.startswith("au"):
        name, equals, formula = "".join(rest.split()).partition("=")
        if not name or not equals:
            line.fail("write an output as aux name=formula.")
        file.formulas["output"][name] = line, formula
    elif rest and (
        refusal := _UNSUPPORTED_COMMANDS.get(word[0]) or _UNSUPPORTED_COMMANDS.get(word[:2])
    ):
        line.refuse(*refusal)
    elif not word.startswith(_IGNORED_COMMANDS):
        if "=" in rest:
            known = ["par", "init", "number", "aux", "set", "done"]
            line.fail(f"unknown statement {word[:40]!r}. {suggestion(word, known)}")
        _warn(line, "this is no statement, and is skipped as XPPAUT skips it. Put # before it.")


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
        line.refuse(*_ALGEBRAIC)
    elif _MAP.fullmatch(left):
        line.refuse(*_MAPS)
    elif equals and (match := _INITIAL.fullmatch(left)):
        file.initial.append((line, match[1], formula))
    elif equals and (match := _EQUATION.fullmatch(left) or _DEFINITION.fullmatch(left)):
        name = match[1] or match[2]
        file.declare(line, name)
        file.formulas["equation" if match.re is _EQUATION else "definition"][name] = line, formula
    elif left.endswith("''"):
        line.fail("equations are of first order. Write x'=v and v'=...")
    else:
        line.fail("expected x'=..., dx/dt=..., name=..., f(x)=..., or par, init, number or aux.")


def _plain_formulas(file: _File, budget: Budget) -> dict[str, dict[str, str]]:
    """Each formula in the grammar of expressions, which has no sums."""
    numbers = _scope(file.numbers)
    fixed = [name for name in file.formulas["definition"] if "(" not in name]
    groups = list(file.formulas["equation"]), fixed, list(file.parameters), list(file.numbers)
    neighbours = {name.lower(): (names, j) for names in groups for j, name in enumerate(names)}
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
                formula = without_sums(line, formula, numbers, neighbours, budget)
            if line.number not in warned and _compares_oddly(formula):
                warned.add(line.number)
                _warn(
                    line,
                    "as in XPPAUT, a comparison binds tighter than arithmetic: a>b+c is (a>b)+c, "
                    "and -a<b is -(a<b). Add brackets to say what is meant.",
                )
            plain[role][name] = formula
    return plain


def _compares_oddly(formula: str) -> bool:
    if not re.search("[<>=]", formula):
        return False
    usual = replace(_XPPAUT, binding=DIALECTS["standard"].binding)
    try:
        return parse(formula, "", _XPPAUT).steps != parse(formula, "", usual).steps
    except NlmodesError:
        return False  # it is reported, with its place, when the model is built


def _apart_from_states(outputs: dict[str, str], states: list[str]) -> dict[str, str]:
    taken = set(states)
    return {f"{name}_aux" if name in taken else name: text for name, text in outputs.items()}


def _guess(file: _File, states: list[str]) -> dict[str, float]:
    spelling = {_key(name): name for name in states}
    scope = _scope({"t": 0.0} | file.parameters | file.numbers)
    guess = {}
    for line, name, formula in file.initial:
        if _key(name) not in spelling:
            line.fail(f"{name!r} has an initial value but no equation. {suggestion(name, states)}")
        try:
            guess[spelling[_key(name)]] = scope.constant(formula, f"the initial value of {name}")
        except NlmodesError:
            _warn(line, "an initial value that is no fixed number is left out of the guess.")
    return guess


def _scope(values: dict[str, float]) -> Scope:
    scope = Scope(Graph(), _XPPAUT)
    scope.variables = {_key(name): scope.graph.number(value) for name, value in values.items()}
    return scope


def _warn(line: Line, problem: str) -> None:
    warnings.warn(f"On line {line.number} of the model: {problem}", NlmodesWarning, stacklevel=2)

"""Systems from the text of each state's derivative."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.model import Compiled, Pairs, Text, compile_text
from nlmodes.systems.definition import Definition


def define_equations(
    equations: Mapping[str, str],
    *,
    parameters: Mapping[str, float] | None = None,
    inputs: Sequence[str] = (),
    guess: Any = None,
    definitions: Mapping[str, str] | None = None,
    outputs: Mapping[str, str] | None = None,
    name: str | None = None,
    constraints: Mapping[str, str] | None = None,
    dialect: str = "standard",
    lines: Mapping[tuple[str, str], str] | None = None,
) -> Definition:
    """See `System.from_equations`, and `Text` for the last two arguments."""
    formulas = formula_pairs(equations, "equations")
    if not formulas:
        raise NlmodesError('There are no equations. Give the derivative of each state: x = "-x".')
    held = formula_pairs(constraints, "constraints")
    formulas += held
    values = parameter_values(parameters)
    text = Text(
        states=tuple(state for state, _ in formulas),
        formulas=formulas,
        definitions=formula_pairs(definitions, "definitions"),
        outputs=formula_pairs(outputs, "outputs"),
        parameters=tuple(values),
        inputs=name_list(inputs, "inputs"),
        dialect=dialect,
        algebraic=len(held),
        lines=lines or {},
    )
    compiled = compile_text(text)
    start = checks.state(guess, text.states, "The guess").tolist()
    return _bind(compiled, values, start, name or "equations")


def _bind(
    compiled: Compiled, values: dict[str, float], guess: list[float], name: str
) -> Definition:
    text = compiled.text
    pairs, count = [list(pair) for pair in text.formulas], len(text.states) - text.algebraic
    recipe = {
        "kind": "equations",
        "dialect": text.dialect,
        "equations": pairs[:count],
        **({"constraints": pairs[count:]} if text.algebraic else {}),
        **common_recipe(text, values, guess, name),
    }
    return Definition(
        field=compiled.field(values),
        state_names=text.states,
        input_names=text.inputs,
        parameters=values,
        guess=guess,
        outputs=compiled.bound_outputs(values),
        name=name,
        recipe=recipe,
        rebind=lambda values: _bind(compiled, values, guess, name),
    )


def common_recipe(
    text: Text, values: Mapping[str, float], guess: list[float], name: str
) -> dict[str, Any]:
    """Formulas are lists of pairs, since the order of a JSON object may be lost."""
    return {
        "definitions": [list(pair) for pair in text.definitions],
        "outputs": [list(pair) for pair in text.outputs],
        "parameters": dict(values),
        "inputs": list(text.inputs),
        "guess": list(guess),
        "name": name,
    }


def formula_pairs(given: Any, what: str) -> Pairs:
    """(name, text) for each item of a dict of formulas. A number is a formula too."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise NlmodesError(
            f'{what} must be a table of names and formulas, as in {{"x": "v"}}, not {given!r:.80}.'
        )
    pairs = []
    for name, formula in given.items():
        if isinstance(formula, Real) and not isinstance(formula, bool):
            if isinstance(formula, int) and formula.bit_length() > 1023:
                formula = math.inf
            formula = repr(float(checks.real_array(formula, f"{name!r} in {what}")))
        if not isinstance(name, str) or not isinstance(formula, str):
            raise NlmodesError(
                f"In {what}, {name!r:.60} has {formula!r:.80}. Give a name and a formula as text, "
                'as in x = "v - x^3".'
            )
        pairs.append((name, formula))
    return tuple(pairs)


def name_list(given: Any, what: str) -> tuple[str, ...]:
    """Distinct names, from one name or from several."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping | set)
    names = tuple(given) if several else () if given is None else (given,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise NlmodesError(
            f'{what} must be a list of different names, as in ["u"], not {given!r:.80}.'
        )
    return names


def parameter_values(given: Any) -> dict[str, float]:
    values = checks.parameter_values(given)
    name_list(list(values), "The names of the parameters")
    return values

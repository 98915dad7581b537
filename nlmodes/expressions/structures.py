"""Structures M x'' + C x' + K x + force(x, v) = B u, with the force given as text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.equations import common_recipe, formula_pairs, name_list, parameter_values
from nlmodes.expressions.model import Text, compile_text
from nlmodes.structures.massless import without_massless
from nlmodes.structures.second_order import Force, Structure
from nlmodes.systems.definition import Definition


def define_structure(
    matrices: Mapping[str, sparse.coo_array],
    *,
    force: Mapping[str, str] | None = None,
    coordinates: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    inputs: Sequence[str] = (),
    guess: Any = None,
    definitions: Mapping[str, str] | None = None,
    outputs: Mapping[str, str] | None = None,
    name: str = "structure",
) -> Definition:
    """`force` has a formula for each coordinate on which it acts. Without B, inputs act by it."""
    inputs, values = name_list(inputs, "inputs"), parameter_values(parameters)
    B = matrices.get("B", sparse.coo_array((matrices["M"].shape[0], len(inputs))))
    structure = Structure.of(matrices["M"], matrices["C"], matrices["K"], B)
    m = structure.size
    coordinates = None if coordinates is None else name_list(coordinates, "coordinates")
    if coordinates is not None and len(coordinates) not in (m, 2 * m):
        raise NlmodesError(f"coordinates has {len(coordinates)} names, but M has {m} rows.")
    states = structure.state_names(coordinates)
    acting = dict(formula_pairs(force, "force"))
    for key in sorted(acting.keys() - set(states[:m])):
        raise checks.unknown_name("coordinate under [force]:", key, states[:m])
    text = Text(
        states=states,
        formulas=tuple((key, acting.get(key, "0")) for key in states[:m]),
        definitions=formula_pairs(definitions, "definitions"),
        outputs=formula_pairs(outputs, "outputs"),
        parameters=tuple(values),
        inputs=inputs,
        role="force",
    )
    compiled = compile_text(text)
    in_force = {node.value for node in compiled.function.nodes if node.operation == "input"}
    for j in sorted(set(range(len(inputs))) - in_force - set(B.col)):
        raise NlmodesError(
            f"The input {inputs[j]!r} acts nowhere. Give it a column in B, or use it under [force]."
        )
    start = checks.state(guess, states, "The guess").tolist()
    plain: dict[str, Any] = {
        "kind": "structure",
        "size": m,
        "coordinates": list(coordinates or ()),
        "force": [list(pair) for pair in acting.items()],
    }
    for key in "MCKB":
        matrix = getattr(structure, key).tocoo()
        plain[f"{key}_places"], plain[f"{key}_values"] = np.stack(matrix.coords), matrix.data

    def bind(values: dict[str, float]) -> Definition:
        function, tangent = compiled.addresses
        pattern = compiled.indptr, compiled.indices
        native = Force(function, tangent, compiled.data(values), *pattern, (compiled.engine,))
        definition = Definition(
            structure=structure,
            field=structure.field(native),
            state_names=states,
            input_names=inputs,
            parameters=values,
            guess=start,
            outputs=compiled.bound_outputs(values),
            name=name,
            recipe=plain | common_recipe(text, values, start, name),
            rebind=bind,
        )
        return without_massless(definition, compiled.indices)

    return bind(values)

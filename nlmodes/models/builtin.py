"""What the built-in models share: C functions compiled on first use, and a recipe."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems import checks
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import c_function
from nlmodes.systems.system import System

compiled = cache(c_function)


def native_field(
    rhs: Callable[..., int],
    jacobian: Callable[..., int],
    data: Any,
    columns: Sequence[Any],
    *,
    n_inputs: int = 1,
    mass: Any = None,
) -> VectorField:
    """`columns` lists, row by row, the columns of the entries that `jacobian` writes."""
    n = len(columns)
    indptr = np.cumsum([0, *map(len, columns)], dtype=np.int64)
    pattern = indptr, np.concatenate(columns).astype(np.int64), np.arange(n, dtype=np.int64)
    addresses = compiled(rhs).address, compiled(jacobian).address
    return VectorField(n, n_inputs, *addresses, np.array(data, float), *pattern, np.ones(n), mass)


def builtin(
    name: str,
    make_field: Callable[[Array], VectorField],
    parameters: Mapping[str, float],
    state_names: Sequence[str],
    input_names: Sequence[str],
    *,
    arguments: Mapping[str, Any] | None = None,
    positive: Sequence[str] = (),
    guess: Any = None,
    outputs: Mapping[str, Any] | None = None,
) -> System:
    """`make_field` gets the parameters' values in order. `arguments` are those fixed for good."""

    def bind(values: dict[str, float]) -> System:
        for key in positive:
            if values[key] <= 0:
                raise NlmodesError(f"Parameter {key!r} must be positive, not {values[key]:g}.")
        recipe = {"kind": "builtin", "name": name, "arguments": dict(arguments or {})}
        return System._from_field(
            make_field(np.array(list(values.values()))),
            state_names=state_names,
            input_names=input_names,
            parameters=values,
            guess=guess,
            outputs=outputs,
            name=name,
            recipe=recipe | {"parameters": dict(values)},
            rebind=bind,
        )

    return bind(checks.parameter_values(parameters))

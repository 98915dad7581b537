"""What the built-in models share: C functions compiled on first use, and a recipe."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.native.kernels import c_function
from nlmodes.native.records import pack
from nlmodes.structures.second_order import Structure
from nlmodes.system import System
from nlmodes.systems.definition import Definition
from nlmodes.systems.field import VectorField


def native_field(
    rhs: Callable[..., int],
    jacobian: Callable[..., int],
    data: Any,
    columns: Sequence[Any],
    *,
    n_inputs: int = 1,
    mass: Any = None,
) -> VectorField:
    """`data` is a record or a list of numbers.

    `columns` lists, row by row, the columns of the entries that `jacobian` writes.
    """
    n = len(columns)
    indptr = np.cumsum([0, *map(len, columns)], dtype=np.int64)
    pattern = indptr, np.concatenate(columns).astype(np.int64), np.arange(n, dtype=np.int64)
    addresses = c_function(rhs).address, c_function(jacobian).address
    block = pack(data) if hasattr(data, "_fields") else np.array(data, float)
    return VectorField(n, n_inputs, *addresses, block, *pattern, np.ones(n), mass)


def builtin(
    name: str,
    make_field: Callable[[Array], VectorField | tuple[VectorField, Structure]],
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

    def bind(values: dict[str, float]) -> Definition:
        for key in positive:
            if values[key] <= 0:
                raise NlmodesError(f"Parameter {key!r} must be positive, not {values[key]:g}.")
        recipe = {"kind": "builtin", "name": name, "arguments": dict(arguments or {})}
        made = make_field(np.array(list(values.values())))
        field, structure = made if isinstance(made, tuple) else (made, None)
        return Definition(
            field=field,
            structure=structure,
            state_names=state_names,
            input_names=input_names,
            parameters=values,
            guess=guess,
            outputs=outputs,
            name=name,
            recipe=recipe | {"parameters": dict(values)},
            rebind=bind,
        )

    return System._of(bind(checks.parameter_values(parameters)))

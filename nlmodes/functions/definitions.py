"""The definitions behind `System(f, ...)` and `System.second_order`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.functions.callables import Callables
from nlmodes.functions.sparsity import dependent_states
from nlmodes.native.captured import snapshot
from nlmodes.structures.massless import without_massless
from nlmodes.structures.second_order import Force, Structure
from nlmodes.structures.triangles import missing_triangle
from nlmodes.systems.definition import MAX_INPUTS, MAX_STATES, Definition, LazyField
from nlmodes.systems.field import VectorField
from nlmodes.systems.outputs import stacked
from nlmodes.systems.scaling import find_scales

# Finding the pattern of a force takes 18 calls a coordinate. For more coordinates than this it
# waits until it is needed, which in a projection it mostly never is.
_MOST_PROBED_AT_ONCE = 200


def define_function(
    f: Callable[..., Any],
    n_states: int,
    n_inputs: int,
    jacobian: Callable[..., Any] | None,
    guess: Any,
    sparsity: Any,
    parameters: Mapping[str, float] | None,
    state_names: Sequence[str] | None,
    input_names: Sequence[str] | None,
    outputs: Mapping[str, Any] | None,
    name: str | None,
) -> Definition:
    """See `System`."""
    n = checks.count(n_states, "n_states", 1, MAX_STATES)
    n_inputs = checks.count(n_inputs, "n_inputs", 0, MAX_INPUTS)
    states = checks.names(state_names, [f"x{j}" for j in range(n)], "state_names")
    start, values = checks.state(guess, states, "The guess"), checks.parameter_values(parameters)
    model = Callables.of(f, jacobian, sparsity, start, n_inputs, parameters is not None)
    defined = {
        key: stacked(key, snapshot(output)[0], start, n_inputs)
        for key, output in (outputs or {}).items()
    }
    label = name or str(getattr(f, "__name__", "system")).replace("<lambda>", "system")

    def bind(values: dict[str, float]) -> Definition:
        field, compiled = model.field(values)
        return Definition(
            field=field,
            state_names=states,
            input_names=input_names,
            parameters=values,
            guess=start,
            outputs=defined,
            name=label,
            rebind=bind,
            compiled=compiled,
        )

    return bind(values)


def define_structure(
    structure: Structure,
    force: Callable[..., Any] | None,
    tangent: Callable[..., Any] | None,
    guess: Any,
    parameters: Mapping[str, float] | None,
    state_names: Sequence[str] | None,
    input_names: Sequence[str] | None,
    outputs: Mapping[str, Any] | None,
    name: str | None,
) -> Definition:
    """See `System.second_order`."""
    if force is None and tangent is not None:
        raise NlmodesError("tangent is given without a force. Give both, or the force alone.")
    for letter in "MCK":
        if side := missing_triangle(getattr(structure, letter)):
            warnings.warn(
                f"The {side} triangle of {letter} is empty, and it is used as it is. If it is one "
                "half of a symmetric matrix, as finite-element programs export it, pass "
                f"{letter} + {letter}.T - diag({letter}) instead.",
                NlmodesWarning,
                stacklevel=3,
            )
    states, (m, n_inputs) = structure.state_names(state_names), structure.B.shape
    start = checks.state(structure.padded(guess, "The guess"), states, "The guess")
    defined = {
        key: stacked(key, structure.padded(snapshot(output)[0], f"Output {key!r}"), start, n_inputs)
        for key, output in (outputs or {}).items()
    }
    model = None
    if force is not None:
        model = Callables.of(force, tangent, None, start, 0, parameters is not None, split=True)

    def differenced(force: Callables, values: dict[str, float]) -> VectorField:
        g = force.field(values)[0]
        return structure.field(Force(g.rhs, 0, g.data, g.indptr[: m + 1], g.indices, (g,)), start)

    def bind(values: dict[str, float]) -> Definition:
        forced_by, bare = np.zeros(0, int), None
        field: VectorField | LazyField
        if model is None:
            field, compiled = structure.field(), True
        elif model.jacobian is None and m > _MOST_PROBED_AT_ONCE and not structure.singular:
            g, compiled = model.field(values, bare=True)
            bare = structure.field(Force(g.rhs, -1, g.data, g.indptr[: m + 1], g.indices, (g,)))
            field = LazyField(2 * m, n_inputs, partial(differenced, model, values))
        else:
            g, compiled = model.field(values)
            native = Force(g.rhs, g.jacobian, g.data, g.indptr[: m + 1], g.indices, (g,))
            field = structure.field(native, start)
            if model.jacobian is not None:
                model.check(g, find_scales(field, start))
            if structure.singular:
                forced_by = dependent_states(
                    g, start, np.arange(m, 2 * m)[abs(structure.M).sum(axis=0) == 0]
                )
        definition = Definition(
            field=field,
            state_names=states,
            input_names=input_names,
            parameters=values,
            guess=start,
            outputs=defined,
            name=name or "structure",
            rebind=bind,
            compiled=compiled,
            structure=structure,
            bare=bare,
        )
        return without_massless(definition, forced_by)

    return bind(checks.parameter_values(parameters))

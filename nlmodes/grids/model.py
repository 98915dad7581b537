"""A grid as plain data, which a saved file carries, and as a `Definition`. ANDES is not needed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.equations import define_equations
from nlmodes.grids.case import Files
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.definition import Definition, with_mass
from nlmodes.systems.limits import Limits


@dataclass(frozen=True, eq=False)
class Grid:
    """The formulas call the variables x0, x1, ... and the inputs u0, u1, ..."""

    name: str
    parameters: dict[str, float]
    names: list[str]
    symbols: list[str]  #: what the formulas call each of `names`
    formulas: list[str]
    rest: Array
    differential: Array  #: the indices of the formulas that are rates
    #: The indices of the angles. The formula of each is its rate less that of the first.
    angles: Array
    turning: Array  #: those, and the algebraic angles
    inputs: list[str]
    output_names: list[str]
    outputs: list[str]
    machines: list[str]  #: each has a state "omega ..."
    limit_names: list[str]
    limit_places: Array  #: (2, nnz): the entries of `Limits.matrix`, with the offsets last
    limit_values: Array


@dataclass(frozen=True, eq=False)
class Origin:
    """The `origin` of a grid's definition."""

    grid: Grid
    files: Files | None  #: None for a grid out of a saved file


def is_grid(system: Any) -> bool:
    return isinstance(system, BaseSystem) and isinstance(system._definition.origin, Origin)


def origin_of(system: Any) -> Origin:
    if not is_grid(system):
        raise NlmodesError(
            f"This is for a grid that load_model has read from its case files, not {system!r:.80}."
        )
    return system._definition.origin


def define_grid(
    origin: Origin, changed: Callable[[dict[str, float]], Definition] | None = None
) -> Definition:
    """`changed(parameters)` reads the case again with other values."""
    grid, n = origin.grid, len(origin.grid.names)

    def rebind(values: dict[str, float]) -> Definition:
        if values == grid.parameters:
            return define_grid(origin, changed)
        if changed is None:
            raise NlmodesError(
                "A saved grid holds one operating point. To change a parameter, load its case "
                "files again with parameters=."
            )
        return changed(values)

    plain = define_equations(
        dict(zip(grid.symbols, grid.formulas, strict=True)),
        inputs=[f"u{j}" for j in range(len(grid.inputs))],
        outputs=dict(zip(grid.output_names, grid.outputs, strict=True)),
        guess=grid.rest,
        name=grid.name,
    )
    others = grid.angles[1:]
    rows, columns = (
        np.r_[grid.differential, others],
        np.r_[grid.differential, 0 * others + grid.angles[:1].sum()],
    )
    ones = np.r_[np.ones(len(grid.differential)), -np.ones(len(others))]
    count = len(grid.limit_names)
    margins = sparse.csr_array((grid.limit_values, tuple(grid.limit_places)), (count, n + 1))
    limits = Limits(tuple(grid.limit_names), margins[:, :n], margins[:, [n]].toarray().ravel())
    return replace(
        with_mass(plain, sparse.csr_array((ones, (rows, columns)), (n, n))),
        state_names=grid.names,
        input_names=grid.inputs,
        parameters=grid.parameters,
        rebind=rebind,
        recipe={"kind": "grid"} | vars(grid),
        limits=limits if count else None,
        origin=origin,
    )


def define_saved_grid(recipe: Mapping[str, Any]) -> Definition:
    """From a `recipe`, which is trusted no more than a model file."""
    try:
        grid = Grid(**{part.name: recipe[part.name] for part in fields(Grid)})
        for names in grid.names, grid.inputs, grid.output_names, grid.machines:
            checks.names(names, names, "The saved names")
        if len(grid.names) != len(grid.symbols) or not isinstance(grid.name, str):
            raise ValueError("its names do not fit")
        return define_grid(Origin(grid, None))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise NlmodesError(
            f"The saved grid is damaged ({error}). Compute and save the result again, or pass the "
            "model as system=."
        ) from None

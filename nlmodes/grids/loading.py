"""From a grid's case files to a `System`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nlmodes.core.errors import NlmodesError
from nlmodes.grids.assembly import Equations, assemble, in_service
from nlmodes.grids.case import Files, few, open_case, read_files, warn_of
from nlmodes.grids.devices import label
from nlmodes.grids.frame import measure_from_centre
from nlmodes.grids.model import Grid, Origin, define_grid
from nlmodes.grids.terms import Term, variable
from nlmodes.system import System
from nlmodes.systems.definition import Definition

_AT_REST = 1e-4  # the largest residual at the operating point, as in ANDES's own test


def load_grid(
    file: Path,
    *,
    dynamics: Path | None,
    inputs: Sequence[str] | None,
    parameters: dict[str, float],
) -> System:
    """See `load_model`."""
    return System._of(_define(read_files(file, dynamics), inputs, parameters))


def _define(files: Files, inputs: Sequence[str] | None, parameters: dict[str, float]) -> Definition:
    case, notes = open_case(files, parameters)
    equations = assemble(case, inputs)
    _require_rest(case, equations)
    angles, turning = measure_from_centre(case, equations)
    machines = [label(*machine) for machine in in_service(case, "SynGen")]
    grid = _as_data(files.path.stem, parameters, equations, angles, turning, machines)
    warn_of(notes)
    return define_grid(Origin(grid, files), partial(_define, files, inputs))


def _require_rest(case: Any, equations: Equations) -> None:
    rows = equations.rates | equations.constraints
    lags = np.r_[case.dae.Tf, np.zeros(case.dae.m)]
    errors = {
        j: abs(row.value) * (lags[j] if j in equations.rates else 1) for j, row in rows.items()
    }
    if wrong := sorted((j for j in rows if not errors[j] < _AT_REST), key=lambda j: -errors[j]):
        clamped = [
            f"{row['limit_name']} of {row['var']} {label(model, model.idx2uid(row['idx']))}"
            for model in case.exist.tds.values()
            for part in model.discrete.values()
            for row in part.get_limit_report()
        ]
        cause = f"It needs values beyond {few(clamped)}: widen" if clamped else "Check"
        raise NlmodesError(
            f"The dynamic models cannot rest at this power flow: the equations of "
            f"{few([equations.names[j] for j in wrong])} are off by up to {errors[wrong[0]]:.3g}. "
            f"{cause} the limits and parameters of these devices, or change the dispatch."
        )


def _as_data(
    name: str,
    parameters: dict[str, float],
    equations: Equations,
    angles: list[int],
    turning: list[int],
    machines: list[str],
) -> Grid:
    margins: list[Term] = []
    for margin in equations.margins:
        term = margin.term
        if not term.affine or min(term.slopes) < 0:  # `Limits` are linear: it becomes a variable
            j = max(equations.names) + 1
            equations.names[j], equations.rest[j] = f"margin {len(margins)}", term.value
            term = variable(j, term.value)
            equations.constraints[j] = margin.term - term
        margins.append(term)
    index = {j: k for k, j in enumerate(equations.names)}
    rows, entries = equations.rates | equations.constraints, []
    for k, term in enumerate(margins):
        offset = term.value - sum(slope * equations.rest[j] for j, slope in term.slopes.items())
        entries += [(k, index[j], slope) for j, slope in term.slopes.items()]
        entries.append((k, len(index), offset))
    table = np.array(entries).reshape(-1, 3).T
    return Grid(
        name=name,
        parameters=parameters,
        names=list(equations.names.values()),
        symbols=[variable(j, 0.0).text for j in index],
        formulas=[rows[j].text for j in index],
        rest=np.array(list(equations.rest.values())),
        differential=np.array([index[j] for j in equations.rates], int),
        angles=np.array([index[j] for j in angles], int),
        turning=np.array([index[j] for j in turning], int),
        inputs=list(equations.inputs),
        output_names=list(equations.outputs),
        outputs=[term.text for term in equations.outputs.values()],
        machines=machines,
        limit_names=[margin.name for margin in equations.margins],
        limit_places=table[:2].astype(int),
        limit_values=table[2].copy(),
    )

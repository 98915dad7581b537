"""Follow the Floquet pair of another mode along the orbits of a one-mode family."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import Reason
from nlmodes.families import panels
from nlmodes.families.atlas import Atlas, Coordinate
from nlmodes.families.crossings import run_across
from nlmodes.families.line import Line
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.series import fourier
from nlmodes.systems.field import VectorField
from nlmodes.systems.modes import Mode


def follow(field: VectorField, atlas: Atlas, mode: Mode) -> tuple[Coordinate, str]:
    """The pair on the branch where kappa tends to the eigenvalue, and any reason for an early end.

    Its panels subdivide those of the atlas.
    """
    problem, axis = FloquetProblem(field, atlas.rest, mode, primary=False), atlas.axis

    def given(q: Array) -> tuple[Array, Array]:
        rows = axis.interpolate(atlas.orbits.values, q)
        used = int(np.flatnonzero(rows.any(axis=(0, 2))).max(initial=0)) + 1 | 1
        return fourier.from_rows(rows[:, :used]), axis.interpolate(atlas.omega, q)

    start = panels.at_rest(problem, atlas.omega[0], 4)
    tolerance = max(atlas.tolerance, 100 * problem.rounding())
    line = Line(
        problem, start, tolerance, axis.breaks[-1], given=given, breaks=axis.breaks,
        degree=axis.degree,
    )  # fmt: skip
    stop = run_across(line, axis.breaks[1]).stop
    if stop.reason is Reason.INTERRUPTED:
        raise KeyboardInterrupt
    if not line.found:
        raise NlmodesError(
            f"The Floquet coordinate of the mode with eigenvalue {mode.eigenvalue:.6g} cannot be "
            f"followed from the fixed point: {stop}. Use extra_states in its place."
        )
    return line.tables()[2], "" if stop.reason is Reason.FINISHED else stop.text

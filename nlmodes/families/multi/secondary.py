"""Follow the Floquet pair of a further mode over all the orbits of a family of several modes."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.families.atlas import Atlas, Coordinate
from nlmodes.families.multi import tensors
from nlmodes.families.multi.lines import Block, ModalProblem, Solver, combined, stacked
from nlmodes.families.multi.plans import DAMPINGS
from nlmodes.series import fourier
from nlmodes.systems.field import VectorField
from nlmodes.systems.modes import Mode

# The grid was made for the family's own pairs. This one only scales a small psi, so it may be
# resolved less well.
_SLACK = 30


def follow(field: VectorField, atlas: Atlas, mode: Mode) -> Coordinate:
    """The pair at the least damping at which the family's grid resolves it."""
    frequency, axes = atlas.modes[0].mode.eigenvalue.imag, atlas.orbits.axes
    orbits, reason = fourier.from_rows(atlas.orbits.values), ""
    for damping in frequency * np.array(DAMPINGS):
        problem = ModalProblem(field, atlas.rest, mode, primary=False)
        solver = Solver([problem], damping, max(atlas.tolerance, 30 * problem.rounding()))
        last = damping == frequency * DAMPINGS[-1]
        allowed = np.inf if last else _SLACK * solver.tolerance
        try:
            block = _spread(solver, atlas, solver.at_rest(atlas.omega[0]), orbits, allowed)
        except Diverged as error:
            reason = str(error)
            continue
        worst = max(*tensors.axis_errors(problem, block), block.residual.max())
        if worst > allowed:
            continue
        if worst > _SLACK * solver.tolerance:
            warn(
                f"The Floquet coordinate with eigenvalue {mode.eigenvalue:.6g} is resolved to "
                f"{worst:.0e} only. Build the family with a tighter tolerance, for a finer grid."
            )
        return tensors.coordinates(axes, block, [problem], damping, solver.tolerance)[0]
    raise NlmodesError(
        f"The Floquet coordinate of the mode with eigenvalue {mode.eigenvalue:.6g} cannot be "
        f"followed over the family: {reason}. Use extra_states in its place, or narrower ranges."
    )


def _spread(solver: Solver, atlas: Atlas, origin: Block, orbits: Array, allowed: float) -> Block:
    """From one orbit over `orbits`, which lie on the last axes of the family."""
    left = orbits.ndim - 2
    q = atlas.orbits.axes[-left].nodes
    omega = atlas.omega if left == len(atlas.orbits.axes) else np.full(len(q), origin.omega)
    middle = orbits[(slice(None), *(size // 2 for size in orbits.shape[1:left]))]
    line = combined([solver.along(0, origin.panel(0, solver.damping), q, given=(middle, omega))])
    if max(tensors.line_error(solver.problems[0], line), line.residual.max()) > allowed:
        raise Diverged(Stop(Reason.TOO_SHARP, "it changes too fast"))
    if left == 1:
        return line
    # The far end is the likeliest to fail, and so goes first.
    ends = [_spread(solver, atlas, line[i], orbits[i], allowed) for i in reversed(range(len(q)))]
    return stacked(ends[::-1])

"""Grow a free family, and name the resonances on its way."""

import numpy as np

from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import Diverged, Stop
from nlmodes.families import events
from nlmodes.families.atlas import Resonance
from nlmodes.families.free.line import FreeLine, extrapolated, panel_of
from nlmodes.families.free.poles import Pole
from nlmodes.families.free.tongues import run_through
from nlmodes.families.growth import FIRST_HARMONICS, Request
from nlmodes.periodic import hartley
from nlmodes.periodic.free import FreeProblem
from nlmodes.systems import shapes
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import Mode, linear_modes
from nlmodes.systems.selection import mode_like, nearest_whole_multiple

_TURNED = 0.1  # the share of its siblings at which a small orbit no longer has the shape asked for


def grow_free(request: Request, modes: list[Mode]) -> tuple[FreeLine, Stop, list[Resonance]]:
    """`modes` holds the mode, and then any others that share its eigenvalue."""
    system = request.system
    problem = FreeProblem(system.field, linear_modes(system).fixed_point, modes[0], modes[1:])
    span, start = request.span(problem), panel_of([problem.first_orbit(FIRST_HARMONICS)])
    ends = events.free_ends(problem, open_ended=request.open_ended)
    line = FreeLine(problem, start, request.accuracy(problem), span.end, events=ends)
    linear = linear_modes(system)
    line.alone = linear.complete and len(linear.frequencies) == 1
    if len(modes) > 1:
        _check_shape(system, problem, span.first_step / 4, line.tolerance)
    met: list[Pole] = []
    stop = request.run(line, span, lambda bar: run_through(line, span.first_step, bar, met))
    found = [_named(system, line, pole) for pole in met if line.found]
    if line.bridges and not found and (other := nearest_whole_multiple(system, modes[0])):
        found = [Resonance(0.0, *other)]
    return line, stop, sorted(found, key=lambda resonance: resonance.q)


def _named(system: BaseSystem, line: FreeLine, pole: Pole) -> Resonance:
    q, omega = (np.concatenate([getattr(p, name) for p in line.found]) for name in ("q", "omega"))
    frequency = pole.harmonic * float(np.interp(pole.q, q, omega))
    other = mode_like(system, frequency, pole.shape, line.problem.mode)
    return Resonance(pole.q, pole.harmonic, other.eigenvalue.imag if other else frequency)


def _check_shape(system: BaseSystem, problem: FreeProblem, q: float, tolerance: float) -> None:
    """Any shape of the eigenspace is a linear mode, but only some grow into nonlinear ones."""
    modes, remedy = [problem.mode, *problem.siblings], ""
    try:
        orbit = problem.correct(extrapolated([problem.first_orbit(FIRST_HARMONICS)], q), tolerance)
    except Diverged:
        if problem.held:
            return
    else:
        first = hartley.to_fourier(orbit.x)[FIRST_HARMONICS + 1]
        parts = np.abs(np.array([mode.left for mode in modes]) @ problem.times_mass(first[None])[0])
        if np.linalg.norm(parts[1:]) < _TURNED * parts[0]:
            return
        nearest = shapes.describe_shape(system, first, shapes.standing(system, modes)[0])
        remedy = f" One that does is near {nearest}."
    raise NlmodesError(
        "That shape is in the eigenspace, but no nonlinear mode grows from it: the nonlinear terms "
        f"turn it into others.{remedy} Try {shapes.choices(system, modes)}; or keep the whole "
        "eigenspace, with continue_modes."
    )

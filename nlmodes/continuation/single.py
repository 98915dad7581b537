"""`continue_mode`: grow the family of forced periodic orbits out of one linear mode."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from nlmodes.continuation import events, panels
from nlmodes.continuation.atlas import Atlas
from nlmodes.continuation.crossings import run_across
from nlmodes.continuation.family import Family
from nlmodes.continuation.line import REACHED, Event, Line
from nlmodes.continuation.period import FIXED_DETUNING, PeriodLaw, laws_to_try
from nlmodes.continuation.stepper import INTERRUPTED, Ending, Progress, is_failure, raised
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.periodic import fourier
from nlmodes.periodic.floquet import NOT_FINITE, FloquetProblem
from nlmodes.systems import checks
from nlmodes.systems.modes import linear_modes, select_mode
from nlmodes.systems.system import System

_FIRST_HARMONICS = 6
_FIRST_CHANGE = 0.05  # of the Jacobian, as the mode sees it, over the first step
_LONGEST = 1e4  # an open-ended family stops at this many first steps
_LEAST_OPEN_STEP = 0.007  # shorter steps would cost more than all before them, and gain little
_LINEAR = "the model is linear in this mode, up to a very large amplitude"
_ENDLESS = "the mode has changed little up to a very large amplitude; give q_max to go further"


def continue_mode(
    system: System,
    frequency: float | None = None,
    q_max: float | None = None,
    period: str = "adaptive",
    *,
    until: Mapping[str, float] | None = None,
    detuning: float | None = None,
    tolerance: float = 1e-8,
    progress: bool | None = None,
) -> Family:
    """Continue the oscillatory mode nearest to `frequency`, by default the least damped.

    The family ends at `q_max`, or where it can go no further; `stop_reason` says which. After
    Ctrl-C, or where the model fails, it holds the orbits found so far.

    period: "adaptive" moves the forcing frequency with the mode; "fixed" holds it.
    until: names of states or outputs, each with a half peak-to-peak swing at which to stop.
    detuning: the signed relative offset of the forcing from the natural frequency at q = 0.
        Default: chosen from the way in which the backbone bends, and 5% to 15% in size.
    tolerance: the relative error of orbits, eigenfunctions and exponents, in theta and in q.
    progress: show a progress bar. Default: on long work in a terminal or a notebook.
    """
    check_system(system)
    _check(q_max, period, detuning, tolerance)
    mode, modes = select_mode(system, frequency), linear_modes(system)
    rest, adaptive = modes.fixed_point, period == "adaptive"
    problem = FloquetProblem(system.field, rest, mode, primary=True, anchored=not adaptive)
    goals = _goals(system, until)
    open_ended = not (q_max or goals)
    size, linear = _first_step(problem)
    end = q_max or (size if linear and not goals else size * _LONGEST)
    size = min(size, end)
    if detuning:
        side, first = int(np.sign(detuning)), abs(detuning)
        laws = [PeriodLaw(mode.eigenvalue, side, first, adaptive, max(first, PeriodLaw.final))]
    else:
        shift = 0j if linear else _first_shift(problem, size, end, goals)
        laws = laws_to_try(mode.eigenvalue, modes.eigenvalues, shift, adaptive)

    def grow(law: PeriodLaw) -> tuple[Line, Ending]:
        start = panels.at_rest(problem, law.start, _FIRST_HARMONICS)
        accuracy = max(tolerance, 100 * problem.rounding())
        ends = events.natural_ends(problem, law, accuracy, open_ended=open_ended) | goals
        line = Line(problem, start, accuracy, end=end, law=law, events=ends)
        if open_ended:
            line.least_step, line.budget = _LEAST_OPEN_STEP, events.harmonic_budget(problem)
        with Progress("Continuing in q", q_max, progress) as bar:
            return line, _guarded(line, size, bar)

    line, ending = grow(laws[0])
    wanted = {REACHED, *goals}
    # A backbone that bends back needs the other side. Only a set goal is worth another run.
    for law in () if open_ended else laws[1:]:
        if ending.reason in {*wanted, INTERRUPTED, NOT_FINITE}:
            break
        other = grow(law)
        if other[1].reason in wanted or other[0].reach > 1.2 * line.reach:
            line, ending = other
        elif other[1].reason == INTERRUPTED:
            ending = other[1]
    reason = ending.reason
    if reason == REACHED and not q_max:
        reason = _LINEAR if linear else _ENDLESS
    if not line.found:
        if reason == INTERRUPTED:
            raise KeyboardInterrupt
        raise NlmodesError(
            f"No orbit could be found near the fixed point: {reason}. Check that the model is "
            "defined and differentiable there."
        )
    completed = not is_failure(reason) if open_ended else reason in wanted
    orbits, omega, pair = line.tables()
    atlas = Atlas(rest, orbits, omega, (pair,), max(line.tolerance, float(pair.residual.max())))
    family = Family(system=system, atlas=atlas, stop_reason=reason, completed=completed)
    _warn(family, line, tolerance)
    return family


def _guarded(line: Line, size: float, bar: Progress) -> Ending:
    """An exception from the user's model ends the family, unless there is nothing to lose."""
    try:
        return run_across(line, size, bar, open_ended=events.FAR in line.events)
    except KeyboardInterrupt:
        return Ending(INTERRUPTED, stalled=False)
    except Exception as error:
        if not line.found:
            raise
        return Ending(raised(error), stalled=True)


def _warn(family: Family, line: Line, tolerance: float) -> None:
    if not family.completed:
        message = f"The family ends early, at q = {line.reach:.6g}: {family.stop_reason}."
        warnings.warn(message, NlmodesWarning, stacklevel=3)
    if line.rough and family.accuracy > tolerance:
        warnings.warn(
            "The model is not smooth, so its Fourier series does not converge to the tolerance. "
            f"The family has an accuracy of about {family.accuracy:.0e}. For more, round off the "
            "corner, as in sqrt(v**2 + 1e-4) for abs(v).",
            NlmodesWarning,
            stacklevel=3,
        )


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise NlmodesError(
            f"Expected a System, not {type(system).__name__}. Wrap a function as System(f, "
            "n_states), and call a built-in model, as in models.pendulum()."
        )


def _check(q_max: Any, period: Any, detuning: Any, tolerance: Any) -> None:
    if period not in ("adaptive", "fixed"):
        raise NlmodesError(f'period must be "adaptive" or "fixed", not {period!r}.')
    if q_max is not None and not checks.real_array(q_max, "q_max", ()) > 0:
        raise NlmodesError(f"q_max must be positive, or None to go as far as possible: {q_max!r}.")
    if detuning is not None and not 1e-3 <= abs(checks.real_array(detuning, "detuning", ())) < 0.45:
        raise NlmodesError(f"The size of detuning must be from 0.001 to 0.45, not {detuning!r}.")
    if not 1e-12 <= checks.real_array(tolerance, "tolerance", ()) <= 1e-2:
        raise NlmodesError(f"tolerance must be from 1e-12 to 0.01, not {tolerance!r}.")


def _goals(system: System, until: Any) -> dict[str, Event]:
    if until is not None and not isinstance(until, Mapping):
        raise NlmodesError("until must be a dict of names and swings, such as {'phi': 2.0}.")
    goals, rest = {}, linear_modes(system).fixed_point
    for name, value in (until or {}).items():
        output, swing = system.output(name), float(checks.real_array(value, "until", ()))
        if swing <= 0:
            raise NlmodesError(f"The swing of {output.name} in until must be positive: {value!r}.")
        reason = f"reached a swing of {swing:g} in {output.name}"
        goals[reason] = events.swing_reached(rest, output, swing)
    return goals


def _first_step(problem: FloquetProblem) -> tuple[float, bool]:
    """The amplitude at which nonlinearity sets in, and whether it never seems to."""
    field, mode = problem.field, problem.mode
    shape = 2 * np.outer(np.exp(1j * fourier.angles(5)), mode.right).real
    linear = field.jacobians(problem.rest[None])[0]
    rows = np.repeat(np.arange(field.n_states), np.diff(field.indptr))
    weights = mode.left[rows] * mode.right[field.indices] / abs(mode.eigenvalue)
    natural = 1 / np.abs(mode.right / field.scales).max()
    previous = natural * 2.0**-12
    for q in natural * 2.0 ** np.arange(-11, 14):
        try:
            change = np.abs((field.jacobians(problem.rest + q * shape) - linear) @ weights).max()
        except Exception:  # the continuation will report it, if it comes this far
            return previous, False
        if not change < _FIRST_CHANGE:
            return previous, False
        previous = q
    # The mode may still act on itself through others, as a string does through its tension.
    coupled = np.abs(field.jacobians(problem.rest + previous * shape) - linear).max()
    if coupled > 1e-6 * np.abs(linear).max():
        return 0.1 * natural, False
    return previous, True


def _first_shift(
    problem: FloquetProblem, size: float, end: float, goals: dict[str, Event]
) -> complex:
    """Which way the mode's exponent moves from its linear value, from a short, coarse run."""
    law = PeriodLaw(problem.mode.eigenvalue, 1, FIXED_DETUNING, adaptive=False)
    moved = {"moved": lambda panel: 0.003 - np.abs(law.shift(panel.pairs.kappa, panel.omega))}
    start = panels.at_rest(problem, law.start, 4)
    line = Line(
        problem, start, 2e-3, end=end, events=moved | goals, degree=4, watch_crossings=False
    )
    line.least_step = 0.4  # where long steps fail, the shift so far has to do
    with suppress(Exception):  # the continuation will report it, if it comes this far
        if line.run(size).reason == INTERRUPTED:
            raise KeyboardInterrupt
    return complex(law.shift(line.last.pairs.kappa, line.last.omega)[-1])

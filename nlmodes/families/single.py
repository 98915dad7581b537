"""`continue_mode`: grow a family of periodic orbits out of one linear mode."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.core.stops import Reason, Stop
from nlmodes.families.atlas import Atlas, Resonance
from nlmodes.families.family import Family
from nlmodes.families.forced import grow_forced
from nlmodes.families.free.growth import grow_free
from nlmodes.families.growth import Request, read_goals
from nlmodes.families.line import MOST_HARMONICS, SLOW, Line
from nlmodes.series import fourier
from nlmodes.system import System
from nlmodes.systems.constraints import singular_stop
from nlmodes.systems.drift import warn_if_drifting, without_drift
from nlmodes.systems.modes import Mode, linear_modes
from nlmodes.systems.selection import select_eigenspace, select_mode
from nlmodes.systems.stability import why_not_attracting

# A crawling adaptive family is given all the time it needs if it was this near its goal.
_NEARLY = 0.5


def continue_mode(
    system: System,
    frequency: float | None = None,
    q_max: float | None = None,
    period: str | None = None,
    *,
    until: Mapping[str, float] | None = None,
    shape: Any = None,
    detuning: float | None = None,
    tolerance: float = 1e-8,
    progress: bool | None = None,
    _cutoff: int | None = None,
) -> Family:
    """Follow one mode from rest to large amplitude, as a family of periodic orbits.

    Parameters
    ----------
    system : System
        The model. It may be damped, undamped or self-excited, and free to drift as a rigid body.
    frequency : float, optional
        Take the oscillatory mode nearest to this, in rad per unit time. Default: the least damped.
    q_max : float, optional
        Stop at this value of the amplitude coordinate q.
    period : {"adaptive", "fixed", "free"}, optional
        "free" orbits run at the mode's own frequency, and are exact for an undamped model. The
        others are forced at a frequency beside it, which "adaptive" moves with the mode. Default:
        "adaptive" if every mode decays and no `shape` is given, and otherwise "free". If that
        default misses its goal and "free" meets it, the free family comes with a warning.
    until : dict, optional
        Names of states or outputs, each with the half peak-to-peak swing at which to stop.
    shape : dict or array_like, optional
        Picks a mode of a repeated eigenvalue, by the complex weights of some states:
        ``{"x": 1, "y": 0}`` stands, and ``{"x": 1, "y": 1j}`` whirls.
    detuning : float, optional
        The signed relative offset of the forcing from the natural frequency at q = 0.
        Default: chosen from the way in which the backbone bends.
    tolerance : float
        The relative error of the orbits and all that goes with them, in theta and in q.
    progress : bool, optional
        Show a progress bar. Default: on long work in a terminal or a notebook.

    Returns
    -------
    Family
        It ends at the goal, or where it can go no further; `stop_reason` says which. After Ctrl-C,
        or where the model fails, it holds the orbits found so far.

    Examples
    --------
    >>> import nlmodes as nm
    >>> spring = nm.System.from_equations({"x": "v", "v": "-x - x^3"})
    >>> family = nm.continue_mode(spring, until={"x": 2.0})
    >>> print(f"{family.effective_frequency[-1]:.6f}")
    1.976016
    """
    check_system(system)
    _check(q_max, period, detuning, tolerance, shape)
    given, system = system, without_drift(system)
    request = Request(system, q_max, read_goals(system, until), tolerance, progress, _cutoff)
    warn_if_drifting(system, [system.output(name) for name in until or ()])
    either = period is None and detuning is None
    line: Line
    if period == "free" or (
        either and (shape is not None or system is not given or why_not_attracting(system))
    ):
        line, stop, resonances = grow_free(request, select_eigenspace(system, frequency, shape))
        family = _family(system, request, line, stop, resonances)
    elif either and not request.open_ended:
        family, line = _either(system, request, select_mode(system, frequency))
    else:
        mode = select_mode(system, frequency)
        line, stop = grow_forced(request, mode, adaptive=period != "fixed", detuning=detuning)
        family = _family(system, request, line, stop)
    for message in _warnings(family, line, request):
        warn(message)
    return replace(family, _drift_removed=system is not given)


def _either(system: System, request: Request, mode: Mode) -> tuple[Family, Line]:
    """The adaptive family, unless it misses the goal and the free one does not."""
    line, stop = grow_forced(request, mode, adaptive=True, detuning=None, impatient=True)
    if stop.reason not in (Reason.FINISHED, Reason.OUTSIDE) and not stop.is_failure:
        free, end, resonances = grow_free(request, [mode])
        if end.reason is Reason.FINISHED:
            warn(
                f"The adaptive family missed its goal, at q = {line.reach:.6g}: {stop}. This is "
                'the free family, which meets it; give period="free" to start with that.'
            )
            return _family(system, request, free, end, resonances), free
        if end.reason is Reason.INTERRUPTED:
            stop = end
        elif stop is SLOW and request.progress_of(line.last) > _NEARLY:
            line, stop = grow_forced(request, mode, adaptive=True, detuning=None)
    return _family(system, request, line, stop), line


def _family(
    system: System,
    request: Request,
    line: Line,
    stop: Stop,
    resonances: Sequence[Resonance] | None = None,
) -> Family:
    """Only a free family has a list of resonances."""
    rest = linear_modes(system).fixed_point
    if not line.found:
        if stop.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        raise NlmodesError(
            f"No orbit could be found near the fixed point: {stop}. Check that the model is "
            "defined and differentiable there."
        )
    if stop.reason in (Reason.NO_CONVERGENCE, Reason.TOO_SHARP, Reason.UNRESOLVED):
        x = rest + fourier.sampled(line.last.orbits[-1], 2 * line.last.harmonics + 1).real
        u = np.zeros((len(x), system.n_inputs))
        stop = singular_stop(system.field, system.state_names, rest, x, u) or stop
    completed = not stop.is_failure if request.open_ended else stop.reason is Reason.FINISHED
    orbits, omega, pair = line.tables()
    # The residuals of a bridge across a tongue are not those of its series.
    exact = pair.damping == 0 if resonances and not line.bridges else np.s_[:]
    atlas = Atlas(
        rest, orbits, omega, (pair,), max(line.tolerance, float(pair.residual[exact].max()))
    )
    family = Family(system=system, atlas=atlas, _stop=stop, completed=completed)
    if resonances is None:
        return family
    return replace(family, free=True, resonances=tuple(resonances))


def _warnings(family: Family, line: Line, request: Request) -> list[str]:
    messages, tolerance = [], request.tolerance
    cut_off = request.cutoff is None and line.cutoff <= MOST_HARMONICS
    if not family.completed:
        messages.append(f"The family ends early, at q = {line.reach:.6g}: {family.stop_reason}.")
    if line.rough and family.accuracy > tolerance:
        messages.append(
            "The model is not smooth, so its Fourier series does not converge to the tolerance. "
            f"The family has an accuracy of about {family.accuracy:.0e}. For more, round off the "
            "corner, as in sqrt(v**2 + 1e-4) for abs(v)."
        )
    elif cut_off and family.accuracy > tolerance:
        messages.append(
            f"The harmonics above {line.cutoff} are faint, but meet other modes at ever more "
            f"amplitudes, so they were left out. The accuracy is about {family.accuracy:.0e}."
        )
    if family.free and not line.watch_crossings:
        own, advice, which = family.omega[0], "", "an internal resonance"
        if family.resonances:
            last = family.resonances[-1]
            which = f"a {last.ratio}:1 resonance with the mode at {last.frequency:.6g}"
            advice = (
                f" For both modes, use continue_modes(system, [{own:.4g}, {last.frequency:.4g}])."
            )
        outcome = (
            f"The other modes were damped from q = {family.bridged[-1][0]:.3g} on, so those "
            "orbits are not exact"
            if line.bridges
            else "No backbone was found beyond it, so from there the orbits mix two modes"
        )
        messages.append(f"The family meets {which}. {outcome}.{advice}")
    return messages


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise NlmodesError(
            f"Expected a System, not {type(system).__name__}. Wrap a function as System(f, "
            "n_states), and call a built-in model, as in models.pendulum()."
        )


def _check(q_max: Any, period: Any, detuning: Any, tolerance: Any, shape: Any) -> None:
    if period not in (None, "adaptive", "fixed", "free"):
        raise NlmodesError(f'period must be "adaptive", "fixed" or "free", not {period!r}.')
    if detuning is not None and (period == "free" or shape is not None):
        raise NlmodesError("A free family runs at the mode's own frequency; leave out detuning.")
    if shape is not None and period not in (None, "free"):
        raise NlmodesError(f'shape is for a free family; leave out period="{period}".')
    if q_max is not None and not checks.real_array(q_max, "q_max", ()) > 0:
        raise NlmodesError(f"q_max must be positive, or None to go as far as possible: {q_max!r}.")
    if detuning is not None and not 1e-3 <= abs(checks.real_array(detuning, "detuning", ())) < 0.45:
        raise NlmodesError(f"The size of detuning must be from 0.001 to 0.45, not {detuning!r}.")
    if not 1e-12 <= checks.real_array(tolerance, "tolerance", ()) <= 1e-2:
        raise NlmodesError(f"tolerance must be from 1e-12 to 0.01, not {tolerance!r}.")

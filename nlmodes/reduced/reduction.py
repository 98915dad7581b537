"""`reduce`: choose what a reduced model keeps."""

import warnings
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from nlmodes.continuation.atlas import Coordinate
from nlmodes.continuation.family import Orbits
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.reduced import extras
from nlmodes.reduced.model import ReducedModel
from nlmodes.simulation import as_signal, check_outputs, check_state, check_times
from nlmodes.systems import checks
from nlmodes.systems.modes import nearest_mode
from nlmodes.systems.system import MAX_STATES

_MOST_FOR_TOLERANCE = 16


def reduce(
    family: Orbits,
    *,
    floquet: Sequence[complex] = (),
    form: str = "projected",
    extra_states: int | None = None,
    tolerance: float | None = None,
    t: Any = None,
    x0: Any = None,
    u: Any = None,
    outputs: Any = None,
) -> ReducedModel:
    """The reduced model of a family: two states for each of its modes, and any that are added.

    floquet: further modes to keep as Floquet coordinates, which treat them as linear about the
        family. Each is named by its frequency, or by its eigenvalue if that is real.
    form: "projected" keeps the terms of size psi times the input that "paper" drops.
    extra_states: add at most this many states, in the directions that matter most. They are learnt
        from short runs of the full model, and only those that make the model better are added.
    tolerance: add the fewest states with which the error estimate is below this; at most
        `extra_states`, or else 16. If it is out of reach, the best model comes with a warning.
    t, x0, u: a typical run, given as to `simulate`, to which the extra states are fitted and on
        which `tolerance` is met. Default: noise on every input, and free decays.
    outputs: what the extra states must get right. Default: all states and the model's outputs.
    """
    if not isinstance(family, Orbits):
        raise NlmodesError(
            f"Expected a family, not {type(family).__name__}. Make one with continue_mode(system)."
        )
    if form not in ("projected", "paper"):
        raise NlmodesError(f'form must be "projected" or "paper", not {form!r}.')
    most, wanted = _most_states(extra_states, tolerance), check_outputs(family.system, outputs)
    if most and form == "paper":
        raise NlmodesError('Extra states need the projected form; leave out form="paper".')
    if extra_states is tolerance is None and any(a is not None for a in (t, x0, u, outputs)):
        raise NlmodesError(
            "t, x0, u and outputs guide the choice of extra states. Give extra_states or tolerance "
            "with them, or pass them to the reduced model's simulate."
        )
    typical = _typical_run(family, t, x0, u)
    model = ReducedModel(family, _coordinates(family, floquet), None, form)
    if tolerance is not None:
        model, error = extras.within(model, float(tolerance), most, typical, wanted)
        if not error <= tolerance:
            warnings.warn(extras.shortfall(model, error, tolerance), NlmodesWarning, stacklevel=2)
    elif most:
        plain, model = model, extras.best(model, most, typical, wanted)
        if model is plain and model.n_states < family.system.n_states:
            warnings.warn(extras.NO_GAIN, NlmodesWarning, stacklevel=2)
    model._warn_of_resonance()
    return model


def _most_states(extra_states: Any, tolerance: Any) -> int:
    if tolerance is not None and not 1e-7 <= checks.real_array(tolerance, "tolerance", ()) < 1:
        raise NlmodesError(
            f"tolerance is a relative error, and must be at least 1e-7 and below 1: {tolerance!r}."
        )
    if extra_states is None:
        return 0 if tolerance is None else _MOST_FOR_TOLERANCE
    return checks.count(extra_states, "extra_states", 0, MAX_STATES)


def _typical_run(family: Orbits, t: Any, x0: Any, u: Any) -> extras.Case | None:
    if t is None and x0 is None and u is None:
        return None
    if t is None or (x0 is None and u is None):
        raise NlmodesError(
            "A typical run needs its times t, and an input u or a state x0, as in reduce(family, "
            "tolerance=0.01, t=t, u=u)."
        )
    times, system = check_times(t), family.system
    return extras.Case(times, as_signal(u, times, system.n_inputs), check_state(system, x0))


def _coordinates(family: Orbits, targets: Any) -> tuple[Coordinate, ...]:
    targets = [targets] if isinstance(targets, Number) else [] if targets is None else targets
    if not np.iterable(targets) or not all(isinstance(target, Number) for target in targets):
        raise NlmodesError(
            f"floquet must be a list of frequencies or eigenvalues, not {targets!r}."
        )
    kept, modes = [pair.mode.eigenvalue for pair in family.atlas.modes], []
    for target in targets:
        mode = nearest_mode(family.system, target)
        if np.isclose(mode.eigenvalue, kept, 1e-7, 0).any():
            raise NlmodesError(
                f"The mode nearest to {target} in floquet has the eigenvalue "
                f"{mode.eigenvalue:.6g}, and is kept already. Name another; linear_modes(system) "
                "lists them."
            )
        kept.append(mode.eigenvalue)
        modes.append(mode)
    coordinates, end = [], family.atlas.axis.breaks[-1]
    for mode in modes:
        pair, reason = family._follow(mode)
        coordinates.append(pair)
        if reason:
            warnings.warn(
                f"The Floquet coordinate with eigenvalue {mode.eigenvalue:.6g} ends at q = "
                f"{pair.right.axes[0].breaks[-1]:.6g} of {end:.6g}, and so does the reduced model: "
                f"{reason}. For the whole range, use extra_states in its place.",
                NlmodesWarning,
                stacklevel=3,
            )
    return tuple(coordinates)

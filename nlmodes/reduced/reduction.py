"""`reduce`: choose what a reduced model keeps."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.families.atlas import Coordinate
from nlmodes.families.family import Orbits
from nlmodes.reduced import extras, tabulation
from nlmodes.reduced.model import FORMS, ReducedModel
from nlmodes.simulation import as_signal, check_outputs, check_state, check_times
from nlmodes.system import System
from nlmodes.systems.definition import MAX_STATES
from nlmodes.systems.selection import nearest_mode

_MOST_FOR_TOLERANCE = 16  # extra states that are tried, unless the user says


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
    table: bool | None = None,
) -> ReducedModel:
    """A small model that stands in for a full one.

    Given a family, it has two states for each of the family's modes, and any that are added. Given
    a `System`, a `tolerance` and a typical run, it is the smallest that is found to meet the
    tolerance on that run: the modes, the kind of family, its reach and the extra states are all
    chosen. Its `report` gives its size, error and speed-up, and a warning says if the full model
    is the better choice.

    Parameters
    ----------
    family : Family, MultiFamily or System
        A family from `continue_mode`, `continue_modes` or `make_invariant`, or the full model.
    floquet : sequence of numbers
        Further modes to keep as Floquet coordinates, which measure a departure from the family's
        orbits. Each is named by its frequency, or by its eigenvalue if that is real.
    form : {"projected", "decoupled"}
        In the decoupled form, also called "paper", the Floquet coordinates obey linear equations
        and do not act on the family's modes. The projected form is the more accurate.
    extra_states : int, optional
        Add at most this many states, in the directions that matter most. They are learnt from
        short runs of the full model, and only those that make the model better are added.
    tolerance : float, optional
        Add the fewest states with which the error estimate is below this; at most `extra_states`,
        or else 16. If it is out of reach, the best model comes with a warning.
    t, x0, u : optional
        A typical run, given as to `simulate`, to which the extra states are fitted and on which
        `tolerance` is met. Default: noise on every input, and free decays.
    outputs : name, index or vector, or a list of them, optional
        What the extra states must get right. Default: all states and the model's outputs.
    table : bool, optional
        Whether a step reads a table, whose cost does not depend on the size of the full model.
        False calls the full model at each step, and has no error of a table. With True, a run
        that leaves the table's range stops. Default: a table wherever it is the quicker, and
        calls of the full model beyond its range.

    Returns
    -------
    ReducedModel

    Examples
    --------
    >>> import nlmodes as nm
    >>> family = nm.continue_mode(nm.models.shaw_pierre(), q_max=0.5)
    >>> nm.reduce(family).n_states, nm.reduce(family, floquet=[3.0]).n_states
    (2, 4)
    """
    if not isinstance(family, Orbits):
        raise NlmodesError(
            f"Expected a family or a System, not {type(family).__name__}. Make a family with "
            "continue_mode(system)."
        )
    if form not in FORMS:
        raise NlmodesError(f'form must be "projected" or "decoupled", not {form!r}.')
    check_table(table)
    most, wanted = most_states(extra_states, tolerance), check_outputs(family.system, outputs)
    if most and form != "projected":
        raise NlmodesError(f'Extra states need the projected form; leave out form="{form}".')
    if extra_states is tolerance is None and any(a is not None for a in (t, x0, u, outputs)):
        raise NlmodesError(
            "t, x0, u and outputs guide the choice of extra states. Give extra_states or tolerance "
            "with them, or pass them to the reduced model's simulate."
        )
    typical = typical_run(family.system, t, x0, u)
    model = ReducedModel(
        family, _coordinates(family, floquet), None, form, None if table is None else bool(table)
    )
    if tolerance is not None:
        model, error = extras.within(model, float(tolerance), most, typical, wanted)
        if not error <= tolerance:
            warn(extras.shortfall(model, error, tolerance))
    elif most:
        model = extras.best(model, most, typical, wanted)
        if model._extras is None and model.n_states < family.system.n_states:
            warn(extras.NO_GAIN)
    else:
        model = tabulation.of_modes(model)
    model._warn_of_resonance()
    return model


def check_table(table: Any) -> None:
    if table not in (None, True, False):
        raise NlmodesError(f"table must be True, False or None, not {table!r}.")


def most_states(extra_states: Any, tolerance: Any) -> int:
    if tolerance is not None and not 1e-7 <= checks.real_array(tolerance, "tolerance", ()) < 1:
        raise NlmodesError(
            f"tolerance is a relative error, and must be at least 1e-7 and below 1: {tolerance!r}."
        )
    if extra_states is None:
        return 0 if tolerance is None else _MOST_FOR_TOLERANCE
    return checks.count(extra_states, "extra_states", 0, MAX_STATES)


def typical_run(system: System, t: Any, x0: Any, u: Any) -> extras.Case | None:
    if t is None and x0 is None and u is None:
        return None
    if t is None or (x0 is None and u is None):
        raise NlmodesError(
            "A typical run needs its times t, and an input u or a state x0, as in reduce(family, "
            "tolerance=0.01, t=t, u=u)."
        )
    times = check_times(t)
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
            warn(
                f"The Floquet coordinate with eigenvalue {mode.eigenvalue:.6g} ends at q = "
                f"{pair.right.axes[0].breaks[-1]:.6g} of {end:.6g}, and so does the reduced model: "
                f"{reason}. For the whole range, use extra_states in its place."
            )
    return tuple(coordinates)

"""The state of a grid after a fault. ANDES integrates through it, since limiters then act."""

import warnings
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.grids.case import calling_andes, open_case
from nlmodes.grids.devices import ON_LIMIT
from nlmodes.grids.model import origin_of
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.constraints import consistent_from
from nlmodes.systems.modes import linear_modes

_ONSET = 1e-3  # when ANDES applies the fault; it does not see an event at time zero
# ANDES's step after an event lasts 1e-4 s, and averages the rates before and after it.
LAG = 0.5e-4
_STEP = 2e-3  # in seconds; its trapezoidal rule is then within 1e-4 on a swing of 2 Hz
_TOLERANCE = 1e-8  # of its Newton steps, in per unit


def after_fault(
    grid: BaseSystem, bus: Any, duration: float, *, reactance: float = 1e-4, wait: float = 0.0
) -> Array:
    """The state of a grid when a three-phase fault at a bus has been cleared.

    The grid starts at its operating point, and has the same lines after the fault as before.
    This is computed by ANDES, with all limiters acting.

    Parameters
    ----------
    grid : System
        From `load_model` with a grid's case files.
    bus : int or str
        The number of the bus, as in the case file.
    duration : float
        The seconds from the start of the fault until it is cleared.
    reactance : float, optional
        From the bus to ground, in per unit. The default is a solid short circuit.
    wait : float, optional
        Seconds to go on for after clearing, so that controllers can come off their limits.

    Returns
    -------
    ndarray, shape (n_states,)
        A start for `simulate`, which satisfies the equations of the network without the fault.

    Warns
    -----
    NlmodesWarning
        If a limiter is still acting, so that a run from this state may end at once.

    Examples
    --------
    >>> import andes
    >>> import nlmodes as nm
    >>> raw, dyr = (andes.get_case(f"wecc/wecc{end}") for end in (".raw", "_gencls.dyr"))
    >>> grid = nm.load_model(raw, dynamics=dyr)
    >>> start = nm.after_fault(grid, bus=30, duration=0.05, reactance=0.02)
    >>> grid.simulate([0, 0.1], start).completed
    True
    """
    origin = origin_of(grid)
    if origin.files is None:
        raise NlmodesError("A fault needs ANDES and the case files. Load the grid from those.")
    given = {"duration": duration, "reactance": reactance, "wait": wait}
    duration, reactance, wait = (float(checks.real_array(v, k, ())) for k, v in given.items())
    if min(duration, reactance) <= 0 or wait < 0:
        raise NlmodesError(
            "duration and reactance must be positive, and wait must not be negative."
        )
    fault = {"bus": bus, "xf": reactance, "tf": _ONSET, "tc": _ONSET + duration + (wait == 0)}
    case = open_case(origin.files, grid.parameters, fault)[0]
    reached = integrate(case, _ONSET + duration + wait + LAG)
    if reached is not None:
        raise NlmodesError(
            f"ANDES could not simulate beyond {max(reached - _ONSET, 0):.4g} s after the start of "
            f"the fault at bus {bus}: {case.TDS.err_msg or 'its steps do not converge'}. Shorten "
            "the fault, or give it a larger reactance, such as 0.01."
        )
    rest = linear_modes(grid).fixed_point
    x = consistent_from(grid.field, rest, state_of(grid, case))
    if x is None:
        raise NlmodesError(
            "The equations of the network have no solution near the operating point's once the "
            "fault is cleared. Shorten the fault."
        )
    limits = grid._definition.limits
    if limits is not None and (nearest := limits.nearest(x, rest))[0] < ON_LIMIT:
        warnings.warn(
            f"After the fault {nearest[1]}, so a run from this state may end at once. Give "
            "wait= to go on until the limiters let go, or make the fault milder.",
            NlmodesWarning,
            stacklevel=2,
        )
    return x


def integrate(case: Any, end: float, step: float = _STEP) -> float | None:
    """Have ANDES simulate until `end`. If it fails, gives the time that it reached."""
    settings = {"tf": end, "tstep": step, "tol": _TOLERANCE, "max_iter": 40, "no_tqdm": 1}
    for name, value in settings.items():
        setattr(case.TDS.config, name, value)
    with calling_andes():
        case.TDS.run(no_summary=True)
    return float(case.dae.t) if case.TDS.busted else None


def state_of(grid: BaseSystem, case: Any, values: Array | None = None) -> Array:
    """ANDES's present state, or a stack of its `values`, in the order and frame of `grid`."""
    data, places = origin_of(grid).grid, {name: j for j, name in enumerate(case.dae.xy_name)}
    known = np.array([name in places for name in data.names])
    values = case.dae.xy if values is None else values
    x = np.where(known, values[..., [places.get(name, 0) for name in data.names]], data.rest)
    if len(data.angles):  # the residual of the first is how far the centre of inertia has turned
        turn = grid.field.values(x.reshape(-1, len(known)))[:, data.angles[0]].reshape(x.shape[:-1])
        x[..., data.turning] += turn[..., None]
    return x

"""Checks on the arguments that every `simulate` takes."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.drift import warn_if_drifting
from nlmodes.systems.modes import linear_modes
from nlmodes.systems.outputs import Output


def check_times(t: Any, what: str = "t") -> Array:
    """`t` as an array of two or more increasing times."""
    times = checks.real_array(t, what)
    if times.ndim != 1 or len(times) < 2:
        raise NlmodesError(
            f"{what} must be a 1-D array of two or more times, such as np.linspace(0, 100, 1001), "
            f"but has shape {times.shape}."
        )
    rising = times[1:] > times[:-1]
    if not rising.all():
        i = int(rising.argmin())
        raise NlmodesError(
            f"{what} must increase, but {times[i]:g} is followed by {times[i + 1]:g} at entry "
            f"{i + 1}. Sort the times, and move or drop repeated ones."
        )
    return times


def check_state(system: BaseSystem, x0: Any) -> Array:
    """`x0` as one full state. The fixed point stands in for None, and for names a dict omits."""
    whole = set(system.state_names) <= set(x0) if isinstance(x0, Mapping) else x0 is not None
    rest = None if whole else linear_modes(system).fixed_point
    return checks.state(x0, system.state_names, "x0", rest)


def check_rtol(rtol: Any) -> float:
    """`rtol` as a tolerance that double precision can meet."""
    if not isinstance(rtol, Real) or not 1e-14 <= float(rtol) <= 0.1:
        raise NlmodesError(f"rtol must be a number from 1e-14 to 0.1, but is {rtol!r}.")
    return float(rtol)


def check_outputs(system: BaseSystem, outputs: Any) -> tuple[Output, ...]:
    """The outputs asked for: None, one name, index or vector c, or a list or matrix of them.

    A list of `n_states` numbers is one vector, unless they are the integers 0 to n_states - 1.
    """
    chosen = () if outputs is None else _outputs(system, outputs)
    warn_if_drifting(system, chosen)
    return chosen


def _outputs(system: BaseSystem, outputs: Any) -> tuple[Output, ...]:
    if isinstance(outputs, np.ndarray):
        outputs = outputs.tolist()
    if not isinstance(outputs, list | tuple | range):
        return (system.output(outputs),)
    if len(outputs) == 0:
        raise NlmodesError("outputs is empty. Name a state or an output, or leave it out.")
    if all(isinstance(entry, Real) for entry in outputs):
        whole = all(isinstance(entry, int | np.integer) for entry in outputs)
        n = system.n_states
        if not whole or (len(outputs) == n and sorted(outputs) != list(range(n))):
            return (system.output(np.array(outputs, dtype=float)),)
        if len(outputs) == n == 2:
            raise NlmodesError(
                f"outputs={list(outputs)} could be two indices or one vector. Use the names "
                f"{list(system.state_names)}, or write the vector as {list(map(float, outputs))}."
            )
    return tuple(system.output(entry) for entry in outputs)

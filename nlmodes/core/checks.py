"""Checks of the numbers and names that users pass in."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError


def real_array(value: Any, what: str, shape: tuple[int, ...] | None = None) -> Array:
    """A new C-ordered array of finite floats."""
    try:
        if np.iscomplexobj(value):
            raise NlmodesError(f"{what} is complex; give real numbers.")
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise NlmodesError(f"{what} must hold real numbers ({error}).") from None
    if shape is not None and array.shape != shape:
        if array.ndim > 0 or shape != (1,):
            raise NlmodesError(f"{what} has shape {array.shape}; it must have shape {shape}.")
        array = array.reshape(1)
    if not np.isfinite(array).all():
        raise NlmodesError(f"{what} holds NaN or an infinity; give finite numbers.")
    return array


def count(value: Any, what: str, least: int, most: int) -> int:
    """A whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise NlmodesError(f"{what} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise NlmodesError(f"{what} must be from {least} to {most:,}, not {value}.")
    return int(value)


def unknown_name(kind: str, name: Any, known: Iterable[str]) -> NlmodesError:
    """The error for a name that is not among `known`, with the nearest match."""
    names = list(known)
    if close := difflib.get_close_matches(str(name), names, n=1):
        return NlmodesError(f"Unknown {kind} {name!r}. Did you mean {close[0]!r}?")
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return NlmodesError(f"Unknown {kind} {name!r}. The choices are: {listed or 'none'}.")


def names(given: Sequence[str] | None, default: Sequence[str], what: str) -> tuple[str, ...]:
    """As many distinct names as `default` has."""
    if given is None:
        return tuple(default)
    chosen = (given,) if isinstance(given, str) else tuple(given)
    texts = all(isinstance(name, str) for name in chosen)
    if not texts or not len(chosen) == len(set(chosen)) == len(default):
        raise NlmodesError(f"{what} must be {len(default)} different strings, not {given!r:.200}.")
    return chosen


def parameter_values(given: Mapping[str, float] | None) -> dict[str, float]:
    """A new dict of finite floats."""
    if given is not None and not isinstance(given, Mapping):
        raise NlmodesError("parameters must be a dict of names and numbers, such as {'c': 0.1}.")
    return {k: float(real_array(v, f"Parameter {k!r}", ())) for k, v in (given or {}).items()}


def state(given: Any, state_names: Sequence[str], what: str, default: Array | None = None) -> Array:
    """A state from an array, or from a dict of names whose gaps `default` (or zero) fills."""
    x = np.zeros(len(state_names)) if default is None else default.copy()
    if not isinstance(given, Mapping):
        return x if given is None else real_array(given, what, x.shape)
    index = {name: j for j, name in enumerate(state_names)}
    for name, value in given.items():
        if name not in index:
            raise unknown_name("state", name, index)
        x[index[name]] = real_array(value, f"{what} for {name!r}", ())
    return x

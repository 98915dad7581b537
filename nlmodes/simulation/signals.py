"""Input signals u(t): nothing, a constant, samples joined by straight lines, or a callable."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.checks import real_array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.arguments import check_times


@dataclass(frozen=True, eq=False)
class Signal:
    """A `function` of t if there is one; otherwise the straight lines through the samples."""

    times: Array  #: (m,)
    values: Array  #: (m, n_inputs)
    function: Callable[[float], Any] | None = None

    def at(self, times: Array) -> Array:
        """u at each time, shape (len(times), n_inputs)."""
        n_inputs = self.values.shape[1]
        out = np.empty((len(times), n_inputs))
        if self.function is None:
            for j in range(n_inputs):
                out[:, j] = np.interp(times, self.times, self.values[:, j])
            return out
        for i, t in enumerate(np.asarray(times, dtype=float).tolist()):
            value = self.function(t)
            plain = n_inputs == 1 and isinstance(value, float) and math.isfinite(value)
            out[i] = value if plain else _one_value(value, n_inputs, f"u({t:g})")
        return out

    def stops(self, t: Array) -> Array:
        """The times `t`, and the corners of the signal between them."""
        inside = self.times[(self.times > t[0]) & (self.times < t[-1])]
        if len(inside) == 0 or np.array_equal(inside, t[1:-1]):
            return t
        return np.union1d(t, inside)


def as_signal(u: Any, t: Array, n_inputs: int) -> Signal:
    """The input of a run over the (checked) times `t`.

    `u` is None, a constant, a callable of t, samples at `t` with shape (len(t), n_inputs), or a
    tuple (times, values). With one input, the last axis may be left out.
    """
    if u is None:
        return Signal(t[:1], np.zeros((1, n_inputs)))
    if n_inputs == 0:
        raise NlmodesError("u is given, but the model has no inputs. Declare one, or leave u out.")
    if callable(u):
        return Signal(t[:0], np.empty((0, n_inputs)), u)
    if isinstance(u, tuple) and len(u) == 2 and np.iterable(u[0]):
        times, values = check_times(u[0], "The times of u"), real_array(u[1], "u")
        slack = 1e-9 * (t[-1] - t[0])  # two ways to compute one grid differ by rounding
        if times[0] > t[0] + slack or times[-1] < t[-1] - slack:
            raise NlmodesError(
                f"The samples of u cover t = {times[0]:.10g} to {times[-1]:.10g}, but the run goes "
                f"from {t[0]:.10g} to {t[-1]:.10g}. Add samples, or shorten the run."
            )
    else:
        times, values = t, real_array(u, "u")
        if values.ndim == 0 or values.shape == (n_inputs,):
            return Signal(t[:1], np.full((1, n_inputs), _one_value(values, n_inputs, "u")))
    if values.shape == times.shape and n_inputs == 1:
        values = values[:, None]
    if values.shape != (len(times), n_inputs):
        raise NlmodesError(
            f"The samples of u have shape {values.shape}, but need {(len(times), n_inputs)}: a row "
            "for each time and a column for each input. For samples at other times, give a tuple "
            "u=(times, values)."
        )
    return Signal(times, values)


def _one_value(value: Any, n_inputs: int, what: str) -> Array:
    array = real_array(value, what)
    # A lone number does not say which of several inputs it drives, unless it is zero.
    if array.shape == (n_inputs,) or (array.ndim == 0 and (n_inputs == 1 or array == 0)):
        return array
    raise NlmodesError(
        f"{what} has shape {array.shape}, but needs ({n_inputs},): a value for each input."
    )

"""A periodic input, u = amplitude * gain(omega) * waveform(omega t)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.series import fourier

# The step in log omega of the differences of a gain: their error is its square.
_STEP = 1e-4
#: A waveform with more harmonics than this has a corner or a jump, and is always cut short.
_MOST_IF_SMOOTH = 64
_NEGLIGIBLE = 1e-9  # of the largest harmonic


@dataclass(frozen=True, eq=False)
class Forcing:
    """The shape of the input. Its amplitude and frequency are the parameters of an orbit."""

    #: Complex (G + 1, n_inputs): the waveform is c_0 + 2 Re sum of c_k exp(ik phase).
    harmonics: Array
    #: A factor that depends on the frequency. It gives NaN where it is not defined.
    gain: Callable[[float], float] | None = None

    @cached_property
    def _sizes(self) -> Array:
        sizes = np.abs(self.harmonics).max(axis=1)
        return sizes / (sizes.max() or 1.0)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether a series of moderate length holds the whole waveform."""
        return not (self._sizes[_MOST_IF_SMOOTH:] > _NEGLIGIBLE).any()

    @cached_property
    def spacing(self) -> int:
        """The greatest common divisor of the orders of the harmonics."""
        return max(int(np.gcd.reduce(np.flatnonzero(self._sizes > _NEGLIGIBLE))), 1)

    def highest(self, tolerance: float) -> int:
        """The last harmonic that can move a state by this part of the whole motion."""
        order = np.maximum(np.arange(len(self._sizes)), 1)
        return int(np.flatnonzero(self._sizes > tolerance * order).max(initial=1))

    def spectrum(self, multiple: int, most: int) -> Array:
        """`harmonics` over `multiple` periods of the input, up to order `most`."""
        kept = self.harmonics[: most // multiple + 1]
        out = np.zeros((multiple * (len(kept) - 1) + 1, kept.shape[1]), complex)
        out[::multiple] = kept
        return out

    def samples(self, count: int, multiple: int, most: int) -> Array:
        """The series of `spectrum` at `count` equally spaced phases, as (count, n_inputs)."""
        spectrum = self.spectrum(multiple, most)
        waves = np.exp(1j * np.outer(fourier.angles(count), np.arange(1, len(spectrum))))
        return spectrum[0].real + 2 * (waves @ spectrum[1:]).real

    def factor(self, omega: float) -> float:
        """The gain at a frequency."""
        return 1.0 if self.gain is None else self.gain(omega)

    def parabola(self, position: float) -> tuple[float, float, float, float]:
        """A log frequency, and the Taylor coefficients of the gain about it."""
        below, here, above = (self.factor(math.exp(position + d)) for d in (-_STEP, 0, _STEP))
        slope, bend = (above - below) / (2 * _STEP), (above - 2 * here + below) / (2 * _STEP**2)
        return position, here, slope, bend

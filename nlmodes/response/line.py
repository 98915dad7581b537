"""The line in the plane of frequency and amplitude along which a response curve runs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlmodes.core.arrays import Array

_ROUNDING = 1e-10  # of a position that is meant to be an end of the range


@dataclass(frozen=True)
class Line:
    """A range of one parameter, at a fixed value of the other. Positions are logarithms."""

    ends: tuple[float, float]  #: of the range, both positive
    omega: float = 0.0  #: the fixed frequency, or 0 if the range is of frequency
    amplitude: float = 0.0  #: the fixed amplitude, or 0 if the range is of amplitude

    @cached_property
    def low(self) -> float:
        return math.log(self.ends[0])

    @cached_property
    def high(self) -> float:
        return math.log(self.ends[1])

    @property
    def parameter(self) -> str:
        """The name of the parameter that varies."""
        return "amplitude" if self.omega else "frequency"

    def point(self, position: float) -> tuple[float, float]:
        """The frequency and the amplitude at a position."""
        return self.omega or math.exp(position), self.amplitude or math.exp(position)

    def values(self, positions: Array) -> Array:
        """The parameter at positions in the range. Its ends come out exactly as they were given."""
        inner = np.where(positions > self.high - _ROUNDING, self.ends[1], np.exp(positions))
        return np.where(positions < self.low + _ROUNDING, self.ends[0], inner)

    def share(self, position: float) -> float:
        """The part of a plot's width that a unit of position takes there."""
        if self.omega:  # amplitudes are spaced evenly, since their range often starts at 0
            return math.exp(position) / (self.ends[1] - self.ends[0])
        return 1 / (self.high - self.low)

"""`ResponseCurve`, the result of `forced_response`."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.systems.outputs import Output
from nlmodes.tables import write_csv


class Peak(NamedTuple):
    """The point of a curve with the largest amplitude."""

    frequency: float
    amplitude: float
    peak_to_peak: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ResponseCurve:
    """The steady response of one output to a sine. Arrays have an entry a point, in curve order."""

    frequency: Array
    peak_to_peak: Array
    amplitude: Array  #: the largest |y - y at rest| over a period
    stable: Array  #: every Floquet multiplier is inside the unit circle; False at a bifurcation
    kind: Array  #: "fold", "period doubling", "torus", "branch point", "peak" or ""
    segment: Array  #: 0, 1, ...: points of one segment are joined, and segments are not
    residual: Array  #: the relative residual of each orbit in the model's own equations
    #: (points, n_states): the full state at t = 0, from which `simulate` stays on that orbit.
    initial_state: Array
    completed: bool  #: False when a part of the curve was cut short inside the range
    stop_reason: str
    #: Reduced models: the largest error of the curve relative to its peak, without a full solution.
    error_estimate: float | None
    label: str  #: "full", "linear", "reduced" or "refined"
    forcing_amplitude: float
    frequencies: tuple[float, float]  #: the range that was asked for
    output_name: str
    #: For the backbone in plots: the reduced model's family, and the output. Otherwise None.
    family: Any = None
    output: Output | None = None

    @property
    def folds(self) -> Array:
        """The frequencies at which the curve turns back, in rising order."""
        return self._frequencies_of("fold")

    @property
    def period_doublings(self) -> Array:
        """The frequencies at which a multiplier passes through -1, in rising order."""
        return self._frequencies_of("period doubling")

    @property
    def torus_points(self) -> Array:
        """The frequencies at which a complex pair crosses the unit circle, in rising order."""
        return self._frequencies_of("torus")

    @property
    def branch_points(self) -> Array:
        """The frequencies at which a multiplier passes through +1 without a fold, in rising order.

        Another branch, most often of orbits that break a symmetry, starts there. It is not traced.
        """
        return self._frequencies_of("branch point")

    @property
    def peak(self) -> Peak:
        """The point of largest amplitude, which may be an end of the curve."""
        i = int(np.argmax(self.amplitude))
        return Peak(*(float(a[i]) for a in (self.frequency, self.amplitude, self.peak_to_peak)))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each point."""
        names = "frequency", "peak_to_peak", "amplitude", "stable", "segment", "residual", "kind"
        write_csv(path, {name: getattr(self, name) for name in names})

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve, dashed where it is unstable, and return the axes."""
        from nlmodes.plots import plot_response

        return plot_response(self, ax=ax)

    def __repr__(self) -> str:
        peak = f"peak {self.peak.amplitude:.6g} at {self.peak.frequency:.6g}"
        counts = f"{len(self.frequency)} points, {len(self.folds)} folds"
        title = f"ResponseCurve of {self.output_name}, {self.label}"
        return f"<{title}: {counts}, {peak}; {self.stop_reason}>"

    def _frequencies_of(self, kind: str) -> Array:
        return np.sort(self.frequency[self.kind == kind])

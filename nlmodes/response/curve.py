"""`ResponseCurve`, the result of `forced_response`."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from nlmodes.core import archive
from nlmodes.core.arrays import Array
from nlmodes.core.files import write_csv
from nlmodes.response.kinds import BRANCH_POINT, FOLD, PERIOD_DOUBLING, TORUS
from nlmodes.response.orbits import NOT_SAVED, OrbitCurve, read_columns, read_number, read_words
from nlmodes.systems.outputs import Output

_SAME = 2e-5  # the relative distance within which two branches share a bifurcation


class Peak(NamedTuple):
    """The point of a curve with the largest amplitude."""

    frequency: float
    amplitude: float
    peak_to_peak: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ResponseCurve(OrbitCurve):
    """The steady response of one output to a periodic input. Made by `forced_response`.

    Arrays have an entry for each point, in order along each segment of the curve.

    Attributes
    ----------
    frequency, input_amplitude : ndarray, shape (points,)
        Those of the input.
    amplitude, peak_to_peak : ndarray, shape (points,)
        The output's largest distance from its value at rest, and its whole range.
    period_multiple : ndarray of int, shape (points,)
        The periods of the input that the motion takes to repeat: 2 after a period doubling.
    harmonics : ndarray of complex, shape (points, H + 1)
        The output is its value at rest plus Re sum(harmonics[k] exp(i k w t / period_multiple)).
    stable : ndarray of bool, shape (points,)
        Whether no small disturbance grows in the full system. False at a bifurcation.
    stability_checked : ndarray of bool, shape (points,)
        False where a reduced orbit could not be checked against the modes that the model drops.
    kind : ndarray of str, shape (points,)
        "fold", "period doubling", "torus", "branch point", "peak" or "".
    segment : ndarray of int, shape (points,)
        Points with the same number are joined.
    branch : ndarray of int, shape (points,)
        0 on the main branch, which grows from rest as the input does; 1, 2, ... on the others.
    residual : ndarray, shape (points,)
        The relative accuracy of each orbit, in the equations of the model that was traced.
    completed : bool
        False if a branch was cut short inside the range.
    stop_reason, searched : str
        Why the work ended, and which branches were and were not looked for.
    error_estimate : float or None
        For a reduced model, the largest error of the curve relative to its peak.
    projection_error : float or None
        For a large structure, the largest relative residual in the full equations.
    label : {"full", "linear", "reduced", "refined"}
        The model that was traced.
    parameter : {"frequency", "amplitude"}
        The one that varies.
    forcing_amplitude : float
        The input's amplitude; the largest if that varies.
    frequencies : tuple of float
        The ends of the range of frequency. They are equal if the amplitude varies instead.
    output_name : str
        Of the output that is measured.
    family, output : object or None
        For a reduced model, its family and the output, from which plots draw the backbone.

    Examples
    --------
    >>> import nlmodes as nm
    >>> curve = nm.forced_response(nm.models.duffing(), 0.1, (0.5, 2.0))
    >>> curve.folds.round(4), round(curve.peak.amplitude, 4)
    (array([1.1676, 1.5218]), 1.3406)
    >>> t, x = curve.orbit(curve.amplitude.argmax())
    >>> x.shape
    (201, 2)
    """

    stable: Array
    stability_checked: Array
    kind: Array
    segment: Array
    branch: Array
    searched: str
    error_estimate: float | None
    parameter: str
    forcing_amplitude: float
    frequencies: tuple[float, float]
    family: Any = field(default=None, metadata=NOT_SAVED)
    output: Output | None = field(default=None, metadata=NOT_SAVED)
    #: The warnings that came with it, for a sweep to repeat.
    _cautions: tuple[str, ...] = field(default=(), metadata=NOT_SAVED)

    _KIND = "response curve"

    @property
    def folds(self) -> Array:
        """The values of `parameter` at which the curve turns back, in rising order."""
        return self._places_of(FOLD)

    @property
    def period_doublings(self) -> Array:
        """The values of `parameter` at which a multiplier passes through -1, in rising order."""
        return self._places_of(PERIOD_DOUBLING)

    @property
    def torus_points(self) -> Array:
        """The values of `parameter` at which a complex pair crosses the unit circle."""
        return self._places_of(TORUS)

    @property
    def branch_points(self) -> Array:
        """The values of `parameter` at which a multiplier passes through +1 without a fold.

        Another branch, most often of orbits that break a symmetry, starts there.
        """
        return self._places_of(BRANCH_POINT)

    @property
    def peak(self) -> Peak:
        """The point of largest amplitude, which may be an end of the curve."""
        i = int(np.argmax(self.amplitude))
        return Peak(*(float(a[i]) for a in (self.frequency, self.amplitude, self.peak_to_peak)))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table with a row for each point.

        Parameters
        ----------
        path : str or path-like
        """
        names = (
            "frequency", "peak_to_peak", "amplitude", "stable", "segment", "residual", "kind",
            "input_amplitude", "phase", "period_multiple", "branch", "stability_checked",
        )  # fmt: skip
        write_csv(path, {name: getattr(self, name) for name in names})

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve, dashed where it is unstable. `plots.plot_response` has more choices.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Default: those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from nlmodes.plots import plot_response

        return plot_response(self, ax=ax)

    def __repr__(self) -> str:
        place = self._positions[self.amplitude.argmax()]
        peak = f"peak {self.peak.amplitude:.6g} at {place:.6g}"
        counts = f"{len(self.frequency)} points, {len(self.folds)} folds"
        if self.branch.any():
            counts += f", {len(set(self.branch.tolist()))} branches"
        title = f"ResponseCurve of {self.output_name}, {self.label}"
        return f"<{title}: {counts}, {peak}; {self.stop_reason}>"

    @property
    def _positions(self) -> Array:
        return self.frequency if self.parameter == "frequency" else self.input_amplitude

    def _places_of(self, kind: str) -> Array:
        """A bifurcation that two branches share, or two mirror images, is listed once."""
        rows = np.flatnonzero(self.kind == kind)
        rows = rows[np.argsort(self._positions[rows])]
        values, branches = self._positions[rows], self.branch[rows]
        twice = (np.diff(values) < _SAME * values[1:]) & (branches[1:] + branches[:-1] > 0)
        return np.delete(values, np.flatnonzero(twice) + (branches[1:] > 0)[twice])

    def _without_model(self) -> Self:
        return replace(super()._without_model(), family=None, output=None)


def read_curve(saved: archive.Section) -> ResponseCurve:
    """The curve that a file holds."""
    found = read_columns(saved)
    count = len(found["frequency"])
    kinds = {"stable": "b", "stability_checked": "b", "segment": "i", "branch": "i"}
    found |= {name: saved.array(name, kind, (count,)) for name, kind in kinds.items()}
    low, high = saved.array("frequencies", "f", (2,)).tolist()
    return ResponseCurve(
        **found,
        kind=read_words(saved, "kind", count),
        searched=saved.value("searched", str),
        parameter=saved.value("parameter", str),
        error_estimate=read_number(saved, "error_estimate"),
        forcing_amplitude=float(saved.array("forcing_amplitude", "f", ())),
        frequencies=(low, high),
    )

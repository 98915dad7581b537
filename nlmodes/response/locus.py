"""`BifurcationCurve` and `BifurcationMap`, the results of `bifurcation_curves`."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmodes.core import archive, checks
from nlmodes.core.arrays import Array
from nlmodes.core.files import write_csv
from nlmodes.response.kinds import CUSP, ISOLA_BIRTH
from nlmodes.response.orbits import OrbitCurve, read_columns, read_number, read_words

_COLUMNS = "frequency", "input_amplitude", "amplitude", "peak_to_peak", "period_multiple", "special"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BifurcationCurve(OrbitCurve):
    """Where one bifurcation lies in the plane of the input's frequency and amplitude.

    Arrays have an entry for each point, in order along the curve.

    Attributes
    ----------
    kind : {"fold", "period_doubling", "torus", "branch_point"}
        The bifurcation.
    frequency, input_amplitude : ndarray, shape (points,)
        Those of the input.
    special : ndarray of str, shape (points,)
        Marks where the input's amplitude turns back. On a fold curve that is a "cusp", an
        "isola birth" or an "isola merger", and on others a "turn", such as the tip of a tongue.
    amplitude, peak_to_peak, period_multiple, harmonics, residual : ndarray
        Of the orbit at each point, as for a `ResponseCurve`.
    completed : bool
        False if the curve was cut short inside the ranges.
    stop_reason : str
        How it ends.
    label : {"full", "reduced"}
        The model that was traced.
    output_name : str
        Of the output that is measured.
    projection_error : float or None
        For a large structure, the largest relative residual in the full equations.

    Examples
    --------
    >>> import nlmodes as nm
    >>> (folds,) = nm.bifurcation_curves(nm.models.duffing(), (0, 0.2), (0.8, 2.0), kinds="fold")
    >>> folds.frequencies_at(0.1).round(4), folds.cusps.round(4)
    (array([1.1676, 1.5218]), array([[1.0442, 0.0171]]))
    """

    kind: str
    special: Array

    _KIND = "bifurcation curve"

    @property
    def cusps(self) -> Array:
        """Rows of frequency and input amplitude at which two folds are born, and jumps begin."""
        return self._places_of(CUSP)

    @property
    def isola_births(self) -> Array:
        """Rows of frequency and input amplitude at which a detached loop shrinks to a point."""
        return self._places_of(ISOLA_BIRTH)

    def frequencies_at(self, input_amplitude: float) -> Array:
        """Where the curve crosses one amplitude of the input, by a spline through its points.

        Parameters
        ----------
        input_amplitude : float

        Returns
        -------
        ndarray, shape (crossings,)
            In rising order.
        """
        from scipy.interpolate import make_interp_spline
        from scipy.optimize import brentq

        level = float(checks.real_array(input_amplitude, "input_amplitude", ()))
        points = np.column_stack([self.frequency, self.input_amplitude])
        # The length counts the orbit too, in which the curve is smooth at a cusp.
        series = self._series
        swings = np.abs(np.delete(series, series.shape[1] // 2, axis=1)).max(axis=(0, 1))
        moves = np.diff(series / np.where(swings > 0, swings, np.inf), axis=0)
        steps = np.hypot(
            np.linalg.norm(np.diff(points, axis=0) / (np.ptp(points, axis=0) + 1e-300), axis=1),
            np.linalg.norm(moves, axis=(1, 2)),
        )
        kept = np.append(True, steps > 0)
        places, gaps = np.append(0, steps.cumsum())[kept], points[kept, 1] - level
        spline = make_interp_spline(places, points[kept], min(5, len(places) - 1))
        found = points[kept][np.abs(gaps) <= 1e-12 * level, 0].tolist()
        gaps[np.abs(gaps) <= 1e-12 * level] = 0
        for i in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
            found.append(spline(brentq(lambda s: spline(s)[1] - level, *places[i : i + 2]))[0])
        return np.unique(found)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table with a row for each point.

        Parameters
        ----------
        path : str or path-like
        """
        _write_table(path, [self])

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve in the plane of frequency and amplitude.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Default: those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from nlmodes.plots import plot_bifurcations

        return plot_bifurcations(self, ax=ax)

    def __repr__(self) -> str:
        spans = [f"{a.min():.6g} to {a.max():.6g}" for a in (self.frequency, self.input_amplitude)]
        return (
            f"<BifurcationCurve, {self.kind}: {len(self.frequency)} points, frequency {spans[0]}, "
            f"amplitude {spans[1]}; {self.stop_reason}>"
        )

    def _places_of(self, name: str) -> Array:
        return np.column_stack([self.frequency, self.input_amplitude])[self.special == name]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BifurcationMap:
    """The curves that `bifurcation_curves` found, by index and by iteration.

    Attributes
    ----------
    curves : tuple of BifurcationCurve
        Folds first. It may be empty.
    frequencies, amplitudes : tuple of float
        The two ranges.
    completed : bool
        False if a curve, or a response curve that was to find some, was cut short.
    stop_reason, searched : str
        Why the work ended, and where bifurcations were looked for.
    error_estimate : float or None
        For a reduced model, that of its response curve at the largest amplitude.

    Examples
    --------
    >>> import nlmodes as nm
    >>> found = nm.bifurcation_curves(nm.models.duffing(), (0, 0.2), (0.8, 2.0))
    >>> [curve.kind for curve in found]
    ['fold']
    """

    curves: tuple[BifurcationCurve, ...]
    frequencies: tuple[float, float]
    amplitudes: tuple[float, float]
    completed: bool
    stop_reason: str
    searched: str
    error_estimate: float | None = None
    _interrupted: bool = False
    _cautions: tuple[str, ...] = ()  #: the warnings that came with it, for a sweep to repeat

    def __len__(self) -> int:
        return len(self.curves)

    def __getitem__(self, index: Any) -> Any:
        return self.curves[index]

    def __iter__(self) -> Iterator[BifurcationCurve]:
        return iter(self.curves)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one table of all the points. Its column `curve` numbers the curves.

        Parameters
        ----------
        path : str or path-like
        """
        _write_table(path, self.curves)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, which `nlmodes.load` reads without the model.

        Parameters
        ----------
        path : str or path-like
        """
        archive.save(path, self._contents())

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves in the plane of frequency and amplitude.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Default: those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from nlmodes.plots import plot_bifurcations

        return plot_bifurcations(self, ax=ax)

    def __repr__(self) -> str:
        kinds = [curve.kind for curve in self.curves]
        counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
        return f"<BifurcationMap: {counts or 'no curves'}; {self.stop_reason}>"

    def _without_model(self) -> "BifurcationMap":
        return replace(self, curves=tuple(curve._without_model() for curve in self.curves))

    def _contents(self) -> dict[str, Any]:
        """What a saved file holds; see docs/files.md."""
        own = {name: getattr(self, name) for name in ("completed", "stop_reason", "searched")}
        own["ranges"] = np.array([self.frequencies, self.amplitudes])
        if self.error_estimate is not None:
            own["error_estimate"] = np.array(self.error_estimate)
        curves = [curve._contents()["curve"] for curve in self.curves]
        return {"kind": "bifurcation map", "curves": curves, **own}


def _write_table(path: str | os.PathLike[str], curves: Sequence[BifurcationCurve]) -> None:
    sizes = [len(curve.frequency) for curve in curves]
    table = {
        "curve": np.repeat(np.arange(len(curves)), sizes),
        "kind": np.repeat([curve.kind for curve in curves], sizes),
    }
    for name in _COLUMNS:
        table[name] = np.concatenate([getattr(curve, name) for curve in curves] or [[]])
    write_csv(path, table)


def read_locus(saved: archive.Section) -> BifurcationCurve:
    """The curve that a file holds."""
    found = read_columns(saved)
    special = read_words(saved, "special", len(found["frequency"]))
    return BifurcationCurve(**found, kind=saved.value("kind", str), special=special)


def read_map(saved: archive.Section) -> BifurcationMap:
    """The map that a file holds."""
    (low, high), (weakest, strongest) = saved.array("ranges", "f", (2, 2)).tolist()
    return BifurcationMap(
        curves=tuple(map(read_locus, saved.sections("curves"))),
        frequencies=(low, high),
        amplitudes=(weakest, strongest),
        completed=saved.value("completed", bool),
        stop_reason=saved.value("stop_reason", str),
        searched=saved.value("searched", str),
        error_estimate=read_number(saved, "error_estimate"),
    )

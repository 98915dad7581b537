"""What response curves and bifurcation curves share: a periodic orbit at each point."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from nlmodes.core import archive, checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import Reason
from nlmodes.periodic import hartley
from nlmodes.periodic.forcing import Forcing
from nlmodes.response.model import ForcedModel, stacked
from nlmodes.response.segment import Point
from nlmodes.series import fourier

#: The entries of a saved file that have a row for each point: their types, and number of axes.
_COLUMNS = {
    "frequency": ("f", 1), "input_amplitude": ("f", 1), "amplitude": ("f", 1),
    "peak_to_peak": ("f", 1), "residual": ("f", 1), "period_multiple": ("i", 1),
    "harmonics": ("c", 2), "_series": ("f", 3),
}  # fmt: skip
NOT_SAVED = {"saved": False}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class OrbitCurve:
    """A curve of periodic orbits. Its subclasses describe the attributes."""

    frequency: Array
    input_amplitude: Array
    amplitude: Array
    peak_to_peak: Array
    period_multiple: Array
    harmonics: Array
    residual: Array
    completed: bool
    stop_reason: str
    output_name: str
    label: str
    projection_error: float | None = None
    _reason: int  #: a `Reason`
    _series: Array  #: (points, 2H + 1, m): Hartley coefficients of the states that were traced
    _waveform: Array  #: `Forcing.harmonics`
    #: The reduced model that those states belong to, if they do.
    _reduced: Any = field(default=None, metadata=NOT_SAVED)
    #: (m / 2, n / 2), if those states are the weights of its rows: in a structure's displacements,
    #: and then in their rates.
    _basis: Array | None = None

    _KIND: ClassVar[str]  #: in a saved file

    @cached_property
    def initial_state(self) -> Array:
        """Shape (points, n_states): the state at t = 0, from which `simulate` stays on an orbit."""
        return self._states(self._series, 1)[:, 0]

    @property
    def phase(self) -> Array:
        """In radians: the output's part at the forcing frequency goes as sin(w t + phase)."""
        part = self.harmonics[np.arange(len(self.frequency)), self.period_multiple]
        return np.where(part == 0, 0.0, np.angle(1j * part))

    def orbit(self, index: int, samples: int = 201) -> tuple[Array, Array]:
        """The whole motion at one point.

        Parameters
        ----------
        index : int
            The point. A negative one counts from the end.
        samples : int
            The number of times, both ends of the period included.

        Returns
        -------
        t : ndarray, shape (samples,)
            Equally spaced, from 0 over `period_multiple` periods of the input.
        x : ndarray, shape (samples, n_states)
            The full state at those times.
        """
        count = len(self.frequency)
        index = checks.count(index, "index", -count, count - 1)
        x = self._states(self._series[[index]], checks.count(samples, "samples", 2, 100_000) - 1)[0]
        period = 2 * np.pi * self.period_multiple[index] / self.frequency[index]
        return np.linspace(0, period, samples), np.vstack([x, x[:1]])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, which `nlmodes.load` reads without the model.

        Parameters
        ----------
        path : str or path-like
        """
        archive.save(path, self._contents())

    @property
    def _interrupted(self) -> bool:
        return self._reason == Reason.INTERRUPTED

    def _samples(self, rows: Any, count: int) -> tuple[Array, Array]:
        """x (len(rows), count, n) and u (len(rows), count, n_inputs), at equally spaced phases."""
        forcing, sizes = Forcing(self._waveform), self.input_amplitude[rows, None, None]
        top = self._series.shape[1] // 2
        waves = [forcing.samples(count, m, top) for m in self.period_multiple[rows].tolist()]
        return self._states(self._series[rows], count), sizes * np.array(waves)

    def _states(self, series: Array, count: int) -> Array:
        y = hartley.sampled(series, count)
        y = y if self._reduced is None else self._reduced.reconstruct(y)
        if self._basis is None:
            return y
        return (y.reshape(-1, len(self._basis)) @ self._basis).reshape(*y.shape[:-1], -1)

    def _without_model(self) -> Self:
        """The same curve in plain data."""
        if self._reduced is None:
            return self
        top = fourier.more_harmonics(self._series.shape[1] // 2)
        states = self._reduced.reconstruct(hartley.sampled(self._series, 2 * top + 1))
        return replace(self, _series=hartley.transforms(top)[1] @ states, _reduced=None)

    def _contents(self) -> dict[str, Any]:
        """What a saved file holds; see docs/files.md."""
        plain, saved = self._without_model(), {}
        for name in (part.name for part in fields(self) if part.metadata.get("saved", True)):
            value = getattr(plain, name)
            if isinstance(value, np.ndarray) and value.dtype.kind == "U":
                value = value.tolist()
            elif isinstance(value, float | tuple):  # JSON has no infinity
                value = np.array(value, float)
            saved[name.lstrip("_")] = value
        return {"kind": self._KIND, "curve": saved | {"reason": Reason(self._reason).name}}


def columns(forced: ForcedModel, points: Sequence[Point]) -> dict[str, Any]:
    """The arrays of an `OrbitCurve`."""
    if not points:
        raise NlmodesError("The output is not finite on any orbit of the curve. Choose another.")
    orbits = [point.orbit for point in points]
    series = stacked(orbits)
    series[:, series.shape[1] // 2] += forced.rest
    multiples = np.array([orbit.multiple for orbit in orbits])
    width = max(multiples.max(), *(len(point.signal) // 2 for point in points)) + 1
    harmonics = np.zeros((len(points), width), complex)
    for row, point in zip(harmonics, points, strict=True):
        top = len(point.signal) // 2
        row[: top + 1] = point.signal[top:]
    harmonics[:, 1:] *= 2
    return {
        "frequency": np.array([orbit.omega for orbit in orbits]),
        "input_amplitude": np.array([orbit.amplitude for orbit in orbits]),
        "amplitude": np.array([point.amplitude for point in points]),
        "peak_to_peak": np.array([point.peak_to_peak for point in points]),
        "period_multiple": multiples,
        "harmonics": harmonics,
        "residual": np.array([math.hypot(point.orbit.residual, point.error) for point in points]),
        "output_name": forced.output.name,
        "_series": series,
        "_waveform": forced.forcing.harmonics,
        "_reduced": forced.model if forced.reduced else None,
    }


def read_columns(saved: archive.Section) -> dict[str, Any]:
    """The fields of an `OrbitCurve`, from what its `_contents` wrote."""
    count = len(saved.array("frequency", "f", (None,)))
    found: dict[str, Any] = {
        name: saved.array(name.lstrip("_"), kind, (count, None, None)[:axes], finite=axes == 1)
        for name, (kind, axes) in _COLUMNS.items()
    }
    multiples, (_, length, states) = found["period_multiple"], found["_series"].shape
    if not count or not 0 < multiples.min() <= multiples.max() < found["harmonics"].shape[1]:
        raise saved.wrong("period_multiple")
    if length % 2 == 0:
        raise saved.wrong("series")
    if "basis" in saved:
        found["_basis"] = saved.array("basis", "f", (states // 2, None))
    found["projection_error"] = read_number(saved, "projection_error")
    found |= {name: saved.value(name, str) for name in ("stop_reason", "output_name", "label")}
    return found | {
        "completed": saved.value("completed", bool),
        "_reason": int(Reason.__members__.get(saved.value("reason", str), Reason.LIMIT)),
        "_waveform": saved.array("waveform", "c", (None, None)),
    }


def read_number(saved: archive.Section, name: str) -> float | None:
    return float(saved.array(name, "f", (), finite=False)) if name in saved else None


def read_words(saved: archive.Section, name: str, count: int) -> Array:
    """An array of text with an entry for each point."""
    words = saved.value(name, list)
    if len(words) != count or not all(isinstance(word, str) and len(word) < 80 for word in words):
        raise saved.wrong(name)
    return np.array(words)

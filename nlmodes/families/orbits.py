"""`Orbits`: what families of one mode and of several share."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nlmodes.core import archive, checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import Stop
from nlmodes.families import entries, identity
from nlmodes.families.atlas import Atlas, Coordinate
from nlmodes.families.secondary import follow
from nlmodes.series import fourier
from nlmodes.series.piecewise import as_complex
from nlmodes.system import System
from nlmodes.systems.modes import Mode
from nlmodes.systems.outputs import Output
from nlmodes.systems.swings import output_range

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Orbits:
    """What families of one mode and of several share: functions of theta and q, and saving."""

    system: System
    atlas: Atlas  #: internal; its layout may change
    _stop: Stop
    completed: bool  #: False if it was interrupted, the model failed, or a set goal was not met
    _drift_removed: bool = False  #: `system` is `without_drift` of the user's

    @property
    def stop_reason(self) -> str:
        """Why the family ends where it does."""
        return self._stop.text

    @property
    def accuracy(self) -> float:
        """The relative error of the family's series, in theta and in q."""
        return self.atlas.tolerance

    @property
    def projection_error(self) -> float | None:
        """The relative error that projection on a basis adds; None if there was no projection."""
        return None

    def orbit(self, theta: Any, q: Any) -> Array:
        """The states on an orbit.

        Parameters
        ----------
        theta : array_like, shape (m,)
            Phases, in radians.
        q : float or array_like
            The amplitude, or one for each phase. With several modes, a row of amplitudes.

        Returns
        -------
        ndarray, shape (m, n_states)
        """
        return self._shaped(theta, self.atlas.rest + self.atlas.orbits(*self._points(theta, q)))

    def forcing(self, theta: Any, q: Any) -> Array:
        """alpha = omega x_theta - F(x, 0): what must be added to x' to hold an orbit.

        Parameters
        ----------
        theta : array_like, shape (m,)
            Phases, in radians.
        q : float or array_like
            The amplitude, or one for each phase. With several modes, a row of amplitudes.

        Returns
        -------
        ndarray, shape (m, n_states)
        """
        phases, amplitudes = self._points(theta, q)
        x = self.atlas.orbits(phases, amplitudes, slopes=True)
        omega = self.atlas.axis.interpolate(self.atlas.omega, amplitudes[:, 0])
        rates = self.system.rhs(self.atlas.rest + x[:, 0])
        return self._shaped(theta, omega[:, None] * x[:, 1] - rates)

    def eigenfunction(self, theta: Any, q: Any, *, mode: int = 0) -> Array:
        """The complex Floquet eigenfunction g: the mode's shape about an orbit.

        In a forced family of one mode |g(0)| = 1. In a free one g = (x_q - i x_theta / q) / 2.

        Parameters
        ----------
        theta : array_like, shape (m,)
            Phases, in radians.
        q : float or array_like
            The amplitude, or one for each phase. With several modes, a row of amplitudes.
        mode : int
            Which mode of a family of several, from 0.

        Returns
        -------
        ndarray, shape (m, n_states)
        """
        series = self.atlas.modes[self._index(mode)].right
        return self._shaped(theta, as_complex(series(*self._points(theta, q))))

    def adjoint(self, theta: Any, q: Any, *, mode: int = 0) -> Array:
        """The complex adjoint I, with I^T g = 1 (a plain transpose): how a push excites the mode.

        Parameters
        ----------
        theta : array_like, shape (m,)
            Phases, in radians.
        q : float or array_like
            The amplitude, or one for each phase. With several modes, a row of amplitudes.
        mode : int
            Which mode of a family of several, from 0.

        Returns
        -------
        ndarray, shape (m, n_states)
        """
        series, mass = self.atlas.modes[self._index(mode)].left, self.system.field.mass
        left = as_complex(series(*self._points(theta, q)))
        return self._shaped(theta, left if mass is None else left @ mass)

    def amplitude(self, output: Any = None) -> Array:
        """Half the peak-to-peak swing of a state or output.

        Parameters
        ----------
        output : str, int or array_like, optional
            A state or output, by name, index or vector. Default: `main_output`.

        Returns
        -------
        ndarray
            An entry for each stored orbit.
        """
        chosen = self.system.output(self.main_output if output is None else output)
        least, most = self._output_range(chosen)
        return ((most - least) / 2).reshape(self.atlas.orbits.values.shape[:-2])

    def _output_range(self, output: Output) -> tuple[Array, Array]:
        """The least and greatest value on each orbit, less that at rest, as flat arrays."""
        rows = self.atlas.orbits.values
        orbits = fourier.from_rows(rows.reshape(-1, *rows.shape[-2:]))
        return output_range(output, self.atlas.rest, orbits)

    def _plotted(self, output: Any) -> tuple["Orbits", Any]:
        """The family and the output that plots are drawn from."""
        return self, output

    @property
    def main_output(self) -> str:
        """The name of the model's first linear output, or else of a state that the mode moves."""
        system, shape = self.system, self.atlas.modes[0].mode.right
        for name in system.output_names:
            vector = system.output(name).vector
            if vector is not None and abs(vector @ shape) > 1e-6 * abs(vector) @ abs(shape):
                return name
        sizes = np.abs(shape) / system.field.scales
        return system.state_names[int((sizes > 0.5 * sizes.max()).argmax())]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file for `nlmodes.load`. A failure leaves any old file whole.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        archive.save(path, self._contents())

    def _contents(self) -> dict[str, Any]:
        """What a saved file holds; see docs/files.md."""
        own = entries.describe_stop(self._stop) | {"completed": bool(self.completed)}
        own["drift_removed"] = self._drift_removed
        return {
            "kind": "family",
            "model": identity.describe(self.system, self.atlas),
            "family": own | entries.describe_atlas(self.atlas),
        }

    def to_vtk(self, path: str | os.PathLike[str], q: Any = None, *, frames: int = 24) -> None:
        """Write one period of a solid's motion, with its stress, for ParaView.

        Parameters
        ----------
        path : str or path
            The file to write, such as "mode.xdmf".
        q : float, optional
            The amplitude of the orbit. Default: the largest.
        frames : int
            The number of phases.
        """
        raise NlmodesError(
            "Only the family of a solid has a mesh to show. Build the model with System.from_mesh, "
            "and leave out projection=False; or use to_csv or plot."
        )

    def plot(self, *, output: Any = None) -> "Figure":
        """Draw the diagnostic plots, with physical amplitude measured in one output.

        Parameters
        ----------
        output : str, int or array_like, optional
            A state or output, by name, index or vector. Default: `main_output`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from nlmodes.plots import plot_family

        return plot_family(self, output=output)

    def _follow(self, mode: Mode) -> tuple[Coordinate, str]:
        """Another mode's Floquet pair on these orbits, and why it ends early, if it does."""
        return follow(self.system.field, self.atlas, mode)

    def _index(self, mode: Any) -> int:
        return checks.count(mode, "mode", 0, len(self.atlas.modes) - 1)

    def _points(self, theta: Any, q: Any) -> tuple[Array, Array]:
        phases, amplitudes = checks.real_array(theta, "theta").ravel(), checks.real_array(q, "q")
        low, high = np.array([axis.breaks[[0, -1]] for axis in self.atlas.orbits.axes]).T
        if len(low) == 1 and amplitudes.size in (1, len(phases)):
            amplitudes = amplitudes.reshape(-1, 1)
        if amplitudes.shape not in (low.shape, (1, len(low)), (len(phases), len(low))):
            raise NlmodesError(
                f"q has shape {amplitudes.shape}; give the {len(low)} amplitude(s) of one orbit, "
                "or of one orbit for each theta."
            )
        slack = 1e-12 * (high - low)
        if ((amplitudes < low - slack) | (amplitudes > high + slack)).any():
            ranges = ", ".join(f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True))
            raise NlmodesError(
                f"q lies outside the family, which covers {ranges} ({self.stop_reason}). It is "
                "never extrapolated; continue it further, or ask for a smaller q."
            )
        return phases, np.broadcast_to(amplitudes, (len(phases), len(low)))

    @staticmethod
    def _shaped(theta: Any, rows: Array) -> Array:
        return rows.reshape(*np.shape(theta), rows.shape[-1])

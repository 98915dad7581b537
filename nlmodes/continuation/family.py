"""`Family`: a nonlinear mode, as forced periodic orbits x(theta, q) with their Floquet pairs."""

import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.atlas import Atlas, Coordinate
from nlmodes.continuation.motion import free_motion
from nlmodes.continuation.secondary import follow
from nlmodes.continuation.swings import output_range
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.periodic import fourier
from nlmodes.periodic.multipliers import MOST_STATES_IN_FULL, Multipliers, modal_basis, multipliers
from nlmodes.periodic.series import as_complex
from nlmodes.systems import checks
from nlmodes.systems.modes import Mode, leading_modes
from nlmodes.systems.system import System
from nlmodes.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLUMNS = 50


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Orbits:
    """What families of one mode and of several share: functions of theta and q, and saving."""

    system: System
    atlas: Atlas  #: internal; its layout may change
    stop_reason: str
    completed: bool  #: False if it was interrupted, the model failed, or a set goal was not met

    @property
    def accuracy(self) -> float:
        """The relative error of the family's series, in theta and in q."""
        return self.atlas.tolerance

    def orbit(self, theta: Any, q: Any) -> Array:
        """The states on the orbit q at phases theta, shape (len(theta), n_states)."""
        return self._shaped(theta, self.atlas.rest + self.atlas.orbits(*self._points(theta, q)))

    def forcing(self, theta: Any, q: Any) -> Array:
        """alpha = omega x_theta - F(x, 0): what must be added to x' to hold this orbit."""
        phases, amplitudes = self._points(theta, q)
        x = self.atlas.orbits(phases, amplitudes, slopes=True)
        omega = self.atlas.axis.interpolate(self.atlas.omega, amplitudes[:, 0])
        rates = self.system.rhs(self.atlas.rest + x[:, 0])
        return self._shaped(theta, omega[:, None] * x[:, 1] - rates)

    def eigenfunction(self, theta: Any, q: Any, *, mode: int = 0) -> Array:
        """The complex Floquet eigenfunction g. That of the first mode has |g(0)| = 1."""
        series = self.atlas.modes[self._index(mode)].right
        return self._shaped(theta, as_complex(series(*self._points(theta, q))))

    def adjoint(self, theta: Any, q: Any, *, mode: int = 0) -> Array:
        """The complex adjoint I, with I^T g = 1 (a plain transpose)."""
        series, mass = self.atlas.modes[self._index(mode)].left, self.system.field.mass
        left = as_complex(series(*self._points(theta, q)))
        return self._shaped(theta, left if mass is None else left @ mass)

    def amplitude(self, output: Any = None) -> Array:
        """Half the peak-to-peak swing of a state or output (default: `main_output`), by orbit."""
        chosen = self.system.output(self.main_output if output is None else output)
        rows = self.atlas.orbits.values
        orbits = fourier.from_rows(rows.reshape(-1, *rows.shape[-2:]))
        least, most = output_range(chosen, self.atlas.rest, orbits)
        return ((most - least) / 2).reshape(rows.shape[:-2])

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
        """Write an .npz file for `nlmodes.load`. A failure leaves any old file whole."""
        from nlmodes.storage import save

        save(self, path)

    def plot(self, *, output: Any = None) -> "Figure":
        """The diagnostic plots, with physical amplitude measured in `output`."""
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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Family(Orbits):
    """One nonlinear mode. Its 1-D arrays have an entry for each stored orbit, from q = 0."""

    invariant: bool = False  #: whether it comes from `make_invariant`

    @property
    def q(self) -> Array:
        return self.atlas.axis.nodes.copy()

    @property
    def omega(self) -> Array:
        """The frequency at which each orbit is forced."""
        return self.atlas.omega.copy()

    @property
    def period(self) -> Array:
        return 2 * np.pi / self.omega

    @property
    def kappa(self) -> Array:
        """The mode's own Floquet exponent. At q = 0 it is the eigenvalue less i omega."""
        return self.atlas.modes[0].kappa.copy()

    @property
    def residual(self) -> Array:
        """The relative residual of each orbit: its last Newton correction or its Fourier tail."""
        return self.atlas.modes[0].residual.copy()

    @property
    def bridged(self) -> tuple[tuple[float, float], ...]:
        """Ranges of q where another exponent crosses kappa, and the pair is a smooth stand-in."""
        return self.atlas.modes[0].bridges

    @property
    def effective_frequency(self) -> Array:
        """The mean of theta' over each orbit, without input: the backbone."""
        return self._free_motion[0].copy()

    @property
    def decay_rate(self) -> Array:
        """The mean of -r'/r on each orbit, without input; r is the linear mode's amplitude."""
        return self._free_motion[1].copy()

    @property
    def defect(self) -> Array:
        """The share of the free motion x' that points out of the family: 0 if it is invariant."""
        return self._free_motion[2].copy()

    @cached_property
    def multipliers(self) -> Array:
        """A row of Floquet multipliers for each orbit; of a large model, the leading ones."""
        return np.array([self.multipliers_at(q) for q in self.q])

    def multipliers_at(self, q: float) -> Array:
        """The Floquet multipliers of the orbit at any q in range, largest first."""
        found = self._multipliers(self._points(0.0, q)[1][0], 1e-9)
        if not found.error <= 1e-7:
            message = f"The multipliers at q = {q:.6g} are accurate to {found.error:.0e} only."
            warnings.warn(message, NlmodesWarning, stacklevel=2)
        return found.values

    def _multipliers(self, q: Array, tolerance: float) -> Multipliers:
        atlas, basis = self.atlas, None
        if self.system.n_states > MOST_STATES_IN_FULL:
            basis = modal_basis([mode.right for mode in leading_modes(self.system, 4)])
        omega = float(atlas.axis.interpolate(atlas.omega, q)[0])
        orbit = atlas.orbits.coefficients(q)
        return multipliers(
            self.system.field, atlas.rest, orbit, omega, None, tolerance, basis=basis
        )

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the backbone, with the amplitude of each output and (up to 50) of each state."""
        system = self.system
        states = system.state_names if system.n_states <= _MOST_COLUMNS else (self.main_output,)
        columns = {
            "q": self.q,
            "effective_frequency": self.effective_frequency,
            "decay_rate": self.decay_rate,
            "omega": self.omega,
            "kappa_real": self.kappa.real,
            "kappa_imag": self.kappa.imag,
            "defect": self.defect,
            "residual": self.residual,
        }
        swings = {
            f"amplitude_{name}": self.amplitude(name) for name in system.output_names + states
        }
        write_csv(path, columns | swings)

    @cached_property
    def _free_motion(self) -> Array:
        return free_motion(self.system.field, self.atlas)

    def __repr__(self) -> str:
        frequency = self.atlas.modes[0].mode.eigenvalue.imag
        return (
            f"<Family of {self.system.name!r} at frequency {frequency:.6g}: {len(self.q)} orbits "
            f"to q = {self.q[-1]:.6g}; {self.stop_reason}>"
        )

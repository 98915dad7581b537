"""The electromechanical modes of a grid: those in which rotors swing against each other."""

from dataclasses import dataclass

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.grids.model import origin_of
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import NEAREST, each_mode, eigenvalues_near, linear_modes

_BAND = (0.1, 5.0)  # in Hz: below it swing the governors, and above it the shafts
_MOST_DAMPED = 0.5  # the damping ratio beyond which a mode is gone within one swing
# The least share of a mode's participation that the rotors' speeds have. It is 1/2 for classical
# machines, less with strong controls, and near 0 for modes of the controls.
_LEAST_SHARE = 0.1
_SHIFTS = 12  # frequencies in that band about which the modes of a very large grid are sought
_NAMED = 0.15  # the least participation of a machine that is printed, against the largest
_MOST_NAMED = 3  # on each side


@dataclass(frozen=True, eq=False, repr=False)
class SwingModes:
    """The electromechanical modes of a grid, from `swing_modes`. Print it for a table.

    Attributes
    ----------
    eigenvalues : ndarray of complex, shape (n_modes,)
        In order of frequency. The imaginary part is the `frequency` for `continue_mode`.
    machines : tuple of str
        The synchronous machines in service.
    participation : ndarray, shape (n_modes, n_machines)
        The participation factor of each machine's speed. The largest in each mode is 1.
    shapes : ndarray of complex, shape (n_modes, n_machines)
        The swing of each machine's speed, against that of the one that takes part most.
    complete : bool
        False for a very large grid, of which only some modes were sought.

    Examples
    --------
    >>> import andes
    >>> import nlmodes as nm
    >>> modes = nm.swing_modes(nm.load_model(andes.get_case("wecc/wecc_gencls.xlsx")))
    >>> modes.participation.shape
    (28, 29)
    """

    eigenvalues: Array
    machines: tuple[str, ...]
    participation: Array
    shapes: Array
    complete: bool

    @property
    def hertz(self) -> Array:
        """The damped frequency of each mode in Hz."""
        return self.eigenvalues.imag / (2 * np.pi)

    @property
    def damping_ratios(self) -> Array:
        """That of each mode, as a fraction. It is negative where the swing grows."""
        return -self.eigenvalues.real / np.abs(self.eigenvalues)

    def __repr__(self) -> str:
        lines = [
            "Electromechanical modes, with the participation of the machines that swing most:",
            f"  {'Hz':>7}  {'rad/s':>8}  {'damping ratio':>13}  machines",
        ]
        for k, value in enumerate(self.eigenvalues):
            shares, ratio = self.participation[k], self.damping_ratios[k] + 0.0
            order = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= _NAMED]
            sides = [[j for j in order if (self.shapes[k, j].real > 0) == s] for s in (True, False)]
            names = " against ".join(self._listed(side, shares) for side in sides if side)
            note = "  unstable" if ratio < -1e-9 else ""
            lines.append(f"  {self.hertz[k]:7.4f}  {value.imag:8.4f}  {ratio:13.2%}  {names}{note}")
        if not len(self.eigenvalues):
            lines[1] = f"  none were found from {_BAND[0]} to {_BAND[1]} Hz"
        if not self.complete:
            lines.append("The grid is very large, so some may be missing. Ask near a frequency.")
        return "\n".join(lines)

    def _listed(self, side: list[int], shares: Array) -> str:
        more = f" and {len(side) - _MOST_NAMED} more" if len(side) > _MOST_NAMED else ""
        return ", ".join(f"{self.machines[j]} ({shares[j]:.2f})" for j in side[:_MOST_NAMED]) + more


def swing_modes(grid: BaseSystem, near: float | None = None) -> SwingModes:
    """List the electromechanical modes of a grid, with the machines that take part.

    These are the modes from 0.1 to 5 Hz, with a damping ratio under 50%, in which the speeds of
    the rotors have at least a tenth of the participation of all states.

    Parameters
    ----------
    grid : System
        From `load_model` with a grid's case files.
    near : float, optional
        A frequency in rad/s. Only the ten nearest modes are listed, and in a very large grid they
        are sought there.

    Returns
    -------
    SwingModes
        Their frequencies and damping ratios, and the machines that take part.

    Examples
    --------
    >>> import andes
    >>> import nlmodes as nm
    >>> grid = nm.load_model(andes.get_case("wecc/wecc_gencls.xlsx"))
    >>> nm.swing_modes(grid).hertz[:2].round(3)
    array([0.216, 0.282])
    """
    machines, modes = origin_of(grid).grid.machines, linear_modes(grid)
    speeds = [grid.state_names.index(f"omega {machine}") for machine in machines]
    low, high = 2 * np.pi * np.array(_BAND)
    if near is None:
        targets = np.geomspace(low, high, 1 if modes.complete else _SHIFTS)
    else:
        targets = checks.real_array(near, "near", ())[None]
        if not targets[0] > 0:
            raise NlmodesError(f"The frequency must be positive, not {targets[0]:g}.")
    values = eigenvalues_near(modes, *1j * targets)
    values = values[(low <= values.imag) & (values.imag <= high)]
    values = values[-values.real < _MOST_DAMPED * np.abs(values)]
    found: list[tuple[complex, Array, Array]] = []
    for mode in each_mode(modes, values[np.argsort(np.abs(values.imag - targets[0]))]):
        factors = np.abs(mode.right * (modes._pencil.mass.T @ mode.left))
        if (shares := factors[speeds]).sum() > _LEAST_SHARE * factors.sum():
            shape = mode.right[speeds] / mode.right[speeds][shares.argmax()]
            found.append((mode.eigenvalue, shares / shares.max(), shape))
        if near is not None and len(found) == NEAREST:
            break
    found.sort(key=lambda row: row[0].imag)
    size = len(found), len(machines)
    participation, shapes = (np.reshape([row[k] for row in found], size) for k in (1, 2))
    eigenvalues = np.array([row[0] for row in found], complex)
    complete = modes.complete or near is not None
    return SwingModes(eigenvalues, tuple(machines), participation, shapes, complete)

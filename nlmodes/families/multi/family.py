"""`MultiFamily`: several nonlinear modes, as forced periodic orbits x(theta, q1, q2, ...)."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.files import write_csv
from nlmodes.families.atlas import Coordinate
from nlmodes.families.multi import frames
from nlmodes.families.multi.secondary import follow
from nlmodes.families.orbits import Orbits
from nlmodes.systems.modes import Mode


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MultiFamily(Orbits):
    """k nonlinear modes, on a grid of 2k - 1 amplitudes. Arrays have an entry for each grid point.

    q1 and theta are the size and phase of the first mode. Each further mode adds two amplitudes,
    the real and imaginary parts of its own. Every eigenfunction has a share of 1 in its linear
    mode, so that near rest x - rest = 2 Re(q1 exp(i theta) v1 + (q2 + i q3) v2 + ...).

    Attributes
    ----------
    system : System
        The model.
    completed : bool
        False if the box is smaller than was asked for.

    Examples
    --------
    >>> import nlmodes as nm
    >>> family = nm.continue_modes(nm.models.ieee9(), [8.69, 13.36], ranges=[0.3, 0.3])
    >>> family.orbit([0.0, 1.0], q=[0.2, 0.1, 0.0]).shape
    (2, 5)
    """

    @property
    def frequencies(self) -> Array:
        """Of the linear modes that it grows from."""
        return np.array([pair.mode.eigenvalue.imag for pair in self.atlas.modes])

    @property
    def q(self) -> tuple[Array, ...]:
        """The nodes of each amplitude. The middle one of each further amplitude is zero."""
        return tuple(axis.nodes.copy() for axis in self.atlas.orbits.axes)

    @property
    def ranges(self) -> Array:
        """The box in which the family is valid: a row (low, high) for each amplitude."""
        return np.array([axis.breaks[[0, -1]] for axis in self.atlas.orbits.axes])

    @property
    def omega(self) -> Array:
        """The frequency at which orbits are forced. It depends on q1 alone: an entry a node."""
        return self.atlas.omega.copy()

    @property
    def kappa(self) -> Array:
        """The Floquet exponents, shape (*grid, k). At rest the first is less i omega."""
        return np.stack([pair.kappa for pair in self.atlas.modes], axis=-1)

    @property
    def residual(self) -> Array:
        """The relative residual of each orbit: its last Newton correction or its Fourier tail."""
        return np.max([pair.residual for pair in self.atlas.modes], axis=0)

    @property
    def damping(self) -> float:
        """As in `continue_modes`. Unless it is 0, pairs and exponents are smooth stand-ins."""
        return round(float(self.atlas.modes[0].damping.max() / self.frequencies[0]), 12)

    @cached_property
    def margin(self) -> Array:
        """How far each orbit is from a fold of the coordinates: 1 at rest, and 0 on a fold."""
        return frames.margins(self.system.field, self.atlas)

    @cached_property
    def defect(self) -> Array:
        """The share of the free motion x' that points out of the family: 0 if it is invariant."""
        return frames.defects(self.system.field, self.atlas)

    def contains(self, q: Any) -> Any:
        """Whether amplitudes lie where the family is valid.

        Parameters
        ----------
        q : array_like, shape (..., 2k - 1)
            The amplitudes of one orbit, or rows of them.

        Returns
        -------
        bool or ndarray, shape (...)
        """
        points, (low, high) = checks.real_array(q, "q"), self.ranges.T
        if points.shape[-1:] != low.shape:
            raise NlmodesError(
                f"q has shape {points.shape}; its last axis must be {len(low)} long."
            )
        return ((low <= points) & (points <= high)).all(axis=-1)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each orbit.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        grids = np.meshgrid(*self.q, indexing="ij")
        columns = {f"q{j}": grid for j, grid in enumerate(grids, start=1)}
        columns["omega"] = self.omega.repeat(grids[0][0].size)
        for j, kappa in enumerate(np.moveaxis(self.kappa, -1, 0), start=1):
            columns |= {f"kappa{j}_real": kappa.real, f"kappa{j}_imag": kappa.imag}
        columns |= {"margin": self.margin, "defect": self.defect, "residual": self.residual}
        columns[f"amplitude_{self.main_output}"] = self.amplitude()
        write_csv(path, {name: values.ravel() for name, values in columns.items()})

    def _follow(self, mode: Mode) -> tuple[Coordinate, str]:
        return follow(self.system.field, self.atlas, mode), ""

    def __repr__(self) -> str:
        frequencies = ", ".join(f"{frequency:.6g}" for frequency in self.frequencies)
        grid = " x ".join(str(len(nodes)) for nodes in self.q)
        sizes = ", ".join(f"{size:.4g}" for size in self.ranges[:, 1])
        return (
            f"<MultiFamily of {self.system.name!r} at frequencies {frequencies}: {grid} orbits to "
            f"q = ({sizes}), damping {self.damping:g}; {self.stop_reason}>"
        )

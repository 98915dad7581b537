"""The numbers behind a family of any number of modes: orbits and Floquet pairs, as series."""

from dataclasses import dataclass, replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.series.piecewise import Axis, Series
from nlmodes.systems.modes import Mode


@dataclass(frozen=True)
class Resonance:
    """An internal resonance: a harmonic of the orbit meets the frequency of another mode."""

    q: float  #: where the two meet
    ratio: int  #: the harmonic; 5 for a 5:1 resonance
    frequency: float  #: the other mode's, at rest, as `linear_modes` lists it


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One mode's Floquet pair on every orbit. Arrays have an entry for each node of the axes."""

    mode: Mode
    right: Series  #: g, in the columns of `series.complex_rows`
    left: Series  #: W likewise; the adjoint is E^T W
    kappa: Array
    damping: Array  #: not zero where a crossing was bridged; see `periodic.floquet`
    residual: Array  #: relative: the last Newton correction or the Fourier tail, the larger

    @property
    def is_real(self) -> bool:
        return self.mode.eigenvalue.imag == 0

    @property
    def bridges(self) -> tuple[tuple[float, float], ...]:
        """The ranges of the first amplitude in which the pair is not an exact eigenfunction."""
        q = self.right.axes[0].nodes
        damped = np.abs(self.damping).reshape(len(q), -1).any(axis=1)
        edges = np.flatnonzero(np.diff(damped, prepend=False, append=False)).reshape(-1, 2)
        return tuple((float(q[max(a - 1, 0)]), float(q[min(b, len(q) - 1)])) for a, b in edges)

    def on(self, axis: Axis) -> "Coordinate":
        old = self.right.axes[0]
        kappa, damping, residual = (
            old.interpolate(values, axis.nodes)
            for values in (self.kappa, self.damping, self.residual)
        )
        right, left = self.right.on(axis), self.left.on(axis)
        return Coordinate(self.mode, right, left, kappa, damping, np.abs(residual))


@dataclass(frozen=True, eq=False)
class Atlas:
    """x = rest + orbits(theta, q). With k modes there are 2k - 1 amplitudes q.

    The first amplitude starts at 0 and makes polar coordinates with theta. Each further mode adds
    the real and imaginary parts of its own amplitude, along 2 Re g and -2 Im g.
    """

    rest: Array
    orbits: Series
    omega: Array  #: the forcing frequency at the nodes of the first axis
    modes: tuple[Coordinate, ...]  #: on the axes of `orbits`
    tolerance: float  #: the relative accuracy of the series

    @property
    def axis(self) -> Axis:
        return self.orbits.axes[0]

    def on(self, axis: Axis) -> "Atlas":
        """The same functions on another first axis, within the range of this one."""
        if axis is self.axis:
            return self
        omega = self.axis.interpolate(self.omega, axis.nodes)
        modes = tuple(mode.on(axis) for mode in self.modes)
        return replace(self, orbits=self.orbits.on(axis), omega=omega, modes=modes)

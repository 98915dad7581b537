"""Lay a manifold and its fibres out as an `Atlas`, the form that every family has."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.families.atlas import Atlas, Coordinate
from nlmodes.families.invariant.disk import DiskSeries, importance, rephased
from nlmodes.families.invariant.fibres import Fibres, damping_profile
from nlmodes.families.invariant.linear import LinearPart
from nlmodes.families.invariant.manifold import Invariance, tangents
from nlmodes.families.invariant.refine import ring_sizes
from nlmodes.periodic.preconditioner import row_sizes
from nlmodes.series import chebyshev, fourier
from nlmodes.series.piecewise import Axis, Series

_DEGREE = 10  # of a panel, as in any family
_LEAST_PANELS = 8  # so that plots of the stored orbits look smooth
_SHORTEST_PANEL = 1e-3  # of the range
_MOST_HARMONICS = 160
# Users join the stored points of the backbone by straight lines. Those may miss it by the first
# share of the frequency, plus the second of its shift from the linear one.
_CHORD = 1.5e-6, 2e-4


class _Rings(NamedTuple):
    """Samples (q, phases, columns) of x - rest, g and W, and the motion on each ring."""

    orbits: Array
    right: Array
    left: Array
    omega: Array
    kappa: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The amplitude q is a smooth function of the radius r: equal at rest, and `end` at the rim."""

    part: LinearPart
    manifold: DiskSeries
    fibres: Fibres
    end: float
    tolerance: float

    def atlas(self) -> Atlas:
        harmonics = self._harmonics()
        axis = Axis(self._breaks(harmonics), _DEGREE)
        q, n = axis.nodes, len(self.part.rest)
        tables = [np.empty((len(q), 2 * harmonics + 1, width)) for width in (n, 2 * n, 2 * n)]
        omega, kappa = np.empty(len(q)), np.empty(len(q), complex)
        for panel in map(axis.panel, range(len(axis.breaks) - 1)):
            *samples, omega[panel], kappa[panel] = self._rings(q[panel], harmonics)
            for table, values, weights in zip(tables, samples, self._weights(), strict=True):
                table[panel] = self._rows(values, weights)
        orbits, right, left = (Series((axis,), table) for table in tables)
        r = self._radius(q)[0]
        damping = self.fibres.damping * damping_profile(r / r[-1])
        pair = Coordinate(self.part.mode, right, left, kappa, damping, self._residual(r))
        return Atlas(self.part.rest, orbits, omega, (pair,), self.tolerance)

    def _radius(self, q: Array) -> tuple[Array, Array]:
        """r, and r / q, whose cube is dr/dq."""
        bend = 1 / self.manifold.mesh.radius**2 - 1 / self.end**2
        ratio = (1 + bend * q**2) ** -0.5
        return q * ratio, ratio

    def _weights(self) -> tuple[Array, Array, Array]:
        weights = self.part.weights
        return weights, np.tile(weights, 2), np.tile(row_sizes(self.part.field), 2)

    def _rings(self, q: Array, harmonics: int) -> _Rings:
        manifold, fibres, (r, ratio) = self.manifold, self.fibres.series, self._radius(q)
        matrix, scale = manifold.mesh.radial(r), ratio[:, None, None]
        y, outward, around = (
            rephased(chebyshev.combine(matrix, values), harmonics)
            for values in (manifold.values, *tangents(manifold))
        )
        frame = np.stack([scale**3 * outward, scale * around], axis=2)
        left = rephased(chebyshev.combine(fibres.mesh.radial(r), fibres.values), harmonics)
        left = left.reshape(frame.shape)
        left = np.linalg.solve(left @ self.part.times_mass(frame).swapaxes(2, 3), left)
        right = frame * np.array([[0.5], [-0.5]])
        # kappa is the part of the linearised motion, in the frame g, that is not conjugating.
        exponent, slope = (
            matrix @ manifold.exponent,
            matrix @ manifold.mesh.stretch @ manifold.exponent,
        )
        kappa = exponent.real / ratio**2 + slope.real / 2 + 0.5j * slope.imag * ratio**2
        flat = (*y.shape[:2], -1)
        return _Rings(
            r[:, None, None] * y, right.reshape(flat), left.reshape(flat), exponent.imag, kappa
        )

    def _harmonics(self) -> int:
        """As many as the rim needs. Scaling W to be dual to g adds some."""
        harmonics = max(self.manifold.mesh.harmonics, self.fibres.series.mesh.harmonics)
        while harmonics < _MOST_HARMONICS:
            left = self._rings(self.end * np.array([0.7, 1.0]), harmonics).left
            spectrum = fourier.grid(harmonics).analysis @ left
            if fourier.tail(spectrum, self._weights()[2]).max() < self.tolerance:
                break
            harmonics = fourier.more_harmonics(harmonics)
        return harmonics

    def _breaks(self, harmonics: int) -> Array:
        """Halve panels until they meet the tolerance, and chords follow the backbone."""
        edges = np.linspace(0, self.end, _LEAST_PANELS + 1)
        breaks, ahead = [0.0], list(edges[:0:-1])
        while ahead:
            start, stop = breaks[-1], ahead[-1]
            long = stop - start > 2 * _SHORTEST_PANEL * self.end
            if long and not self._resolved(chebyshev.nodes(start, stop, _DEGREE), harmonics):
                ahead.append((start + stop) / 2)
            else:
                breaks.append(ahead.pop())
        return np.array(breaks)

    def _resolved(self, q: Array, harmonics: int) -> bool:
        manifold = self.manifold
        halves = np.interp(np.arange(2 * len(q) - 1) / 2, np.arange(len(q)), q)
        omega = manifold.mesh.radial(self._radius(halves)[0]) @ manifold.exponent.imag
        sag = np.abs(omega[:-1:2] + omega[2::2] - 2 * omega[1::2]).max() / 2
        linear = manifold.exponent[0].imag
        if sag > _CHORD[0] * linear + _CHORD[1] * np.abs(omega - linear).max():
            return False
        rings, weights = self._rings(q, harmonics), self._weights()
        error = max(chebyshev.tail(rings[i] * weights[i]) for i in (1, 2))
        return bool(error * importance(q[-1:] / self.end)[0] <= 0.3 * self.tolerance)

    def _rows(self, samples: Array, weights: Array) -> Array:
        """Fourier rows, with zeros for the negligible harmonics, which are then not summed."""
        rows = fourier.to_rows(fourier.grid_of(samples).analysis @ samples)
        power = np.square(rows * weights).sum(axis=2)
        beyond = np.cumsum(power[:, ::-1], axis=1)[:, ::-1]
        rows[beyond <= (1e-5 * self.tolerance) ** 2 * beyond[:, :1]] = 0
        return rows

    def _residual(self, r: Array) -> Array:
        mesh = self.manifold.mesh
        finer = self.manifold.refined(degree=3 * mesh.degree // 2 + 1, harmonics=mesh.harmonics + 4)
        sizes = ring_sizes(Invariance(self.part).residual(finer))
        return np.interp(r, finer.mesh.r, np.append(0.0, sizes))

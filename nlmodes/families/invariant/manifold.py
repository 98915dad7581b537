"""The invariance equation in polar normal form, and Newton's method on it.

With x = rest + r y(theta, r), theta' = omega(r) and r' = rho(r) r, the manifold obeys

    E (omega y_theta + rho (y + r y_r)) = f(x) / r.

Any change r -> h(r), theta -> theta + phi(r) gives another solution. The gauge is that of spectral
submanifolds: the first harmonic of the linear mode's coordinate w^T E (x - rest) is r exp(i theta).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NOT_FINITE, Diverged
from nlmodes.families.invariant.disk import DiskSeries
from nlmodes.families.invariant.linear import Jacobians, LinearPart
from nlmodes.families.invariant.refine import ring_sizes
from nlmodes.families.invariant.transport import Transport
from nlmodes.linalg.gmres import gmres
from nlmodes.series import chebyshev


def tangents(series: DiskSeries) -> tuple[Array, Array]:
    """x_r and x_theta / r on every ring."""
    return series.values + chebyshev.combine(series.mesh.stretch, series.values), (
        series.mesh.turn @ series.values
    )


def states(series: DiskSeries, rest: Array) -> Array:
    """x on all rings but the first."""
    return rest + series.mesh.r[1:, None, None] * series.values[1:]


def _velocity(exponent: Array, outward: Array, around: Array) -> Array:
    return exponent.real[:, None, None] * outward + exponent.imag[:, None, None] * around


@dataclass(frozen=True, eq=False)
class Invariance:
    """The equation for a `DiskSeries` whose values are y."""

    part: LinearPart
    crowds: bool = True

    @cached_property
    def _offset(self) -> Array:
        """What rounding leaves of f at the fixed point; divided by a small r it would matter."""
        return self.part.field.values(self.part.rest[None])[0]

    def _weights(self, series: DiskSeries) -> Array:
        part = self.part
        unit = np.sqrt(2) * np.linalg.norm(part.mode.right * part.weights)
        return series.mesh.weights[:, None, None] * part.weights / unit

    def residual(self, series: DiskSeries) -> Array:
        part, x = self.part, states(series, self.part.rest)
        f = part.field.values(x.reshape(-1, x.shape[-1])).reshape(x.shape) - self._offset
        if not np.isfinite(f).all():
            raise Diverged(NOT_FINITE)
        motion = part.times_mass(_velocity(series.exponent, *tangents(series))[1:])
        return part.displacement(f / series.mesh.r[1:, None, None] - motion) * self._weights(series)

    def improve(self, series: DiskSeries, residual: Array, goal: float) -> DiskSeries:
        part, mesh, weights = self.part, series.mesh, self._weights(series)
        exponent, (outward, around) = series.exponent[1:], tangents(series)
        jacobians, size = Jacobians(part, states(series, part.rest)), ring_sizes(residual).max()
        radial = exponent.real[:, None] * (np.eye(mesh.degree) + mesh.stretch[1:, 1:])
        # As in Levenberg-Marquardt, the regularisation fades with the residual.
        slack = min(size, 1e-3)
        inverse = Transport(jacobians, mesh, radial, exponent.imag, exponent, slack, gauge=True)

        def apply(vector: Array) -> Array:
            y, change = inverse(vector / weights)
            motion = chebyshev.combine(radial, y) + exponent.imag[:, None, None] * (mesh.turn @ y)
            motion += _velocity(change, outward[1:], around[1:])
            return part.displacement(part.times_mass(motion) - jacobians(y)) * weights

        share = min(max(goal / size, size, 1e-3), 0.03)
        y, change = inverse(gmres(apply, residual, share) / weights)
        for length in 1.0, 0.5, 0.2:
            trial = DiskSeries(mesh, series.values.copy(), series.exponent.copy())
            trial.values[1:] += length * y
            trial.exponent[1:] += length * change
            try:
                if np.linalg.norm(self.residual(trial)) < np.linalg.norm(residual):
                    return trial
            except Diverged:
                continue
        return series

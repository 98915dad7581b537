"""The projection onto an invariant manifold along its stable fibres.

Give each state near the manifold the (theta, r) of the motion on it that the state approaches. The
gradients of r and of r theta (at fixed r) are E^T P and E^T S, and with a = rho r they obey

    E^T (D - a') P + J^T P = 0,    E^T (D - rho) S + J^T S = r omega' E^T P,
    D = omega d/dtheta + a d/dr.

Projecting along them hides, to first order, whatever goes on off the manifold from (theta, r).

Where other modes decay no faster than this one, as in a grid, P and S add up all that such a mode
will ever do to it. At a resonance that is large, wavy, and true only of tiny offsets. `damping`
then makes the other modes fade sooner, and so draws the projection towards that of the linear mode.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.core.stops import Diverged
from nlmodes.families.invariant.disk import DiskSeries, Mesh
from nlmodes.families.invariant.linear import Jacobians, LinearPart
from nlmodes.families.invariant.manifold import states, tangents
from nlmodes.families.invariant.refine import refine, ring_sizes
from nlmodes.families.invariant.transport import Transport
from nlmodes.linalg.gmres import gmres
from nlmodes.series import chebyshev

_DAMPINGS = (0.0, 0.02, 0.08, 0.3, 1.2)  # at the rim, in units of |eigenvalue|
_ROUGH_TOLERANCE = 1e-3  # of a trial, and of fibres that damping has made inexact anyway
_MOST_TILT = 2.0  # the size of P and S, relative to that of the linear mode's projection


class Fibres(NamedTuple):
    series: DiskSeries  #: P, then S
    damping: float  #: at the rim; it falls off as `damping_profile`


def damping_profile(share: Array) -> Array:
    """The part of the damping that acts at this share of the radius."""
    return share**4


def find_fibres(part: LinearPart, manifold: DiskSeries, tolerance: float) -> Fibres | None:
    """The fibres with the least damping that resolves them and keeps them clear of the manifold."""
    mesh = Mesh(manifold.mesh.radius, 10, min(manifold.mesh.harmonics, 6))
    for damping in part.rate * np.array(_DAMPINGS):
        equation = Adjoint(part, manifold, damping)
        try:
            series = refine(equation, plain_fibres(part, manifold, mesh), _ROUGH_TOLERANCE)[0]
        except Diverged:
            continue
        sizes = (
            ring_sizes(each.values * np.tile(part.weights, 2))
            for each in (series, plain_fibres(part, manifold, series.mesh))
        )
        if np.divide(*sizes).max() > _MOST_TILT:
            continue
        with suppress(Diverged):  # rough fibres are still nearer the true ones than damped ones are
            series = refine(equation, series, _ROUGH_TOLERANCE if damping else tolerance)[0]
        return Fibres(series, damping)
    return None


def plain_fibres(part: LinearPart, manifold: DiskSeries, mesh: Mesh) -> DiskSeries:
    """The projection of the linear mode, scaled to be nearly dual to the manifold's tangents."""
    here, w = manifold.on(mesh), part.mode.left
    pair = np.array([w.real, w.imag])
    overlap = np.stack([part.times_mass(pair) @ t[..., None] for t in tangents(here)], -1)[
        ..., 0, :
    ]
    # The inverse is damped, since the manifold may fold over the plane of the linear mode.
    flipped = overlap.swapaxes(-1, -2)
    dual = 1.01 * np.linalg.solve(flipped @ overlap + 0.01 * np.eye(2), flipped) @ pair
    return DiskSeries(mesh, dual.reshape(*dual.shape[:2], -1), here.exponent)


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The equation for a `DiskSeries` that holds P and S. `part` is transposed."""

    part: LinearPart
    manifold: DiskSeries
    damping: float
    crowds: bool = False
    _kept: dict[Mesh, "_Operator"] = field(default_factory=dict)

    def _on(self, mesh: Mesh) -> "_Operator":
        if mesh not in self._kept:
            self._kept.clear()
            self._kept[mesh] = _Operator(self, mesh)
        return self._kept[mesh]

    def residual(self, series: DiskSeries) -> Array:
        return self._on(series.mesh).residual(series.values)

    def improve(self, series: DiskSeries, residual: Array, goal: float) -> DiskSeries:
        size = ring_sizes(residual).max()
        values = series.values.copy()
        values[1:] += self._on(series.mesh).solve(residual, max(goal / size, 1e-3), min(size, 1e-3))
        return DiskSeries(series.mesh, values, series.exponent)


class _Operator:
    """The equations on one mesh. Arrays are (rings but the first, phases, n), P and S apart."""

    def __init__(self, equation: Adjoint, mesh: Mesh) -> None:
        self.part, self.mesh = part, _ = equation.part, mesh
        here = equation.manifold.on(mesh)
        slope = chebyshev.combine(equation.manifold.mesh.stretch, equation.manifold.exponent)
        slope = (equation.manifold.mesh.radial(mesh.r) @ slope)[1:, None, None]
        self.exponent = here.exponent[1:, None, None]
        self.steepening, self.shear = slope.real, slope.imag
        self.damping = equation.damping * damping_profile(mesh.r / mesh.radius)[1:, None, None]
        self.jacobians = Jacobians(part, states(here, part.rest))
        mass = None if part.mass is None else part.mass.T
        self.tangents = [rowwise(mass, side[1:]) for side in tangents(here)]
        self.plain = np.split(plain_fibres(part, equation.manifold, mesh).values[1:], 2, axis=-1)
        unit = np.linalg.norm(part.mode.left * part.weights)
        self.weights = mesh.weights[:, None, None] * np.tile(part.weights, 2) / unit

    def residual(self, values: Array) -> Array:
        given = [(self.damping + self.part.rate) * side for side in self.plain]
        given = [self.part.displacement(self.part.times_mass(side)) for side in given]
        return np.concatenate(given, axis=-1) * self.weights - self._apply(values)

    def _apply(self, values: Array) -> Array:
        part, mesh, exponent = self.part, self.mesh, self.exponent
        motion = exponent.real * chebyshev.combine(mesh.stretch[1:], values)
        motion += exponent.imag * (mesh.turn @ values[1:])
        rates = np.split((exponent.real + self.damping) * values[1:] - motion, 2, axis=-1)
        sides, out = np.split(values[1:], 2, axis=-1), []
        rates[0] += self.steepening * sides[0]
        rates[1] += self.shear * sides[0]
        for side, rate in zip(sides, rates, strict=True):
            # The products with the tangents are known. Holding them there removes the two
            # neutral directions, which a light damping would leave nearly singular.
            for tangent, plain in zip(self.tangents, self.plain, strict=True):
                rate += part.rate * np.einsum("rtn,rtn->rt", side, tangent)[..., None] * plain
            out.append(part.displacement(part.times_mass(rate) - self.jacobians(side)))
        return np.concatenate(out, axis=-1) * self.weights

    def solve(self, residual: Array, share: float, slack: float) -> Array:
        mesh, exponent = self.mesh, self.exponent.ravel()
        diagonal = (self.exponent.real + self.steepening / 2 + self.damping).ravel()
        radial = np.diag(diagonal) - exponent.real[:, None] * mesh.stretch[1:, 1:]
        own = exponent - self.part.rate
        inverse = Transport(self.jacobians, mesh, radial, -exponent.imag, own, slack, gauge=False)

        def correction(vector: Array) -> Array:
            out = np.zeros((len(vector) + 1, *vector.shape[1:]))
            sides = np.split(vector / self.weights, 2, axis=-1)
            out[1:] = np.concatenate([inverse(side)[0] for side in sides], axis=-1)
            return out

        return correction(gmres(lambda v: self._apply(correction(v)), residual, share))[1:]

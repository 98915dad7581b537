"""Functions on a disk, held by their values on rings: Chebyshev in the radius, Fourier in theta."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.series import chebyshev, fourier

# Errors are relative to the size of each ring, but to no less than this share of the outermost.
_CORE = 0.1


@dataclass(frozen=True)
class Mesh:
    """Rings at r = radius * t**power, for Chebyshev nodes t in [0, 1]. Ring 0 is the fixed point.

    Unlike Zernike polynomials, which are even or odd in r, these rings crowd at the centre. They
    resolve the terms r**s and r**2 log r that resonances leave there; a power of 2 does so better.
    """

    radius: float
    degree: int
    harmonics: int
    power: int = 1

    @cached_property
    def t(self) -> Array:
        return chebyshev.nodes(0.0, 1.0, self.degree)

    @cached_property
    def r(self) -> Array:
        return self.radius * self.t**self.power

    @cached_property
    def theta(self) -> Array:
        return fourier.angles(2 * self.harmonics + 1)

    @cached_property
    def stretch(self) -> Array:
        """The matrix of r d/dr."""
        return self.t[:, None] / self.power * chebyshev.differentiation(self.t)

    @cached_property
    def turn(self) -> Array:
        """The matrix of d/dtheta."""
        grid = fourier.grid(self.harmonics)
        return np.ascontiguousarray((grid.synthesis @ (1j * grid.k[:, None] * grid.analysis)).real)

    @cached_property
    def weights(self) -> Array:
        """What an error counts for on each ring but the first."""
        return importance(self.r[1:] / self.radius)

    def radial(self, r: Array, degree: int | None = None) -> Array:
        """The matrix from the rings to other radii. A lower `degree` extrapolates more safely."""
        return chebyshev.interpolation(self.t, (r / self.radius) ** (1 / self.power), degree)


def importance(share: Array) -> Array:
    """The weight of a relative error at this share of the radius."""
    return np.minimum(share / _CORE, 1.0)


@dataclass(frozen=True, eq=False)
class DiskSeries:
    """Real functions on a mesh, with the motion on it: r'/r + i theta' = exponent(r)."""

    mesh: Mesh
    values: Array  #: (rings, phases, columns)
    exponent: Array  #: (rings,)

    def on(self, mesh: Mesh, degree: int | None = None) -> "DiskSeries":
        """The same functions on another mesh, cut to `degree` in the radius."""
        if mesh == self.mesh and degree is None:
            return self
        matrix = self.mesh.radial(mesh.r, degree)
        values, exponent = (
            chebyshev.combine(matrix, part) for part in (self.values, self.exponent)
        )
        values[0], exponent[0] = self.values[0], self.exponent[0]
        return DiskSeries(mesh, rephased(values, mesh.harmonics), exponent)

    def refined(self, *, degree: int | None = None, harmonics: int | None = None) -> "DiskSeries":
        mesh = self.mesh
        return self.on(
            replace(mesh, degree=degree or mesh.degree, harmonics=harmonics or mesh.harmonics)
        )


def rephased(values: Array, harmonics: int) -> Array:
    """Real samples (..., 2H + 1, columns) on the grid of another number of harmonics."""
    have = fourier.grid_of(values)
    if have.harmonics == harmonics:
        return values
    matrix = fourier.grid(harmonics).synthesis @ fourier.resized(have.analysis, harmonics)
    return np.ascontiguousarray(matrix.real) @ values

"""What a family tells of the invariant manifold: how far to go, and a first guess."""

import numpy as np

from nlmodes.families.atlas import Atlas
from nlmodes.families.invariant.disk import DiskSeries, Mesh
from nlmodes.families.invariant.linear import LinearPart
from nlmodes.families.motion import radii
from nlmodes.series import chebyshev, fourier

_FIT_DEGREE = 4  # low, so that a wrinkle of the family does not enter the guess


class Start:
    """A family in the gauge of `manifold`, for as long as the radius r grows with its q."""

    def __init__(self, atlas: Atlas, part: LinearPart) -> None:
        self.atlas, self.part = atlas, part
        r = radii(part.field, atlas)
        count = int(np.argmin(np.diff(r, append=0) > 0)) + 1
        self.q, self.r = atlas.axis.nodes[:count], r[:count]

    def guess(self, mesh: Mesh) -> DiskSeries:
        """The family's orbits, smoothed in r, with the motion that fits them best."""
        part, mode = self.part, self.part.mode
        q = np.interp(mesh.r[1:], self.r, self.q)
        rows = self.atlas.axis.interpolate(self.atlas.orbits.values, q)
        orbits = fourier.resized(fourier.from_rows(rows), mesh.harmonics)
        share, grid = orbits[:, mesh.harmonics + 1] @ part.dual[0], fourier.grid(mesh.harmonics)
        orbits *= np.exp(-1j * np.outer(np.angle(share), grid.k))[..., None]
        x = (grid.synthesis @ orbits).real
        f = part.field.values(part.rest + x.reshape(-1, x.shape[-1])).reshape(x.shape)
        exponent = (f @ mode.left) @ grid.analysis[mesh.harmonics + 1] / np.abs(share)
        linear = 2 * np.outer(np.exp(1j * mesh.theta), mode.right).real
        powers = (mesh.r / mesh.radius)[:, None] ** np.arange(1, _FIT_DEGREE + 1)
        fit = powers @ np.linalg.pinv(powers[1:])
        values = linear + chebyshev.combine(fit, x / np.abs(share)[:, None, None] - linear)
        return DiskSeries(mesh, values, mode.eigenvalue + fit @ (exponent - mode.eigenvalue))

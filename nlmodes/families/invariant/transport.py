"""An approximate inverse of E (omega d/dtheta + radial) - J on a disk.

In the linear modes and the harmonics this falls into one small radial problem for each pair.
Some are singular or nearly so: the flow on the disk runs inwards, and a mode that decays s times
faster than it can be added in any amount as r**s. Those are solved by least squares, for the
smoothest answer, which is how every resonance is treated.
"""

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.families.invariant.disk import Mesh
from nlmodes.families.invariant.linear import Jacobians, LinearPart
from nlmodes.series import chebyshev, fourier

_ILL_POSED = 300.0  # an amplification beyond which a radial problem is regularised
_TOP_PENALTY = 1e-3  # on the highest Chebyshev coefficient


class Transport:
    """Maps a residual, given as a displacement (rings, phases, n), to a correction.

    radial: the operator on all rings but the first, where corrections vanish.
    own: the eigenvalue to assume, on each ring, for the mode that is followed.
    slack: the residual that may be left to keep a correction smooth, relative to that correction.
    gauge: return the first harmonic of that mode apart, as a change of the exponent.
    """

    def __init__(
        self,
        jacobians: Jacobians,
        mesh: Mesh,
        radial: Array,
        omega: Array,
        own: Array,
        slack: float,
        *,
        gauge: bool,
    ) -> None:
        part: LinearPart = jacobians.part
        self.part, self.gauge, self.settle = part, gauge, jacobians.settler()
        moved = np.tile(part.eigenvalues, (len(own), 1)) if self.settle else jacobians.eigenvalues()
        moved[:, 0], moved[:, part.conjugate] = own, own.conj()
        self.inverses = np.empty((mesh.harmonics + 1, moved.shape[1], *radial.shape), complex)
        for k, out in enumerate(self.inverses):
            diagonals = (1j * k * omega[:, None] - moved).T
            blocks = radial + diagonals[:, None] * np.eye(len(radial))
            if gauge and k == 1:
                blocks[0] = np.eye(len(radial))
            out[:] = _inverses(blocks / (part.rate - part.eigenvalues)[:, None, None], mesh, slack)
        # The modes that are not listed feel only the harmonic, moved off the imaginary axis.
        count = 0 if part.complete else mesh.harmonics + 1
        shifts = 1j * omega[len(omega) // 2] * np.arange(count) + 0.02 * part.rate
        self.others = [(part.rate - shift, part.resolvent(shift)) for shift in shifts]
        grid = fourier.grid(mesh.harmonics)
        half = np.s_[mesh.harmonics :]
        self.analysis = grid.analysis[half]
        self.synthesis = grid.synthesis[:, half] * np.where(grid.k[half], 2, 1)

    def __call__(self, residual: Array) -> tuple[Array, Array]:
        """The correction, and that of the exponent on each ring."""
        part = self.part
        settled = residual if self.settle is None else self.settle(residual)
        spectrum = self.analysis @ settled
        shares = rowwise(part.dual, spectrum)
        solved = (self.inverses @ shares.transpose(1, 2, 0)[..., None])[..., 0].transpose(2, 0, 1)
        exponent = solved[:, 1, 0].copy()
        if self.gauge:
            solved[:, 1, 0] = 0
        if part.complete:
            out = rowwise(part.right.T, solved)
        else:
            out = spectrum - rowwise(part.right.T, shares)
            for k, (gap, resolvent) in enumerate(self.others):
                out[:, k] += gap * resolvent(part.times_mass(out[:, k]))
            out += rowwise(part.right.T, solved - rowwise(part.dual, out))
        return np.ascontiguousarray((self.synthesis @ out).real), exponent


def _inverses(blocks: Array, mesh: Mesh, slack: float) -> Array:
    weights, size = mesh.weights, mesh.degree
    try:
        inverses = np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        inverses = np.full_like(blocks, np.inf)
    ill = ~(np.abs(weights[:, None] * inverses / weights).max(axis=(1, 2)) < _ILL_POSED / size**0.5)
    if ill.any():
        penalties = np.geomspace(slack, max(slack, _TOP_PENALTY), size + 1)
        smooth = size**0.5 * penalties[:, None] * chebyshev._to_coefficients(size)[:, 1:]
        stacked = [weights[:, None] * blocks[ill], np.tile(smooth, (ill.sum(), 1, 1))]
        q, r = np.linalg.qr(np.concatenate(stacked, axis=1))
        inverses[ill] = np.linalg.solve(r, q[:, :size].conj().transpose(0, 2, 1) * weights)
    return inverses

"""What the unforced model does on each orbit of a one-mode family."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.families.atlas import Atlas
from nlmodes.linalg.pencil import Pencil
from nlmodes.series import chebyshev, fourier
from nlmodes.systems.field import VectorField

#: The least d log(size) / d log q at which a measure of size still tells orbits apart.
LEAST_GROWTH = 0.1


class Frame(NamedTuple):
    """A family on a grid of amplitudes and phases. Each array is (amplitudes, phases, columns)."""

    x: Array
    turn: Array  #: E x_theta / q
    grow: Array  #: E x_q
    left: Array  #: Re W, then Im W

    def project(self, vectors: Array) -> Array:
        """W^T v at each point."""
        halves = self.left.reshape(*vectors.shape[:2], 2, -1)
        return np.einsum("qtcn,qtn->qtc", halves, vectors).view(complex)[..., 0]


def frame(field: VectorField, atlas: Atlas, panel: int, q: Array, count: int) -> Frame:
    """The family at `count` equal phases, and at amplitudes q within one panel."""
    x = atlas.rest + atlas.orbits.rings(panel, q, count)
    turn, grow = (atlas.orbits.rings(panel, q, count, slope) for slope in ("theta", "q"))
    turn /= np.where(q > 0, q, 1)[:, None, None]
    if q[0] == 0:  # x_q is a first harmonic there, and its slope in theta is the limit
        spectrum = np.fft.rfft(grow[0], axis=0)
        turn[0] = np.fft.irfft(1j * np.arange(len(spectrum))[:, None] * spectrum, count, axis=0)
    turn, grow = (rowwise(field.mass, side) for side in (turn, grow))
    return Frame(x, turn, grow, atlas.modes[0].left.rings(panel, q, count))


def radii(field: VectorField, atlas: Atlas) -> Array:
    """r at each node: the size of the first harmonic of the linear mode's coordinate.

    Unlike q, it means the same in every family of the mode.
    """
    first = fourier.from_rows(atlas.orbits.values[:, :3])[:, 2]
    return np.abs(rowwise(field.mass, first) @ atlas.modes[0].mode.left)


def free_motion(field: VectorField, atlas: Atlas, *, free: bool = False) -> Array:
    """Rows of mean theta' (`avfreq` in the paper), decay rate and defect, an entry a node.

    The decay is that of `radii`. Those of a `free` family may stop growing, near a separatrix.
    """
    eigenvalue, axis, r = atlas.modes[0].mode.eigenvalue, atlas.axis, radii(field, atlas)
    # The rates are quotients, with more harmonics than their parts where orbits nearly touch.
    count = 32 * max(8 if field.n_states < 200 else 2, atlas.orbits.harmonics // 4)
    yielding = compliance(field, atlas)
    out = np.empty((3, len(axis.nodes)))
    out[:, 0] = eigenvalue.imag, -eigenvalue.real, 0.0
    for panel in range(len(axis.breaks) - 1):
        nodes = np.arange(len(axis.nodes))[axis.panel(panel)][1:]
        q = axis.nodes[nodes]
        at = frame(field, atlas, panel, q, count)
        f = field.values(at.x.reshape(-1, field.n_states)).reshape(at.x.shape)
        a, b, c = map(at.project, (at.turn, at.grow, f))
        around, outward = (c / b).imag / (a / b).imag, (c / a).imag / (b / a).imag
        motion = around[..., None] * at.turn + outward[..., None] * at.grow
        missed, whole = (
            np.linalg.norm(yielding(rates[:, :: count // 32]) / field.scales, axis=(1, 2))
            for rates in (f - motion, motion)
        )
        slope = chebyshev.differentiation(axis.nodes[axis.panel(panel)])[1:] @ r[axis.panel(panel)]
        slope = np.maximum(slope, LEAST_GROWTH * r[nodes] / q) if free else slope
        decay = -outward.mean(axis=1) * slope / r[nodes]
        out[:, nodes] = around.mean(axis=1) / q, decay, missed / whole
    return out


def compliance(field: VectorField, atlas: Atlas) -> Callable[[Array], Array]:
    """The displacement that forces, along the last axis, would cause at the mode's own rate.

    A defect is measured by this, so that stiff directions, where a large force moves little, count
    for little.
    """
    pencil = field.pencil(field.jacobians(atlas.rest[None])[0])
    return resolvent(pencil, abs(atlas.modes[0].mode.eigenvalue))


def resolvent(
    pencil: Pencil, shift: complex, *, transpose: bool = False
) -> Callable[[Array], Array]:
    """(shift E - J)^-1, or its transpose, on vectors along the last axis."""
    solve, n = pencil.solver(shift), len(pencil.scales)
    if pencil.dense:
        inverse = -solve(np.eye(n), transpose)
        return lambda vectors: rowwise(inverse, vectors)
    return lambda v: -solve(v.reshape(-1, n).T, transpose).T.reshape(v.shape)

"""How good the coordinates are on each orbit of a family of several modes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.families.atlas import Atlas
from nlmodes.families.motion import compliance
from nlmodes.series import chebyshev, fourier
from nlmodes.systems.field import VectorField


class _Frames(NamedTuple):
    """The orbits of one value of q1, at equal phases: (*grid, phases, ...)."""

    x: Array  #: (..., n)
    tangents: Array  #: (..., 2k, n): E x_q1, E x_theta / q1, and E x_q for each further q
    tests: Array  #: (..., 2k, n): Re W and Im W of each mode

    @property
    def matrices(self) -> Array:
        """The matrix A of the paper's `inveq2`, scaled to be the identity at rest."""
        return self.tests @ self.tangents.swapaxes(-1, -2)


def margins(field: VectorField, atlas: Atlas) -> Array:
    """The least determinant of A on each orbit. Where it reaches zero, the family folds over."""
    return np.array([np.linalg.det(at.matrices).min(axis=-1) for at in _frames(field, atlas)])


def defects(field: VectorField, atlas: Atlas) -> Array:
    """The share of the free motion that points out of the family, as in `motion.free_motion`."""
    yielding, out = compliance(field, atlas), []
    for at in _frames(field, atlas):
        f = field.values(at.x.reshape(-1, field.n_states)).reshape(at.x.shape)
        rates = np.linalg.solve(at.matrices, at.tests @ f[..., None])
        motion = (rates * at.tangents).sum(axis=-2)
        missed, whole = (
            np.linalg.norm(yielding(part) / field.scales, axis=(-1, -2))
            for part in (f - motion, motion)
        )
        moving = (at.x != atlas.rest).any(axis=(-1, -2))
        out.append(np.divide(missed, whole, out=np.zeros(whole.shape), where=moving))
    return np.array(out)


def _frames(field: VectorField, atlas: Atlas) -> Iterator[_Frames]:
    orbits, n = atlas.orbits, field.n_states
    count = max(16, 3 * orbits.harmonics)
    slopes = [chebyshev.differentiation(axis.nodes) for axis in orbits.axes]

    def sampled(rows: Array, turned: bool = False) -> Array:
        c = fourier.from_rows(rows)
        return fourier.sampled(fourier.derivative(c) if turned else c, count).real

    for i, q in enumerate(atlas.axis.nodes):
        rows, grow = orbits.values[i], np.tensordot(slopes[0][i], orbits.values, 1)
        # At q1 = 0, x_q1 is a first harmonic, and its slope in theta is the limit of x_theta / q1.
        parts = [sampled(grow), sampled(rows / q if q else grow, turned=True)]
        for axis, matrix in enumerate(slopes[1:]):
            parts.append(sampled(np.moveaxis(np.tensordot(matrix, rows, (1, axis)), 0, axis)))
        tangents = rowwise(field.mass, np.stack(parts, axis=-2))
        tests = np.concatenate([sampled(pair.left.values[i]) for pair in atlas.modes], axis=-1)
        yield _Frames(atlas.rest + sampled(rows), tangents, tests.reshape(*tests.shape[:-1], -1, n))

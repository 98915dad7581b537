"""The planes of symmetry of a mesh, which keep rounding errors out of a basis.

A motion that is symmetric leaves a symmetric residual, but for rounding. That part is not cancelled
by the small system as the rest is, so it grows a thousandfold with each round, until the basis is
full of shapes that take no part in the motion.
"""

from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array

_SAME_PLACE = 1e-9  # of the size of the body
# A vector is made symmetric or antisymmetric if it is so but for this part. A true asymmetry that
# is left out remains in the residual, and is taken in once it is the larger part of that.
_ROUNDING = 1e-5


class Mirror(NamedTuple):
    """The mirror image of a displacement x (m,) is signs * x[sources]."""

    sources: Array
    signs: Array


def find_mirrors(points: Array, free: Array) -> list[Mirror]:
    """Those across the middle of the body, on each axis. `free` (nodes, 3) marks unknowns."""
    from scipy.spatial import KDTree

    low, high, moving = points.min(axis=0), points.max(axis=0), free.any(axis=1)
    points, free = points[moving], free[moving]
    tree, numbers, mirrors = KDTree(points), np.cumsum(free).reshape(free.shape) - 1, []
    for axis in range(3):
        signs = 1.0 - 2 * (np.arange(3) == axis)
        images = signs * points + (signs < 0) * (low + high)
        twins = tree.query(images, distance_upper_bound=_SAME_PLACE * (high - low).max())[1]
        if (twins < len(points)).all() and (free[twins] == free).all():
            mirrors.append(Mirror(numbers[twins][free], np.broadcast_to(signs, free.shape)[free]))
    return mirrors


def symmetrised(vector: Array, mirrors: list[Mirror]) -> Array:
    """A displacement (m,), less what rounding has added to it against any of its symmetries."""
    for mirror in mirrors:
        image = mirror.signs * vector[mirror.sources]
        image *= np.sign(image @ vector)
        if np.linalg.norm(vector - image) < _ROUNDING * np.linalg.norm(vector):
            vector = (vector + image) / 2
    return vector

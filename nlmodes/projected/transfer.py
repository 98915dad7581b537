"""A family of a small system, in the coordinates of a wider one. No orbit changes."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from nlmodes.core.arrays import Array
from nlmodes.families.atlas import Coordinate
from nlmodes.families.orbits import Orbits
from nlmodes.projected.embedding import Embedding
from nlmodes.series.piecewise import Series
from nlmodes.systems.modes import Mode, linear_modes

SomeFamily = TypeVar("SomeFamily", bound=Orbits)


def transferred(family: SomeFamily, narrow: Embedding, wide: Embedding) -> SomeFamily:
    """`family` is of `narrow.small`, and the result of `wide.small`, whose subspace holds that."""
    if wide.subspace is narrow.subspace:
        return family
    forward, back = narrow.subspace.into(wide.subspace), wide.subspace.into(narrow.subspace).T
    right = block_diag(forward, forward)
    left = block_diag(back, narrow.equations.masses[:, None] * back / wide.equations.masses)
    modes = linear_modes(wide.small)

    def pair(old: Coordinate) -> Coordinate:
        # Other code tells the family's own modes from the rest by their eigenvalues.
        value = modes.eigenvalues[np.abs(modes.eigenvalues - old.mode.eigenvalue).argmin()]
        vector = old.mode.right @ right
        mode = Mode(
            complex(value),
            vector,
            old.mode.left @ left,
            int(np.abs(forward[old.mode.anchor % len(forward)]).argmax()),
        )
        return replace(old, mode=mode, right=_times(old.right, right), left=_times(old.left, left))

    atlas = replace(
        family.atlas,
        rest=modes.fixed_point,
        orbits=_times(family.atlas.orbits, right),
        modes=tuple(map(pair, family.atlas.modes)),
    )
    return replace(family, system=wide.small, atlas=atlas)


def _times(series: Series, matrix: Array) -> Series:
    """The columns of a complex series are two real states, side by side."""
    values = series.values.reshape(-1, len(matrix)) @ matrix
    return Series(series.axes, values.reshape(*series.values.shape[:-1], -1))

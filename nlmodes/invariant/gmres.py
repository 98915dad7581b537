"""GMRES for equations that are singular in a few directions.

On a disk those are the resonant ones, and they leave a residual that no iteration removes. SciPy's
solver would spend its whole allowance on it, and return a huge step along them.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from nlmodes.arrays import Array

_MOST_ITERATIONS = 150
_PATIENCE, _LEAST_GAIN = 15, 0.8
# A preconditioned operator is near the identity. Where it is below this, it counts as singular.
_SINGULAR = 0.005
_MOST_ENTRIES = 5e7  # of the basis


def gmres(apply: Callable[[Array], Array], right: Array, share: float) -> Array:
    """An x that leaves `share` of `right` as its residual, or the best one found before a stall."""
    most = int(np.clip(_MOST_ENTRIES / right.size, _PATIENCE, _MOST_ITERATIONS))
    size = np.linalg.norm(right)
    if size == 0:
        return right
    basis, hessenberg = np.empty((most + 1, right.size)), np.zeros((most + 1, most))
    basis[0] = right.ravel() / size
    mix, left = np.zeros(0), [1.0]
    for used in range(1, most + 1):
        vector = apply(basis[used - 1].reshape(right.shape)).ravel()
        length, column = np.linalg.norm(vector), hessenberg[:, used - 1]
        if not length < 1e12:
            break
        for _ in range(2):
            shares = basis[:used] @ vector
            vector = vector - shares @ basis[:used]
            column[:used] += shares
            column[used] = np.linalg.norm(vector)
            if column[used] > 0.01 * length:  # little cancelled, so once is enough
                break
        mix, misfit = _damped_fit(hessenberg[: used + 1, :used])
        left.append(misfit)
        stalled = used > _PATIENCE and misfit > _LEAST_GAIN * left[-_PATIENCE]
        if misfit <= share or stalled or column[used] <= 1e-12 * length:
            break
        basis[used] = vector / column[used]
    return size * (mix @ basis[: len(mix)]).reshape(right.shape)


def _damped_fit(hessenberg: Array) -> tuple[Array, float]:
    """The damped least-squares solution of H y = e_1, and its residual."""
    rows, used = hessenberg.shape
    stacked = np.zeros((rows + used, used + 1))
    stacked[:rows, :used], stacked[rows:, :used] = hessenberg, _SINGULAR * np.eye(used)
    stacked[0, used] = 1.0
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    mix = solve_triangular(triangle[:used, :used], triangle[:used, used], check_finite=False)
    return mix, float(np.linalg.norm(hessenberg @ mix - stacked[:rows, used]))

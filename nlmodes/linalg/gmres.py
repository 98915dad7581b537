"""GMRES, as steps that compiled solvers take themselves, and as one call for a Python operator.

A solver puts its right side in `basis[0]`, and after that the operator times `basis[used - 1]` in
`basis[used]`. It calls `extend` each time, and `solution` at the end. An iteration on a small
model takes microseconds, which is why SciPy's GMRES is not used.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel

#: The most iterations of a solve. There are no restarts, which would stall on a resonance.
MAX_ITERATIONS = 150
# `gmres` gives up when so many iterations leave more than this share of the residual.
_PATIENCE, _LEAST_GAIN = 15, 0.8
# A preconditioned operator is near the identity. Where it is below this, it counts as singular.
_SINGULAR = 0.005
_MOST_ENTRIES = 5e7  # of the basis of `gmres`, for memory


class Space(NamedTuple):
    """A Krylov space, with the QR factors of its Hessenberg matrix. Real or complex."""

    basis: Array  #: (m + 1, size), orthonormal rows
    triangle: Array  #: (m, m + 1); row j is column j of R
    cosines: Array  #: (m + 1,), of the Givens rotations that make up Q
    sines: Array
    rotated: Array  #: (m + 1,), the right side after those rotations


@kernel
def space_for(right: Array, most: int) -> Space:
    """An empty space of at most so many iterations, with the flat `right` as its first vector."""
    basis, small = (
        np.empty((most + 1, len(right)), right.dtype),
        np.empty((3, most + 1), right.dtype),
    )
    for i in range(len(right)):
        basis[0, i] = right[i]
    return Space(basis, np.empty((most, most + 1), right.dtype), small[0], small[1], small[2])


@kernel
def length(vector: Array) -> float:
    return np.sqrt(np.vdot(vector, vector).real)


@kernel
def orthonormalise(basis: Array, used: int, shares: Array, passes: int) -> float:
    """Make row `used` orthonormal to those before it, by modified Gram-Schmidt.

    Writes its old coordinates to `shares[:used + 1]`, and returns the last: the length left.
    GMRES needs one pass, and eigenvalues two.
    """
    vector = basis[used]
    for turn in range(passes):
        for j in range(used):
            share = np.vdot(basis[j], vector)
            shares[j] = shares[j] + share if turn else share
            for i in range(len(vector)):
                vector[i] -= share * basis[j, i]
    shares[used] = left = length(vector)
    shrink = 1 / left if left > 0 else 0.0
    for i in range(len(vector)):
        vector[i] *= shrink
    return left


@kernel
def extend(space: Space, used: int) -> float:
    """Take in `basis[used]`. Returns the norm of the least residual after `used` iterations."""
    basis, triangle, cosines, sines, rotated = space
    if used == 0:
        return orthonormalise(basis, used, rotated, used + 1)
    column, last = triangle[used - 1], used - 1
    left = orthonormalise(basis, used, column, used - last)
    for i in range(last):
        top = cosines[i].conjugate() * column[i] + sines[i] * column[i + 1]
        column[i + 1] = cosines[i] * column[i + 1] - sines[i] * column[i]
        column[i] = top
    diagonal = np.hypot(abs(column[last]), left)
    cosines[last], sines[last] = column[last] * (1 / diagonal), left / diagonal
    column[last] = diagonal
    rotated[used] = -sines[last] * rotated[last]
    rotated[last] *= cosines[last].conjugate()
    return abs(rotated[used])


@kernel
def solution(space: Space, used: int) -> Array:
    """The vector with that least residual."""
    basis, triangle = space.basis, space.triangle
    mix, out = space.rotated[:used].copy(), np.zeros(basis.shape[1], basis.dtype)
    for j in range(used - 1, -1, -1):
        share = mix[j] * (1 / triangle[j, j].real)
        for i in range(j):
            mix[i] -= triangle[j, i] * share
        for i in range(len(out)):
            out[i] += share * basis[j, i]
    return out


def gmres(apply: Callable[[Array], Array], right: Array, share: float) -> Array:
    """A real x that leaves `share` of `right` as its residual, or the best one before a stall.

    The equations may be singular in a few directions, such as resonant ones. Those leave a
    residual that no iteration removes, and the solution is damped so as not to run off along them.
    """
    most = int(np.clip(_MOST_ENTRIES / right.size, _PATIENCE, MAX_ITERATIONS))
    space = space_for(np.ascontiguousarray(right, float).ravel(), most)
    mix, left = np.zeros(0), [extend(space, 0)]
    for used in range(1, most + 1 if left[0] else 0):
        space.basis[used] = apply(space.basis[used - 1].reshape(right.shape)).ravel()
        if not length(space.basis[used]) < 1e12:
            break
        least = extend(space, used)
        if np.isnan(least):  # the operator maps the newest direction to zero
            break
        mix, misfit = _damped_fit(np.triu(space.triangle[:used, :used].T), space.rotated[:used])
        left.append(np.hypot(misfit, least))
        stalled = used > _PATIENCE and left[-1] > _LEAST_GAIN * left[-_PATIENCE]
        if left[-1] <= share * left[0] or stalled or least <= 1e-12 * left[0]:
            break
    return (mix @ space.basis[: len(mix)]).reshape(right.shape)


def _damped_fit(triangle: Array, right: Array) -> tuple[Array, float]:
    """The damped least-squares solution of R y = right, and its residual."""
    used = len(right)
    stacked = np.block([[triangle, right[:, None]], [_SINGULAR * np.eye(used, used + 1)]])
    reduced = np.asarray(np.linalg.qr(stacked, mode="r"))
    mix = solve_triangular(reduced[:used, :used], reduced[:used, used], check_finite=False)
    return mix, float(np.linalg.norm(triangle @ mix - right))

"""Eigenvalues and eigenvectors of a pencil, accurate for the slow modes of stiff models too."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg.arnoldi import ritz_values
from nlmodes.linalg.pencil import Pencil, Solver, oscillatory

#: Eigenvalues closer than this part of their size count as one repeated eigenvalue.
REPEATED = 1e-6

_ARNOLDI_STEPS = 80
_EXTRA_SHIFTS = 6
_MOST_REPEATS = 32


def eigenvalues(pencil: Pencil, rate: float, count: int = 12) -> Array:
    """One of each conjugate pair, with Im >= 0, in order of size.

    A `complete` pencil gives all. Another gives the `count` smallest or more, each once however
    often it is repeated, and any others that stand out by decaying slowly.
    """
    explicit = pencil.explicit
    found = _slowest(pencil, rate, count) if explicit is None else _all(explicit, rate)
    found = np.where(oscillatory(found), found, found.real)
    found = found[found.imag >= 0]
    return found[np.argsort(np.abs(found), kind="stable")]


def eigenvalues_near(pencil: Pencil, target: complex, known: Array) -> Array:
    """`known`, and the eigenvalues of a sparse pencil that lie near `target`."""
    values, converged = _arnoldi(pencil, target + 1e-3 * abs(target), _ARNOLDI_STEPS)
    values = np.where(oscillatory(values), values.real + 1j * np.abs(values.imag), values.real)
    return _merged(known, values[converged])


def _all(pencil: Pencil, rate: float) -> Array:
    fast = pencil.rough_eigenvalues()
    border = np.sqrt(rate * np.abs(fast).max())
    if border < 30 * rate:
        return fast
    # Rounding errors the size of the fastest rate's would swamp a slow decay; inverted, they don't.
    shift = 1.618 * rate
    inverse = pencil.solver(shift)(pencil.mass * pencil.scales) / pencil.scales[:, None]
    if not np.isfinite(inverse).all():
        return fast
    with np.errstate(all="ignore"):
        slow = shift + 1 / (np.linalg.eigvals(inverse) + 0j)
    slow = slow[np.abs(slow) < border]
    return np.concatenate([slow, fast[np.argsort(np.abs(fast))][len(slow) :]])


def _slowest(pencil: Pencil, rate: float, count: int) -> Array:
    """One wide search, then a close one wherever that left a slow eigenvalue unresolved."""
    values, converged = _arnoldi(pencil, 1.618 * rate, max(_ARNOLDI_STEPS, 5 * count))
    upper = values.imag >= 0
    found, open_ = _merged(values[:0], values[upper & converged]), values[upper & ~converged]
    for _ in range(_EXTRA_SHIFTS):
        sizes = np.sort(np.abs(found))
        reach = sizes[count - 1] if len(sizes) >= count else np.inf
        decay = found.real[oscillatory(found)].max(initial=-np.inf)
        wanted = (np.abs(open_) < reach) | ((open_.real > decay) & (np.abs(open_) < 100 * rate))
        if not wanted.any():
            break
        index = np.flatnonzero(wanted)[np.abs(open_[wanted]).argmin()]
        found, open_ = eigenvalues_near(pencil, open_[index], found), np.delete(open_, index)
    return found


def _merged(known: Array, new: Array) -> Array:
    for value in new:
        if not (np.abs(known - value) <= REPEATED * abs(value)).any():
            known = np.append(known, value)
    return known


def _arnoldi(pencil: Pencil, shift: complex, steps: int) -> tuple[Array, Array]:
    """Eigenvalues from the Ritz values of the shifted inverse, and which have converged."""
    solve, scales = pencil.solver(shift), pencil.scales[:, None]

    def inverse(vector: Array) -> Array:
        return solve(pencil.mass @ (scales * vector)) / scales

    start = inverse(np.random.default_rng(0).normal(size=scales.shape))
    ((inverses, residuals),) = ritz_values(inverse, start, min(steps, len(scales) - 1))
    if np.isnan(inverses).any():
        return np.array([shift + 0j]), np.array([True])  # the shift is an eigenvalue
    sizes = np.abs(inverses)
    residuals += 1e-16 * sizes.max()
    kept = sizes > (0 if pencil.nulls is None else 1e-12 * sizes.max())  # the rest are infinite
    return shift + 1 / (inverses[kept] + 0j), (residuals < 1e-9 * sizes)[kept]


def eigenvectors(
    pencil: Pencil, value: complex, rate: float, repeats: int | None
) -> tuple[Array, Array, Array]:
    """(H, V, W) with J V = E V H and W^T E V = I, for the `repeats` eigenvalues at `value`.

    H is diagonal unless eigenvectors are missing. With `repeats` None, they are counted here.
    """
    unit = max(abs(value), 1e-3 * rate)
    shift = (value if value.imag else value.real) + 1e-8 * unit
    solve = pencil.solver(shift)
    repeats = repeats or _count_repeats(pencil, solve, unit)
    right = _inverse_iteration(pencil, solve, repeats, unit, transpose=False)
    left = _inverse_iteration(pencil, solve, repeats, unit, transpose=True)
    # In a fine mesh J v is a small difference of large terms, hence the longer floats.
    jacobian, mass = pencil.jacobian.astype(np.longdouble), pencil.mass.astype(np.longdouble)
    kind = right.dtype
    for polish in True, True, False:
        pushed, carried = jacobian @ right, mass @ right
        left = left @ np.linalg.inv((left.T @ carried).astype(kind)).T
        block = (left.T @ pushed).astype(kind)
        if polish and repeats == 1:
            right = right - solve(_without(pushed - carried @ block, carried, left).astype(kind))
            held = mass.T @ left
            residual = _without(jacobian.T @ left - held @ block.T, held, right)
            left = left - solve(residual.astype(kind), True)
    if np.abs(block - block[0, 0] * np.eye(repeats)).max() > 1e-9 * unit:
        values, turn = np.linalg.eig(block)
        if np.linalg.cond(turn) < 1e4 and (value.imag or not np.iscomplexobj(turn)):
            return np.diag(values), right @ turn, left @ np.linalg.inv(turn).T
    return block, right, left


def _without(residual: Array, along: Array, dual: Array) -> Array:
    """Take out the part of a residual that a nearly singular solve would blow up."""
    return residual - along * ((dual.T @ residual) / (dual.T @ along))


def _inverse_iteration(
    pencil: Pencil, solve: Solver, count: int, unit: float, *, transpose: bool
) -> Array:
    scales, mass = pencil.scales[:, None], pencil.mass
    if transpose:
        sizes = abs(mass) @ scales
        if pencil.nulls is not None:  # a constraint has no rate, so its terms give its size
            sizes = np.where(sizes > 0, sizes, abs(pencil.jacobian) @ scales / unit)
        scales, mass = 1 / sizes, mass.T
    vectors = np.random.default_rng(0).normal(size=(len(scales), count))
    for _ in range(4):
        vectors = np.linalg.qr(solve(mass @ (scales * vectors), transpose) / scales)[0]
    return scales * vectors


def _count_repeats(pencil: Pencil, solve: Solver, unit: float) -> int:
    count, scales, radius = 2, pencil.scales[:, None], REPEATED * unit
    while True:
        vectors = _inverse_iteration(pencil, solve, count, unit, transpose=False)
        inverses = np.linalg.eigvals(
            (vectors / scales).conj().T @ (solve(pencil.mass @ vectors) / scales)
        )
        repeats = int(
            (np.abs(1 / inverses - 1 / inverses[np.abs(inverses).argmax()]) < radius).sum()
        )
        if repeats < count or count >= _MOST_REPEATS:
            return repeats
        count *= 2

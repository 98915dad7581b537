"""Where the Jacobian of a user's function can be nonzero, and whether a given one is right."""

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.field import VectorField
from nlmodes.systems.probing import try_values

MOST_PROBED_STATES = 20_000
_BATCH = 256


def probe_points(guess: Array, n_inputs: int) -> tuple[Array, Array]:
    """States and inputs of many sizes and both signs, to reach both sides of any switch."""
    rng, n = np.random.default_rng(0), len(guess)
    sizes = np.array([[0.1], [1e-6], [10.0], [1e6]])
    moves = (
        sizes * rng.uniform(0.5, 1.5, (4, n + n_inputs)) * rng.choice([-1, 1], (4, n + n_inputs))
    )
    moves = np.vstack([moves, -moves, np.abs(moves[:1])])
    return guess + moves[:, :n] * np.maximum(np.abs(guess), 1), moves[:, n:]


def probe_pattern(field: VectorField, guess: Array) -> sparse.csr_array:
    """Moves each state in turn from each of the probe points, and sees which rows of f change."""
    n = field.n_states
    if n > MOST_PROBED_STATES:
        raise NlmodesError(
            f"Finding the sparsity of {n:,} states would take too long (the limit is "
            f"{MOST_PROBED_STATES:,}). Give a sparse Jacobian, or the pattern as sparsity=."
        )
    pattern, seen = sparse.csr_array((n, n), dtype=bool), False
    for x, u in zip(*probe_points(guess, field.n_inputs), strict=True):
        base = try_values(field, x[None], u[None])
        if not np.isfinite(base).all():
            continue
        blocks, seen = [], True
        for start in range(0, n, _BATCH):
            columns = np.arange(start, min(start + _BATCH, n))
            moved = np.tile(x, (len(columns), 1))
            moved[columns - start, columns] += 0.37 * (x - guess)[columns]
            blocks.append(
                sparse.csr_array(try_values(field, moved, np.tile(u, (len(moved), 1))) != base)
            )
        pattern = pattern + sparse.vstack(blocks).T
    return sparse.csr_array(pattern if seen else np.ones((n, n), bool))


def dependent_states(field: VectorField, guess: Array, among: Array) -> Array:
    """Those of these indices of states on which f depends at any probe point, found by halving."""
    x, u = probe_points(guess, field.n_inputs)
    moved = x.copy()
    moved[:, among] += 0.37 * (x - guess)[:, among]
    if np.array_equal(try_values(field, moved, u), try_values(field, x, u), equal_nan=True):
        return among[:0]
    halves = np.array_split(among, 2)
    return (
        among if len(among) == 1 else np.hstack([dependent_states(field, guess, h) for h in halves])
    )


def check_derivatives(field: VectorField, guess: Array, rows: int, complaint: str) -> None:
    """Raise unless the Jacobian gives the change of f along random lines near the guess."""
    rng, n = np.random.default_rng(0), field.n_states
    for size in 0.05, 0.5, -0.5:
        x = guess + size * field.scales * rng.uniform(-1, 1, n)
        u = np.zeros((1, field.n_inputs))
        if not np.isfinite(try_values(field, x[None])).all():
            continue
        jacobian = field.matrix(field.jacobians(x[None], u)[0])
        direction = field.scales * rng.uniform(0.5, 1, n) * rng.choice([-1, 1], n)
        excess, _ = _excess(field, jacobian, x, direction)
        row = int(np.nan_to_num(excess[:rows]).argmax())
        if not excess[row] > 1:
            continue
        columns = np.arange(n)
        while len(columns) > 1:  # find the entry by halving
            halves = np.array_split(columns, 2)
            parts = [direction * np.isin(np.arange(n), half) for half in halves]
            columns = halves[
                int(np.argmax([_excess(field, jacobian, x, d)[0][row] for d in parts]))
            ]
        column = int(columns[0])
        slope = _excess(field, jacobian, x, direction * (np.arange(n) == column))[1][row]
        place = np.array2string(x, precision=4, threshold=8)
        raise NlmodesError(
            complaint.format(
                f"entry ({row}, {column}) is {jacobian[row, column]:.6g}, but differences give "
                f"{slope / direction[column]:.6g}, at the state {place}"
            )
        )


def _excess(
    field: VectorField, jacobian: sparse.csr_array, x: Array, direction: Array
) -> tuple[Array, Array]:
    """Each row's disagreement as a multiple of what differences can explain, and their slope."""
    steps = np.array([[1e-5], [2.3e-5]])
    above, below = (try_values(field, x + sign * steps * direction) for sign in (1, -1))
    with np.errstate(all="ignore"):
        slopes, sizes = (above - below) / (2 * steps), abs(jacobian)
        rounding = 1e-9 * (sizes @ np.abs(x) + np.abs(above[0]))
        slack = 1e-5 * (sizes @ np.abs(direction)) + 30 * np.abs(slopes[1] - slopes[0]) + rounding
        return np.abs(jacobian @ direction - slopes[0]) / (slack + 1e-300), slopes[0]

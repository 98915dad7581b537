"""The constraints of a model with algebraic variables: solving them, and naming what fails."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.stops import Reason, Stop
from nlmodes.linalg.factors import LU, balanced
from nlmodes.systems.algebraic import Algebraic
from nlmodes.systems.field import VectorField
from nlmodes.systems.probing import try_jacobians, try_values

_NEWTON_STEPS = 80  # enough for a cubic from 1e10 times its root, which loses a third at a time
_CONVERGED = 1e-11  # the last Newton step, in units of the scales; the next would be rounding
_UNNOTICED = 1e-6  # the largest correction of a start, in the same units, that gets no note
_HELD = 1e-7  # the largest residual of a constraint, as a share of its terms, that counts as none
# The most by which solving the constraints may magnify an error in their terms, with an exact
# Jacobian and with differences. Beyond it the errors of the Jacobian decide the solution.
_MOST_GAIN = {True: 1e12, False: 1e9}
# A solver that fails where the constraints have kept less than this share of their slope at rest
# has failed because of them: the algebraic variables then bend like a square root.
_WEAK = 0.25
_SHORTEST = 1e-3  # the least share of the way from one state to another that is tried as a step
_MOST_NAMED = 8
_MOST_SAMPLES = 64  # states of a path at which the constraints are examined

_LOWER_THE_INDEX = (
    "Only index 1 is supported. Differentiate the constraint until it holds the variable, or use "
    "it to remove a state."
)


def listed(names: Sequence[str], chosen: Array) -> str:
    """The names at these indices, as text; of many, only the first."""
    more = f" and {len(chosen) - _MOST_NAMED} more" if len(chosen) > _MOST_NAMED else ""
    return ", ".join(names[j] for j in chosen[:_MOST_NAMED]) + more


def require_matching(field: VectorField, names: Sequence[str]) -> None:
    """Refuse a model in which the sparsity alone shows that the index is above 1."""
    if (algebraic := field.algebraic) is None:
        return
    left, right = abs(algebraic.left), abs(algebraic.right)
    pattern = sparse.csr_array(left.T @ field.matrix(np.ones(len(field.indices))) @ right)
    pattern.indices, pattern.indptr = (
        a.astype(np.int32) for a in (pattern.indices, pattern.indptr)
    )
    rows = maximum_bipartite_matching(pattern, "row")  # the constraint that each variable gets
    if (rows >= 0).all():
        return
    # Any variable that shares a constraint with an unmatched one could be left over in its place.
    owner = np.full(algebraic.count, algebraic.count)
    owner[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    links, spare, root = pattern.tocoo(), np.flatnonzero(rows < 0), algebraic.count
    ends = np.r_[links.col, np.full(len(spare), root)], np.r_[owner[links.row], spare]
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), (root + 1, root + 1))
    loose = breadth_first_order(graph, root, return_predecessors=False)[1:]
    raise NlmodesError(
        f"The constraints do not determine {listed(names, np.unique(right[:, loose].indices))}, "
        f"so the model's index is above 1. {_LOWER_THE_INDEX}"
    )


def require_index_one(
    field: VectorField, names: Sequence[str], x: Array, place: str, u: Array | None = None
) -> None:
    """Refuse a state at which the constraints cannot be solved for the algebraic variables."""
    if field.algebraic is None:
        return
    entries = try_jacobians(field, x[None], None if u is None else u[None])[0]
    if not np.isfinite(entries).all():
        return
    gain, loose = _weakest(field, field.algebraic, entries)
    if not gain < _MOST_GAIN[bool(field.jacobian)]:
        raise NlmodesError(
            f"The constraints are singular at {place}: they do not determine "
            f"{listed(names, loose)} there. If that holds at every state, the index is above 1. "
            f"{_LOWER_THE_INDEX}"
        )


def consistent(field: VectorField, x: Array, u: Array | None = None) -> Array | None:
    """x with its algebraic variables solved for, and E x kept; None if Newton's method fails."""
    if field.algebraic is None:
        return x
    x, converged = _solve(field, field.algebraic, x, u)
    return x if converged else None


def is_consistent(field: VectorField, x: Array, u: Array) -> bool:
    """Whether the constraints hold so nearly that no note is due. It factors nothing."""
    if field.algebraic is None:
        return True
    left, slopes = field.algebraic.left, field.matrix(try_jacobians(field, x[None], u[None])[0])
    terms = abs(left).T @ (abs(slopes) @ np.maximum(field.scales, np.abs(x)))
    return bool((np.abs(left.T @ try_values(field, x[None], u[None])[0]) <= _HELD * terms).all())


def consistent_from(field: VectorField, known: Array, x: Array) -> Array | None:
    """`consistent(field, x)` on the branch of solutions that holds the consistent state `known`."""
    solved, done, step = known, 0.0, 0.25
    while done < 1:
        part = min(step, 1 - done)
        if (
            moved := consistent(field, solved + part * _differential(field, x - known))
        ) is not None:
            solved, done = moved, done + part
        elif (step := step / 4) < _SHORTEST:
            return None
    return solved


def _differential(field: VectorField, move: Array) -> Array:
    """A move with the same E @ move, that leaves the variables alone which E does not hold."""
    return move if field.mass is None else move * (abs(field.mass).sum(axis=0) > 0)


def consistent_start(
    field: VectorField, names: Sequence[str], x: Array, u: Array | None = None, note: bool = True
) -> Array:
    """`consistent`, with a warning if the start had to move and an error if it cannot."""
    if field.algebraic is None:
        return x
    solved, converged = _solve(field, field.algebraic, x, u)
    if converged:
        require_index_one(field, names, solved, "the start", u)
    else:
        entries = try_jacobians(field, solved[None], None if u is None else u[None])[0]
        loose = field.algebraic.variables
        if np.isfinite(entries).all():
            loose = _weakest(field, field.algebraic, entries)[1]
        raise NlmodesError(
            f"The constraints could not be solved for {listed(names, loose)} at the start: they "
            "are singular on the way, or have no solution for these states. Start nearer the "
            "fixed point, or give the algebraic variables values nearer a solution."
        )
    moves = np.abs(solved - x) / np.maximum(field.scales, np.abs(x))
    if note and moves.max() > _UNNOTICED:
        moved = np.argsort(-moves, kind="stable")[: (moves > _UNNOTICED).sum()]
        warnings.warn(
            f"The start violates the constraints, so it was made consistent by changing "
            f"{listed(names, moved)} ({names[moved[0]]} from {x[moved[0]]:.6g} to "
            f"{solved[moved[0]]:.6g}).",
            NlmodesWarning,
            stacklevel=4,
        )
    return solved


def singular_stop(
    field: VectorField, names: Sequence[str], rest: Array, x: Array, u: Array | None = None
) -> Stop | None:
    """For a solver that failed at the states x (m, n): the constraints, if they are to blame."""
    if (algebraic := field.algebraic) is None:
        return None
    at_rest = algebraic.block(field.matrix(try_jacobians(field, rest[None])[0]))
    kept = np.unique(np.linspace(0, len(x) - 1, _MOST_SAMPLES).round().astype(int))
    sizes, worst, loose = _sizes(field, algebraic), _WEAK, None
    for entries in try_jacobians(field, x[kept], None if u is None else u[kept]):
        if not np.isfinite(entries).all():
            continue
        # A power method for the least eigenvalue of the slope here against the slope at rest.
        slope = algebraic.block(field.matrix(entries))
        factors, share = LU(slope - 1e-12 * at_rest, sizes), 1.0
        vector = sizes * np.random.default_rng(0).normal(size=algebraic.count)
        for _ in range(12):
            vector /= np.linalg.norm(vector / sizes)
            vector = factors.solve(at_rest @ vector)
            share = 1 / np.linalg.norm(vector / sizes)
        if share < worst:
            worst, loose = float(share), _largest(field, algebraic.right @ vector)
    if loose is None:
        return None
    return Stop(
        Reason.SINGULAR,
        f"the constraints turn singular, and cease to determine {listed(names, loose)}",
    )


def _solve(
    field: VectorField, algebraic: Algebraic, x: Array, u: Array | None
) -> tuple[Array, bool]:
    """Damped Newton steps, each of which must shorten the next. Gives the last state reached."""
    inputs, sizes = None if u is None else u[None], _sizes(field, algebraic)

    def residual(state: Array) -> Array:
        return algebraic.left.T @ try_values(field, state[None], inputs)[0]

    with np.errstate(all="ignore"):
        g = residual(x)
        for _ in range(_NEWTON_STEPS):
            if not g.any():
                return x, True
            entries = try_jacobians(field, x[None], inputs)[0]
            factors = LU(algebraic.block(field.matrix(entries)), sizes)
            unit = np.maximum(field.scales, np.abs(x))
            step = algebraic.right @ factors.solve(-g)
            if (length := np.abs(step / unit).max()) < _CONVERGED:
                return x + step, True
            for part in 0.5 ** np.arange(30):
                trial = residual(x + part * step)
                left = np.abs(algebraic.right @ factors.solve(trial) / unit).max()
                if left < (1 - part / 4) * length:
                    break
            else:
                return x, bool(length < _UNNOTICED**1.5)  # rounding errors may be all that is left
            x, g = x + part * step, trial
    return x, False


def _sizes(field: VectorField, algebraic: Algebraic) -> Array:
    """The multiple of each column of `right` that moves the state by about its scales."""
    return 1 / (abs(algebraic.right).T @ (1 / field.scales))


def _weakest(field: VectorField, algebraic: Algebraic, entries: Array) -> tuple[float, Array]:
    """How much solving the constraints magnifies errors in their terms, and in which variables."""
    jacobian, sizes = field.matrix(entries), _sizes(field, algebraic)
    terms = abs(algebraic.left).T @ (abs(jacobian) @ field.scales)
    block = balanced(algebraic.block(jacobian), 1 / np.where(terms > 0, terms, 1.0), sizes)
    random = np.random.default_rng(0)
    factors = LU(block + sparse.diags_array(1e-14 * random.uniform(1, 2, algebraic.count)))
    vector = random.normal(size=algebraic.count)
    for transpose in False, True, False:
        vector = factors.solve(vector / np.linalg.norm(vector), transpose)
    if not np.isfinite(vector).all():
        return np.inf, algebraic.variables
    return float(np.linalg.norm(vector)), _largest(field, algebraic.right @ (sizes * vector))


def _largest(field: VectorField, move: Array) -> Array:
    """The indices of the states that move appreciably, most first."""
    shares = np.abs(move) / field.scales
    return np.argsort(-shares, kind="stable")[: (shares > 0.1 * shares.max()).sum()]

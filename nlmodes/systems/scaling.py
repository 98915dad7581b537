"""A typical size for each state, found in a way that follows any change of units.

Relative sizes come from the Jacobian: it is balanced, and then kicked to see how far each state
moves. The overall size of each group of linked states is that at which f stops being linear.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.linalg.factors import LU
from nlmodes.linalg.pencil import Pencil, Solver
from nlmodes.systems.field import VectorField
from nlmodes.systems.probing import first_plateau, try_jacobians, try_values

_KICKS = 24  # random kicks to a large model: enough to give each state's size to about 15%
_MOTIONS = 8  # directions in which nonlinear terms are sought, half of them opposite to the rest
_MOST_GROUPS = 12  # bounds the calls of f; further groups of states share an overall size
_SIZES = 10.0 ** np.arange(-15, 16)  # the overall sizes tried, which cover any choice of units
# Steps for differences of unknown scale. They are not round, so that none lands on a kink.
_STEPS = 1.37 * 30.0 ** np.arange(-14, 10)
# Motion is nonlinear once the terms that the Jacobian leaves out move the state by this part.
_NONLINEAR = 0.25
_UNMOVED = 1e-10  # the largest response to a kick, as a share of the kick, that is only rounding
_CANCELLED = 1e-2  # the least scale of an algebraic variable, as a share of the terms that set it


def find_scales(field: VectorField, x: Array) -> Array:
    """Scales for motion about x. Whatever `field.scales` holds is not used."""
    with np.errstate(all="ignore"):
        field = replace(field, scales=np.ones(field.n_states))
        if not field.jacobian:
            # Differences need scales themselves, so the first Jacobian tries steps of every size.
            field = replace(field, scales=_scales(field, x, _unscaled_differences(field, x)))
        entries = try_jacobians(field, x[None])[0]
        # An entry that is only an error of rounding or differencing, as in sin(pi), links nothing.
        nudged = x * (1 + 1e-13 * np.cos(np.arange(len(x))))
        again = try_jacobians(replace(field, scales=1.7 * field.scales), nudged[None])[0]
        return _scales(
            field, x, np.where(np.abs(again - entries) > 0.1 * np.abs(entries), 0.0, entries)
        )


def input_jacobian(field: VectorField, x: Array) -> Array:
    """df/du at x and u = 0, shape (n_states, n_inputs). Inputs have no scales to go by."""
    matrix = np.empty((field.n_states, field.n_inputs))
    states = np.tile(x, (len(_STEPS), 1))
    for j in range(field.n_inputs):
        u = np.outer(_STEPS, np.eye(1, field.n_inputs, j))
        quotients = (try_values(field, states, u) - try_values(field, states, -u)) / 2
        quotients /= _STEPS[:, None]
        if not np.isfinite(quotients).any():
            raise NlmodesError(
                f"The model is not defined for small values of both signs of input {j}, so it has "
                "no linear response to it. Write the input as a change from a resting value."
            )
        matrix[:, j] = _sharpened(quotients)
    return matrix


def _sharpened(quotients: Array) -> Array:
    """The best-confirmed quotient on the first plateau: exact for an input that enters linearly."""
    rough = first_plateau(quotients)
    with np.errstate(all="ignore"):
        near = np.abs(quotients[:-1] - rough) <= 2e-2 * np.abs(rough)
        seen = np.maximum.accumulate(near)
        unbroken = near & ~np.maximum.accumulate(seen & ~near)
        # Where rounding is all that is left, the longest step has least of it.
        change = np.maximum(np.abs(quotients[1:] / quotients[:-1] - 1), 1e-15)
    change = np.where(unbroken & np.isfinite(change), change, np.inf)
    best = np.take_along_axis(quotients, change.argmin(axis=0)[None], 0)[0]
    return np.where(rough != 0, best, 0.0)


def _unscaled_differences(field: VectorField, x: Array) -> Array:
    rows = np.repeat(np.arange(field.n_states), np.diff(field.indptr))
    entries, colours = np.zeros(len(rows)), field.colours[field.indices]
    for colour in np.unique(colours):
        steps, chosen = np.outer(_STEPS, field.colours == colour), colours == colour
        change = try_values(field, x + steps) - try_values(field, x - steps)
        entries[chosen] = first_plateau(change[:, rows[chosen]] / (2 * _STEPS[:, None]))
    return entries


def _scales(field: VectorField, x: Array, entries: Array) -> Array:
    pencil = field.pencil(np.where(np.isfinite(entries), entries, 0.0))
    rate = pencil.rate()
    balanced, groups = _balance(pencil, rate)
    rng, n = np.random.default_rng(0), len(x)
    kicks = np.eye(n) if pencil.dense else rng.normal(size=(n, _KICKS)) / np.sqrt(_KICKS)
    for shift in rate, 1.618 * rate:  # at an unstable point the first may be an eigenvalue
        solve = replace(pencil, scales=balanced).solver(shift)
        responses = rate * solve(pencil.mass @ (balanced[:, None] * kicks))
        if np.abs(responses / balanced[:, None]).max() < 1e4:
            break
    sizes = np.maximum(np.linalg.norm(responses, axis=1), 1e-100 * balanced)
    # Orthogonal mixtures, so that even a few are as large as `sizes` says.
    left, _, right = np.linalg.svd(rng.normal(size=(kicks.shape[1], _MOTIONS // 2)), False)
    motions = responses @ (left @ right) * np.sqrt(max(kicks.shape[1], _MOTIONS // 2))
    motions = np.hstack([motions, -motions])
    # A state that the slow modes happen to leave at rest must not get a scale near zero.
    held = np.asarray(abs(pencil.mass).sum(axis=0)).ravel() > 0  # not algebraic
    counts = np.bincount(groups, held)
    gain = np.bincount(groups, held * np.log(sizes / balanced)) / np.maximum(counts, 1)
    sizes = np.where(held, np.maximum(sizes, 1e-2 * np.exp(gain)[groups] * balanced), sizes)
    groups = np.where(counts[groups] > 0, (np.cumsum(counts > 0) - 1)[groups] % _MOST_GROUPS, -1)
    factors, driven = _overall(field, x, pencil, solve, motions, np.where(held, sizes, 0), groups)
    scales = factors * sizes
    if not held.all():
        scales = np.where(held, scales, _slaved(pencil, solve, np.fmax(scales, ~held * driven)))
    return np.where(np.isfinite(scales) & (scales > 0), scales, np.maximum(np.abs(x), 1.0))


def _slaved(pencil: Pencil, solve: Solver, moved: Array) -> Array:
    """Scales for the algebraic variables, given how far motion moves every variable.

    One may move only by a difference of large terms. One that stays still, as a set point does,
    gets the size at which it would match the other terms of an equation that it enters.
    """
    slopes, random = abs(pencil.jacobian), np.random.default_rng(0)
    terms = slopes @ moved
    felt = solve(terms[:, None] * random.normal(size=(len(terms), _MOTIONS)))
    moved = np.fmax(moved, _CANCELLED * np.sqrt(np.mean(felt**2, axis=1)))
    entries = sparse.coo_array(slopes)
    others = terms[entries.row] - entries.data * moved[entries.col]
    matching = np.full(len(moved), np.inf)
    kept = (others > _UNMOVED * terms[entries.row]) & (entries.data > 0)
    np.minimum.at(matching, entries.col[kept], (others / entries.data)[kept])
    matching[np.isinf(matching)] = 0.0
    return np.where(moved > _UNMOVED * matching, moved, matching)


def _balance(pencil: Pencil, rate: float) -> tuple[Array, Array]:
    """Sizes that bring the gain of each link between states nearest to 1, and the linked groups.

    This is least squares in the logarithms, whose normal equations are a graph's Laplacian.
    """
    n = len(pencil.scales)
    strengths = abs(pencil.jacobian) + rate * abs(pencil.mass)
    if pencil.nulls is not None:
        # A constraint need not hold the variable in its own place, so pair rows with columns.
        strengths = sparse.csr_matrix(strengths)
        rows = (
            maximum_bipartite_matching(strengths, "row") if not strengths.diagonal().all() else -1
        )
        strengths = strengths[rows] if np.min(rows) >= 0 else strengths
    own, links = strengths.diagonal(), sparse.coo_array(strengths)
    kept = (links.row != links.col) & (links.data > 0)
    rows, columns = links.row[kept], links.col[kept]
    gains = np.log(links.data[kept] / np.where(own > 0, own, rate)[rows])
    graph = sparse.csr_array(
        (np.ones(2 * len(rows)), (np.r_[rows, columns], np.r_[columns, rows])), (n, n)
    )
    groups = connected_components(graph, directed=False)[1]
    diagonal = graph.sum(axis=1)
    diagonal[np.unique(groups, return_index=True)[1]] += 1  # pins one state of each group
    right = np.bincount(rows, gains, n) - np.bincount(columns, gains, n)
    logs = LU(sparse.diags_array(diagonal) - graph).solve(right)
    logs -= (np.bincount(groups, logs) / np.bincount(groups))[groups]
    return np.exp(np.clip(logs, -100, 100)), groups


def _overall(
    field: VectorField,
    x: Array,
    pencil: Pencil,
    solve: Solver,
    motions: Array,
    sizes: Array,
    groups: Array,
) -> tuple[Array, Array]:
    """Each state's factor on `sizes` at which its group turns nonlinear, and how far that moves it.

    Algebraic variables have the size 0 here. Group -1 holds those with no linear link to others.
    """
    several = groups.min() < groups.max()
    rest = try_values(field, x[None])

    def drift(moves: Array) -> Array:
        """How far the nonlinear terms at each row of `moves` push the state."""
        terms = try_values(field, x + moves) - rest - (pencil.jacobian @ moves.T).T
        return -solve(terms.T).T

    own, driven = np.zeros(groups.max() + 1), np.zeros(len(x))
    members = [(groups == group) & (sizes > 0) for group in range(len(own))]
    for group, inside in enumerate(members):
        typical = np.exp(np.mean(np.log(sizes[inside])))
        shapes = np.where(groups == group, motions.T, 0.0) / typical
        moves = (_SIZES[:, None, None] * shapes).reshape(-1, len(x))
        drifts = [drift(moves)]
        if several:  # the nonlinearity may act only by way of another group
            drifts.append(drift(moves + np.where(groups == group, 0.0, drifts[0])))
        parts = np.reshape(
            np.array(drifts)[..., inside] / sizes[inside], (len(drifts), len(_SIZES), -1)
        )
        onset = _onset(np.sqrt(np.mean(parts**2, axis=2)).max(axis=0) * typical / _SIZES)
        own[group] = onset / typical
        if onset and (several or not sizes.all()):
            driven = np.fmax(driven, np.sqrt(np.mean(drift(onset * shapes) ** 2, axis=0)))
    for group, inside in enumerate(members):
        # A linear group is as large as others drive it, or as its offset, or else of size 1.
        for size in driven, np.abs(x):
            own[group] = own[group] or (size[inside] / sizes[inside]).max()
        own[group] = own[group] or 1 / sizes[inside].max()
    return np.where(groups >= 0, own[groups], 0.0), driven


def _onset(ratios: Array) -> float:
    """The size at which `ratios`, given at _SIZES, rises from its least value; 0 if it does not."""
    # Below 1e-6 the ratio is noise. Far out it may be too, if rounding swallows bounded terms.
    ratios = np.clip(np.nan_to_num(ratios, nan=np.inf), 1e-30, 1e30)
    start = int(np.maximum(ratios, 1e-6).argmin())
    peak = ratios[start:].max()
    if peak < max(1e-4, 10 * ratios[start]):
        return 0.0
    # Bounded terms level off. If they are strong by then, any later rise is beside the point.
    rest = ratios[start:]
    peak = next(iter(rest[:-1][(rest[:-1] > _NONLINEAR / 4) & (rest[1:] < 1.1 * rest[:-1])]), peak)
    level = max(min(_NONLINEAR, peak / 2), 2 * ratios[start])
    k = start + int((ratios[start:] > level).argmax())
    return float(
        _SIZES[k - 1] * 10 ** (np.log(level / ratios[k - 1]) / np.log(ratios[k] / ratios[k - 1]))
    )

"""The shifts of the state that leave a model as it is, and a term that holds it against them.

A symmetry is a matrix V with f(x + V s, u) = f(x, u) + E V H s for all x, u and s. H is zero for
a plain shift, as of all angles of a grid. For a free body it turns a common velocity into a rate
of shifting. Any term along E V changes s alone, and leaves all that the shifts do not affect.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import linalg, sparse

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import c_function, call
from nlmodes.native.records import Address, Csr, Indices, Reals, csr, pack, unpack
from nlmodes.systems.algebraic import echelon
from nlmodes.systems.field import VectorField
from nlmodes.systems.probing import pattern_of, try_jacobians, try_values

# The distances from the given state, in scales, at which a symmetry must hold. A spring with no
# linear part is stiff at all of them, and one behind a gap at the last.
_DISTANCES = (0.3, 1.0, 30.0)
_ROUNDING = 1e-13  # the least singular value of a balanced Jacobian that is surely not zero
_UNCHANGED = 1e-6  # the most that a finite shift may change f, as a share of its terms
_CANDIDATES = (
    24  # the slowest directions of a large model that are searched: two free bodies' worth
)


@dataclass(frozen=True, eq=False)
class Symmetry:
    shifts: Array  #: V, (n, k); plain shifts come first
    coupling: Array  #: H, (k, k), strictly upper triangular

    def gauge(self, field: VectorField) -> Array:
        """A matrix C (k, n) with C V = I that reads only k states, none of them algebraic."""
        moves, count = self.shifts / field.scales[:, None], len(self.coupling)
        moves = moves * (abs(_mass(field)).sum(axis=0) > 0)[:, None]
        rows = linalg.qr(moves.T, mode="r", pivoting=True)[1][:count]
        gauge = np.zeros(self.shifts.T.shape)
        gauge[:, rows] = np.linalg.inv(self.shifts[rows])
        return gauge


def find_symmetry(field: VectorField, x: Array, rate: float) -> Symmetry | None:
    """From the Jacobians at random states about x and random inputs. `rate` is `Pencil.rate`."""
    random, scales, mass = np.random.default_rng(0), field.scales, _mass(field)
    states = x + np.outer(_DISTANCES, scales) * random.uniform(-1, 1, (len(_DISTANCES), len(x)))
    inputs = random.uniform(-1, 1, (len(states), field.n_inputs)) * [[0], [1e-3], [1]]
    entries = try_jacobians(field, states, inputs)
    if not (defined := np.isfinite(entries).all(axis=1)).any():
        return None
    states, inputs, entries = states[defined], inputs[defined], entries[defined]
    # Moving by a few units in the last place changes only the errors of the Jacobian.
    nudged = try_jacobians(field, states * (1 + 1e-15 * np.cos(np.arange(len(x)))), inputs)
    slopes = sparse.vstack([field.matrix(row) for row in entries])
    errors = sparse.vstack([field.matrix(row) for row in nudged - entries])
    masses = sparse.vstack([mass] * len(states))
    terms = abs(slopes) @ scales
    terms = np.where(terms > 0, terms, rate * (abs(masses) @ scales) + 1e-300)[:, None]
    noise = max(_ROUNDING, 30 * np.nanmax(abs(errors) @ scales / terms[:, 0]))

    candidates = _candidates(field, entries[0], rate)
    images = slopes @ (scales[:, None] * candidates) / terms
    shifts, coupling = np.zeros((len(x), 0)), np.zeros((0, 0))
    while True:
        # New shifts are those that every Jacobian maps to the same rate of the known ones.
        known = masses @ shifts / terms
        span = np.linalg.qr(known)[0]
        _, values, turn = np.linalg.svd(images - span @ (span.T @ images), full_matrices=False)
        # (The errors of the known ones add to those of the Jacobians.)
        null = candidates @ turn[values < noise * (10 if len(coupling) else 1)].T
        if null.shape[1] <= len(coupling):
            break
        if len(coupling):
            old = shifts / scales[:, None]
            rows = linalg.qr(old.T, mode="r", pivoting=True)[1][: len(coupling)]
            null = null @ np.linalg.svd(null[rows])[2][len(coupling) :].T
        new = scales[:, None] * echelon(null, 1e3 * noise)
        rates = np.linalg.lstsq(known, slopes @ new / terms, rcond=None)[0]
        moved = known @ rates
        rates[:, np.abs(moved).max(axis=0) < noise] = 0.0
        if not _holds(field, states, inputs, new, moved * terms, terms):
            break
        coupling = np.block(
            [[coupling, rates], [np.zeros((new.shape[1], null.shape[1] + len(rates)))]]
        )
        shifts = np.hstack([shifts, new])
    # A shift of algebraic variables alone is no drift: the constraints fail to determine them.
    if not len(coupling) or not abs(mass @ shifts).max(axis=0).all():
        return None
    return Symmetry(shifts, coupling)


def _mass(field: VectorField) -> sparse.csr_array:
    return sparse.eye_array(field.n_states, format="csr") if field.mass is None else field.mass


def _candidates(field: VectorField, entries: Array, rate: float) -> Array:
    """Orthonormal directions, in units of the scales, that span all eigenvalues near zero."""
    pencil, scales = field.pencil(entries), field.scales[:, None]
    if pencil.dense:
        return np.eye(len(scales))
    solve = pencil.solver(0.03 * rate)
    vectors = np.random.default_rng(0).normal(size=(len(scales), _CANDIDATES))
    for _ in range(10):
        vectors = np.linalg.qr(np.nan_to_num(solve(pencil.mass @ (scales * vectors)) / scales))[0]
    return vectors


def _holds(
    field: VectorField, states: Array, inputs: Array, shifts: Array, changes: Array, terms: Array
) -> bool:
    """Whether finite shifts change f as expected. A Jacobian does not see a jump in f."""
    here = try_values(field, states, inputs).ravel()
    for size in 0.7, -3.0:
        for shift, change in zip(shifts.T, changes.T, strict=True):
            there = try_values(field, states + size * shift, inputs).ravel()
            if (
                np.abs(there - here - size * change) > _UNCHANGED * (terms[:, 0] + abs(here))
            ).any():
                return False
    return True


class _Pinned(NamedTuple):
    rhs: Address  #: this and the next two are those of the free field
    jacobian: Address
    data: Address
    anchor: Reals
    gains: Csr  #: (k, n)
    drift: Reals  #: (k,)
    pushes: Csr  #: (E V).T
    constant: Reals  #: the Jacobian of the added term, in the new pattern
    places: Indices  #: where in that pattern each entry of the free Jacobian belongs


def pinned(
    field: VectorField, symmetry: Symmetry, gains: Array, anchor: Array, drift: Array
) -> VectorField:
    """The field f - E V (gains @ (x - anchor) + drift), with gains (k, n) and drift (k,)."""
    n = field.n_states
    pushes, reads = sparse.csr_array((_mass(field) @ symmetry.shifts).T), sparse.csr_array(gains)
    added = sparse.coo_array(pushes.T @ reads)
    rows = np.r_[added.row, np.repeat(np.arange(n), np.diff(field.indptr))].astype(np.int64)
    places, where = np.unique(n * rows + np.r_[added.col, field.indices], return_inverse=True)
    pattern = sparse.coo_array((np.ones(len(places)), np.divmod(places, n)), (n, n))
    indptr, indices, colours = pattern_of(pattern)
    constant = np.bincount(where[: added.nnz], -added.data, len(places))
    free = field.rhs, field.jacobian, field.data
    return replace(
        field,
        rhs=c_function(_rhs).address,
        jacobian=c_function(_jacobian).address if field.jacobian else 0,
        data=pack(
            _Pinned(*free, anchor, csr(reads), drift, csr(pushes), constant, where[added.nnz :])
        ),
        indptr=indptr,
        indices=indices,
        colours=colours,
        owners=(field,),
    )


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    p = unpack(_Pinned, data)
    status = call(p.rhs, numba.carray(x, 0), numba.carray(u, 0), p.data, numba.carray(out, 0))
    for j in range(len(p.drift)):
        pull = p.drift[j]
        for k in range(p.gains.indptr[j], p.gains.indptr[j + 1]):
            pull += p.gains.entries[k] * (x[p.gains.indices[k]] - p.anchor[p.gains.indices[k]])
        for k in range(p.pushes.indptr[j], p.pushes.indptr[j + 1]):
            out[p.pushes.indices[k]] -= p.pushes.entries[k] * pull
    return status


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    p = unpack(_Pinned, data)
    free = np.empty(len(p.places))
    status = call(p.jacobian, numba.carray(x, 0), numba.carray(u, 0), p.data, free)
    for k in range(len(p.constant)):
        out[k] = p.constant[k]
    for k in range(len(free)):
        out[p.places[k]] += free[k]
    return status

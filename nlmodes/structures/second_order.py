"""M x'' + C x' + K x + g(x, v) = B u as the field E (x, v)' = f, with E = diag(I, M)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.native.callbacks import PENDING
from nlmodes.native.kernels import OK, c_function, call
from nlmodes.native.records import Address, Csr, Indices, Reals, csr, pack, unpack
from nlmodes.systems.algebraic import find_algebraic
from nlmodes.systems.definition import MAX_INPUTS, MAX_STATES
from nlmodes.systems.field import Model, VectorField, jacobian_at
from nlmodes.systems.probing import pattern_of
from nlmodes.systems.scaling import find_scales


@dataclass(frozen=True, eq=False)
class Force:
    """g and its derivative as C functions (see `native`) of the state (x, v) and the input."""

    function: int  #: address of the function that writes g, one number for each coordinate
    tangent: int  #: address of the one that writes dg/d(x, v) in CSR order; 0 for differences
    data: Array
    indptr: Array  #: CSR pattern of dg/d(x, v), which has m rows and 2 m columns
    indices: Array
    owners: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Structure:
    """The checked matrices of a model with m coordinates."""

    M: sparse.csr_array
    C: sparse.csr_array
    K: sparse.csr_array
    B: sparse.csr_array  #: (m, n_inputs)
    singular: bool = False  #: whether M is; `massless.without_massless` then has to follow `field`

    @classmethod
    def of(cls, M: Any, C: Any, K: Any, input_matrix: Any = None) -> "Structure":
        """From dense or sparse matrices. By default one input pushes on the first coordinate."""
        mass = _matrix(M, "M")
        m = checks.count(mass.shape[0], "The number of rows of M", 1, MAX_STATES // 2)
        square = [mass, _matrix(C, "C"), _matrix(K, "K")]
        for name, matrix in zip("MCK", square, strict=True):
            if matrix.shape != (m, m):
                raise NlmodesError(f"{name} has shape {matrix.shape}; it must have shape {(m, m)}.")
        B = _matrix(np.eye(m, 1) if input_matrix is None else input_matrix, "input_matrix")
        if B.shape[0] != m or B.shape[1] > MAX_INPUTS:
            raise NlmodesError(
                f"input_matrix has shape {B.shape}; it needs {m} rows, and a column for each input "
                f"(at most {MAX_INPUTS:,})."
            )
        return cls(mass, square[1], square[2], B, find_algebraic(mass) is not None)

    @property
    def size(self) -> int:
        """m, the number of coordinates."""
        return int(self.M.shape[0])

    def field(self, force: Force | None = None, guess: Array | None = None) -> VectorField:
        """The model with this force. One with no tangent is differenced at the guess's scales."""
        m, linear = self.size, sparse.hstack([self.K, self.C], format="csr")
        linear.sum_duplicates()
        if force is not None and not force.tangent:
            # Differences of all of f would lose a slow mode in the rounding errors of K x.
            heavy = self
            if self.singular:  # a little more mass hardly changes the scales
                sums = abs(self.M).sum(axis=1)
                extra = sparse.diags_array(0.01 * np.where(sums > 0, sums, sums.max()))
                heavy = replace(self, M=self.M + extra)
            whole = replace(heavy.field(replace(force, tangent=-1)), jacobian=0)
            force = _differenced(
                force, find_scales(whole, np.zeros(2 * m) if guess is None else guess)
            )
        force = force or Force(0, 0, np.zeros(1), np.zeros(m + 1, np.int64), np.zeros(0, np.int64))
        known = sparse.vstack([sparse.eye_array(m, 2 * m, k=m), -linear], format="coo")
        rows = np.concatenate([known.row, m + np.repeat(np.arange(m), np.diff(force.indptr))])
        columns = np.concatenate([known.col, force.indices])
        places, where = np.unique(2 * m * rows.astype(np.int64) + columns, return_inverse=True)
        pattern = sparse.coo_array((np.ones(len(places)), np.divmod(places, 2 * m)), (2 * m, 2 * m))
        constant = np.bincount(where[: known.nnz], known.data, len(places))
        functions = force.function, force.tangent, force.data
        data = pack(_Terms(csr(linear), csr(self.B), *functions, constant, where[known.nnz :]))
        unit = (self.M - sparse.eye_array(m)).count_nonzero() == 0
        return VectorField(
            2 * m,
            self.B.shape[1],
            c_function(_rhs).address,
            c_function(_jacobian).address,
            data,
            *pattern_of(pattern),
            scales=np.ones(2 * m),
            mass=None if unit else sparse.block_diag([sparse.eye_array(m), self.M], format="csr"),
            owners=(force,),
            raised=PENDING,
        )

    def state_names(self, given: Sequence[str] | None) -> tuple[str, ...]:
        """From the names of x alone (a velocity's name then ends in _dot), or of all of (x, v)."""
        m = self.size
        given = [given] if isinstance(given, str) else given
        if given is not None and len(given) == m:
            given = [*given, *(f"{name}_dot" for name in given)]
        return checks.names(given, [f"{s}{j}" for s in "xv" for j in range(m)], "state_names")

    def padded(self, vector: Any, what: str) -> Any:
        """A vector over x alone, with zeros added for v. Anything else is returned as it is."""
        if vector is None or isinstance(vector, Mapping) or callable(vector):
            return vector
        array = np.atleast_1d(checks.real_array(vector, what))
        return np.concatenate([array, 0 * array]) if array.shape == (self.size,) else array


def _matrix(value: Any, what: str) -> sparse.csr_array:
    if not sparse.issparse(value):
        value = checks.real_array(value, what)
    if value.ndim > 2:
        raise NlmodesError(f"{what} has shape {value.shape}; it must be a matrix.")
    matrix = sparse.csr_array(value if value.ndim == 2 else value.reshape(-1, 1), copy=True)
    matrix.data = checks.real_array(matrix.data, what)
    matrix.sum_duplicates()
    return matrix


def _differenced(force: Force, scales: Array) -> Force:
    """The force with a tangent that takes coloured differences."""
    n, count = len(scales), len(force.indices)
    indptr = np.concatenate([force.indptr, np.full(n // 2, count)])
    pattern = pattern_of(sparse.csr_array((np.ones(count), force.indices, indptr), (n, n)))
    data = pack(Model(force.function, 0, force.data, *pattern, scales))
    functions = c_function(_forwarded).address, c_function(_differences).address
    return Force(*functions, data, force.indptr, pattern[1], (force,))


def _forwarded(x: Any, u: Any, data: Any, out: Any) -> int:
    g = unpack(Model, data)
    return call(g.rhs, numba.carray(x, 0), numba.carray(u, 0), g.data, numba.carray(out, 0))


def _differences(x: Any, u: Any, data: Any, out: Any) -> int:
    g = unpack(Model, data)
    state, tangent = numba.carray(x, len(g.scales)), numba.carray(out, len(g.indices))
    return jacobian_at(data, state, numba.carray(u, 0), tangent)


class _Terms(NamedTuple):
    """The terms of f, as `_rhs` and `_jacobian` read them."""

    linear: Csr  #: (K, C), side by side
    inputs: Csr  #: B
    force: Address  #: this and the next two are those of a `Force`
    tangent: Address
    data: Address
    constant: Reals  #: the entries of df/dx without the force
    places: Indices  #: where among those each entry of the tangent belongs


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    terms = unpack(_Terms, data)
    K, B, m = terms.linear, terms.inputs, len(terms.linear.indptr) - 1
    forces = numba.carray(out, 2 * m)[m:]
    if terms.force:
        status = call(terms.force, numba.carray(x, 0), numba.carray(u, 0), terms.data, forces)
        if status != OK:
            return status
    for i in range(m):
        total = 0.0
        for k in range(K.indptr[i], K.indptr[i + 1]):
            total -= K.entries[k] * x[K.indices[k]]
        if terms.force:
            total -= forces[i]
        for k in range(B.indptr[i], B.indptr[i + 1]):
            total += B.entries[k] * u[B.indices[k]]
        out[i], forces[i] = x[m + i], total
    return OK


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    terms = unpack(_Terms, data)
    for k in range(len(terms.constant)):
        out[k] = terms.constant[k]
    if len(terms.places) == 0:
        return OK
    tangent = np.empty(len(terms.places))
    status = call(terms.tangent, numba.carray(x, 0), numba.carray(u, 0), terms.data, tangent)
    for k in range(len(tangent)):
        out[terms.places[k]] -= tangent[k]
    return status

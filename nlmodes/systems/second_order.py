"""M x'' + C x' + K x + g(x, v) = B u as the field E (x, v)' = f, with E = diag(I, M)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems import checks
from nlmodes.systems.field import VectorField, jacobian_at
from nlmodes.systems.native import OK, c_function, call, pointer
from nlmodes.systems.outputs import stacked
from nlmodes.systems.probing import pattern_of
from nlmodes.systems.scaling import find_scales
from nlmodes.systems.system import MAX_INPUTS, MAX_STATES, System

_native = cache(c_function)


@dataclass(frozen=True, eq=False)
class Force:
    """g and its derivative as C functions (see `native`) of the state (x, v) and the input."""

    function: int  #: address of the function that writes g, one number for each coordinate
    tangent: int  #: address of the one that writes dg/d(x, v) in CSR order; 0 for differences
    data: Array
    indptr: Array  #: CSR pattern of dg/d(x, v), which has m rows and 2 m columns
    indices: Array
    owners: tuple[Any, ...] = ()
    raised: list[BaseException] | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """The checked matrices of a model with m coordinates."""

    M: sparse.csr_array
    C: sparse.csr_array
    K: sparse.csr_array
    B: sparse.csr_array  #: (m, n_inputs)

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
        _require_regular(mass)
        return cls(mass, square[1], square[2], B)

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
            whole = replace(self.field(replace(force, tangent=-1)), jacobian=0)
            force = _differenced(
                force, find_scales(whole, np.zeros(2 * m) if guess is None else guess)
            )
        force = force or Force(0, 0, np.zeros(1), np.zeros(m + 1, np.int64), np.zeros(0, np.int64))
        known = sparse.vstack([sparse.eye_array(m, 2 * m, k=m), -linear], format="coo")
        rows = np.concatenate([known.row, m + np.repeat(np.arange(m), np.diff(force.indptr))])
        columns = np.concatenate([known.col, force.indices])
        places, where = np.unique(2 * m * rows.astype(np.int64) + columns, return_inverse=True)
        pattern = sparse.coo_array((np.ones(len(places)), np.divmod(places, 2 * m)), (2 * m, 2 * m))
        arrays = (
            *_arrays(linear),
            *_arrays(self.B),
            np.bincount(where[: known.nnz], known.data, len(places)),
            where[known.nnz :].astype(np.int64),
        )
        sizes = m, self.B.shape[1], len(places), len(force.indices)
        addresses = force.function, force.tangent, force.data.ctypes.data
        data = np.array([*sizes, *addresses, *(array.ctypes.data for array in arrays)], np.int64)
        unit = (self.M - sparse.eye_array(m)).count_nonzero() == 0
        return VectorField(
            *(2 * m, self.B.shape[1], _native(_rhs).address, _native(_jacobian).address, data),
            *pattern_of(pattern),
            scales=np.ones(2 * m),
            mass=None if unit else sparse.block_diag([sparse.eye_array(m), self.M], format="csr"),
            owners=(arrays, force),
            raised=[] if force.raised is None else force.raised,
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


def callable_structure(
    structure: Structure,
    force: Callable[..., Any] | None,
    tangent: Callable[..., Any] | None,
    guess: Any,
    parameters: Mapping[str, float] | None,
    state_names: Sequence[str] | None,
    input_names: Sequence[str] | None,
    outputs: Mapping[str, Any] | None,
    name: str | None,
) -> System:
    """See `System.second_order`."""
    from nlmodes.systems.callables import Callables

    if force is None and tangent is not None:
        raise NlmodesError("tangent is given without a force. Give both, or the force alone.")
    states, m = structure.state_names(state_names), structure.size
    start = checks.state(structure.padded(guess, "The guess"), states, "The guess")
    defined = {
        key: stacked(key, structure.padded(output, f"Output {key!r}"), start)
        for key, output in (outputs or {}).items()
    }
    model = None
    if force is not None:
        model = Callables.of(force, tangent, None, start, 0, parameters is not None, split=True)

    def bind(values: dict[str, float]) -> System:
        if model is None:
            field, compiled = structure.field(), True
        else:
            g, compiled = model.field(values)
            native = Force(g.rhs, g.jacobian, g.data, g.indptr[: m + 1], g.indices, (g,), g.raised)
            field = structure.field(native, start)
            if model.jacobian is not None:
                model.check(g, find_scales(field, start))
        system = System._from_field(
            field,
            state_names=states,
            input_names=input_names,
            parameters=values,
            guess=start,
            outputs=defined,
            name=name or "structure",
            recipe=None,
            rebind=bind,
        )
        system.compiled = compiled
        return system

    return bind(checks.parameter_values(parameters))


def _matrix(value: Any, what: str) -> sparse.csr_array:
    if not sparse.issparse(value):
        value = checks.real_array(value, what)
    if value.ndim > 2:
        raise NlmodesError(f"{what} has shape {value.shape}; it must be a matrix.")
    matrix = sparse.csr_array(value if value.ndim == 2 else value.reshape(-1, 1), copy=True)
    matrix.data = checks.real_array(matrix.data, what)
    matrix.sum_duplicates()
    return matrix


def _require_regular(mass: sparse.csr_array) -> None:
    sizes = np.sqrt(abs(mass).max(axis=1).toarray().ravel())
    regular = sizes.all()
    if regular:
        scaling = sparse.diags_array(1 / sizes)
        try:
            pivots = np.abs(splu(sparse.csc_array(scaling @ mass @ scaling)).U.diagonal())
            regular = pivots.min() > 1e-14 * pivots.max()
        except RuntimeError:
            regular = False
    if not regular:
        row = "" if sizes.all() else f" (row {sizes.argmin()} is zero)"
        raise NlmodesError(
            f"M is singular{row}. Condense out the coordinates that have no mass, or give them a "
            "little."
        )


def _arrays(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def _differenced(force: Force, scales: Array) -> Force:
    """The force with a tangent that takes coloured differences."""
    n, count = len(scales), len(force.indices)
    indptr = np.concatenate([force.indptr, np.full(n // 2, count)])
    arrays = *pattern_of(sparse.csr_array((np.ones(count), force.indices, indptr), (n, n))), scales
    addresses = [force.function, force.data.ctypes.data, *(array.ctypes.data for array in arrays)]
    data = np.array([n, count, *addresses], np.int64)
    functions = _native(_forwarded).address, _native(_differences).address
    return Force(*functions, data, force.indptr, arrays[1], (force, arrays), force.raised)


def _forwarded(x: Any, u: Any, data: Any, out: Any) -> int:
    table = numba.carray(data, 8, np.int64)
    return call(table[2], numba.carray(x, 0), numba.carray(u, 0), table[3], numba.carray(out, 0))


def _differences(x: Any, u: Any, data: Any, out: Any) -> int:
    table = numba.carray(data, 8, np.int64)
    n, count = table[0], table[1]
    indptr = numba.carray(pointer(table[4]), n + 1, np.int64)
    indices = numba.carray(pointer(table[5]), count, np.int64)
    colours = numba.carray(pointer(table[6]), n, np.int64)
    scales = numba.carray(pointer(table[7]), n, np.float64)
    handle: Any = (table[2], np.int64(0), table[3], indptr, indices, colours, scales)
    return jacobian_at(handle, numba.carray(x, n), numba.carray(u, 0), numba.carray(out, count))


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    table = numba.carray(data, 15, np.int64)
    m = table[0]
    state, inputs = numba.carray(x, 2 * m), numba.carray(u, table[1])
    forces = numba.carray(out, 2 * m)[m:]
    status = call(table[4], state, inputs, table[6], forces) if table[4] else OK
    if status != OK:
        return status
    indptr = numba.carray(pointer(table[7]), m + 1, np.int64)
    indices = numba.carray(pointer(table[8]), indptr[m], np.uint64)
    entries = numba.carray(pointer(table[9]), indptr[m], np.float64)
    starts = numba.carray(pointer(table[10]), m + 1, np.int64)
    channels = numba.carray(pointer(table[11]), starts[m], np.uint64)
    gains = numba.carray(pointer(table[12]), starts[m], np.float64)
    for i in range(m):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total -= entries[k] * x[indices[k]]
        if table[4]:
            total -= forces[i]
        for k in range(starts[i], starts[i + 1]):
            total += gains[k] * u[channels[k]]
        out[i], forces[i] = x[m + i], total
    return OK


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    table = numba.carray(data, 15, np.int64)
    linear = numba.carray(pointer(table[13]), table[2], np.float64)
    for k in range(table[2]):
        out[k] = linear[k]
    if table[3] == 0:
        return OK
    tangent, places = np.empty(table[3]), numba.carray(pointer(table[14]), table[3], np.int64)
    state, inputs = numba.carray(x, 2 * table[0]), numba.carray(u, table[1])
    status = call(table[5], state, inputs, table[6], tangent)
    for k in range(table[3]):
        out[places[k]] -= tangent[k]
    return status

"""A vector field from Python callables: compiled where numba can, and called back where not."""

import ctypes
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems import sparsity as patterns
from nlmodes.systems.captured import snapshot
from nlmodes.systems.compiling import Layout, compile_function
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import OK, RAISED
from nlmodes.systems.probing import pattern_of, try_jacobians, try_values
from nlmodes.systems.scaling import find_scales

# Up to this size the Jacobian is taken as full: that costs little, and cannot miss an entry.
_FULL_STATES = 24
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4)


@dataclass(frozen=True, eq=False)
class Callables:
    """f(x, u) and its Jacobian; or, if `split`, a force g(x, v) and its tangent.

    A force fills only the first half of the rows of its field.
    """

    f: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    sparsity: sparse.csr_array | None
    guess: Array
    n_inputs: int
    takes_parameters: bool
    split: bool

    @classmethod
    def of(
        cls,
        f: Any,
        jacobian: Any,
        sparsity: Any,
        guess: Array,
        n_inputs: int,
        takes_parameters: bool,
        *,
        split: bool = False,
    ) -> "Callables":
        """Check the arguments, and copy what the callables read from outside."""
        n, memo = len(guess), dict[int, Any]()
        if sparsity is not None:
            if np.shape(sparsity) != (n, n):
                raise NlmodesError(f"sparsity has shape {np.shape(sparsity)}; it must be {(n, n)}.")
            sparsity = (
                sparse.csr_array(sparsity if sparse.issparse(sparsity) else np.array(sparsity)) != 0
            )
        f, jacobian = snapshot(f, memo), snapshot(jacobian, memo)
        model = cls(f, jacobian, sparsity, guess, n_inputs, takes_parameters, split)
        model._check_signature(f, model.names[0])
        if jacobian is not None:
            model._check_signature(jacobian, model.names[1])
        return model

    @property
    def names(self) -> tuple[str, str]:
        return ("force", "tangent") if self.split else ("f", "jacobian")

    @property
    def rows(self) -> int:
        return len(self.guess) // (2 if self.split else 1)

    def field(self, parameters: dict[str, float]) -> tuple[VectorField, bool]:
        """The field for these values, and whether f is compiled. A force is left to `check`."""
        n, values = len(self.guess), np.array(list(parameters.values()), float)
        raised: list[BaseException] = []
        table = np.array([0, 0, 0, 0, values.ctypes.data], np.int64)

        def rates(x: Array, u: Array) -> Array:
            return self._vector(self._call(self.f, x, u, values))

        def matrix(x: Array, u: Array) -> Any:
            return self._matrix(self._call(self.jacobian, x, u, values))

        self._try_out(rates)
        callback = self._callback(rates, self.rows, raised)
        table[1] = _address(callback)
        empty = np.zeros(n + 1, np.int64), np.zeros(0, np.int64), np.zeros(n, np.int64)
        owners = callback, values
        field = VectorField(
            n, self.n_inputs, int(table[1]), 0, table, *empty, np.ones(n), None, owners, raised
        )
        field = self._compiled(field, "rhs", self.f, (self.rows,), len(values))

        indptr, indices, colours = pattern_of(self._pattern(field, matrix))
        field = replace(field, indptr=indptr, indices=indices, colours=colours)
        if self.jacobian is not None:
            places = np.repeat(np.arange(n), np.diff(indptr)) * n + indices
            callback = self._callback(
                lambda x, u: self._entries(matrix(x, u), places), len(places), raised
            )
            table[3] = _address(callback)
            field = replace(field, jacobian=int(table[3]), owners=(*field.owners, callback))
            if len(places) == n * n:
                field = self._compiled(field, "jacobian", self.jacobian, (n, n), len(values))
        if not self.split and (self.jacobian is not None or self.sparsity is not None):
            self.check(field, find_scales(field, self.guess))
        return field, field.rhs != table[1]

    def check(self, field: VectorField, scales: Array) -> None:
        """Refuse a Jacobian or a sparsity pattern that does not belong to f."""
        f, given = self.names if self.jacobian is not None else (self.names[0], "sparsity")
        complaint = f"{given} does not match {f}: {{}}. Correct it, or leave it out."
        patterns.check_derivatives(replace(field, scales=scales), self.guess, self.rows, complaint)

    def _check_signature(self, function: Any, name: str) -> None:
        arguments = ["x", "v" if self.split else "u"] + ["p"] * self.takes_parameters
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError:
            raise NlmodesError(
                f"{name} must be a function {name}({', '.join(arguments)})."
            ) from None
        except ValueError:  # a function written in C may not say what it takes
            return

    def _call(self, function: Any, x: Array, u: Array, values: Array) -> Any:
        first, second = (x[: self.rows], x[self.rows :]) if self.split else (x, u)
        with np.errstate(all="ignore"):  # solvers test for NaN themselves
            if self.takes_parameters:
                return function(first, second, values.copy())
            return function(first, second)

    def _vector(self, result: Any) -> Array:
        array = _real(result, self.names[0])
        if array.shape != (self.rows,) and not (array.ndim == 0 and self.rows == 1):
            each = "coordinate" if self.split else "state"
            raise NlmodesError(
                f"{self.names[0]} returned shape {array.shape}, but must return one number for "
                f"each {each}, shape ({self.rows},)."
            )
        return array

    def _matrix(self, result: Any) -> Any:
        """A dense or sparse matrix whose columns are the first states, or all."""
        pair = self.split and isinstance(result, tuple | list) and len(result) == 2
        parts = list(result) if pair and np.ndim(result[0]) == 2 else [result]
        for i, part in enumerate(parts):
            _real(part.tocoo().data, self.names[1]) if sparse.issparse(part) else None
            parts[i] = part if sparse.issparse(part) else _real(part, self.names[1])
            if parts[i].shape != (self.rows, self.rows):
                raise NlmodesError(
                    f"{self.names[1]} returned shape {parts[i].shape}, but must return a matrix of "
                    f"shape {(self.rows, self.rows)}."
                )
        if not any(map(sparse.issparse, parts)):
            return np.hstack(parts)
        return (
            sparse.hstack(list(map(sparse.coo_array, parts)))
            if len(parts) > 1
            else parts[0].tocoo()
        )

    def _entries(self, matrix: Any, places: Array) -> Array:
        """The entries at `places`, which count along the rows of an n by n matrix."""
        n = len(self.guess)
        if sparse.issparse(matrix):
            rows, columns, numbers = matrix.row.astype(np.int64), matrix.col, matrix.data
        else:
            rows, columns = np.nonzero(matrix)
            numbers = matrix[rows, columns]
        wanted = rows * n + columns
        found = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
        known = places[found] == wanted
        if (stray := ~known & (numbers != 0) & np.isfinite(numbers)).any():
            raise NlmodesError(
                f"{self.names[1]} has an entry at ({rows[stray][0]}, {columns[stray][0]}), outside "
                "the pattern in use. Return a sparse matrix that always stores the same entries"
                + ("." if self.split else ", or list all that can be nonzero in sparsity=.")
            )
        return np.bincount(found[known], numbers[known], len(places))

    def _try_out(self, rates: Callable[[Array, Array], Array]) -> None:
        """Let mistakes in f show at once. It need not be defined at the guess, but somewhere."""
        states = np.vstack([self.guess, patterns.probe_points(self.guess, 0)[0]])
        failure: Exception = NlmodesError(
            f"{self.names[0]} returns NaN or an infinity at the guess and at every state tried "
            "around it. Check its parameters, or give a guess at which it is defined."
        )
        for x in states[::-1]:
            try:
                if np.isfinite(rates(x.copy(), np.zeros(self.n_inputs))).all():
                    return
            except IndexError as error:
                inputs = "" if self.split else f" and n_inputs={self.n_inputs}"
                raise NlmodesError(
                    f"{self.names[0]} used an index out of range ({error}), with arguments of "
                    f"length {self.rows}{inputs}. Correct the index or the sizes."
                ) from error
            except (ArithmeticError, ValueError) as error:  # as from math.log(-1)
                failure = error
        raise failure

    def _callback(
        self, function: Callable[[Array, Array], Array], size: int, raised: list[BaseException]
    ) -> Any:
        state, inputs, result = (
            ctypes.c_double * k for k in (len(self.guess), self.n_inputs, size)
        )

        def run(x: int, u: int | None, data: int | None, out: int) -> int:
            try:
                given = (
                    np.frombuffer(inputs.from_address(u)).copy()
                    if u and self.n_inputs
                    else np.zeros(0)
                )
                value = function(np.frombuffer(state.from_address(x)).copy(), given)
                np.frombuffer(result.from_address(out))[:] = value
            except BaseException as error:  # it cannot pass through compiled code
                raised.append(error)
                return RAISED
            return OK

        return _CALLBACK(run)

    def _compiled(
        self, field: VectorField, role: str, function: Any, shape: tuple[int, ...], count: int
    ) -> VectorField:
        """`field` with the compiled function in this role, if it gives what Python gives."""
        layout = Layout(
            len(self.guess),
            self.n_inputs,
            count if self.takes_parameters else None,
            self.split,
            shape,
        )
        if (made := compile_function(function, layout)) is None:
            return field
        native, record = made
        field.data[2 * len(shape) - 2] = record.ctypes.data
        addresses: dict[str, Any] = {role: native.address}
        faster = replace(field, owners=(*field.owners, native, record), **addresses)
        before = record.tobytes()
        for x, u in list(zip(*patterns.probe_points(self.guess, self.n_inputs), strict=True))[::2]:
            expected, found = (
                try_values(each, x[None], u[None])
                if role == "rhs"
                else try_jacobians(each, x[None])
                for each in (field, faster)
            )
            # Integers, for one, are not the same in numba. And threads could not share a work array.
            same = np.allclose(found, expected, 1e-7, 1e-9 * np.abs(expected).max())
            if (np.isfinite(expected).all() and not same) or record.tobytes() != before:
                return field
        return faster

    def _pattern(
        self, field: VectorField, matrix: Callable[[Array, Array], Any]
    ) -> sparse.csr_array:
        n = len(self.guess)
        if self.sparsity is not None:
            return self.sparsity + sparse.eye_array(n, dtype=bool)
        if n <= _FULL_STATES:
            return sparse.csr_array(np.arange(n)[:, None] < np.full(n, self.rows))
        pattern = sparse.csr_array(sparse.diags_array(np.arange(n) < self.rows, dtype=bool))
        if self.jacobian is None:
            return pattern + patterns.probe_pattern(field, self.guess)
        for x, u in zip(*patterns.probe_points(self.guess, self.n_inputs), strict=True):
            if np.isfinite(try_values(field, x[None], u[None])).all():
                found = sparse.coo_array(matrix(x, u))
                pattern += sparse.csr_array(
                    (np.ones(found.nnz, bool), (found.row, found.col)), (n, n)
                )
        return pattern


def _address(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


def _real(result: Any, name: str) -> Array:
    try:
        array = np.asarray(result)
    except ValueError:
        raise NlmodesError(
            f"{name} returned a mix of numbers and arrays. Its arguments are arrays, even with one "
            "entry: write u[0] for the first input."
        ) from None
    if array.dtype.kind == "c":
        raise NlmodesError(f"{name} returned complex numbers. Make two real states of each.")
    if array.dtype.kind not in "biuf":
        raise NlmodesError(f"{name} returned {result!r:.80}, where real numbers were expected.")
    return array

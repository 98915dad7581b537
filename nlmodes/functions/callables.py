"""A vector field from Python callables: compiled where numba can, and called back where not."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.functions import results
from nlmodes.functions import sparsity as patterns
from nlmodes.native import callbacks
from nlmodes.native.bindings import Binding, Bindings, in_python
from nlmodes.native.captured import snapshot
from nlmodes.native.compiling import Layout, compile_function
from nlmodes.native.records import Packed, pack
from nlmodes.systems.field import VectorField
from nlmodes.systems.probing import pattern_of, try_jacobians, try_values
from nlmodes.systems.scaling import find_scales

# Up to this size the Jacobian is taken as full: that costs little, and cannot miss an entry.
_FULL_STATES = 24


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
        n = len(guess)
        if sparsity is not None:
            if np.shape(sparsity) != (n, n):
                raise NlmodesError(f"sparsity has shape {np.shape(sparsity)}; it must be {(n, n)}.")
            sparsity = (
                sparse.csr_array(sparsity if sparse.issparse(sparsity) else np.array(sparsity)) != 0
            )
        f, jacobian = snapshot(f, jacobian)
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

    def field(self, parameters: dict[str, float], bare: bool = False) -> tuple[VectorField, bool]:
        """The field for these values, and whether f is compiled. A force is left to `check`.

        A `bare` field has no Jacobian, and an empty pattern.
        """
        n, values = len(self.guess), np.array(list(parameters.values()), float)

        def rates(x: Array, u: Array) -> Array:
            return results.vector(self._call(self.f, x, u, values), self.rows, self.names[0])

        def matrix(x: Array, u: Array) -> Any:
            result = self._call(self.jacobian, x, u, values)
            return results.matrix(result, self.rows, self.names[1], pairs=self.split)

        self._try_out(rates)
        python_rhs, python_jacobian = in_python()
        binding = Binding(callbacks.of_arrays(rates, n, self.n_inputs, self.rows))
        data = pack(Bindings(binding, Binding(), values))
        empty = np.zeros(n + 1, np.int64), np.zeros(0, np.int64), np.zeros(n, np.int64)
        field = VectorField(
            n, self.n_inputs, python_rhs, 0, data, *empty, np.ones(n), raised=callbacks.PENDING
        )
        field = self._compiled(field, "rhs", self.f, (self.rows,), len(values))
        if bare:
            return field, field.rhs != python_rhs

        indptr, indices, colours = pattern_of(self._pattern(field, matrix))
        field = replace(field, indptr=indptr, indices=indices, colours=colours)
        if self.jacobian is not None:
            places = np.repeat(np.arange(n), np.diff(indptr)) * n + indices

            def entries(x: Array, u: Array) -> Array:
                return results.entries(matrix(x, u), places, n, self.names[1])

            callback = callbacks.of_arrays(entries, n, self.n_inputs, len(places))
            field = _rebound(field, "jacobian", python_jacobian, python=callback)
            if len(places) == n * n:
                field = self._compiled(field, "jacobian", self.jacobian, (n, n), len(values))
        if not self.split and (self.jacobian is not None or self.sparsity is not None):
            self.check(field, find_scales(field, self.guess))
        return field, field.rhs != python_rhs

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
                raise self._wrong_sizes(error) from error
            except (ArithmeticError, ValueError) as error:  # as from math.log(-1)
                if "with a sequence" in str(error):
                    raise results.mixed_result(self.names[0]) from error
                if "to unpack" in str(error) or "broadcast" in str(error):
                    raise self._wrong_sizes(error) from error
                failure = error
        raise failure

    def _wrong_sizes(self, error: Exception) -> NlmodesError:
        sizes, order = f"len(x) = {self.rows}", ""
        if not self.split:
            sizes += f" and len(u) = n_inputs = {self.n_inputs}"
            order = ", and note the order f(x, u), with no time"
        return NlmodesError(
            f"{self.names[0]} does not fit the sizes of its arguments ({str(error).strip()}), "
            f"which are {sizes}. Correct it or the sizes{order}."
        )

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
        faster = _rebound(field, role, native.address, numbers=record)
        faster = replace(faster, owners=(*field.owners, native))
        before = record.tobytes()
        for x, u in list(zip(*patterns.probe_points(self.guess, self.n_inputs), strict=True))[::2]:
            expected, found = (
                try_values(each, x[None], u[None])
                if role == "rhs"
                else try_jacobians(each, x[None])
                for each in (field, faster)
            )
            # Integers, for one, differ in numba. And threads could not share a work array.
            differs = np.isfinite(expected).all() and not np.allclose(
                found, expected, 1e-7, 1e-9 * np.abs(expected).max()
            )
            if differs or record.tobytes() != before:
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


def _rebound(field: VectorField, role: str, address: int, **changes: Any) -> VectorField:
    """`field` with another C function as its "rhs" or "jacobian", and changes to that `Binding`."""
    bindings, function = cast(Packed, field.data).record, dict[str, Any]({role: address})
    data = pack(bindings._replace(**{role: getattr(bindings, role)._replace(**changes)}))
    return replace(field, data=data, **function)

"""The one form in which every solver sees a model: E x' = f(x, u), with E constant."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.linalg.factors import is_dense
from nlmodes.linalg.pencil import Pencil
from nlmodes.native.kernels import NOT_FINITE, OK, RAISED, call, is_finite, kernel
from nlmodes.native.records import Address, Integers, Packed, Reals, pack, unpack
from nlmodes.systems.algebraic import Algebraic, find_algebraic


class Model(NamedTuple):
    """What kernels see of a `VectorField`, by `unpack(Model, handle)`."""

    rhs: Address
    jacobian: Address
    data: Address
    indptr: Integers
    indices: Integers
    colours: Integers
    scales: Reals


#: The address of a packed `Model`. It holds as long as its field lives.
Handle: TypeAlias = int

# The cube root of the rounding error balances the two errors of a central difference.
_RELATIVE_STEP = 6e-6


@dataclass(frozen=True, eq=False)
class VectorField:
    """f and df/dx as C functions (see `native`), with the sparsity of df/dx and the matrix E."""

    n_states: int
    n_inputs: int
    rhs: int  #: address of the function that writes f
    jacobian: int  #: address of the function that writes df/dx in CSR order; 0 for differences
    data: Array  #: the block of memory whose address both functions get
    indptr: Array  #: CSR pattern of df/dx, int64, with sorted columns
    indices: Array
    colours: Array  #: int64 (n,): columns of one colour share no row, and are differenced at once
    scales: Array  #: (n,): a typical size of each state, for differences and error norms
    mass: sparse.csr_array | None = None  #: E; None for the identity
    owners: tuple[Any, ...] = ()  #: whatever must stay alive for the addresses to stay valid
    raised: list[BaseException] = field(default_factory=list)  #: left here by Python callables
    costly: bool = False  #: a Jacobian takes so long that interpolating a few is quicker
    algebraic: Algebraic | None = None  #: None if E is regular; see `with_mass`

    def with_mass(self, mass: Any) -> "VectorField":
        """The same f with this E, which may be singular. It costs a factorisation of E."""
        mass = sparse.csr_array(mass, dtype=float)
        if (mass - sparse.eye_array(self.n_states)).count_nonzero() == 0:
            return replace(self, mass=None, algebraic=None)
        return replace(self, mass=mass, algebraic=find_algebraic(mass))

    @cached_property
    def handle(self) -> Handle:
        return self._packed.address

    @cached_property
    def _packed(self) -> Packed:
        return pack(Model(*(getattr(self, name) for name in Model._fields)))

    def reraise(self) -> None:
        """Raise the exception that a Python callable left behind, if there is one."""
        if self.raised:
            error = self.raised[0]
            self.raised.clear()
            raise error

    def values(self, x: Array, u: Array | None = None) -> Array:
        """f at each row of x (m, n) and u (m, n_inputs). Rows that fail hold NaN."""
        out = np.empty(x.shape)
        if sample_rhs(self.handle, *self._rows(x, u), out) == RAISED:
            self.reraise()
        return out

    def jacobians(self, x: Array, u: Array | None = None) -> Array:
        """The entries of df/dx at each row, shape (m, nnz). Rows that fail hold NaN."""
        out = np.empty((len(x), len(self.indices)))
        if sample_jacobian(self.handle, *self._rows(x, u), out) == RAISED:
            self.reraise()
        return out

    def matrix(self, entries: Array) -> sparse.csr_array:
        """One row of `jacobians` as a matrix."""
        shape = (self.n_states, self.n_states)
        return sparse.csr_array((entries, self.indices, self.indptr), shape=shape, copy=True)

    def pencil(self, entries: Array) -> Pencil:
        """The linear model that has one row of `jacobians`."""
        n = self.n_states
        nulls = self.algebraic and (self.algebraic.right, self.algebraic.left)
        if not is_dense(n):
            mass = sparse.eye_array(n, format="csr") if self.mass is None else self.mass
            return Pencil(self.matrix(entries), mass, self.scales, nulls)
        jacobian = np.zeros((n, n))
        jacobian[np.repeat(np.arange(n), np.diff(self.indptr)), self.indices] = entries
        mass = np.eye(n) if self.mass is None else self.mass.toarray()
        return Pencil(jacobian, mass, self.scales, nulls)

    def _rows(self, x: Array, u: Array | None) -> tuple[Array, Array]:
        inputs = np.zeros((len(x), self.n_inputs)) if u is None else u
        return np.require(x, float, ["C", "W"]), np.require(inputs, float, ["C", "W"])


def dense_pattern(n: int) -> tuple[Array, Array, Array]:
    """indptr, indices and colours of a full n by n Jacobian."""
    columns = np.arange(n, dtype=np.int64)
    return n * np.arange(n + 1, dtype=np.int64), np.tile(columns, n), columns


@kernel
def _checked(status: int, out: Array) -> int:
    if status == OK:
        total = 0.0
        for value in out:
            total += value
        if is_finite(total):
            return OK
        status = NOT_FINITE
    out[:] = np.nan
    return status


@kernel
def rhs_at(handle: Handle, x: Array, u: Array, out: Array) -> int:
    """Write f. Returns the model's status."""
    model = unpack(Model, handle)
    return call(model.rhs, x, u, model.data, out)


@kernel
def jacobian_at(handle: Handle, x: Array, u: Array, out: Array) -> int:
    """Write the entries of df/dx: the model's own, or coloured central differences."""
    rhs, jacobian, data, indptr, indices, colours, scales = unpack(Model, handle)
    if jacobian != 0:
        return call(jacobian, x, u, data, out)
    n = len(x)
    work = np.empty((4, n))
    moved, steps, above, below = work[0], work[1], work[2], work[3]
    for j in range(n):
        # An offset adds to the rounding error, but not to the distance over which f bends.
        offset = abs(x[j]) / scales[j]
        steps[j] = _RELATIVE_STEP * scales[j] * (np.cbrt(offset) if offset > 1 else 1.0)
    for colour in range(colours.max() + 1):
        for side in range(2):
            for j in range(n):
                moved[j] = x[j] + (1 - 2 * side) * steps[j] if colours[j] == colour else x[j]
            status = call(rhs, moved, u, data, below if side else above)
            if status != OK:
                return status
        for i in range(n):
            for entry in range(indptr[i], indptr[i + 1]):
                if colours[indices[entry]] == colour:
                    out[entry] = (above[i] - below[i]) / (2 * steps[indices[entry]])
    return OK


@kernel
def sample_rhs(handle: Handle, x: Array, u: Array, out: Array) -> int:
    """Fill each row of `out` with f. Returns OK, or the status of a row that failed."""
    worst = OK
    for i in range(len(x)):
        status = _checked(rhs_at(handle, x[i], u[i], out[i]), out[i])
        if status == RAISED:
            return status
        worst = max(worst, status)
    return worst


@kernel
def sample_jacobian(handle: Handle, x: Array, u: Array, out: Array) -> int:
    """Fill each row of `out` with the entries of df/dx. Returns a status as `sample_rhs` does."""
    worst = OK
    for i in range(len(x)):
        status = _checked(jacobian_at(handle, x[i], u[i], out[i]), out[i])
        if status == RAISED:
            return status
        worst = max(worst, status)
    return worst

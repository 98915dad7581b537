"""An approximate inverse of the periodic operator L, built from up to three parts.

Blocks     L0, the operator with a constant Jacobian, has one block for each harmonic.
Coupling   If few rows and columns of J vary, Woodbury's formula makes L0^-1 the exact inverse.
Pointwise  In a thin structure the stiff directions turn with the motion, and a mean Jacobian
           locks. With S the inverse of J(theta) - sigma E at each phase, and L = S^-1 - D, the
           inverse of L is S + L^-1 D S. Its second term is not stiff, so L0 may stand for L there.
           S must be that of the very orbit: a stale one hides errors from GMRES.

`preconditioner` chooses the parts. Here they are applied and renewed, by C functions: solvers call
those by address, and so do not each compile their own copy.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg import batches
from nlmodes.native.kernels import c_function, call, kernel
from nlmodes.native.records import Address, Integers, Reals, Reals2, Reals3, pack, unpack
from nlmodes.native.rows import (
    assign,
    row,
)
from nlmodes.periodic.operator import Operator, from_samples, subtract_rates, to_samples

#: sigma, in units of omega: right of any exponent that an orbit is likely to have.
SIGMA = 2.0
# The shift may sit on an eigenvalue, so the blocks are moved off it by this part of omega.
_OFFSET = 1e-4 + 3e-5j
# The change of omega or the shift, as a part of omega, past which blocks are renewed at any cost.
_DRIFT = 0.05


class Parts(NamedTuple):
    """Kernels renew these arrays in place. A part that is not in use has no entries."""

    synthesis: Reals2
    mass_indptr: Integers  #: E, as `Operator` has it
    mass_indices: Integers
    mass: Reals  #: the entries of E, which for the identity are n ones
    plan: batches.Plan  #: for J - s E
    places: batches.Places  #: in that plan, of the entries of J and then those of E
    reference: Reals2  #: (nnz, 1), the Jacobian of L0
    blocks: Reals3  #: (2, entries, N); for a real operator only the H + 1 harmonics from 0
    made_at: Reals  #: omega, and the real and imaginary parts of the shift, of the blocks
    pointwise: Reals3  #: (1, entries, N)
    coupling: Reals3  #: (parts, R N, C N), from samples of the varying columns to the varying rows
    rows: Integers  #: (R,)
    columns: Integers  #: (C,)
    couple: Address  #: of the function that applies it
    coupled_record: Address  #: and of the record that this reads


class Factors(NamedTuple):
    """`Parts`, as solvers hold them."""

    record: Array  #: packed
    inverse: int  #: the addresses of two C functions
    renewal: int
    pointwise: bool
    lifetime: int  #: the iterations after which new blocks are worth their cost
    age: Array  #: (1,), the iterations that the blocks have served


def factors_of(parts: Parts, lifetime: int) -> Factors:
    if parts.coupling.size:
        parts = parts._replace(couple=c_function(_couple), coupled_record=pack(parts))
    # A plain array is quicker to pass, and this one keeps the packed record alive.
    record = np.frombuffer(pack(parts).data, np.int64)
    addresses = c_function(_inverse).address, c_function(_renewal).address
    return Factors(record, *addresses, parts.pointwise.size > 0, lifetime, np.zeros(1, np.int64))


@kernel
def is_pointwise(factors: Factors) -> bool:
    """Whether the model has proved to be stiff in directions that turn with the motion."""
    return factors.pointwise


@kernel
def refresh(operator: Operator, factors: Factors) -> bool:
    """Bring the factors up to the operator, as far as that pays. Returns whether they changed."""
    given = np.empty(4)
    given[0], given[1], given[2] = operator.omega, operator.shift.real, operator.shift.imag
    given[3] = factors.age[0] >= factors.lifetime
    renewed = call(factors.renewal, operator.jacobian[2], given, factors.record.ctypes.data, given)
    factors.age[0] *= 1 - renewed
    return renewed or factors.pointwise


@kernel
def precondition(factors: Factors, x: Array, transpose: bool) -> Array:
    """Roughly the inverse of L, or of its transpose, times a split x, which is overwritten."""
    given = np.empty(3)
    given[0], given[1], given[2] = x.shape[0], x.shape[1], transpose
    call(factors.inverse, x, given, factors.record.ctypes.data, x)
    return x


def _renewal(jacobians: Any, given: Any, data: Any, out: Any) -> int:
    """Returns 1 if the blocks are new."""
    parts = unpack(Parts, data)
    places, reference, made_at, mass = parts.places, parts.reference, parts.made_at, parts.mass
    count, width, nnz = len(parts.synthesis), parts.blocks.shape[2], len(reference)
    entries, omega = numba.carray(jacobians, (nnz, count)), given[0]
    real, imag = (
        given[1] + omega * _OFFSET.real,
        (given[2] + omega * _OFFSET.imag) * (width == count),
    )
    moved = abs(omega - made_at[0]) + abs(real - made_at[1]) + abs(imag - made_at[2])
    renewed = parts.coupling.size == 0 and (given[3] != 0 or not moved < _DRIFT * omega)
    if renewed:
        made_at[0], made_at[1], made_at[2] = omega, real, imag
        for entry in range(0 if parts.pointwise.size else nnz):
            total = 0.0
            for j in range(count):
                total += entries[entry, j]
            reference[entry, 0] = total / count
    for pointwise in range(1 - renewed, 1 + (parts.pointwise.size > 0)):
        values = parts.pointwise if pointwise else parts.blocks
        shift = SIGMA * made_at[0] if pointwise else real
        assign(values.size, row(values, 0, 0), 0.0)
        for entry in range(nnz):
            if pointwise:
                assign(count, row(values, 0, places[entry]), row(entries, entry))
            else:
                assign(width, row(values, 0, places[entry]), reference[entry, 0])
        for entry in range(len(mass)):
            for j in range(values.shape[2]):
                values[0, places[nnz + entry], j] -= mass[entry] * shift
            for j in range(0 if pointwise else width):
                turning = imag + omega * (j - width + count // 2 + 1)
                values[1, places[nnz + entry], j] -= mass[entry] * turning
        batches.factorise(parts.plan, values)
    return int(renewed)


@kernel
def _exchange(x: Array, sign: float, out: Array) -> None:
    """Fourier coefficients from Hartley ones with sign 1, and back with -1. Both are split.

    If one side has fewer columns, it has harmonics 0 and up of a real function.
    """
    (parts, n, count), width = x.shape, out.shape[2]
    for i in range(n):
        if count > width:
            for k in range(width):
                up, down = x[0, i, np.uint64(width - 1 + k)], x[0, i, np.uint64(width - 1 - k)]
                out[0, i, k], out[1, i, k] = 0.5 * (up + down), 0.5 * sign * (down - up)
        elif count < width:
            for k in range(count):
                out[0, i, np.uint64(count - 1 - k)] = x[0, i, k] - sign * x[1, i, k]
                out[0, i, np.uint64(count - 1 + k)] = x[0, i, k] + sign * x[1, i, k]
        else:
            for k in range(count):
                mirror, last = np.uint64(count - 1 - k), parts - 1
                a, b = x[0, i, k], last * x[last, i, k]
                c, d = x[0, i, mirror], last * x[last, i, mirror]
                out[len(out) - 1, i, k] = 0.5 * (b + d + sign * (c - a))
                out[0, i, k] = 0.5 * (a + c - sign * (d - b))


def _inverse(vector: Any, given: Any, data: Any, out: Any) -> int:
    parts, transpose = unpack(Parts, data), given[2] != 0
    synthesis, blocks, made_at = parts.synthesis, parts.blocks, parts.made_at
    shape, sign = (int(given[0]), int(given[1]), len(synthesis)), -1.0 if transpose else 1.0
    x = y = static = numba.carray(vector, shape)
    if parts.pointwise.size:
        samples, y = to_samples(synthesis, x), np.zeros(shape)
        batches.solve(parts.plan, parts.pointwise, samples, transpose)
        static, mass = (
            from_samples(synthesis, samples),
            (parts.mass_indptr, parts.mass_indices, parts.mass),
        )
        gap = complex(made_at[1] - SIGMA * made_at[0], made_at[2])
        subtract_rates(mass, -made_at[0], -gap, transpose, static, y)
    c, change = np.empty((2, shape[1], blocks.shape[2])), y
    each = shape[0] if blocks.shape[2] == shape[2] else 1  # real blocks take each part alone
    for turn in range(1 + (parts.coupling.size > 0)):
        if turn:
            change = np.zeros(shape)
            call(parts.couple, y, numba.carray(given, 3), parts.coupled_record, change)
        for part in range(0, shape[0], each):
            _exchange(change[part : part + each], sign, c)
            batches.solve(parts.plan, blocks, c, transpose)
            _exchange(c, -sign, change[part : part + each])
    if parts.pointwise.size or parts.coupling.size:
        pointwise, coupled = parts.pointwise.size > 0, parts.coupling.size > 0
        total, first, second, third = x.ravel(), y.ravel(), static.ravel(), change.ravel()
        for i in range(len(total)):
            total[i] = first[i] + pointwise * second[i] - coupled * third[i]
    return 0


def _couple(vector: Any, given: Any, data: Any, out: Any) -> int:
    """What the varying part of J makes of the exact solution, given that of L0."""
    parts, transpose = unpack(Parts, data), given[2] != 0
    synthesis, matrices = parts.synthesis, parts.coupling
    sides, count = int(given[0]), len(synthesis)
    x = numba.carray(vector, (sides, int(given[1]), count))
    to, of = (parts.columns, parts.rows) if transpose else (parts.rows, parts.columns)
    chosen, forces = np.empty((sides, len(of), count)), np.zeros((sides, len(to), count))
    for side in range(sides):
        for i in range(len(of)):
            for k in range(count):
                chosen[side, i, k] = x[side, of[i], k]
    samples = to_samples(synthesis, chosen)
    for part in range(min(len(matrices), sides)):
        for side in range(sides):
            matrix, source, target = (
                matrices[part],
                samples[side].ravel(),
                forces[(part + side) % 2].ravel(),
            )
            product = np.dot(source, matrix) if transpose else np.dot(matrix, source)
            for i in range(len(product)):
                target[i] += -product[i] if part + side == 2 else product[i]
    series, change = from_samples(synthesis, forces), numba.carray(out, x.shape)
    for side in range(sides):
        for i in range(len(to)):
            for k in range(count):
                change[side, to[i], k] = series[side, i, k]
    return 0

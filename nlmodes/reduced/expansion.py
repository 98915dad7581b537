"""A reduced vector field of more than two states as a table, so that a step does not depend on n.

Write y = (z, s), with z = (theta, q) and s the other states. Each entry of the equations
M(z, s) y' = c(z, s) + sum_j c_j(z, s) u_j of `projection` is held as

    sum over k and m of  phi_k(z) p_m(s) number_km.

The p_m are products of polynomials in one state each. The phi_k are a few functions that serve all
entries, in order of their importance, and each product p_m stops at the last that it needs. This
module lays the table out and reads it; `fitting` finds it.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import OK, OUTSIDE, any_bool, any_int, c_function, call
from nlmodes.native.lanes import NARROW, WIDE, narrow_sum, padded, wide_sum
from nlmodes.native.records import Address, Indices, Integers2, Reals, pack, unpack
from nlmodes.reduced.direct import solve_rates
from nlmodes.reduced.patches import Patches, evaluate, polar
from nlmodes.reduced.projection import EDGE, Compiled
from nlmodes.systems.field import VectorField


class Polynomials(NamedTuple):
    """The p_m. The first is 1, and all others vanish at s = 0.

    Further amplitudes fill a box, and have Chebyshev polynomials less their value at 0. The other
    states fill an ellipsoid, and have plain powers.
    """

    powers: Array  #: (count, len(s)): the degree in each state, in order of total degree
    extent: Array  #: (len(s),): the half-widths of the box, then the half-axes of the ellipsoid
    boxed: int  #: the number of further amplitudes

    def __call__(self, s: Array) -> Array:
        """Shape (len(s), count)."""
        out, degrees = np.ones((len(s), len(self.powers))), np.arange(self.powers.max() + 1)
        for j, x in enumerate((s / self.extent).T):
            values = x[:, None] ** degrees
            if j < self.boxed:
                values = np.polynomial.chebyshev.chebvander(np.append(x, 0), degrees[-1])
                values = values[:-1] - values[-1] * (degrees > 0)
            out *= values[:, self.powers[:, j]]
        return out


class _Expansion(NamedTuple):
    functions: Address  #: the phi_k, as patches
    n_functions: int
    work_size: int  #: of the patches
    q_max: float
    boxed: int
    radius: float  #: of the table, in half-axes of the ellipsoid
    degree: int
    extent: Reals
    parents: Indices  #: p_m is the product of this earlier one
    factors: Indices  #: and of this polynomial in one state: state * (degree + 1) + its degree
    solved: int  #: whether M is the identity, and is left out
    sums: Integers2  #: a row for each: its input or -1, its column of [M, c], how many terms
    products: Indices  #: for each term of each sum in turn, its m; one after the last stands for q
    ranks: Indices  #: the terms have `size` entries each; for each WIDE of those, how many phi_k
    numbers: Reals
    beyond: Address  #: the rates outside the ellipsoid, or 0
    beyond_data: Address


def lay_out(
    functions: Patches,
    polynomials: Polynomials,
    numbers: Array,
    q_max: float,
    radius: float,
    solved: bool,
    beyond: VectorField | None,
) -> tuple[Compiled, float]:
    """The table, and about how many products a look-up takes.

    `numbers` has shape (phi_k, p_m, size, size + 1 + n_inputs): the columns of M, c and each c_j,
    with zeros for what is left out. At s = 0, c is divided by q, for the sake of small motions.
    """
    powers, size = polynomials.powers, numbers.shape[2]
    degree, index = int(powers.max()), {tuple(row): m for m, row in enumerate(powers.tolist())}
    last = powers.shape[1] - 1 - (powers[:, ::-1] > 0).argmax(axis=1)
    earlier = powers * (np.arange(powers.shape[1]) != last[:, None])
    parents = np.array([index[tuple(row)] for row in earlier.tolist()])
    factors = last * (degree + 1) + powers[np.arange(len(powers)), last]

    ranks = ((numbers != 0).any(axis=2) * np.arange(1, len(numbers) + 1)[:, None, None]).max(axis=0)
    sums, products, stored, widths = [], [], [], []
    for column in range(size * solved, numbers.shape[3]):
        terms = np.argsort(-ranks[:, column], kind="stable")[: np.count_nonzero(ranks[:, column])]
        entries = numbers[:, terms, :, column].swapaxes(0, 1).reshape(len(numbers), -1)
        entries = np.pad(entries, ((0, 0), (0, -entries.shape[1] % WIDE)))
        for first in range(0, entries.shape[1], WIDE):
            widths.append(ranks[terms[first // size], column])
            stored.append(entries[: widths[-1], first : first + WIDE])
        sums.append((max(column - size - 1, -1), min(column, size), len(terms)))
        products.append(np.where((terms == 0) & (column == size), len(powers), terms))
    table = padded(np.vstack(stored))
    record = _Expansion(
        functions.packed, len(numbers), functions.work_size, q_max, polynomials.boxed, radius,
        degree, polynomials.extent, parents, factors, solved, np.array(sums), np.hstack(products),
        np.array(widths), table, beyond and beyond.rhs, beyond and beyond.data,
    )  # fmt: skip
    cost = functions.cost + len(table) + size * sum(map(len, products))
    return Compiled(c_function(_rates).address, 0, pack(record), (functions, beyond)), float(cost)


def _rates(y: Any, u: Any, data: Any, out: Any) -> int:
    table = unpack(_Expansion, data)
    q, cosine, sine = polar(y[0], y[1])
    size, count, width = 2 + len(table.extent), len(table.parents), table.degree + 1
    # One allocation serves all: a step is short enough for that to matter.
    first = table.n_functions + NARROW
    second = first + (size - 2) * width
    third = second + 2 * count + 1
    fourth = third + size * (size + 1)
    fifth = fourth + size + NARROW
    memory = np.empty(fifth + max(table.work_size, count * size) + 2 * WIDE)
    functions, single, products = memory[:first], memory[first:second], memory[second:third]
    equations, total, work = memory[third:fourth], memory[fourth:fifth], memory[fifth:]
    weights = products[count + 1 :]

    inside, square = q <= table.q_max * EDGE, 0.0
    for j in range(size - 2):
        x, own = y[2 + j] / table.extent[j], single[j * width :]
        if j < table.boxed:
            inside &= abs(x) <= 1
            before, value, at_zero, next_at_zero = 0.0, x, 0.0, -1.0
            for k in range(1, width):
                own[k], before, value = value, value, 2 * x * (value + at_zero) - before
                at_zero, next_at_zero = next_at_zero, -at_zero
        else:
            square, value = square + x * x, 1.0
            for k in range(1, width):
                own[k] = value = value * x
    result = numba.carray(out, size)
    if not (inside and square <= table.radius**2):
        if not (inside and table.beyond):
            return OUTSIDE
        return call(
            table.beyond, numba.carray(y, size), numba.carray(u, 0), table.beyond_data, result
        )
    products[0], products[count] = 1.0, q
    for m in range(1, count):
        products[m] = products[table.parents[m]] * single[table.factors[m]]

    evaluate(table.functions, q, cosine, sine, any_bool(False), work, functions)
    for i in range(len(equations)):
        equations[i] = 0.0
    term, block, start = 0, 0, 0
    for row in range(len(table.sums)):
        source, column, terms = table.sums[row, 0], table.sums[row, 1], table.sums[row, 2]
        factor = 1.0 if source < 0 else u[source]
        for at in range(0, terms * size, WIDE):
            rank = any_int(table.ranks[block])
            if factor != 0:
                wide_sum(functions, rank, table.numbers, start, WIDE, work, at)
            block, start = block + 1, start + rank * WIDE
        if factor != 0:
            for j in range(terms):
                weights[j] = products[table.products[np.uint64(term + j)]]
            for at in range(0, size, NARROW):
                narrow_sum(weights, terms, work, at, size, total, at)
            for i in range(size):
                equations[np.uint64(i * (size + 1) + column)] += factor * total[i]
        term += terms
    if not table.solved:
        return solve_rates(equations.reshape(size, size + 1), cosine, sine, result)
    for i in range(size):
        result[i] = equations[np.uint64(i * (size + 1) + size)]
    out[0], out[1] = cosine * out[0] - sine * out[1], sine * out[0] + cosine * out[1]
    return OK

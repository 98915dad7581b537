"""The two-state vector field as a table over (theta, q), so that a step does not depend on n.

With zeta = q' + i q theta', the projection reads Re zeta + a Im zeta = c + sum_j c_j u_j whenever
the model is affine in u. The table holds a and the c's, which are as smooth as the family. Their
quotient is not, where orbits nearly touch.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nlmodes.arrays import Array
from nlmodes.continuation.atlas import Atlas
from nlmodes.continuation.motion import Frame, frame
from nlmodes.periodic import chebyshev
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import OK, OUTSIDE, c_function

_MOST_INPUTS = 32
_SAMPLED_DEGREE = 14
# A low degree on short pieces makes a look-up cheap.
_TERMS, _PIECES = 7, 5
_MOST_ROWS = 401
# In an affine model any size of input gives the same slope, and a huge one loses no digits to f.
_PROBE = 2.0**40


def tabulate(field: VectorField, atlas: Atlas) -> Array | None:
    """The data of `rates_function`; None if the model is not affine in u, or not smooth enough."""
    if field.n_inputs > _MOST_INPUTS:
        return None
    breaks, blocks = [0.0], []
    for panel in range(len(atlas.axis.breaks) - 1):
        low, high = atlas.axis.breaks[panel : panel + 2]
        q = chebyshev.nodes(low, high, _SAMPLED_DEGREE)
        rows = _converged_rows(field, atlas, panel, q)
        if rows is None:
            return None
        edges = np.linspace(q[0], q[-1], _PIECES + 1)
        for start, stop in zip(edges[:-1], edges[1:], strict=True):
            matrix = chebyshev.interpolation(q, chebyshev.nodes(start, stop, _TERMS - 1))
            powers = chebyshev.combine(_to_powers() @ matrix, rows)
            powers[0] = chebyshev.combine(matrix[:1], rows)[0]  # exact, for the zeros at rest
            blocks.append(powers.transpose(2, 0, 1).ravel())
            breaks.append(stop)
    starts = np.cumsum([3 + 2 * len(breaks), *map(len, blocks)])
    return np.concatenate([[len(blocks), field.n_inputs, 0], breaks, starts, *blocks])


@cache
def _to_powers() -> Array:
    return np.linalg.inv(np.vander(chebyshev.nodes(0, 1, _TERMS - 1), increasing=True))


def _converged_rows(field: VectorField, atlas: Atlas, panel: int, q: Array) -> Array | None:
    """Fourier rows (len(q), rows, columns) of a, c and each c_j, cut where they are negligible."""
    harmonics, tolerance = atlas.orbits.harmonics_in(panel) + 4, atlas.tolerance
    while 2 * harmonics < _MOST_ROWS:
        values = _columns(field, atlas, frame(field, atlas, panel, q, 2 * harmonics + 2), q)
        if values is None:
            return None
        spectrum = np.fft.rfft(values, axis=1)[:, :-1] * (2 / values.shape[1])
        rows = np.stack([spectrum.real, -spectrum.imag], axis=2).reshape(
            len(q), -1, values.shape[2]
        )
        rows = np.concatenate([rows[:, :1] / 2, rows[:, 2:]], axis=1)
        # Real and imaginary parts share a scale. An input that barely moves the mode needs none.
        sizes = np.abs(rows).max(axis=(0, 1)).reshape(-1, 2).max(axis=1)
        sizes[2:] = np.maximum(sizes[2:], 1e-3 * sizes[2:].max(initial=0.0))
        relative = rows / np.maximum(sizes, 1e-300).repeat(2)
        heights = np.abs(relative).max(axis=(0, 2))
        if heights[-4:].max() < tolerance:
            if chebyshev.tail(relative) > 10 * tolerance:
                return None
            return rows[:, : np.flatnonzero(heights > 0.1 * tolerance).max() + 1 | 1]
        harmonics += harmonics // 2
    return None


def _columns(field: VectorField, atlas: Atlas, at: Frame, q: Array) -> Array | None:
    """The real and imaginary parts of a, c and each c_j on a frame."""

    def pushed(u: Array, at: Frame = at) -> Array:
        x = at.x.reshape(-1, field.n_states)
        inputs = np.broadcast_to(u, (*at.x.shape[:2], field.n_inputs))
        f = field.values(x, inputs.reshape(len(x), field.n_inputs))
        return at.project(f.reshape(at.x.shape))

    free = pushed(np.zeros(field.n_inputs))
    some = np.s_[::2, ::5]
    sparser = Frame(*(np.ascontiguousarray(part[some]) for part in at))
    try:
        with np.errstate(all="ignore"):
            slopes = [(pushed(_PROBE * unit) - free) / _PROBE for unit in np.eye(field.n_inputs)]
            random = np.random.default_rng(0)
            for size in 2.0 ** np.arange(-30, 40, 8) if slopes else ():
                u = size * 2 ** random.uniform(0, 8, (*free[some].shape, field.n_inputs))
                u *= random.choice([-1, 1], u.shape)
                terms = np.array([slope[some] for slope in slopes]).transpose(1, 2, 0) * u
                found = pushed(u, sparser)
                scale = np.abs(free).max() + np.abs(terms).sum(axis=2).max()
                if (
                    not np.abs(found - free[some] - terms.sum(axis=2)).max()
                    < atlas.tolerance * scale
                ):
                    return None
    except Exception:  # a model may well refuse such inputs; then it is simply not tabulated
        return None
    free[q == 0] = 0
    columns = (
        np.stack([at.project(at.turn), free, *slopes], axis=2) / at.project(at.grow)[..., None]
    )
    return columns.view(float) if np.isfinite(columns).all() else None


@intrinsic
def _stack_memory(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=_TERMS * _MOST_ROWS)

    return types.CPointer(types.float64)(), generate


_scratch: Any = _stack_memory


def _rates(y: Any, u: Any, data: Any, out: Any) -> int:
    # Indices are unsigned, which spares the test for negative ones and lets the loops vectorise.
    index = np.uint64
    table = numba.carray(data, 1 << 40, np.float64)
    pieces, n_inputs = int(table[0]), int(table[1])
    q = np.sqrt(y[0] * y[0] + y[1] * y[1])
    if not q <= table[3 + pieces] * (1 + 1e-14):
        return OUTSIDE
    cosine, sine = (y[0] / q, y[1] / q) if q > 1e-150 else (1.0, 0.0)
    low, high = 0, pieces
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if q >= table[index(3 + middle)] else (low, middle)
    t = (q - table[3 + low]) / (table[4 + low] - table[3 + low])
    start = int(table[4 + pieces + low])
    length = (int(table[5 + pieces + low]) - start) // (4 + 2 * n_inputs)
    rows = length // _TERMS

    weights = _scratch()
    weights[0], c, s = 1.0, 1.0, 0.0
    for row in range(1, rows, 2):
        c, s = c * cosine - s * sine, s * cosine + c * sine
        weights[row], weights[row + 1] = c, s
    for row in range(rows):
        weight = weights[row]
        for power in range(1, _TERMS):
            weight *= t
            weights[power * rows + row] = weight

    a_real = a_imag = c_real = c_imag = 0.0
    for pair in range(2 + n_inputs):
        factor = 1.0 if pair < 2 else u[pair - 2]
        if factor == 0:
            continue
        first, real, imag = index(start + 2 * pair * length), 0.0, 0.0
        for j in range(index(length)):
            real += weights[j] * table[first + j]
            imag += weights[j] * table[first + index(length) + j]
        if pair == 0:
            a_real, a_imag = real, imag
        else:
            c_real, c_imag = c_real + factor * real, c_imag + factor * imag
    around = c_imag / a_imag
    outward = c_real - a_real * around
    out[0], out[1] = cosine * outward - sine * around, sine * outward + cosine * around
    return OK


@cache
def rates_function() -> Any:
    """The reduced vector field as a C function whose data comes from `tabulate`."""
    return c_function(_rates)

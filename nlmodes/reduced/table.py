"""The two-state vector field as a table over (theta, q), so that a step does not depend on n.

With zeta = q' + i q theta', the projection reads Re zeta + a Im zeta = c + sum_j c_j u_j whenever
the model is affine in u. The table holds a and the c's, which are as smooth as the family. Their
quotient is not, where orbits nearly touch.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.families.atlas import Atlas
from nlmodes.families.motion import Frame, frame
from nlmodes.native.kernels import OK, OUTSIDE, any_bool, any_int, c_function, kernel
from nlmodes.native.lanes import SCRATCH, scratch
from nlmodes.native.records import Address, Indices, pack, unpack
from nlmodes.reduced import inputs, patches
from nlmodes.reduced.patches import evaluate, polar
from nlmodes.reduced.projection import EDGE, Compiled
from nlmodes.series import chebyshev
from nlmodes.systems.field import VectorField

#: The degree in q at which each panel is sampled: above the family's, since f is not linear.
SAMPLED_DEGREE = 14
#: Of each panel. A low degree on short pieces is as accurate, and makes a look-up cheap.
PIECES, TERMS = 16, 5
#: A field that needs more harmonics is not smooth, and its table would be slow.
MOST_HARMONICS = 200
#: The most inputs of a table, whose columns must fit in scratch memory.
MOST_INPUTS = 64
# The Jacobian divides by q, and so is taken no nearer to rest than this share of the first piece.
_NEAREST = 1e-6
_WEAKEST_INPUT = 1e-3  # an input that moves the mode less than this share needs no more accuracy


class _Table(NamedTuple):
    patches: Address  #: real and imaginary parts of a, c and each c_j
    channels: Indices  #: the input that each j stands for
    q_max: float
    nearest: float  #: the least q at which the Jacobian is taken


def tabulate(field: VectorField, atlas: Atlas, channels: Array) -> Compiled | None:
    """For runs that drive only these inputs. None if f is not affine in them, or not smooth."""
    if len(channels) > MOST_INPUTS:
        return None
    breaks, panels = atlas.axis.breaks, []
    for panel in range(len(breaks) - 1):
        q = chebyshev.nodes(breaks[panel], breaks[panel + 1], SAMPLED_DEGREE)
        if (rows := _converged_rows(field, atlas, channels, panel, q)) is None:
            return None
        panels.append(rows)
    made = patches.from_panels(breaks, panels, np.zeros(1), PIECES, TERMS)
    data = pack(_Table(made.packed, channels, breaks[-1], _NEAREST * breaks[1] / PIECES))
    return Compiled(c_function(_rates).address, c_function(_jacobian).address, data, (made,))


def fourier_rows(values: Array) -> Array:
    """From samples (m, an even count of phases, columns) to rows as `fourier.to_rows` has them."""
    spectrum = np.fft.rfft(values, axis=1)[:, :-1] * (2 / values.shape[1])
    rows = np.stack([spectrum.real, -spectrum.imag], axis=2)
    rows = rows.reshape(len(values), -1, values.shape[2])
    return np.concatenate([rows[:, :1] / 2, rows[:, 2:]], axis=1)


def _converged_rows(
    field: VectorField, atlas: Atlas, channels: Array, panel: int, q: Array
) -> Array | None:
    """Fourier rows (len(q), rows, columns) of a, c and each c_j, zero where they are negligible."""
    harmonics, tolerance = atlas.orbits.harmonics_in(panel) + 4, atlas.tolerance
    while harmonics <= MOST_HARMONICS:
        at = frame(field, atlas, panel, q, 2 * harmonics + 2)
        values = _columns(field, atlas, channels, at, q)
        if values is None:
            return None
        rows = fourier_rows(values)
        # Real and imaginary parts share a scale.
        sizes = np.abs(rows).max(axis=(0, 1)).reshape(-1, 2).max(axis=1)
        sizes[2:] = np.maximum(sizes[2:], _WEAKEST_INPUT * sizes[2:].max(initial=0.0))
        relative = rows / np.maximum(sizes, 1e-300).repeat(2)
        heights = np.abs(relative).max(axis=(0, 2))
        if heights[-4:].max() < tolerance:
            if chebyshev.tail(relative) > 10 * tolerance:
                return None
            return rows * (heights > 0.1 * tolerance)[:, None]
        harmonics += harmonics // 2
    return None


def _columns(
    field: VectorField, atlas: Atlas, channels: Array, at: Frame, q: Array
) -> Array | None:
    """The real and imaginary parts of a, c and each c_j on a frame."""

    def pushed(u: Array, at: Frame = at) -> Array:
        x = at.x.reshape(-1, field.n_states)
        every = np.zeros((*at.x.shape[:2], field.n_inputs))
        every[..., channels] = u
        f = field.values(x, every.reshape(len(x), field.n_inputs))
        return at.project(f.reshape(at.x.shape))[..., None]

    free, some = pushed(np.zeros(len(channels))), np.s_[::2, ::5]
    sparser = Frame(*(np.ascontiguousarray(part[some]) for part in at))
    slopes = inputs.slopes(pushed, free, len(channels))
    if not inputs.is_affine(
        lambda u: pushed(u, sparser), free[some], slopes[some], atlas.tolerance
    ):
        return None
    free[q == 0] = 0
    columns = np.concatenate([at.project(at.turn)[..., None], free, slopes[:, :, 0]], axis=2)
    columns /= at.project(at.grow)[..., None]
    return columns.view(float) if np.isfinite(columns).all() else None


@kernel
def _sides(columns: Array, first: int, u: Any, channels: Array) -> tuple[complex, complex]:
    """a, and c + sum_j c_j u_j, from the columns that start at `first`."""
    real, imag = columns[first + 2], columns[first + 3]
    for j in range(len(channels)):
        real += u[channels[j]] * columns[first + 4 + 2 * j]
        imag += u[channels[j]] * columns[first + 5 + 2 * j]
    return complex(columns[first], columns[first + 1]), complex(real, imag)


@kernel
def _solved(a: complex, c: complex) -> complex:
    """The zeta with Re zeta + a Im zeta = c."""
    around = c.imag / a.imag
    return complex(c.real - a.real * around, around)


def _rates(y: Any, u: Any, data: Any, out: Any) -> int:
    table = unpack(_Table, data)
    q, cosine, sine = polar(y[0], y[1])
    if not q <= table.q_max * EDGE:
        return OUTSIDE
    work, columns = numba.carray(scratch(), SCRATCH), numba.carray(scratch(), SCRATCH)
    evaluate(table.patches, q, cosine, sine, any_bool(False), work, columns)
    a, c = _sides(columns, any_int(0), u, table.channels)
    rate = complex(cosine, sine) * _solved(a, c)
    out[0], out[1] = rate.real, rate.imag
    return OK


def _jacobian(y: Any, u: Any, data: Any, out: Any) -> int:
    table = unpack(_Table, data)
    q, cosine, sine = polar(y[0], y[1])
    if not q <= table.q_max * EDGE:
        return OUTSIDE
    q, count = max(q, table.nearest), 4 + 2 * len(table.channels)
    work, columns = numba.carray(scratch(), SCRATCH), numba.carray(scratch(), SCRATCH)
    evaluate(table.patches, q, cosine, sine, any_bool(True), work, columns)
    a, c = _sides(columns, any_int(0), u, table.channels)
    a_q, c_q = _sides(columns, count, u, table.channels)
    a_theta, c_theta = _sides(columns, 2 * count, u, table.channels)
    turn, zeta = complex(cosine, sine), _solved(a, c)
    radial = turn * _solved(a, c_q - zeta.imag * a_q)
    tangential = turn * (_solved(a, c_theta - zeta.imag * a_theta) + 1j * zeta) * (1 / q)
    first_column = cosine * radial - sine * tangential
    second_column = sine * radial + cosine * tangential
    out[0], out[1] = first_column.real, second_column.real
    out[2], out[3] = first_column.imag, second_column.imag
    return OK

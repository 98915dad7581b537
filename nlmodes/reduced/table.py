"""The two-state vector field as a table over (theta, q), so that a step does not depend on n.

With zeta = q' + i q theta', the projection reads Re zeta + a Im zeta = c + sum_j c_j u_j whenever
the model is affine in u. The table holds a and the c's, which are as smooth as the family. Their
quotient is not, where orbits nearly touch.
"""

from functools import cache

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.atlas import Atlas
from nlmodes.continuation.motion import Frame, frame
from nlmodes.periodic import chebyshev
from nlmodes.reduced.lookup import MOST_ROWS, TERMS
from nlmodes.systems.field import VectorField

_MOST_INPUTS = 32
_SAMPLED_DEGREE = 14
_PIECES = 5  # for each panel: a low degree on short pieces makes a look-up cheap
# In an affine model any size of input gives the same slope, and a huge one loses no digits to f.
_PROBE = 2.0**40


def tabulate(field: VectorField, atlas: Atlas) -> Array | None:
    """The data of `lookup`; None if the model is not affine in u, or not smooth enough."""
    if field.n_inputs > _MOST_INPUTS:
        return None
    breaks, blocks = [0.0], []
    for panel in range(len(atlas.axis.breaks) - 1):
        low, high = atlas.axis.breaks[panel : panel + 2]
        q = chebyshev.nodes(low, high, _SAMPLED_DEGREE)
        rows = _converged_rows(field, atlas, panel, q)
        if rows is None:
            return None
        pieces = chebyshev.combine(_to_pieces(), rows).reshape(_PIECES, TERMS, *rows.shape[1:])
        blocks += list(pieces.transpose(0, 3, 1, 2).reshape(_PIECES, -1))
        breaks += np.linspace(low, high, _PIECES + 1)[1:].tolist()
    starts = np.cumsum([3 + 2 * len(breaks), *map(len, blocks)])
    return np.concatenate([[len(blocks), field.n_inputs, 0], breaks, starts, *blocks])


@cache
def _to_pieces() -> Array:
    """The matrix from the samples of a panel to the coefficients of t^p on each of its pieces."""
    samples, t = chebyshev.nodes(0, _PIECES, _SAMPLED_DEGREE), chebyshev.nodes(0, 1, TERMS - 1)
    values = np.array([chebyshev.interpolation(samples, piece + t) for piece in range(_PIECES)])
    powers = np.linalg.solve(np.vander(t, increasing=True), values)
    powers[:, 0] = values[:, 0]  # exact, for the zeros at rest
    return powers.reshape(_PIECES * TERMS, -1)


def _converged_rows(field: VectorField, atlas: Atlas, panel: int, q: Array) -> Array | None:
    """Fourier rows (len(q), rows, columns) of a, c and each c_j, cut where they are negligible."""
    harmonics, tolerance = atlas.orbits.harmonics_in(panel) + 4, atlas.tolerance
    while 2 * harmonics < MOST_ROWS:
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

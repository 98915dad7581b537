"""Signs that a harmonic of a free orbit is meeting another mode.

Near such a resonance at q = p, the other mode's part of that harmonic goes as 1 / (q - p).
"""

from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.families.panels import Panel
from nlmodes.periodic.floquet import FloquetProblem, Pairs
from nlmodes.series import chebyshev, fourier

#: The least half-width of a bridge, relative to q. A broader resonance needs none.
NARROWEST = 0.02
#: Relative to q: a share that would blow up further ahead than this is no sign of a resonance.
FARTHEST = 0.5
#: The most that the resonant harmonic may hold at the ends of a bridge, beyond its usual share.
EDGE_SHARE = 0.03
_TOP = 3  # Chebyshev coefficients, which a pole dominates before it shows in the values
_MISFIT = 0.05  # the most of them that one pole may leave unexplained
_AHEAD = 0.3  # of a panel's width: how far beyond it a pole can be placed with trust
#: A series is never cut off below this, which holds the strong resonances of a cubic force.
FEWEST_HARMONICS = 6
_FAINT = 1e-3  # the share of an orbit above those harmonics, up to which it may be left out
_FLAT = 0.03  # what is left of that share at twice the harmonic; a geometric series leaves _FAINT


class Pole(NamedTuple):
    q: float
    harmonic: int
    shape: Array  #: (n,), complex: that harmonic's motion outside the mode's plane


def foreign(problem: FloquetProblem, c: Array) -> Array:
    """(1 - P) c."""
    vectors = np.array([problem.mode.right, problem.mode.right.conj()])
    return c - (c @ problem._spared[1].T) @ vectors


def shares(problem: FloquetProblem, pairs: Pairs) -> Array:
    """(m, H + 1): how much of W1^T E x_q = 1 comes from other modes, at each harmonic."""
    tangent = foreign(problem, fourier.real_part(2 * pairs.right))
    products = (fourier.real_part(pairs.left) * problem.times_mass(tangent)).sum(axis=-1)
    return 2 * np.abs(products[:, products.shape[1] // 2 :])


def is_thicket(problem: FloquetProblem, panel: Panel) -> bool:
    """Whether the high harmonics of the last orbit are faint, and yet do not fall off.

    A thin structure's other modes may stiffen many times over within a cycle. They then answer at
    every harmonic in a wide band, and resonate at ever more amplitudes.
    """
    power = np.abs(panel.orbits[-1, panel.harmonics :]) ** 2 @ problem.weights[0] ** 2
    whole, high, higher = (np.sqrt(power[k * FEWEST_HARMONICS + 1 :].sum()) for k in range(3))
    return bool(high < _FAINT * whole and higher > _FLAT * high)


def fitted(problem: FloquetProblem, panel: Panel, end: float) -> Pole | None:
    """The pole in or just beyond a panel that spoils its polynomials, if that is the cause."""
    pairs, (low, high) = panel.pairs, panel.q[[0, -1]]
    right, left = (chebyshev.coefficients(side)[-_TOP:] for side in (pairs.right, pairs.left))
    rough = shares(problem, Pairs(right, left, pairs.kappa)).sum(axis=0)
    harmonic = 1 + int((rough / (shares(problem, pairs[:1])[0] + EDGE_SHARE))[1:].argmax())
    motion = foreign(problem, panel.orbits[:, panel.harmonics + harmonic])
    # (q - p) times the motion has no high coefficients, which is a linear equation for p.
    unit = (2 * panel.q - low - high) / (high - low)
    plain, moment = (
        chebyshev.coefficients(values * problem.weights[0])[-_TOP:]
        for values in (motion, unit[:, None] * motion)
    )
    size = float(np.linalg.norm(plain))
    if size == 0:
        return None
    place = np.vdot(plain, moment) / size**2
    q = (low + high + place * (high - low)) / 2
    explained = np.linalg.norm(moment - place * plain) < _MISFIT * size
    near = low < q.real < min(high + _AHEAD * (high - low), end * (1 + NARROWEST / 2))
    if explained and near and abs(q.imag) < NARROWEST * q.real:
        return Pole(float(q.real), harmonic, plain[-1] / problem.weights[0])
    return None


def suspected(problem: FloquetProblem, panel: Panel) -> Pole | None:
    """The resonance that a panel ends at or in, going by the share that grows fastest there."""
    if len(panel.q) < 2:
        return None
    before, now = shares(problem, panel.pairs[-2:])[:, 1:]
    harmonic = int(((now - before) / (before + EDGE_SHARE)).argmax())
    gain = now[harmonic] - before[harmonic]
    if not gain > 0:
        return None
    # A share goes as the inverse cube of the distance from its pole.
    ahead = 3 * now[harmonic] / gain * (panel.q[-1] - panel.q[-2])
    shape = fourier.real_part(panel.pairs.right[-1])[panel.harmonics + harmonic + 1]
    q = min(float(panel.q[-1] + ahead), (1 + FARTHEST) * float(panel.q[-1]))
    return Pole(q, harmonic + 1, foreign(problem, shape))

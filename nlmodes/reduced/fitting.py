"""Find the `expansion` of a reduced vector field from samples of the full one.

1. The degree in the other states s is raised until a fit on a few orbits is good enough.
2. The equations on a grid over the family, at a few random s, give the functions phi_k.
3. At a few points of that grid, and many s, least squares gives the numbers.

Where f is a polynomial the expansion in s is exact, and step 1 finds that.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nlmodes.core.arrays import Array
from nlmodes.reduced import inputs, patches, table
from nlmodes.reduced.expansion import Polynomials, lay_out
from nlmodes.reduced.projection import Compiled, Frame, Projection
from nlmodes.series import chebyshev, fourier
from nlmodes.series.piecewise import Axis
from nlmodes.systems.field import VectorField

_MOST_DEGREE, _MOST_PRODUCTS = 16, 1400  # beyond them the fit takes minutes, and a step 50 us
_OVERSAMPLING = 2  # samples for each unknown of a least-squares fit
_TRIAL_POINTS = 8  # of the family, on which a degree is tried
_FIRST_SNAPSHOTS, _MOST_SNAPSHOTS = 8, 256  # values of s from which the phi_k are found
_MOST_FUNCTIONS, _SKETCH = 160, 200  # phi_k, and the random mixtures of samples that find them
_RING, _WELL_POSED = (
    32,
    0.3,
)  # phases on the last orbit, and the least det M there that is safe
_TERMS = 5  # of the polynomials that hold the phi_k, each on a short piece of q
_EXACT = 1e-10  # a misfit that is only rounding
# How far a table is used, in half-axes. An exact one holds until what was cut from it has grown.
_RADIUS, _EXACT_RADIUS = 2.0, 4.0
# The equations at s = 0 are held this much more closely, since a resonance magnifies their error.
_EMPHASIS = 4.0
_LEAST_RANK = 4  # a low guess at the phi_k that a product needs, to give up early on a slow table
_BLOCK_ENTRIES = 2_000_000  # of the tangents held at one time


class Plan(NamedTuple):
    """What a table is to cover."""

    extent: Array  #: the half-axes of the ellipsoid of psi, for the states after the amplitudes
    accuracy: float  #: of the equations, relative to the size of their terms


@dataclass(frozen=True, eq=False)
class Equations:
    """[M, c, c_1, ...] of a projection, scaled so that their entries are of order 1.

    `units` holds the size of each state that moves the full one as far as the largest q does.
    """

    made: Projection
    units: Array
    frequency: float
    plan: Plan

    @cached_property
    def extent(self) -> Array:
        return np.concatenate([self.made.bounds[1:, 1], self.plan.extent])

    def others(self, random: np.random.Generator, count: int) -> Array:
        """Rows of s: zero, and `count` random ones, densest at the edge as Chebyshev nodes are."""
        boxed = len(self.made.bounds) - 1
        ball = random.normal(size=(count, len(self.plan.extent)))
        radii = np.sin(random.uniform(0, np.pi / 2, (count, 1)))
        ball *= radii / np.linalg.norm(ball, axis=1, keepdims=True).clip(1e-300)
        s = np.hstack([np.cos(random.uniform(0, np.pi, (count, boxed))), ball]) * self.extent
        return np.vstack([np.zeros(len(self.extent)), s])

    def points(self, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Random theta, and q from all over its range."""
        shares = (np.arange(count) + random.uniform(0.1, 1, count)) / count
        return random.uniform(0, 2 * np.pi, count), shares * self.made.bounds[0, 1]

    def __call__(self, theta: Array, q: Array, s: Array) -> Array:
        """Shape (len(q), len(s), size, columns), for s from `others`.

        Past the first s these are differences from that. At the first, c is divided by q / q_max.
        """
        block = _BLOCK_ENTRIES // (len(s) * self.made.size * len(self.made.lift)) + 1
        parts = [slice(first, first + block) for first in range(0, len(q), block)]
        out = np.concatenate([self._unscaled(theta[part], q[part], s) for part in parts])
        out *= self.scaling
        out[:, 1:] -= out[:, :1]
        out[:, 0] *= _EMPHASIS
        out[:, 0, :, self.made.size] *= self.made.bounds[0, 1] / q[:, None]
        return out

    @cached_property
    def scaling(self) -> Array:
        """(size, columns)."""
        pushes = np.abs(self._trial[2] / self.units[:, None]).max(axis=(0, 1, 2))
        columns = [self.units, np.array([1 / self.frequency]), 1 / np.where(pushes > 0, pushes, 1)]
        return np.concatenate(columns) / self.units[:, None]

    @cached_property
    def solved(self) -> bool:
        """Whether to hold M^-1 c alone, which is as smooth as c where M is far from singular."""
        random, made = np.random.default_rng(0), self.made
        theta, s = fourier.angles(_RING), self.others(random, _RING)
        edge = made.frame_on(theta, np.full(_RING, made.bounds[0, 1]), s)
        return bool(np.linalg.det(made.matrices(edge)).min() > _WELL_POSED)

    @cached_property
    def affine(self) -> bool:
        frame, free, slopes = self._trial
        return inputs.is_affine(
            lambda u: self.made.forces(frame, u) / self.units,
            free / self.units,
            slopes / self.units[:, None],
            self.plan.accuracy,
        )

    @cached_property
    def _trial(self) -> tuple[Frame, Array, Array]:
        """A frame of a few random states, and c and the c_j there."""
        random, made = np.random.default_rng(0), self.made
        frame = made.frame_on(*self.points(random, _TRIAL_POINTS), self.others(random, 3))
        free = made.forces(frame, np.zeros(made.full.n_inputs))
        return frame, free, inputs.slopes(lambda u: made.forces(frame, u), free, made.full.n_inputs)

    @cached_property
    def _constant_inputs(self) -> Array | None:
        """`restrict` times B, if B is the same at every state, which spares calls of f."""
        made, (frame, _, slopes) = self.made, self._trial
        free = made.full.values(made.rest[None])

        def at_rest(u: Array) -> Array:
            return made.full.values(made.rest[None], u[None])

        matrix = made.restrict @ inputs.slopes(at_rest, free, made.full.n_inputs)[0]
        misfit = np.abs(frame.tests @ matrix - slopes) * self.scaling[:, made.size + 1 :]
        return matrix if misfit.max(initial=0.0) < _EXACT else None

    def _unscaled(self, theta: Array, q: Array, s: Array) -> Array:
        made, size, first = self.made, self.made.size, len(self.made.bounds) - 1
        acting = s if made.rates is None else s * (np.arange(s.shape[1]) < first)
        frame, n_inputs = made.frame_on(theta, q, acting), made.full.n_inputs
        out = np.empty((len(q), len(s), size, size + 1 + n_inputs))
        out[..., :size] = made.matrices(frame)
        out[..., size] = free = made.forces(frame, np.zeros(n_inputs))
        if self._constant_inputs is None:
            out[..., size + 1 :] = inputs.slopes(lambda u: made.forces(frame, u), free, n_inputs)
        else:
            out[..., size + 1 :] = frame.tests @ self._constant_inputs
        if made.rates is not None:
            drift = made.drift_on(theta, q, s)
            out[..., size] += (out[..., first + 2 : size] @ drift[..., None])[..., 0]
        if self.solved:
            out[..., size:] = np.linalg.solve(out[..., :size], out[..., size:])
            out[..., :size] = np.eye(size)
        return out


def fit(equations: Equations, most_cost: float, beyond: VectorField | None) -> Compiled | None:
    """None if no table is that accurate, or a look-up would take more than `most_cost` products."""
    random, made = np.random.default_rng(1), equations.made
    found = _degree(equations, random, most_cost)
    basis = None if found is None else _functions(equations, random)
    if found is None or basis is None:
        return None
    (polynomials, exact), (theta, q, values, functions) = found, basis
    rank, accuracy = values.shape[1], equations.plan.accuracy
    pivots = linalg.qr(values.T, mode="r", pivoting=True)[1]
    spare = random.permutation(pivots[rank:])[: (_OVERSAMPLING - 1) * rank]
    points = np.concatenate([pivots[:rank], spare])
    s = equations.others(random, _samples(polynomials))
    design, samples = polynomials(s), equations(theta[points], q[points], s)
    if not np.isfinite(samples).all():
        return None
    by_function = np.linalg.pinv(values[points]) @ samples.reshape(len(points), -1)
    numbers = by_function.reshape(rank, len(s), -1)
    numbers = np.hstack([numbers[:, :1], np.linalg.pinv(design[1:, 1:]) @ numbers[:, 1:]])
    sizes = numbers**2 * (design**2).mean(axis=0)[:, None]
    numbers[np.cumsum(sizes[::-1], axis=0)[::-1] < accuracy**2 / design.shape[1]] = 0.0
    numbers = numbers.reshape(rank, -1, *equations.scaling.shape) / equations.scaling
    numbers[:, 0] /= _EMPHASIS
    numbers[:, 0, :, made.size] /= made.bounds[0, 1]
    radius = _EXACT_RADIUS if exact else _RADIUS
    compiled, cost = lay_out(
        functions, polynomials, numbers, made.bounds[0, 1], radius, equations.solved, beyond
    )
    import os

    if os.environ.get("RED"):
        print(
            "fit",
            rank,
            polynomials.powers.max(),
            len(polynomials.powers),
            exact,
            functions.cost,
            cost,
            most_cost,
            len(q),
            accuracy,
        )
    return compiled if cost <= most_cost else None


def _samples(polynomials: Polynomials) -> int:
    """The few more keep the misfit of a small basis from being an accident."""
    return (_OVERSAMPLING + 1) * len(polynomials.powers) + 8


def _degree(
    equations: Equations, random: np.random.Generator, most_cost: float
) -> tuple[Polynomials, bool] | None:
    """The polynomials of the least degree that will do, and whether they are exact."""
    theta, q = equations.points(random, _TRIAL_POINTS)
    count, boxed = len(equations.extent), len(equations.made.bounds) - 1
    for degree in range(1, _MOST_DEGREE + 1):
        products = comb(count + degree, degree)
        if products > min(_MOST_PRODUCTS, most_cost / (_LEAST_RANK * equations.made.size)):
            break
        terms = [
            c for k in range(degree + 1) for c in combinations_with_replacement(range(count), k)
        ]
        powers = np.array([np.bincount(np.array(term, int), minlength=count) for term in terms])
        polynomials = Polynomials(powers, equations.extent, boxed)
        s = equations.others(random, _samples(polynomials))
        samples = equations(theta, q, s)[:, 1:].swapaxes(0, 1).reshape(len(s) - 1, -1)
        if not np.isfinite(samples).all():
            break
        span = np.linalg.qr(polynomials(s[1:])[:, 1:])[0]
        squares = ((samples - span @ (span.T @ samples)) ** 2).reshape(len(span), len(q), -1)
        misfit = np.sqrt(squares.sum(axis=0).mean(axis=0).max() / (len(s) - products))
        import os

        if os.environ.get("RED"):
            print("  degree", degree, misfit)
        if misfit < equations.plan.accuracy:
            return polynomials, bool(misfit < _EXACT)
    return None


def _functions(
    equations: Equations, random: np.random.Generator
) -> tuple[Array, Array, Array, patches.Patches] | None:
    """theta and q on a grid, the phi_k there (points, k), and the phi_k as patches.

    They are orthonormal in the mean over the family, and the first is 1.
    """
    made, accuracy = equations.made, equations.plan.accuracy
    axis = Axis(made.shapes.axes[0].breaks, table.SAMPLED_DEGREE)
    # c / q is a limit at rest, so the first samples are taken beside it.
    nodes, s = (
        np.append(axis.nodes[1] / 2, axis.nodes[1:]),
        equations.others(random, _FIRST_SNAPSHOTS),
    )
    count = 2 * made.shapes.harmonics + 4
    while True:  # the last orbit is the roughest
        ring = equations(fourier.angles(count), np.full(count, nodes[-1]), s)
        if count > 2 * table.MOST_HARMONICS or not np.isfinite(ring).all():
            return None
        if np.abs(table.fourier_rows(ring.reshape(1, count, -1))[0, -4:]).max() < accuracy:
            break
        count += 2 * (count // 6)
    theta, q = (part.ravel() for part in np.meshgrid(fourier.angles(count), nodes))
    roots = np.sqrt(np.repeat(np.gradient(nodes), count))[:, None]
    roots /= np.linalg.norm(roots)
    samples = equations(theta, q, s)
    while True:
        if not np.isfinite(samples).all():
            return None
        own, changes = samples[:, 0].reshape(len(q), -1), samples[:, 1:].reshape(len(q), -1)
        changes = changes[:, np.abs(changes).max(axis=0) > accuracy / 10]
        snapshots = np.hstack([own, changes / np.sqrt(samples.shape[1] - 1)])
        if snapshots.shape[1] > _SKETCH:
            snapshots = snapshots @ random.normal(0, _SKETCH**-0.5, (snapshots.shape[1], _SKETCH))
        snapshots = roots * (snapshots - roots.T**2 @ snapshots)
        left, sizes, _ = np.linalg.svd(snapshots, full_matrices=False)
        rank = int((sizes > accuracy).sum())
        if rank > _MOST_FUNCTIONS or samples.shape[1] > _MOST_SNAPSHOTS:
            return None
        if not changes.size or _OVERSAMPLING * rank <= changes.shape[1]:
            break
        more = equations(theta, q, equations.others(random, samples.shape[1] - 1))
        samples = np.hstack([samples, more[:, 1:]])
    values = np.hstack([np.ones((len(q), 1)), left[:, :rank] / roots])
    rows, first = table.fourier_rows(values.reshape(len(nodes), count, -1)), axis.panel(0)
    shift = np.linalg.inv(chebyshev.interpolation(axis.nodes[first], nodes[first]))
    rows[first] = chebyshev.combine(shift, rows[first])
    # All panels keep the same rows, so that the table has no jumps.
    rows[:, (np.abs(rows) * np.append(1.0, sizes[:rank])).max(axis=(0, 2)) < accuracy] = 0.0
    panels = [rows[axis.panel(i)] for i in range(len(axis.breaks) - 1)]
    pieces = int(np.ceil(1.5 * accuracy ** (-1 / _TERMS)))
    return theta, q, values, patches.from_panels(axis.breaks, panels, np.zeros(1), pieces, _TERMS)

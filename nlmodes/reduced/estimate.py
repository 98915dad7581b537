"""The error of a reduced run, and its stability, from the part of the full model that it omits.

The reconstruction X(t) misses the full model by the defect d = f(X, u) - E X'. To first order the
error e = x - X obeys E e' = J(X) e + d, which is linear and needs only coarse steps.

Where a symmetry keeps d away from an omitted mode, e stays small even if that mode is unstable. So
a disturbance of the omitted modes is followed too, by the same equation without d.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.reduced.linearised import Linearised
from nlmodes.reduced.paths import between
from nlmodes.reduced.projection import Projection
from nlmodes.simulation import Signal, Trajectory
from nlmodes.systems.field import VectorField
from nlmodes.systems.outputs import Output

#: Results warn above this. It is well under 10%, since the estimate may itself be low.
LARGE_ERROR = 0.02
#: A disturbance that grows by this factor shows an instability. A stable one gains less, from the
#: exchange between displacements and rates and from a change of amplitude.
UNSTABLE_GROWTH = 5.0

_RADIANS_A_STEP = 0.5  # of the fastest kept mode
# Without damping, a step's error in phase makes e grow falsely, at a rate that goes as the step
# squared. Past this many radians of undamped motion the steps shrink, so that it stays harmless.
_SAFE_RADIANS = 200.0
# A start off the family, by this share, sets faster modes ringing, which long steps would damp.
_OFF_THE_FAMILY, _SHORTEST_RADIANS = 0.005, 0.1
_INPUT_MISFIT = 0.1  # the share of the input that the steps may fail to resolve
_BLOCK_ENTRIES = 100_000  # of the Jacobians held at a time, which stay in the processor's cache
_LOOKS, _RADIANS_A_LOOK = 30, (6.0, 60.0)  # at the disturbance: their number, within this spacing
# At each look the disturbance gains this share of a new one, so that no mode dies out of it.
_RENEWAL, _SEEDS = 0.03, 8


class Instability(NamedTuple):
    start: float  #: the time from which the disturbance grows
    end: float
    growth: float  #: the factor by which it does
    shape: Array  #: (n,): the disturbance at the end


class Estimate(NamedTuple):
    error: float  #: the norm of e over the run, relative to that of X + e - rest
    samples: Array  #: (m, n): e at some times
    instability: Instability | None = None


@dataclass(frozen=True, eq=False)
class Estimator:
    """What the estimates of one reduced model share."""

    made: Projection
    feedthrough: Array  #: (n, n_inputs): what the input adds to X
    frequency: float  #: of the fastest kept mode
    decay: float  #: of the first mode, in size

    def __call__(
        self,
        field: VectorField,
        path: Trajectory,
        signal: Signal,
        start: Array,
        outputs: Sequence[Output],
    ) -> Estimate:
        """With `outputs`, the relative error is taken for each, and the largest is returned.

        `field` is the reduced one as it was stepped, so that the error of a table counts.
        """
        made, rest, u = self.made, self.made.rest, signal.at(path.t[:1])
        e = start - made.states(path.y[:1])[0] - self.feedthrough @ u[0]
        if len(path.step_t) < 2:
            error = _squares(outputs, (start - e)[None], e[None], u)[0]
            motion = _squares(outputs, rest[None], (start - rest)[None], u)[0]
            return Estimate(max(map(_ratio, error, motion)), e[None])
        rings = np.linalg.norm(e) > _OFF_THE_FAMILY * np.linalg.norm(start - rest) > 0
        duration = path.step_t[-1] - path.step_t[0]
        undamped = self.frequency * duration / max(1.0, duration * self.decay)
        radians = _RADIANS_A_STEP * min(1.0, np.sqrt(_SAFE_RADIANS / undamped))
        radians = _SHORTEST_RADIANS if rings else max(radians, _SHORTEST_RADIANS)
        t = _grid(path.step_t, signal, radians / self.frequency)
        spacing = np.clip(duration / _LOOKS, *np.divide(_RADIANS_A_LOOK, self.frequency))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return self._along(field, path, signal, t, spacing, e, outputs)

    def _along(
        self,
        field: VectorField,
        path: Trajectory,
        signal: Signal,
        t: Array,
        spacing: float,
        start: Array,
        outputs: Sequence[Output],
    ) -> Estimate:
        made, rest, h, weights = self.made, self.made.rest, np.diff(t), np.gradient(t)
        looks = np.unique(np.searchsorted(t, np.append(np.arange(t[0], t[-1], spacing), t[-1])))
        times, most = _with_midpoints(t), max(16, _BLOCK_ENTRIES // (2 * len(made.full.indices)))
        y, u = made.clipped(between(path, times)), signal.at(times)
        rates = field.values(y, u)
        if not np.isfinite(rates).all():  # a point between steps may lie outside the model's range
            good = np.maximum.accumulate(np.isfinite(rates[:, 0]) * np.arange(len(y)))
            y, u, rates = y[good], u[good], rates[good]
        watch = _Watch(made, self._seeds, y[2 * looks], t[looks])
        e, samples = np.column_stack([start, watch.first()]), [start[None]]
        error, motion = np.zeros((2, len(outputs) or 1))
        look, block = 1, max(most, _BLOCK_ENTRIES // (2 * len(rest)))
        for first in range(0, len(h), block):
            count = min(block, len(h) - first)
            rows = slice(2 * first, 2 * (first + count) + 1)
            (x, momenta), inputs = made.motion(y[rows], rates[rows]), u[rows]
            if made.full.algebraic is not None:
                x += inputs @ self.feedthrough.T
            defect = made.full.values(x, inputs)
            defect -= momenta
            errors, done = np.empty((count + 1, len(rest))), 0
            errors[0] = e[:, 0]
            while done < count:
                end = min(done + most, count, looks[look] - first)
                part, steps = slice(2 * done, 2 * end + 1), h[first + done : first + end]
                self._linearised.advance(
                    steps, x[part], inputs[part], defect[part], e, errors[done + 1 : end + 1]
                )
                if (done := end) == looks[look] - first:
                    e[:, 1], look = watch.renewed(e[:, 1]), look + 1
            own = int(first > 0)
            share, errors = weights[first + own : first + count + 1], errors[own:]
            x, inputs = x[2 * own :: 2], inputs[2 * own :: 2]
            error += share @ _squares(outputs, x, errors, inputs)
            motion += share @ _squares(outputs, rest[None], x + errors - rest, inputs)
            samples.append(errors[:: len(h) // 200 + 1].copy())
        return Estimate(max(map(_ratio, error, motion)), np.concatenate(samples), watch.verdict())

    @cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self.made.full, self.made.rest, _RADIANS_A_STEP / self.frequency)

    @cached_property
    def _seeds(self) -> Array:
        """Rows of random disturbances with little in the fast modes; none if all are kept."""
        full, made = self.made.full, self.made
        if made.size >= full.n_states - (full.algebraic.count if full.algebraic else 0):
            return np.zeros((0, full.n_states))
        pencil = full.pencil(full.jacobians(made.rest[None])[0])
        solve, scales = pencil.solver(self.frequency), full.scales[:, None]
        seeds = scales * np.random.default_rng(0).normal(size=(len(scales), _SEEDS))
        for _ in range(2):
            seeds = solve(pencil.mass @ seeds).real
        return np.ascontiguousarray(seeds.T)


class _Watch:
    """The growth of a disturbance, less its part along the reduced model, from look to look."""

    def __init__(self, made: Projection, seeds: Array, y: Array, times: Array) -> None:
        self.made, self.seeds, self.times, self.weights = made, seeds, times, 1 / made.full.scales
        self.gains: list[float] = []
        self.shapes: list[Array] = []
        if len(seeds):
            frame = made.frame(y)
            self.duals, self.tangents = np.linalg.pinv(made.matrices(frame)) @ frame.tests, frame[1]
            self.mixtures = np.random.default_rng(0).normal(size=(len(y), len(seeds)))

    def first(self) -> Array:
        return self.renewed(None) if len(self.seeds) else np.zeros(len(self.weights))

    def renewed(self, disturbance: Array | None) -> Array:
        """Note the size of the disturbance, and return one of size 1 to go on with."""
        if disturbance is not None and not len(self.seeds):
            return disturbance
        look, made = len(self.gains), self.made
        both = np.zeros((2, len(self.weights)))
        both[0], both[1] = (
            0.0 if disturbance is None else disturbance,
            self.mixtures[look] @ self.seeds,
        )
        both -= (both @ made.adjoints.T) @ self.duals[look].T @ self.tangents[look] @ made.lift
        old, new = np.sqrt(np.square(both * self.weights).sum(axis=1))
        usable = 1e-100 < old < np.inf
        self.gains.append(old if usable else 1e-100 if old <= 1e-100 else 1e100)
        self.shapes.append(both[0] / old if usable else both[1] / new)
        return self.shapes[-1] + both[1] * (_RENEWAL / new * usable)

    def verdict(self) -> Instability | None:
        if len(self.gains) < 4:
            return None
        # The size swings within a period, so two looks in a row must agree at each end of a rise.
        levels = np.cumsum(np.log(self.gains[1:]))
        above, below = np.maximum(levels[:-1], levels[1:]), np.minimum(levels[:-1], levels[1:])
        rises = below - np.minimum.accumulate(above)
        end = int(rises.argmax())
        if not rises[end] > np.log(UNSTABLE_GROWTH):
            return None
        start, growth = int(above[: end + 1].argmin()), float(np.exp(min(rises[end], 700.0)))
        return Instability(self.times[start + 1], self.times[end + 2], growth, self.shapes[end + 2])


def _squares(outputs: Sequence[Output], x: Array, change: Array, u: Array) -> Array:
    """The squared effect of a change of x on each output, or else on the state, as columns.

    A single row of x is rest, where there is no input.
    """
    if not outputs:
        return np.einsum("tn,tn->t", change, change)[:, None]
    before = u if len(x) == len(u) else None
    effects = [
        output(x + change, u) - output(x, before)
        if output.vector is None
        else change @ output.vector
        for output in outputs
    ]
    return np.column_stack(effects) ** 2


def _ratio(error: float, motion: float) -> float:
    if error == 0:
        return 0.0
    return float(np.sqrt(error / (motion or error))) if np.isfinite(error) else np.inf


def _grid(steps: Array, signal: Signal, longest: float) -> Array:
    """Equal steps if they resolve the input; otherwise the run's own, none longer than given."""
    count = max(16, int((steps[-1] - steps[0]) / longest) + 1)
    if count < len(steps):
        u, weights = signal.at(steps), np.gradient(steps)
    while count < len(steps):
        t = np.linspace(steps[0], steps[-1], count + 1)
        times = _with_midpoints(t)
        coarse = Signal(times, signal.at(times)).at(steps)
        if (weights @ (coarse - u) ** 2 <= _INPUT_MISFIT**2 * (weights @ u**2)).all():
            return t
        count *= 2
    parts = np.concatenate([[0], np.cumsum(np.ceil(np.diff(steps) / longest))])
    return np.unique(np.interp(np.arange(parts[-1] + 1), parts, steps))


def _with_midpoints(t: Array) -> Array:
    out = np.empty(2 * len(t) - 1)
    out[::2], out[1::2] = t, (t[:-1] + t[1:]) / 2
    return out

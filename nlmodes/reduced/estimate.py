"""The error of a reduced run, from the part of the full model that it leaves out.

The reconstruction X(t) misses the full model by the defect d = f(X, u) - E X'. To first order the
error e = x - X obeys E e' = J(X) e + d, which is linear and needs only coarse steps.
"""

from collections.abc import Sequence

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic.propagate import propagate
from nlmodes.reduced.projection import Projection
from nlmodes.simulation import Signal, Trajectory
from nlmodes.systems.outputs import Output

#: Results warn above this. It is well under 10%, since the estimate may itself be low.
LARGE_ERROR = 0.02

_RADIANS_A_STEP = 0.4
# A start off the family sets faster modes ringing, which long steps would damp.
_OFF_THE_FAMILY, _RINGING_RADIANS = 0.005, 0.1
_INPUT_MISFIT = 0.1
_BLOCK_ENTRIES = 400_000


def estimate_run(
    projection: Projection,
    path: Trajectory,
    signal: Signal,
    start: Array,
    frequency: float,
    outputs: Sequence[Output],
) -> tuple[float, Array]:
    """The norm of e over the run relative to that of X + e - rest, and some samples of e.

    With `outputs`, the ratio is taken for each of them, and the largest is returned.
    """

    def squares(x: Array, change: Array) -> Array:
        if not outputs:
            return np.einsum("tn,tn->t", change, change)[:, None]
        return np.column_stack([(output(x + change) - output(x)) ** 2 for output in outputs])

    rest = projection.rest
    e = start - projection.states(path.y[:1])[0]
    if len(path.step_t) < 2:
        sizes = squares((start - e)[None], e[None]), squares(rest[None], (start - rest)[None])
        return max(map(_ratio, sizes[0][0], sizes[1][0])), e[None]
    rings = np.linalg.norm(e) > _OFF_THE_FAMILY * np.linalg.norm(start - rest) > 0
    t = _grid(path.step_t, signal, (_RINGING_RADIANS if rings else _RADIANS_A_STEP) / frequency)
    weights = np.gradient(t)
    block = max(16, _BLOCK_ENTRIES // len(rest))
    error, motion = np.zeros((2, len(outputs) or 1))
    samples = [e[None]]
    for first in range(0, len(t) - 1, block):
        ends = t[first : first + block + 1]
        times = _with_midpoints(ends)
        u = signal.at(times)
        x, defect = projection.defects(projection.clipped(_hermite(path, times)), u)
        # A point that interpolation has put outside the family takes its predecessor's values.
        good = np.maximum.accumulate(np.isfinite(defect[:, 0]) * np.arange(len(x)))
        if (good[1:] == good[:-1]).any():
            x, defect = x[good], defect[good]
        with np.errstate(over="ignore", invalid="ignore"):
            errors = propagate(projection.full, ends, x, u, defect, start=e)
            own = np.s_[int(first > 0) :]
            share = weights[first : first + len(ends)][own]
            error += share @ squares(x[::2], errors)[own]
            motion += share @ squares(rest[None], x[::2] + errors - rest)[own]
        e = errors[-1]
        samples.append(errors[:: len(errors) // 64 + 1])
    return max(map(_ratio, error, motion)), np.concatenate(samples)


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
    return np.interp(np.arange(parts[-1] + 1), parts, steps)


def _with_midpoints(t: Array) -> Array:
    return np.interp(np.arange(2 * len(t) - 1) / 2, np.arange(len(t)), t)


def _hermite(path: Trajectory, times: Array) -> Array:
    """The reduced state between the steps. SciPy's spline would take longer to import than this."""
    i = np.clip(np.searchsorted(path.step_t, times) - 1, 0, len(path.step_t) - 2)
    h = np.maximum(path.step_t[i + 1] - path.step_t[i], 1e-300)[:, None]
    s = (times - path.step_t[i])[:, None] / h
    a, b = path.step_y[i], path.step_y[i + 1]
    bend = (1 - s) * (h * path.step_dy[i] - (b - a)) - s * (h * path.step_dy[i + 1] - (b - a))
    return a + s * (b - a + (1 - s) * bend)

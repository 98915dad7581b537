"""A reduced run between its steps, and where it first reaches a limit of the full model."""

from dataclasses import replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel
from nlmodes.reduced.projection import Projection
from nlmodes.simulation import Signal, Trajectory
from nlmodes.systems.limits import Limits

_CLOSER = 64  # points at which the step that crosses a limit is looked at again


def between(path: Trajectory, times: Array) -> Array:
    """The reduced states at increasing times, from the cubics through the steps that were kept."""
    return _hermite(path.step_t, path.step_y, path.step_dy, np.ascontiguousarray(times))


@kernel
def _hermite(t: Array, y: Array, slopes: Array, times: Array) -> Array:
    out, i, above = np.empty((len(times), y.shape[1])), 0, len(t) - 1
    while above - i > 1:
        middle = (i + above) >> 1
        i, above = (middle, above) if t[middle] < times[0] else (i, middle)
    for row in range(len(times)):
        while i < len(t) - 2 and t[i + 1] < times[row]:
            i += 1
        h = max(t[i + 1] - t[i], 1e-300)
        s = (times[row] - t[i]) / h
        for j in range(y.shape[1]):
            rise = y[i + 1, j] - y[i, j]
            bend = (1 - s) * (h * slopes[i, j] - rise) - s * (h * slopes[i + 1, j] - rise)
            out[row, j] = y[i, j] + s * (rise + (1 - s) * bend)
    return out


def in_span(limits: Limits, made: Projection, feedthrough: Array) -> Limits:
    """The same limits, on `made.places` followed by the inputs, which needs no full states."""
    matrix = limits.matrix @ np.hstack([made.lift.T, feedthrough])
    return Limits(limits.names, matrix, limits.margins(made.rest))


def until_limit(path: Trajectory, made: Projection, limits: Limits, signal: Signal) -> Trajectory:
    """`path`, cut where it first reaches one of `limits`, which are from `in_span`."""

    def reached(t: Array, y: Array) -> tuple[float, str] | None:
        found = limits.first_reached(np.hstack([made.places(made.clipped(y)), signal.at(t)]))
        return found and (float(np.interp(found[0], np.arange(len(t)), t)), found[1].text)

    if (found := reached(path.step_t, path.step_y.copy())) is None:
        return path
    steps, y = max(1, int(np.searchsorted(path.step_t, found[0]))), path.step_y[0]
    if found[0] > path.step_t[0]:
        t = np.linspace(path.step_t[steps - 1], path.step_t[steps], _CLOSER)
        found = reached(t, between(path, t)) or found
        y = between(path, np.array([found[0]]))[0]
    rows = np.searchsorted(path.t, found[0], "right")
    return replace(
        path, t=path.t[:rows], y=path.y[:rows], status=limits.stop(0).reason,
        reason=f"{found[1]} at t = {found[0]:.8g}", t_stop=found[0], y_stop=y,
        step_t=path.step_t[:steps], step_y=path.step_y[:steps], step_dy=path.step_dy[:steps],
    )  # fmt: skip

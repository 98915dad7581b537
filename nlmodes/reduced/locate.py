"""Find the reduced state of a full one."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.reduced.projection import Projection

_LEAST_SHARE = 1e-3  # of the way from rest, in one stage; where shorter ones fail, the family ends
_LAST_STEP = 1e-6  # relative: Newton's method then leaves about its square
_ROUNDING = 1e-9  # relative: a step that stalls below this is only the error of the series


def locate(projection: Projection, x: Array, scales: Array) -> Array:
    """Solve I(y)^T (x - X(y)) = 0 for y, following the solution out from rest.

    The way from rest is straight at first. If the family curves away from that line, it starts
    again from the point of the family that is nearest to x.
    """
    y, done = _follow(projection, np.zeros(projection.size), x, scales)
    if done < 1:
        y, second = _follow(projection, _nearest(projection, x), x, scales)
        if second < 1:
            raise NlmodesError(
                f"The state lies outside the family, which covers about {done:.0%} of the way to "
                "it from rest. Continue the family further (q_max or cover), keep more modes, or "
                "start nearer to the fixed point."
            )
    return y


def _follow(projection: Projection, y: Array, x: Array, scales: Array) -> tuple[Array, float]:
    origin, done, share = projection.states(y[None])[0], 0.0, 1.0
    while done < 1 and share > _LEAST_SHARE:
        goal = min(done + share, 1.0)
        found = _newton(projection, y, x if goal == 1 else origin + goal * (x - origin), scales)
        if found is None:
            share = (goal - done) / 2
        else:
            y, done, share = found, goal, 2 * share
    return y, done


def _newton(projection: Projection, y: Array, x: Array, scales: Array) -> Array | None:
    previous = np.inf
    for _ in range(20):
        # Differences are taken towards rest, so as to stay inside the family.
        steps = -np.copysign(1e-7 * np.maximum(scales, np.abs(y)), y)
        offsets = projection.offsets(np.vstack([y, y + np.diag(steps)]), x)
        if not np.isfinite(offsets).all():
            return None
        step = np.linalg.lstsq((offsets[0] - offsets[1:]).T / steps, offsets[0], rcond=None)[0]
        size, reach = np.abs(step / scales).max(), np.abs(y / scales).max()
        stuck = size > 0.7 * previous
        if size <= _LAST_STEP * reach or (stuck and size < _ROUNDING * max(reach, 1.0)):
            return projection.clipped((y + step)[None])[0]
        if stuck:
            return None
        y, previous = y + step, size
    return None


def _nearest(projection: Projection, x: Array) -> Array:
    turns = np.exp(2j * np.pi * np.arange(32) / 32)
    z = np.outer(np.linspace(0, 0.995 * projection.bounds[0, 1], 24), turns).ravel()
    y = np.zeros((len(z), projection.size))
    y[:, 0], y[:, 1] = z.real, z.imag
    distances = np.linalg.norm((projection.states(y) - x) / projection.full.scales, axis=1)
    return y[np.nanargmin(distances)]

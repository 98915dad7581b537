"""Windows of damping that carry a Floquet pair across another exponent (see `periodic.floquet`)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array


class Bridge(NamedTuple):
    """Damping that rises between the first two knots, holds, and falls between the last two."""

    knots: tuple[float, ...]
    height: float


def everywhere(height: float) -> Bridge:
    """Constant damping. It leaves the pair at the fixed point as it is, so it needs no ramp."""
    return Bridge((-2.0, -1.0, 1e300, 2e300), height)


def onward(start: float, full: float, height: float) -> Bridge:
    """Damping that rises from `start` to `full`, and stays."""
    return Bridge((start, full, 1e300, 2e300), height) if full else everywhere(height)


def damping_at(bridges: Sequence[Bridge], q: Array) -> Array:
    total = np.zeros(len(q))
    for (a, b, c, d), height in bridges:
        total += height * _ramp((q - a) / (b - a)) * _ramp((d - q) / (d - c))
    return total


def _ramp(s: Array) -> Array:
    s = np.clip(s, 0, 1)
    return s * s * (3 - 2 * s)


def next_knot(bridges: Sequence[Bridge], q: float) -> float:
    """Panels end on knots, so that the damping is a polynomial on each."""
    knots = (knot for bridge in bridges for knot in bridge.knots if knot > q * (1 + 1e-9))
    return min(knots, default=np.inf)

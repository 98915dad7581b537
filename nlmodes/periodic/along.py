"""The stability of the orbits along a curve, from the multipliers of as few as possible."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.periodic.monodromy import Cycles, PeriodMap
from nlmodes.periodic.multipliers import (
    ORDER,
    SIDE_MARGIN,
    like,
    multipliers,
    outside,
    room,
    shifts,
)

_PROBE_SPACING, _STRIDE = 16, 4  # in orbits: between probes, and between those that are assessed
# The most that a multiplier may move over a clear interval, as a part of the sum of its room at
# both ends. Below a half, it cannot get to the circle and back at that speed.
_TRAVEL = 0.35


class AlongCurve:
    """Enough multipliers to tell how many lie outside the circle on every orbit of a curve.

    `places` (m,) are increasing lengths along it. `rows` are the orbits that have multipliers, and
    `values` those: every fourth orbit, and more between two that are not `clear`. A few probes are
    settled by doubling the steps, and lend their steps and errors to the orbits beside them.
    """

    def __init__(
        self, period_map: PeriodMap, cycles: Cycles, places: Array, tolerance: float
    ) -> None:
        self.period_map, self.tolerance, count = period_map, tolerance, len(places)
        probes = np.append(np.arange(0, count - 1, _PROBE_SPACING), count - 1)
        self._places = places[probes]
        self._probed = multipliers(period_map, cycles.chosen(probes), tolerance, SIDE_MARGIN)
        values = np.empty((count, self._probed.values.shape[1]), complex)
        known, settled, doubtful = np.zeros((3, count), bool)
        values[probes], known[probes], settled[probes] = self._probed.values, True, True
        new = np.flatnonzero(~known & (np.arange(count) % _STRIDE == 0))
        while True:
            if len(new):
                values[new], doubtful[new] = self._lent(cycles.chosen(new), places[new])
                known[new] = True
            rows = np.flatnonzero(known)
            halved = ~clear(values[rows], places[rows]) & (np.diff(rows) > 1)
            if len(new := ((rows[1:] + rows[:-1]) // 2)[halved]):
                continue
            changed = np.flatnonzero(np.diff(outside(values[rows])))
            doubtful[rows[changed]] = doubtful[rows[changed + 1]] = True
            if not len(unsure := np.flatnonzero(doubtful & ~settled)):
                break
            values[unsure], settled[unsure] = self._settled(cycles.chosen(unsure)), True
        self.rows, self.values = rows, values[rows]

    def at(self, cycles: Cycles, places: Array) -> Array:
        """The multipliers of more orbits of the curve."""
        values, doubtful = self._lent(cycles, places)
        if doubtful.any():
            values[doubtful] = self._settled(cycles.chosen(doubtful))
        return values

    def _settled(self, cycles: Cycles) -> Array:
        return multipliers(self.period_map, cycles, self.tolerance, SIDE_MARGIN).values

    def _lent(self, cycles: Cycles, places: Array) -> tuple[Array, Array]:
        """The multipliers from one run, and for each orbit whether they leave a doubt."""
        probed, after = self._probed, np.searchsorted(self._places, places)
        beside = np.clip(np.array([after - 1, after]), 0, len(self._places) - 1)
        lent = probed.steps[beside]
        # A probe that happens to lie by a bifurcation needs more steps than its neighbours do.
        steps = np.minimum(lent.max(axis=0), 2 * lent.min(axis=0))
        errors = probed.changes[beside] * np.maximum(lent / steps, 1)[..., None, None] ** ORDER
        values, sure = like(self.period_map, cycles, steps, errors.max(axis=0), self.tolerance)
        return values, ~sure | probed.growing[beside].any(axis=0)


def clear(values: Array, places: Array) -> Array:
    """For each interval between orbits, whether its multipliers are too slow to cross the circle.

    The speed is the greatest of three intervals, since a pair that passes the real axis, or a
    modulus that turns back, may seem to stand still over one.
    """
    lengths = np.diff(places)[:, None, None]
    speeds = shifts(values[1:], values[:-1]) / (lengths + 1e-300)
    speeds[..., 1] *= np.minimum(np.maximum(np.abs(values[1:]), np.abs(values[:-1])), 1) ** 2
    fastest = speeds.copy()
    np.maximum(fastest[1:], speeds[:-1], out=fastest[1:])
    np.maximum(fastest[:-1], speeds[1:], out=fastest[:-1])
    rooms = room(values)
    slow = (fastest * lengths < _TRAVEL * (rooms[1:] + rooms[:-1])).all(axis=(1, 2))
    return slow & (np.diff(outside(values)) == 0) & (len(slow) > 2)

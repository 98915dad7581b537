"""Where the modes of a model resonate, and how far each resonance may lean.

A mode is moved along its linear shape at a ladder of sizes, and the forces are averaged over a
period (a describing function). That is rough, but takes only a few hundred evaluations of f.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.periodic.orbit import Orbit
from nlmodes.response.line import Line
from nlmodes.response.model import UNDAMPED, ForcedModel
from nlmodes.series import fourier
from nlmodes.systems.modes import linear_modes, modes_at
from nlmodes.systems.probing import try_values

_MOST_MODES = 12  # the nearest to the range
# In log frequency: how far above the range, or the mode nearest to it, a basis has true modes.
_TRUE_MODES = math.log(2)
_ORDERS = np.arange(1, 6)  # of the harmonics that may meet a mode
_SHARP, _RESONANT = 0.04, 0.3  # damping ratios: below which a step may miss a peak, or one may fold
# The ladder: a ratio of 1.3 between rungs shows a dip of the damping, from 1/100 of a state's scale
# to 30 times it. Twelve phases average forces of up to the ninth degree.
_RUNGS, _PHASES = 0.01 * 1.3 ** np.arange(32), 12
_WAVES = np.exp(1j * fourier.angles(_PHASES))
_SAFETY = 2.0  # on the force that drives a mode, and on the shift of its frequency


class ModeVectors(NamedTuple):
    """Oscillatory modes of the model that is traced, which may be a reduced one."""

    values: Array  #: (k,)
    right: Array  #: (k, n), scaled so that a unit amplitude moves some state by its scale
    left: Array  #: (k, n), with left E right = 1


class Ladder(NamedTuple):
    """One mode at rising amplitudes, up to the first at which the model is not defined."""

    amplitude: Array
    force: Array  #: the modal force that holds each against the damping; negative if self-excited
    doubt: Array  #: of that force
    frequency: Array  #: relative to the linear one
    lowest: Array  #: bounds on the mode's frequency up to each, relative to the linear one
    highest: Array


def poles(forced: ForcedModel) -> tuple[list[float], list[float]]:
    """`StepLimits.poles` and `widths`: where one of the first harmonics meets a sharp mode."""
    values = forced.eigenvalues
    sharp = values[np.abs(values.real) < _SHARP * values.imag]
    count = max(len(_ORDERS), min(forced.forcing.highest(1e-3), 15))
    logs = np.log(np.outer(1 / np.arange(1, count + 1), sharp.imag)).ravel()
    widths = np.tile(np.maximum(np.abs(sharp.real) / sharp.imag, 1e-5), count)
    order = np.argsort(logs)
    return logs[order].tolist(), widths[order].tolist()


class Resonances:
    """The modes near a line."""

    def __init__(self, forced: ForcedModel, line: Line) -> None:
        self.forced, self.line = forced, line
        #: The range of log frequency.
        self.band = (math.log(line.omega),) * 2 if line.omega else (line.low, line.high)
        self._ladders: dict[int, Ladder] = {}

    @cached_property
    def modes(self) -> ModeVectors:
        """Those that are damped lightly enough to fold a curve, nearest first."""
        forced, (low, high) = self.forced, self.band
        if forced.reduced:
            values, columns = np.linalg.eig(forced.jacobian_at_rest)
        else:
            values = forced.eigenvalues
        chosen = np.flatnonzero(np.abs(values.real) < _RESONANT * values.imag)
        logs = np.log(values[chosen].imag)
        order = np.argsort(np.maximum(low - logs, logs - high))[:_MOST_MODES]
        if len(order) and forced.projected:
            order = order[logs[order] <= max(high, logs[order[0]]) + _TRUE_MODES]
        chosen = chosen[order]
        if forced.reduced:
            values, right, left = values[chosen], columns.T[chosen], np.linalg.pinv(columns)[chosen]
        else:
            linear = linear_modes(forced.model)
            distinct: list[complex] = []
            for value in values[chosen]:
                if all(abs(value - other) > 1e-6 * abs(value) for other in distinct):
                    distinct.append(value)
            found = [mode for value in distinct for mode in modes_at(linear, value)[0]]
            values = np.array([mode.eigenvalue for mode in found])
            right, left = np.zeros((2, len(found), len(forced.rest)), complex)
            for j, mode in enumerate(found):
                right[j], left[j] = mode.right, mode.left
        sizes = 2 * np.abs(right / forced.field.scales).max(axis=1, keepdims=True)
        return ModeVectors(values + 0j, right / sizes, left * sizes)

    def drive(self, amplitude: float) -> Array:
        """The harmonics (5, k) from 1 up of the force that the input puts on each mode, at rest."""
        forced = self.forced
        u = amplitude * forced.forcing.samples(_PHASES, 1, len(_ORDERS))
        forces = forced.field.values(np.tile(forced.rest, (_PHASES, 1)), u) @ self.modes.left.T
        return np.fft.fft(forces, axis=0)[_ORDERS] / _PHASES

    def window(self, orbit: Orbit) -> tuple[float, float]:
        """The log frequencies of the furthest resonances that could lean into the band.

        `orbit`, at an edge of the band, tells how hard each harmonic drives each mode.
        """
        (low, high), forced = self.band, self.forced
        if forced.linear or not len(values := self.modes.values):
            return low, high
        centres = np.log(values.imag / _ORDERS[:, None])
        if forced.parametric:  # its widest tongues are where the input makes 1 or 2 cycles in one
            slowest = centres[0].min() - math.log(forced.forcing.spacing)
            return min(low, slowest - 0.3), max(high, slowest + math.log(2) + 0.3)
        count = 2 * orbit.harmonics + 1
        x, u = forced.samples(orbit, count)
        mass = forced.field.mass
        modal = (
            x - forced.rest if mass is None else (x - forced.rest) @ mass.T
        ) @ self.modes.left.T
        forces = forced.field.values(x, u) @ self.modes.left.T - values * modal
        forces = np.abs(np.fft.fft(forces, axis=0)[_ORDERS % count]) / count
        forces[0] = np.abs(self.drive(orbit.amplitude)[0])
        if forced.forcing.gain is not None:
            gains = np.array([forced.forcing.factor(omega) for omega in values.imag])
            forces[0] *= np.fmax(gains / forced.forcing.factor(orbit.omega), 1.0)
        own = np.abs(modal).max(axis=0)
        visible = _SAFETY * forces > _RUNGS[0] * np.abs(values.real) + 1e-9 * np.abs(values)
        # With no damping every superharmonic resonance leans without end, and there is no last.
        visible[1:] &= np.abs(values.real) > UNDAMPED * values.imag
        window = [low, high]
        for k, j in np.argwhere(visible & ((centres < low) | (centres > high))).tolist():
            ladder, centre = self.ladder(j), centres[k, j]
            if not (last := len(ladder.amplitude) - 1) > 0:
                continue
            peak = int(np.searchsorted(np.maximum.accumulate(ladder.force), _SAFETY * forces[k, j]))
            size = ladder.amplitude[min(peak, last)] + (own[j] if k else 0.0)
            top, base = np.minimum(np.searchsorted(ladder.amplitude, [size, own[j]]), last)
            lowest, highest = ladder.lowest, ladder.highest
            lean = highest[top] - highest[base] + lowest[base] - lowest[top]
            if k and lean < abs(values[j].real) / values[j].imag:
                continue
            # Past the top of the ladder, a frequency that has begun to move may go anywhere.
            unbounded = peak > last == len(_RUNGS) - 1
            if centre < low:
                reaches = highest[top] > (1.01 if unbounded else math.exp(low - centre))
            else:
                reaches = lowest[top] < (0.99 if unbounded else math.exp(high - centre))
            if reaches:
                window = [min(window[0], centre), max(window[1], centre)]
        return window[0], window[1]

    def dips(self, amplitude: float, orbits: Sequence[Orbit] = ()) -> list[tuple[int, int]]:
        """The modes, and their rungs, that take less force to hold than at a smaller amplitude.

        Only rungs above the resonance peak count, and above any of `orbits`, at frequencies that
        the band may hold.
        """
        forced, found = self.forced, []
        if forced.linear or forced.parametric or not len(self.modes.values):
            return []
        forces = np.abs(self.drive(amplitude)[0])
        for j in np.flatnonzero(forces > 1e-3 * forces.max()).tolist():
            centre = math.log(self.modes.values[j].imag)
            if centre > self.band[1] + 1:
                continue
            ladder = self.ladder(j)
            most = np.maximum.accumulate(np.abs(ladder.force) - ladder.doubt)
            falls = np.abs(ladder.force) + ladder.doubt < 0.9 * most
            falls[1:] |= ladder.force[1:] * ladder.force[:-1] < -(ladder.doubt[1:] ** 2)
            near = ladder.highest < 1 + 2 * _SAFETY * max(math.exp(self.band[1] - centre), 1)
            if not (low := np.flatnonzero(falls & near & (most > forces[j] / _SAFETY)).tolist()):
                continue
            rungs = [i for i in self.easiest(j) if i >= low[0] - 1] or low[-1:]
            mass, left = forced.field.mass, self.modes.left[j]
            left = left if mass is None else left @ mass
            reached = max((np.linalg.norm(orbit.series @ left) for orbit in orbits), default=0.0)
            found += [(j, i) for i in rungs if ladder.amplitude[i] > reached]
        return found

    def isola_frequencies(self, amplitude: float) -> list[float]:
        """Those of the modes at their `dips`."""
        values = self.modes.values.imag
        return [float(values[j] * self.ladder(j).frequency[i]) for j, i in self.dips(amplitude)]

    def easiest(self, j: int) -> list[int]:
        """The rungs of mode j, beyond the first, that take less force than those beside them."""
        force = np.abs(self.ladder(j).force)
        return (1 + np.flatnonzero(force[1:-1] < np.minimum(force[:-2], force[2:]))).tolist()[:3]

    def ladder(self, j: int) -> Ladder:
        """Mode j at rising amplitudes."""
        if j not in self._ladders:
            forced, (values, right, left) = self.forced, self.modes
            x = forced.rest + _RUNGS[:, None, None] * 2 * np.outer(_WAVES, right[j]).real
            f = try_values(forced.field, x.reshape(-1, len(forced.rest)))
            phases = f.reshape(x.shape).transpose(0, 2, 1)
            rates = (phases @ _WAVES.conj()) @ left[j] / (_PHASES * _RUNGS)
            # Even harmonics of the force, on any mode, shift the frequency at second order.
            even = np.abs(left @ (phases @ _WAVES[:, None] ** [0, -2])).sum(axis=2)
            even = (even / np.maximum(np.abs(values), abs(values[j]))).max(axis=1)
            even /= _PHASES * _RUNGS
            # The linear shape is not the true one, so the averaged force gives the square of this.
            frequency = np.sqrt(np.maximum(2 * rates.imag / values[j].imag - 1, 0.0))
            shift = _SAFETY * (rates.imag / values[j].imag - 1)
            doubt = even * (0.5 + _SAFETY * even)
            # Where the states move out of phase, a change of stiffness can pass for one of damping.
            mass = forced.field.mass
            skew = np.abs((left[j] * (right[j] if mass is None else mass @ right[j])).imag).sum()
            good = np.logical_and.accumulate(np.isfinite(shift + doubt))
            self._ladders[j] = Ladder(
                _RUNGS[good],
                -(rates.real * _RUNGS)[good],
                (skew * np.abs(rates.imag - values[j].imag) * _RUNGS)[good],
                frequency[good],
                1 + np.minimum.accumulate(np.minimum(shift, 0) - doubt)[good],
                1 + np.maximum.accumulate(np.maximum(shift, 0) + doubt)[good],
            )
        return self._ladders[j]

"""Rank laws of detuning by the error that each leaves in the response to the model's own input.

A coarse family is grown under each law. Averaged over a period, its two-state model predicts a
response curve. The full model is run under a few sines across a strong resonance, at each of two
amplitudes. A law's error is the largest miss of its curves there, relative to their peaks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.families.atlas import Atlas
from nlmodes.families.motion import frame, radii
from nlmodes.families.period import PeriodLaw, steady
from nlmodes.series import fourier
from nlmodes.simulation import Signal
from nlmodes.simulation.runs import full_trajectory
from nlmodes.systems.base import BaseSystem

_GOOD = 0.1  # an error below this leaves too little to gain for other laws to be tried
_CLEAR_GAIN = 0.6  # another law must cut the error to this share, to take the first one's place
_SHARES = 0.6, 0.8  # of the first coarse family's range, at which the full model is driven
# Of the sines from the backbone, in half-widths of the resonance.
_OFFSETS = -1.5, -0.7, 0.0, 0.5
_SETTLING, _MOST_PERIODS = 8.0, 30  # decay times that a run lasts, and its most periods
_SAMPLES, _RTOL = 16, 1e-4  # of the input in a period, and the tolerance of a run


class _Averaged(NamedTuple):
    """The two-state model on each orbit but rest, averaged over the phase."""

    radius: Array  #: (m,): as `motion.radii`
    q: Array
    free: Array  #: (m, 2): q' and q theta' without input
    pushed: Array  #: (m, 2, 2): what the inputs cos theta and sin theta add to them

    def forces(self, omega: float) -> Array:
        """(m, 2): the factors of cos theta and sin theta in the input that sustains each orbit."""
        wanted = np.outer(self.q, [0.0, omega]) - self.free
        return (np.linalg.pinv(self.pushed) @ wanted[..., None])[..., 0]

    def response(self, omega: float, amplitude: float) -> float:
        """The largest radius that a sine sustains; the last one if that lies beyond the family."""
        needed = np.append(0.0, np.linalg.norm(self.forces(omega), axis=1))
        rising = np.minimum.accumulate(np.nan_to_num(needed, nan=np.inf)[::-1])[::-1]
        return float(np.interp(amplitude, rising, np.append(0.0, self.radius)))


def best_law(
    system: BaseSystem, laws: Sequence[PeriodLaw], coarse: Callable[[PeriodLaw], Atlas | None]
) -> PeriodLaw:
    """The first law, unless another, or the steady form of the best, is clearly better."""
    first = coarse(laws[0]) if system.n_inputs else None
    if first is None:
        return laws[0]
    inputs = system.input_matrix(first.rest)
    # Inputs have any units, so each is judged by how much of its push goes into the mode.
    mode = first.modes[0].mode
    pushes = np.abs(mode.left @ inputs) / (np.abs(mode.left) @ np.abs(inputs) + 1e-300)
    unit = np.eye(system.n_inputs)[pushes.argmax()]
    if not pushes.max() > 0:
        return laws[0]
    model = _averaged(system, first, inputs @ unit)
    driven = [_driven(system, first, model, unit, share) for share in _SHARES]
    if not (driven := [each for each in driven if len(each[2])]):
        return laws[0]

    def error(each: _Averaged) -> float:
        if each.radius[-1] < max(true.max() for *_, true in driven):
            return np.inf
        return max(
            float(np.abs([each.response(w, amplitude) for w in omegas] - true).max() / true.max())
            for amplitude, omegas, true in driven
        )

    def error_of(law: PeriodLaw) -> float:
        atlas = coarse(law)
        return np.inf if atlas is None else error(_averaged(system, atlas, inputs @ unit))

    tried, errors = list(laws), [error(model)]
    if errors[0] > _GOOD:
        errors += map(error_of, laws[1:])
        tried.append(steady(laws[int(np.argmin(errors))]))
        errors.append(error_of(tried[-1]))
    best = int(np.argmin(errors))
    return tried[best if errors[best] < _CLEAR_GAIN * min(errors[0], 1.0) else 0]


def _averaged(system: BaseSystem, atlas: Atlas, push: Array) -> _Averaged:
    field, axis, rows = system.field, atlas.axis, []
    theta = fourier.angles(8 * atlas.orbits.harmonics)
    for panel in range(len(axis.breaks) - 1):
        at = frame(field, atlas, panel, axis.nodes[axis.panel(panel)][1:], len(theta))
        f = field.values(at.x.reshape(-1, field.n_states)).reshape(at.x.shape)
        a, b, c, d = map(at.project, (at.turn, at.grow, f, np.broadcast_to(push, f.shape)))
        forces = np.array([c, d * np.cos(theta), d * np.sin(theta)])
        rates = (forces / a).imag / (b / a).imag, (forces / b).imag / (a / b).imag
        rows.append(np.mean(rates, axis=-1).transpose(2, 0, 1))
    means = np.concatenate(rows)
    radius = np.maximum.accumulate(radii(field, atlas)[1:])
    return _Averaged(radius, axis.nodes[1:], means[..., 0], means[..., 1:])


def _driven(
    system: BaseSystem, atlas: Atlas, model: _Averaged, unit: Array, share: float
) -> tuple[float, Array, Array]:
    """The amplitude and frequencies of the sines, and the radii at which the full model settles."""
    i, found = int(np.searchsorted(model.radius, share * model.radius[-1])), []
    decay, peak = -model.free[i, 0] / model.q[i], model.free[i, 1] / model.q[i]
    amplitude = float(np.linalg.norm(model.forces(peak)[i]))
    start = atlas.rest + atlas.orbits(np.zeros(1), model.q[i : i + 1, None])[0]
    for omega in peak + decay * np.array(_OFFSETS) if decay > 0 else ():
        periods = int(np.clip(_SETTLING * omega / (2 * np.pi * decay), 0, _MOST_PERIODS)) + 2
        phase = np.arange(periods * _SAMPLES + 1) * (2 * np.pi / _SAMPLES)
        # Straight lines between samples weaken a sine by this factor.
        u = model.forces(omega)[i] @ [np.cos(phase), np.sin(phase)]
        u *= amplitude / (np.linalg.norm(model.forces(omega)[i]) * np.sinc(1 / _SAMPLES) ** 2)
        t = phase / abs(omega)
        x = full_trajectory(system, t, start, Signal(t, np.outer(u, unit)), _RTOL).y
        if len(x) == len(t) and omega > 0:
            last = rowwise(system.field.mass, x[-_SAMPLES:]) @ atlas.modes[0].mode.left
            found.append((omega, abs(last @ np.exp(-1j * phase[-_SAMPLES:])) / _SAMPLES))
    frequencies, settled = np.reshape(found, (-1, 2)).T
    return amplitude, frequencies, settled

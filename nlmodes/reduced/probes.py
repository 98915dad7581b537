"""Short runs of the full model, from which extra states are learnt and on which they are judged.

Forced probes are noise on every input, flat to twice the frequency of the mode and falling beyond,
and a tone that climbs its backbone. Free ones start on the family, with a push in a random
direction. All are seeded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.native.kernels import OK
from nlmodes.reduced.model import ReducedModel
from nlmodes.series import fourier
from nlmodes.simulation import Signal
from nlmodes.simulation.driver import Trajectory
from nlmodes.simulation.runs import full_trajectory
from nlmodes.systems.modes import linear_modes
from nlmodes.systems.outputs import Output

_PERIODS = 24  # of the mode, in a forced probe
_SAMPLES = 20  # in a period
_HIGHEST = 6  # the top of the noise's band, in units of the mode's frequency
_LEVELS = (0.15, 0.5, 0.99)  # of the family's range
_INSIDE = 0.95  # the share of the range within which a probe that judges a model stays
_FIRST_CUT, _TRIES = 0.55, 3  # of the input of one that does not: its first factor, and how many
_FARTHEST = 2.0  # times the largest orbit, or the start if that is further out
_PUSH = 0.2  # of the size of the orbit
_RTOL = 1e-5  # of a time step: well below the errors that extra states leave
_MOST_SWEEPS = 30  # of the iteration that finds reduced states level with full ones


@dataclass(frozen=True, eq=False)
class Probe:
    t: Array
    signal: Signal
    x: Array  #: the full model's states at t
    y: Array  #: the reduced states that are level with them
    weight: float = 1.0
    judged: bool = True  #: whether models are judged on it, and not only learnt from it


def probes(model: ReducedModel) -> list[Probe]:
    """Probes that reach from small amplitudes to most of the range of `model`."""
    system, random = model.system, np.random.default_rng(0)
    frequency = max(abs(pair.mode.eigenvalue) for pair in model.family.atlas.modes)
    t = np.arange(_PERIODS * _SAMPLES + 1) * (2 * np.pi / (frequency * _SAMPLES))
    rest = model.family.atlas.rest
    pencil = linear_modes(system)._pencil
    solve = pencil.solver(frequency)
    # What each input moves in a radian of the mode, which makes inputs of any units comparable.
    pushes = solve(system.input_matrix(rest)) if system.n_inputs else np.zeros((len(rest), 0))
    reach = np.linalg.norm(pushes.T / pencil.scales, axis=1)
    found = []
    for level in _LEVELS if reach.any() else ():
        noise = _noise(random, len(reach)) / np.where(reach > 0, reach, np.inf)
        found += _forced(model, t, noise, level)
    if reach.any():  # noise seldom stays long at a large amplitude, as a resonance does
        y = ring(model, _INSIDE)
        turns = (model.rhs(y)[:, :2] @ [1, 1j] / (y[:, :2] @ [1, 1j])).imag
        ends = model._kept[0].imag, np.nan_to_num(turns, nan=frequency).mean()
        rise = np.minimum(3 * t / t[-1], 1)  # a sudden start would overshoot
        sweep = (rise * np.sin(np.cumsum(np.interp(rise, [0, 1], ends)) * t[1]))[:, None]
        sweep = sweep * random.choice([-1, 1], len(reach)) / np.where(reach > 0, reach, np.inf)
        found += _forced(model, t, sweep, _LEVELS[-1])
    # A model with inputs is mostly driven through them, so its free probes count for less.
    weight, silence = 0.1 if found else 1.0, Signal(t[:1], np.zeros((1, system.n_inputs)))
    for level in _LEVELS[1:2] if found else 2 * _LEVELS:
        push = pencil.scales * random.normal(size=len(rest))
        for _ in range(3):  # leaves little in the fast modes
            push = solve(pencil.mass @ push)
            push /= np.linalg.norm(push / pencil.scales)
        start = model.reconstruct(ring(model, level)[random.integers(8)])
        start += _PUSH * _orbit_size(model, level) * push
        found.append(full_run(model, t[: len(t) // 2], silence, start, weight))
    return [probe for probe in found if len(probe.t) > _SAMPLES]


def _forced(model: ReducedModel, t: Array, shape: Array, level: float) -> list[Probe]:
    """A probe under an input of this shape that goes about as far as `level`.

    If it passes the edge of the family it is only learnt from, since it would fault a good model
    for stopping there. The strongest found that stays inside then comes with it.
    """

    def run(gain: float) -> tuple[Probe, bool]:
        probe = full_run(model, t, Signal(t, gain * shape), model.family.atlas.rest)
        return probe, len(probe.t) == len(t) and _shares(model, probe.y).max() < _INSIDE

    gain = _gain(model, t, shape, level)
    weaker: list[Probe] = []
    first, inside = run(gain)
    if inside:
        return [first]
    for tried in range(_TRIES):  # a bisection, of the logarithm
        gain *= _FIRST_CUT ** ((-1 if inside else 1) * 0.5**tried)
        probe, inside = run(gain)
        weaker = [probe] if inside else weaker
    return [replace(first, judged=False), *weaker]


def full_run(
    model: ReducedModel, t: Array, signal: Signal, start: Array, weight: float = 1.0
) -> Probe:
    """The full model's answer, for as long as it stays near the range of `model`."""
    path = full_trajectory(model.system, t, start, signal, _RTOL)
    sizes = _sizes(model, path.y)
    near = np.maximum.accumulate(sizes) <= _FARTHEST * max(_orbit_size(model, 0.99), sizes[0])
    return Probe(path.t[near], signal, path.y[near], _feet(model, path.y[near]), weight)


def _sizes(model: ReducedModel, x: Array) -> Array:
    """How far each row of full states is from rest, in scaled states."""
    return np.linalg.norm((x - model.family.atlas.rest) / model.system.field.scales, axis=1)


def _feet(model: ReducedModel, x: Array) -> Array:
    """`model.project` for all rows at once and roughly. Those outside end at the edge."""
    made = model._projection
    y, waiting = np.zeros((len(x), made.size)), np.arange(len(x))
    for sweep in range(_MOST_SWEEPS):
        if not len(waiting):
            break
        steps = np.nan_to_num(made.offsets(y[waiting], x[waiting]), nan=1e30)
        lengths = _shares(model, steps)
        # The offsets leave out the turning of the tests, so full steps may swing for ever.
        damping = (1.0 if sweep < 8 else 0.6) / np.maximum(5 * lengths, 1)
        y[waiting] = made.clipped(y[waiting] + damping[:, None] * steps)
        waiting = waiting[lengths > 1e-4 * _shares(model, y[waiting]) + 1e-12]
    return y


def _shares(model: ReducedModel, y: Array) -> Array:
    """The largest amplitude in each row, as a share of its range."""
    made = model._projection
    return (np.abs(made.polar(y)[1]) / made.bounds[:, 1]).max(axis=1)


def reduced_run(model: ReducedModel, probe: Probe) -> Array:
    """The reduced states of `model` on a probe. There are fewer if it leaves the family."""
    path = _reduced_path(model, probe.t, probe.signal, probe.x[0], _RTOL)
    return np.zeros((0, model.n_states)) if path is None else path.y


def estimated_error(
    model: ReducedModel, t: Array, signal: Signal, start: Array, outputs: Sequence[Output]
) -> float:
    """The error estimate of a run, as `simulate` gives it; infinite if that leaves the family."""
    path = _reduced_path(model, t, signal, start, 1e-8, keep_steps=True)
    if path is None or path.status != OK:
        return np.inf
    return model._estimate(path, signal, start, outputs).error


def _reduced_path(
    model: ReducedModel,
    t: Array,
    signal: Signal,
    start: Array,
    rtol: float,
    *,
    keep_steps: bool = False,
) -> Trajectory | None:
    """None if the full state `start` lies outside the family."""
    try:
        y0 = model.project(start)
    except NlmodesError:
        return None
    return model._path(t, y0, signal, rtol, keep_steps=keep_steps)


def _noise(random: np.random.Generator, n_inputs: int) -> Array:
    """Samples of unit variance that start smoothly from zero."""
    count = _PERIODS * _SAMPLES
    ratios = np.arange(count // 2 + 1)[:, None] / _PERIODS
    heights = (ratios <= _HIGHEST) / np.sqrt(1 + (ratios / 2) ** 4)
    phases = np.exp(2j * np.pi * random.random((len(ratios), n_inputs)))
    noise = np.fft.irfft(heights * phases, axis=0)[np.arange(count + 1) % count]
    return noise / noise.std() * np.minimum(np.arange(count + 1) / _SAMPLES, 1)[:, None]


def _gain(model: ReducedModel, t: Array, shape: Array, level: float) -> float:
    """The factor at which an input takes the full model about as far out as this orbit."""
    rest, size = model.family.atlas.rest, _orbit_size(model, level)
    farthest = _FARTHEST * _orbit_size(model, _LEVELS[-1])

    def reached(gain: float) -> float:
        path = full_trajectory(model.system, t, rest, Signal(t, gain * shape), 1e-3)
        return float(_sizes(model, path.y).max()) if len(path.t) == len(t) else np.inf

    held, gain = 0.0, 0.05 * size / np.sqrt(shape.shape[1])
    for _ in range(3):
        distance = reached(gain)
        if distance <= farthest:
            held = gain
        elif held:  # it escaped, as a machine slips its poles: how far it went says nothing
            for _ in range(_TRIES):
                middle = np.sqrt(held * gain)
                held, gain = (middle, gain) if reached(middle) <= size else (held, middle)
            return held
        gain *= min(size / distance, 10) if np.isfinite(distance) else 0.3
    return gain


def ring(model: ReducedModel, level: float) -> Array:
    """Eight reduced states at this share of the first mode's range, and half that of others."""
    y, theta = np.zeros((8, model.n_states)), fourier.angles(8)
    for axis, (_, end) in enumerate(model._projection.bounds[1:]):
        y[:, 2 + axis] = level * end / 2 * np.cos(3 * theta + axis * np.pi / 2 + axis // 2)
    y[:, :2] = level * model.q_max * np.column_stack([np.cos(theta), np.sin(theta)])
    return y


def _orbit_size(model: ReducedModel, level: float) -> float:
    return float(_sizes(model, model.reconstruct(ring(model, level))).max())

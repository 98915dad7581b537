"""The size of the box: the largest q1, and the half-width in each further mode's amplitudes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.families.atlas import Atlas
from nlmodes.native.kernels import OK
from nlmodes.series import fourier
from nlmodes.series.piecewise import Series
from nlmodes.simulation import as_signal, check_state, integrate
from nlmodes.system import System
from nlmodes.systems.modes import Mode, linear_modes

OVERSIZE = 1.3  #: the box over the motion to be covered, since the reduced motion differs from it
_LEAST_SHARE = 0.2  # of the largest mode's size, for a mode that the motion leaves quiet
# A decay is followed in stretches of so many periods, and for so many stretches at most.
_PERIODS, _MOST_STRETCHES = 8, 50
_DEFAULT_CHANGE = 0.3  # of the Jacobian, as the modes see it


def given_ranges(ranges: Any, k: int) -> Array:
    """From a number for each mode, or a number or (low, high) for each amplitude."""
    advice = (
        f"ranges must be {k} positive numbers: the largest q1, and the half-width for each further "
        f"mode. A number or a pair (low, high) for each of the {2 * k - 1} amplitudes does too. "
        f"Got {ranges!r:.200}."
    )
    if isinstance(ranges, str | Mapping) or not np.iterable(ranges):
        raise NlmodesError(advice)
    entries = [checks.real_array(entry, "ranges") for entry in ranges]
    if len(entries) not in (k, 2 * k - 1) or not all(
        entry > 0 if entry.ndim == 0 else entry.shape == (2,) and entry[0] < entry[1]
        for entry in entries
    ):
        raise NlmodesError(advice)
    return _by_mode(np.array([np.abs(entry).max() for entry in entries]), k)


def _by_mode(sizes: Array, k: int) -> Array:
    return sizes if len(sizes) == k else np.array([sizes[0], *np.maximum(sizes[1::2], sizes[2::2])])


def default_ranges(system: System, modes: Sequence[Mode]) -> Array:
    """For each mode, the amplitude at which the frequencies or the coupling change by a third."""
    field, rest = system.field, linear_modes(system).fixed_point
    right = np.array([side for mode in modes for side in (mode.right, mode.right.conj())]).T
    left = np.array([mode.left / abs(mode.eigenvalue) for mode in modes])
    left = np.stack([left, left.conj()], axis=1).reshape(-1, len(rest))
    linear = field.jacobians(rest[None])

    def change(x: Array) -> float:
        try:
            changes = field.jacobians(rest + x) - linear
        except (ArithmeticError, ValueError):
            return np.inf
        seen = np.abs([left @ (field.matrix(entries) @ right) for entries in changes])
        # The mean of both directions of a coupling does not depend on how the modes are scaled.
        return float(np.sqrt(seen * seen.swapaxes(1, 2)).max())

    found = []
    for mode in modes:
        shape = 2 * np.outer(np.exp(1j * fourier.angles(8)), mode.right).real
        sizes = 2.0 ** np.arange(-12, 10, 0.25) / np.abs(mode.right / field.scales).max()
        beyond = (q for q in sizes if not change(q * shape) < _DEFAULT_CHANGE)
        found.append(next(beyond, np.nan))
    # A mode that stays linear goes as far as the others, or else as far as the states' scales.
    lengths = _lengths(system, modes)
    usual = np.nanmax(found * lengths) if np.isfinite(found).any() else 1.0
    return np.where(np.isnan(found), usual / lengths, found)


def decay(system: System, modes: Sequence[Mode], cover: Any) -> Array:
    """The linear modal amplitudes (m, k), complex, along the free decay from each state."""
    if isinstance(cover, Mapping):
        cover = [cover]
    elif not (isinstance(cover, list | tuple) and any(isinstance(x, Mapping) for x in cover)):
        cover = checks.real_array(cover, "cover")
        if cover.ndim not in (1, 2) or cover.shape[-1] != system.n_states or not cover.size:
            raise NlmodesError(
                f"cover has shape {cover.shape}; it must be a state of {system.n_states} numbers, "
                "or rows of them."
            )
        cover = np.atleast_2d(cover)
    return np.concatenate([_decay(system, modes, check_state(system, x)) for x in cover])


def _decay(system: System, modes: Sequence[Mode], x: Array) -> Array:
    """Simulate for as long as any mode still gains, as one does in a slow resonant exchange."""
    rest, adjoints = linear_modes(system).fixed_point, _adjoints(system, modes)
    frequencies = [mode.eigenvalue.imag for mode in modes]
    count = int(min(24 * _PERIODS * max(frequencies) / min(frequencies), 4000))
    t = np.linspace(0, 2 * np.pi * _PERIODS / min(frequencies), count)
    signal, stretches = as_signal(None, t, system.n_inputs), [((x - rest) @ adjoints)[None]]
    lengths = _lengths(system, modes)
    for _ in range(_MOST_STRETCHES):
        path = integrate(system.field, t, x, signal, rtol=1e-5, rest=rest)
        if path.status != OK:
            reason = path.reason
            break
        x, before = path.y[-1], np.abs(np.concatenate(stretches)).max(axis=0) * lengths
        stretches.append((path.y - rest) @ adjoints)
        latest = np.abs(stretches[-1]).max(axis=0) * lengths
        if len(stretches) > 2 and (latest <= 1.002 * before + 1e-5 * before.max()).all():
            return np.concatenate(stretches)
    else:
        if latest.max() < 1.002 * before.max():  # only a lesser mode is still creeping up
            return np.concatenate(stretches)
        reason = f"the motion still grows after {_PERIODS * _MOST_STRETCHES} periods"
    raise NlmodesError(
        f"The full model does not decay from the state in cover: {reason}. Give a state from which "
        "it returns to rest, or give ranges."
    )


def covering_ranges(system: System, modes: Sequence[Mode], motion: Array) -> Array:
    """A first guess, from the amplitudes that `decay` gives."""
    lengths = _lengths(system, modes)
    sizes = OVERSIZE * np.abs(motion).max(axis=0) * lengths
    rounding = 1e-12 * np.linalg.norm(linear_modes(system).fixed_point / system.field.scales)
    if sizes.max() <= max(rounding, 1e-100):
        return default_ranges(system, modes)
    return np.maximum(sizes, _LEAST_SHARE * sizes.max()) / lengths


def needed_ranges(system: System, atlas: Atlas, motion: Array) -> Array:
    """How far the family's own amplitudes go on the motion: Newton for the points that match it."""
    k = motion.shape[1]
    peaks = np.argsort(-np.abs(motion), axis=0)
    target = motion[np.unique(peaks[np.unique(np.geomspace(1, len(peaks), 48).astype(int)) - 1])]
    adjoints = _adjoints(system, [pair.mode for pair in atlas.modes])
    modal = Series(atlas.orbits.axes, atlas.orbits.values @ adjoints.view(float))
    low, high = np.array([axis.breaks for axis in modal.axes]).T
    y = target.view(float)
    for _ in range(8):
        # From outside the box, the step starts at its edge, and so extrapolates linearly.
        turn = np.exp(1j * np.arctan2(y[:, 1], y[:, 0]))
        q = np.clip(np.column_stack([np.hypot(y[:, 0], y[:, 1]), y[:, 2:]]), low, high)
        q[:, 0] = np.maximum(q[:, 0], 1e-9 * high[0])
        rows = modal(np.angle(turn), q, slopes=True)
        rows[:, 1] /= q[:, :1]
        step = (target.view(float) - rows[:, 0])[:, None] @ np.linalg.pinv(rows[:, 1:])
        first = turn * (q[:, 0] + step[:, 0, 1] + 1j * step[:, 0, 0])
        y = np.column_stack([first.real, first.imag, q[:, 1:] + step[:, 0, 2:]])
    return _by_mode(np.array([np.hypot(y[:, 0], y[:, 1]).max(), *np.abs(y[:, 2:]).max(axis=0)]), k)


def _adjoints(system: System, modes: Sequence[Mode]) -> Array:
    left, mass = np.array([mode.left for mode in modes]), system.field.mass
    return np.ascontiguousarray((left if mass is None else left @ mass).T)


def _lengths(system: System, modes: Sequence[Mode]) -> Array:
    return np.array([np.linalg.norm(mode.right / system.field.scales) for mode in modes])

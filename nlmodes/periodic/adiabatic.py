"""Which modes the steps round an orbit must resolve, and the multipliers of the others.

The modes here are the eigenvalues of the Jacobian, frozen at each phase. One that is far faster
than the harmonics of the orbit follows its changes adiabatically: it is not pumped by them, and its
Floquet exponent is the mean of its eigenvalue. Rates are in units of the orbit's frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.periodic.monodromy import Cycles, PeriodMap, multiplier_count
from nlmodes.periodic.operator import jacobian_rows
from nlmodes.series import fourier

#: A growth per period that is not looked for in modes above the harmonics of the orbit.
WEAKEST_GROWTH = 1e-4

_WEAKEST_HARMONIC = 1e-3  # the least share of an orbit at which a harmonic can pump a mode
_FEWEST_PHASES, _MOST_PHASES = 3, 33  # at which the Jacobian is frozen
_DEAD = 25.0  # the decay per period that leaves nothing of a multiplier but rounding error
_LARGEST_EXPONENT = 200.0  # of a multiplier, so that products of two do not overflow
# The shift that turns the eigenvalues of a pencil into those of a matrix. Their rounding error is
# least at this rate, which is in the middle of the fast ones.
_SHIFT = 1e3
_ROUNDING = 1e-14  # of an eigenvalue, relative to the largest


class Resolution(NamedTuple):
    """What each of m orbits asks of the steps."""

    fastest: Array  #: (m,), the rate of the fastest mode that must be resolved
    enough: Array  #: (m,), steps past which only adiabatic modes would still change; may be inf
    cut: Array  #: (m,), a rate between the resolved modes and the adiabatic ones
    adiabatic: Array  #: (m, k), the multipliers of the latter, after NaN for each of the former
    error: Array  #: (m,), of their moduli


def resolution(
    period_map: PeriodMap, cycles: Cycles, stages: int, least: float, *, thorough: bool = False
) -> Resolution:
    """For steps of so many stages. Modes up to the rate `least` are resolved in any case.

    Unless `thorough`, few phases are taken, if those show which adiabatic modes grow.
    """
    sizes = np.linalg.norm(cycles.states / period_map.field.scales, axis=2)[:, 1:]
    strong = sizes > _WEAKEST_HARMONIC * sizes.max(axis=1, keepdims=True)
    harmonics = (strong * np.arange(1, sizes.shape[1] + 1)).max(axis=1, initial=1)
    # Harmonic k pumps a pair of modes whose rates add up to k, and a cubic term adds two to k.
    reach, none = np.maximum(harmonics + 2.0, least), np.zeros(len(sizes))
    if period_map.basis is not None:
        enough = _steps(harmonics + 2.0, 10 * WEAKEST_GROWTH, stages)
        return Resolution(harmonics + 2.0, enough, reach, np.zeros((len(sizes), 0)), none)
    count = 2 * max(sizes.shape[1], 4) if thorough else int(harmonics.max())
    count = min(max(count | 1, _FEWEST_PHASES), _MOST_PHASES)
    values, rounding = _frozen(period_map, cycles, count)
    rates, mean = np.abs(values), values.mean(axis=1)
    lowest, highest, decay = rates.min(axis=1), rates.max(axis=1), -2 * np.pi * mean.real
    # The WKB estimate of the growth that a smooth swing of its own frequency can give a mode.
    swing = np.arctanh(np.minimum(lowest / (highest + 1e-300), 1 - 1e-9))
    pumped = np.exp(-np.sqrt(2) * lowest * swing / np.maximum(harmonics / 4, 1)[:, None])
    slow = (lowest <= reach[:, None]) | (pumped > 0.1 * np.maximum(decay, WEAKEST_GROWTH))
    slow = np.logical_or.accumulate(slow[:, ::-1], axis=1)[:, ::-1]
    alive = slow & (decay < (_DEAD if least else 2.0))
    steps = _steps(highest, np.maximum(0.25 * np.abs(decay), WEAKEST_GROWTH), stages)
    enough = np.where((~slow & (decay < _DEAD)).any(axis=1), (steps * alive).max(axis=1), np.inf)
    below = np.maximum((rates[:, 0] * slow).max(axis=1), 1.0)
    above = np.where(slow, 4 * below[:, None], rates[:, 0]).min(axis=1)

    # The last harmonics of the real part tell how well its samples give its mean.
    waves = np.abs(np.fft.rfft(values.real, axis=1, norm="forward"))[:, 1:][:, -2:].max(axis=1)
    doubt = 2 * np.pi * (waves + rounding)
    if not thorough and (~slow & (waves > rounding) & (decay < 2 * doubt)).any():
        return resolution(period_map, cycles, stages, least, thorough=True)
    growth = np.where((decay < 0) & (-decay < doubt), 0.0, np.minimum(-decay, _LARGEST_EXPONENT))
    paired = np.cumsum(mean.imag > 0, axis=1) % 2
    adiabatic = np.exp(growth + 2j * np.pi * mean.imag * (2 * paired - 1))
    error = (~slow * doubt * np.minimum(np.abs(adiabatic), 1)).max(axis=1)
    return Resolution(
        (highest * alive).max(axis=1),
        enough,
        np.sqrt(below * above),
        np.where(slow, np.nan, adiabatic),
        error,
    )


def _steps(rate: Array, decay: Array | float, stages: int) -> Array:
    """The steps at which the method adds no more than this decay per period to an oscillation."""
    constant = 0.5 * (math.factorial(stages - 1) / math.factorial(2 * stages - 1)) ** 2
    angle = 2 * np.pi * rate
    return angle * (constant * angle / decay) ** (1 / (2 * stages - 1))


def _frozen(period_map: PeriodMap, cycles: Cycles, count: int) -> tuple[Array, Array]:
    """Eigenvalues (m, count, k) by size, with Im >= 0, and their rounding errors (m, k)."""
    field, held, m = period_map.field, period_map.held, len(cycles.omega)
    orbits = np.arange(m).repeat(count)
    entries = period_map.jacobians(cycles, orbits, np.tile(fourier.angles(count), m))
    entries = np.where(np.isfinite(entries), entries, 0.0) / cycles.omega[orbits, None]
    matrices = np.zeros((len(entries), len(held), len(held)))
    if field.mass is None:
        matrices[:, jacobian_rows(field), field.indices] = entries
        values = np.linalg.eigvals(matrices) + 0j
    else:
        mass = field.mass[:, held].toarray()
        for matrix, row in zip(matrices, entries, strict=True):
            matrix[:] = field.pencil(row).solver(_SHIFT)(mass)[held]
        inverses = np.linalg.eigvals(np.where(np.isfinite(matrices), matrices, 0.0)) + 0j
        values = _SHIFT + 1 / np.where(inverses == 0, -1e-100, inverses)
    order = np.argsort(np.abs(values), axis=1)[:, : multiplier_count(field)]
    values = np.take_along_axis(values, order, axis=1).reshape(m, count, -1)
    sizes = np.abs(values).max(axis=1)
    largest = sizes[:, -1:] + 0 * sizes if field.mass is None else _SHIFT + sizes**2 / _SHIFT
    return values.real + 1j * np.abs(values.imag), _ROUNDING * largest

"""The harmonics of a waveform that a user gives as a function of phase, or as samples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.series import fourier

# A smooth waveform is exact from the first count of samples that is twice its highest harmonic.
# The last places a jump to 1e-4 of a period.
_COUNTS = 64, 512, 8192
_ROUNDING = 1e-9  # relative, of a waveform's values
# Phases that lie on no regular grid, from the golden ratio.
_PROBES = 2 * np.pi * (0.6180339887498949 * np.arange(1, 12) % 1)


def harmonics_of(waveform: Any, n_inputs: int) -> Array:
    """As `Forcing.harmonics`, with one column or else `n_inputs`."""
    if not callable(waveform):
        samples = _checked(waveform, n_inputs)
        if len(samples) < 3:
            raise NlmodesError(
                "waveform must be a function of the phase, or at least 3 equally spaced samples of "
                "one period."
            )
        return _varying(_analysed(samples, 0.0))
    probed = _sampled(waveform, _PROBES, n_inputs)
    later = _sampled(waveform, _PROBES + 2 * np.pi, n_inputs)
    for count in _COUNTS:
        # Midpoints, since jumps are most often put at round phases.
        samples = _sampled(waveform, fourier.angles(count) + np.pi / count, n_inputs)
        noise = _ROUNDING * np.abs(samples).max()
        if (gap := np.abs(later - probed).max()) > 1e3 * noise:
            raise NlmodesError(
                f"The waveform is not periodic: it changes by {gap:.3g} when 2 pi is added to the "
                "phase. Use whole multiples of the phase, or wrap it with phase % (2 * pi)."
            )
        harmonics = _analysed(samples, np.pi / count)
        waves = np.exp(1j * np.outer(_PROBES, np.arange(len(harmonics))))
        if np.abs(2 * (waves @ harmonics).real - harmonics[0].real - probed).max() <= noise:
            break
    return _varying(harmonics)


def _sampled(waveform: Callable[[float], Any], phases: Array, n_inputs: int) -> Array:
    return _checked([waveform(phase) for phase in phases.tolist()], n_inputs)


def _checked(values: Any, n_inputs: int) -> Array:
    samples = np.atleast_1d(checks.real_array(values, "The waveform"))
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.ndim > 2 or samples.shape[1] not in (1, n_inputs):
        raise NlmodesError(
            f"The waveform has the wrong length: it gives {samples[0].size} values at each phase, "
            f"and the model has {n_inputs} input(s). Give one value, or one for each input."
        )
    return samples


def _analysed(samples: Array, first_phase: float) -> Array:
    harmonics = np.fft.rfft(samples, axis=0, norm="forward")
    if len(samples) % 2 == 0:  # the last stands for itself and its mirror image
        harmonics[-1] /= 2
    return harmonics * np.exp(-1j * first_phase * np.arange(len(harmonics)))[:, None]


def _varying(harmonics: Array) -> Array:
    """Without what is only rounding error."""
    harmonics = np.where(np.abs(harmonics) > 1e-13 * np.abs(harmonics).max(), harmonics, 0)
    if not harmonics[1:].any():
        raise NlmodesError(
            "The waveform is constant, so it has no frequency. Give one that varies."
        )
    return harmonics[
        : min(np.flatnonzero(harmonics.any(axis=1))[-1], 2 * fourier.MAX_HARMONICS) + 1
    ]

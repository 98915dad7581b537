"""Fourier grids. A function is its coefficients of exp(ik theta), k = -H..H, on axis -2."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import kernel

MAX_HARMONICS = 512


@dataclass(frozen=True, eq=False)
class Grid:
    """2H + 1 collocation points. At these sizes a matrix product is quicker than an FFT."""

    harmonics: int
    k: Array
    theta: Array
    synthesis: Array  #: coefficients to samples
    analysis: Array  #: samples to coefficients


def angles(count: int) -> Array:
    """`count` equally spaced phases from 0."""
    return 2 * np.pi * np.arange(count) / count


@lru_cache(maxsize=32)
def grid(harmonics: int) -> Grid:
    k = np.arange(-harmonics, harmonics + 1, dtype=float)
    theta = angles(len(k))
    synthesis = np.exp(1j * np.outer(theta, k))
    return Grid(harmonics, k, theta, synthesis, np.ascontiguousarray(synthesis.conj().T) / len(k))


def grid_of(coefficients: Array) -> Grid:
    return grid(coefficients.shape[-2] // 2)


def more_harmonics(harmonics: int) -> int:
    """The next size to try."""
    return harmonics + max(2, 2 * (harmonics // 6))


def resized(coefficients: Array, harmonics: int) -> Array:
    """A copy, padded with zeros or truncated."""
    have = coefficients.shape[-2] // 2
    keep = min(have, harmonics)
    out = np.zeros((*coefficients.shape[:-2], 2 * harmonics + 1, coefficients.shape[-1]), complex)
    out[..., harmonics - keep : harmonics + keep + 1, :] = coefficients[
        ..., have - keep : have + keep + 1, :
    ]
    return out


@lru_cache(maxsize=32)
def _waves(harmonics: int, count: int) -> Array:
    return np.exp(1j * np.outer(angles(count), grid(harmonics).k))


def sampled(coefficients: Array, count: int) -> Array:
    """Complex values at `angles(count)`."""
    return _waves(coefficients.shape[-2] // 2, count) @ coefficients


def derivative(coefficients: Array) -> Array:
    return 1j * grid_of(coefficients).k[:, None] * coefficients


def mirrored(coefficients: Array) -> Array:
    """The coefficients of f(-theta)."""
    return coefficients[..., ::-1, :]


def real_part(coefficients: Array) -> Array:
    """The coefficients of Re f."""
    return (coefficients + mirrored(coefficients).conj()) / 2


def to_rows(coefficients: Array) -> Array:
    """Re f as multiples of 1, cos theta, sin theta, cos 2 theta, ...: the form that is stored."""
    half = real_part(coefficients)[..., coefficients.shape[-2] // 2 :, :]
    rows = np.empty(coefficients.shape)
    rows[..., 0, :] = half[..., 0, :].real
    rows[..., 1::2, :] = 2 * half[..., 1:, :].real
    rows[..., 2::2, :] = -2 * half[..., 1:, :].imag
    return rows


def from_rows(rows: Array) -> Array:
    """The inverse of `to_rows`."""
    half = (rows[..., 1::2, :] - 1j * rows[..., 2::2, :]) / 2
    return np.concatenate([mirrored(half).conj(), rows[..., :1, :], half], axis=-2)


def tail(coefficients: Array, weights: Array) -> Array:
    """The share of the norm in the two highest harmonics: two, as odd systems skip every other."""
    power = np.abs(coefficients) ** 2 @ weights**2
    edge = power[..., :2].sum(axis=-1) + power[..., -2:].sum(axis=-1)
    return np.sqrt(edge / np.maximum(power.sum(axis=-1), np.finfo(float).tiny))


@kernel
def _polished_maximum(half: Array, theta: float, spacing: float) -> float:
    """Newton on the slope of a real series with harmonics 0..H, from a sample near its top."""
    best = -np.inf
    for _ in range(5):
        value, slope, bend = half[0].real, 0.0, 0.0
        turn, wave = np.exp(1j * theta), 2.0 + 0j
        for k in range(1, len(half)):
            wave *= turn
            term = half[k] * wave
            value += term.real
            slope -= k * term.imag
            bend -= k * k * term.real
        best = max(best, value)
        if bend >= 0:
            break
        theta -= max(-spacing, min(spacing, slope / bend))
    return best


@kernel
def _maxima(half: Array, samples: Array) -> Array:
    count = samples.shape[1]
    spacing = 2 * np.pi / count
    out = np.full(len(half), -np.inf)
    for i in range(len(half)):
        for j in range(count):
            if samples[i, j] >= samples[i, j - 1] and samples[i, j] >= samples[i, (j + 1) % count]:
                out[i] = max(out[i], _polished_maximum(half[i], j * spacing, spacing))
    return out


def extremes(coefficients: Array) -> tuple[Array, Array]:
    """Least and greatest value of each real scalar function in `coefficients` (m, 2H + 1)."""
    harmonics = coefficients.shape[1] // 2
    samples = np.ascontiguousarray((coefficients @ _waves(harmonics, 8 * harmonics + 8).T).real)
    half = np.ascontiguousarray(coefficients[:, harmonics:])
    return -_maxima(-half, -samples), _maxima(half, samples)

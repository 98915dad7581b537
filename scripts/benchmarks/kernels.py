"""The main kernel of an orbit, which applies its linearised equations, against SciPy's FFT."""

import numpy as np
from scipy import fft
from timing import medians

import nlmodes as nm
from nlmodes.periodic.operator import apply, linearised

HARMONICS, CALLS = 13, 50  # 27 phases, a length that suits the FFT


def main() -> None:
    """One application holds two transforms, and a product with the Jacobian at each phase."""
    for system in nm.models.planar_oscillators(), nm.models.von_karman_beam(300):
        h = np.random.default_rng(0).normal(size=(2 * HARMONICS + 1, system.n_states))
        operator = linearised(system.field, 1e-6 * h, None, 1.0)
        own, pair = medians(
            lambda h=h, operator=operator: [apply(operator, h) for _ in range(CALLS)],
            lambda h=h: [fft.irfft(fft.rfft(h, axis=0), len(h), axis=0) for _ in range(CALLS)],
        )
        print(
            f"  {system.n_states} states: {1e6 * own / CALLS:.0f} us, or {own / pair:.2f} times "
            "an FFT there and back"
        )

"""The two main kernels of an orbit, against the rates of LAPACK's LU and of SciPy's FFT."""

import numpy as np
from scipy import fft, linalg
from timing import medians

import nlmodes as nm
from nlmodes.periodic import hartley
from nlmodes.periodic.preconditioner import Preconditioner, compressed_mass

HARMONICS, CALLS = 13, 50  # 27 phases, a length that suits the FFT


def each_call(*jobs):
    batches = (lambda job=job: [job() for _ in range(CALLS)] for job in jobs)
    return np.array(medians(*batches)) / CALLS


def operator(system) -> None:
    """One application holds two transforms, and a product with the Jacobian at each phase."""
    field, h = (
        system.field,
        np.random.default_rng(0).normal(size=(2 * HARMONICS + 1, system.n_states)),
    )
    entries = np.ascontiguousarray(field.jacobians(1e-6 * h).T)
    jacobian = field.indptr, field.indices, entries
    parts = *hartley.transforms(HARMONICS), jacobian, compressed_mass(field)
    own, pair = each_call(
        lambda: hartley.apply(parts, 1.0, h),
        lambda: fft.irfft(fft.rfft(h, axis=0), len(h), axis=0),
    )
    print(
        f"  operator, {system.n_states} states: {1e6 * own:.0f} us, or {own / pair:.2f} times an "
        "FFT there and back"
    )


def factors(system) -> None:
    """A complex inverse for each harmonic from 0, at 8 n^3 operations; an LU is a third of that."""
    n, random = system.n_states, np.random.default_rng(0)
    x = 0.1 * random.normal(size=(2 * HARMONICS + 1, n))
    small, large = (random.normal(size=(m, m, 2)) @ [1, 1j] for m in (n, 1000))
    own, lu = each_call(
        lambda: Preconditioner(system.field).factors(x, None, 1.5, 0j),
        lambda: linalg.lu_factor(small, check_finite=False),
    )
    (peak,) = medians(lambda: linalg.lu_factor(large, check_finite=False))
    print(
        f"  factors, {n} states: {8e-9 * (HARMONICS + 1) * n**3 / own:.1f} Gflop/s; LAPACK's LU "
        f"has {8e-9 / 3 * n**3 / lu:.1f} at that size, and {8 / 3 / peak:.0f} at 1,000"
    )


def main() -> None:
    for system in nm.models.planar_oscillators(), nm.models.von_karman_beam(300):
        operator(system)
    for n in (10, 30):
        factors(nm.models.planar_oscillators(n))

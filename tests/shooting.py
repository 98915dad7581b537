"""Periodic orbits and their multipliers by SciPy, for the tests of response curves."""

import numpy as np
from scipy.integrate import solve_ivp

import nlmodes as nm


def model(inputs=("u",), outputs=None, **equations):
    return nm.System.from_equations(equations, inputs=list(inputs), outputs=outputs)


def _flow(system, starts, amplitude, w, periods, **options):
    def rates(t, x):
        return system.rhs(x.reshape(starts.shape), [amplitude * np.sin(w * t)]).ravel()

    span = 0, 2 * np.pi * periods / w
    return solve_ivp(rates, span, starts.ravel(), "DOP853", rtol=1e-10, atol=1e-12, **options)


def period_map(system, x0, amplitude, w, periods=1, *, matrix=False):
    """The state after whole periods of a sine, and the multipliers, by central differences."""
    n, step = len(x0), 1e-5
    starts = x0 + step * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    ends = _flow(system, starts, amplitude, w, periods).y[:, -1].reshape(starts.shape)
    slopes = (ends[1 : n + 1] - ends[n + 1 :]).T / (2 * step)
    return ends[0], slopes if matrix else np.linalg.eigvals(slopes)


def true_amplitude(system, x0, amplitude, w):
    """The largest |x[0]| on the periodic orbit near x0."""
    for _ in range(3):
        end, slopes = period_map(system, x0, amplitude, w, matrix=True)
        x0 = x0 - np.linalg.solve(slopes - np.eye(len(x0)), end - x0)
    path = _flow(system, x0[None], amplitude, w, 1, dense_output=True)
    return np.abs(path.sol(np.linspace(0, path.t[-1], 20_000))[0]).max()


def amplitudes_at(system, amplitude, w, **options):
    """The amplitude and period of each stable orbit at w, from a curve that ends there."""
    curve = nm.forced_response(system, amplitude, (0.97 * w, w), points=10, **options)
    rows = np.flatnonzero(curve.stable & (curve.frequency == w))
    return sorted(zip(curve.amplitude[rows], curve.period_multiple[rows], strict=True))

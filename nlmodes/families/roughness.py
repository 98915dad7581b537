"""Tell a model that is not smooth, on which no Fourier series converges fast, from a hard step."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.series import fourier

HARMONICS = 48  #: used on such a model; more would gain little
_SAMPLES = 512  # of an orbit: enough to compare harmonics 48 to 96 with 96 to 192
_LOOSEST = 0.02  # the poorest accuracy at which a family is still worth having


def attainable(problem: FloquetProblem, orbit: Array) -> float:
    """The accuracy that a kink or a jump of the Jacobian on this orbit allows; 0 if it has none."""
    field, mode = problem.field, problem.mode
    x = problem.rest + fourier.sampled(fourier.resized(orbit, 8), _SAMPLES).real
    rows = np.repeat(np.arange(field.n_states), np.diff(field.indptr))
    # The mode's own entry of the Jacobian, in blocks that keep a large model's memory small.
    weights = mode.left[rows] * mode.right[field.indices] / abs(mode.eigenvalue)
    blocks = (field.jacobians(block) for block in np.split(x, 16))
    entry = np.concatenate([b @ weights.real + 1j * (b @ weights.imag) for b in blocks])
    sizes = np.abs(np.fft.fft(entry)) / _SAMPLES
    near, far = (
        np.sqrt(np.mean(sizes[k : 2 * k] ** 2 + sizes[-2 * k : -k] ** 2)) for k in (48, 96)
    )
    # A smooth model's spectrum falls geometrically, or lies flat on the floor of rounding.
    if not (far > max(1e-9, 30 * problem.rounding()) and near < 20 * far):
        return 0.0
    return float(min(30 * near, _LOOSEST))

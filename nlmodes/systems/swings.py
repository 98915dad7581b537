"""The physical size of an orbit."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.series import fourier
from nlmodes.systems.outputs import Output


def output_range(output: Output, rest: Array, orbits: Array) -> tuple[Array, Array]:
    """Least and greatest value of an output, less its value at rest, on orbits (m, 2H + 1, n)."""
    if output.vector is not None:
        return fourier.extremes(orbits @ output.vector)
    grid = fourier.grid(2 * (orbits.shape[1] // 2) + 16)
    values = np.array([output(rest + fourier.sampled(x, len(grid.k)).real) for x in orbits])
    return fourier.extremes((values - output(rest)) @ grid.analysis.T)

"""Functions on the tensor grid of amplitudes: their error along each axis, and their series."""

from collections.abc import Sequence

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.families.atlas import Coordinate
from nlmodes.families.multi.lines import Block
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.series import chebyshev, fourier
from nlmodes.series.piecewise import Axis, Series, complex_rows

_MOST_LINES = 27  # that are sampled: all the corners and middles of three amplitudes


def line_error(problem: FloquetProblem, line: Block, degree: int | None = None) -> float:
    """The relative error of interpolation on a line, or what it would be at a lower degree."""
    right, left = problem.weights
    parts = [line.orbits * right, *(line.right * right).swapaxes(0, 1)]
    parts += list((line.left * left).swapaxes(0, 1))
    parts.append(np.column_stack([line.omega, line.kappa]))
    if degree is not None:
        old, new = (chebyshev.nodes(-1, 1, each) for each in (len(line.omega) - 1, degree))
        matrix = chebyshev.interpolation(old, new)
        parts = [chebyshev.combine(matrix, part) for part in parts]
    # An orbit is an integral of g, so a slope is no sign of error in it as it is in the others.
    return max(map(chebyshev.tail, parts[len(parts[0]) < 5 :]))


def axis_errors(problem: FloquetProblem, block: Block) -> list[float]:
    """For each axis, the worst error on lines along the edges of the box and through its middle."""
    shape, errors = block.omega.shape, []
    for axis in range(len(shape)):
        others = np.delete(shape, axis) - 1
        picks = np.random.default_rng(0).permutation(3 ** len(others))[:_MOST_LINES]
        places = np.transpose(np.unravel_index(picks, (3,) * len(others))) * others // 2
        lines = (block[(*place[:axis], slice(None), *place[axis:])] for place in places)
        errors.append(max(line_error(problem, line) for line in lines))
    return errors


def orbit_series(axes: tuple[Axis, ...], block: Block, weights: Array, tolerance: float) -> Series:
    orbits = _regular(_trimmed(block.orbits, weights, tolerance), axes[0], 0)
    return Series(axes, fourier.to_rows(orbits))


def coordinates(
    axes: tuple[Axis, ...],
    block: Block,
    problems: Sequence[FloquetProblem],
    damping: float,
    tolerance: float,
) -> tuple[Coordinate, ...]:
    found = []
    for j, problem in enumerate(problems):
        right, left = (
            _regular(_trimmed(side[..., j, :, :], weights, tolerance), axes[0], problem.primary)
            for side, weights in zip((block.right, block.left), problem.weights, strict=True)
        )
        series = (
            Series(axes, complex_rows(right)),
            Series(axes, complex_rows(fourier.mirrored(left))),
        )
        kappa, residual = block.kappa[..., j].copy(), block.residual[..., j].copy()
        found.append(
            Coordinate(problem.mode, *series, kappa, np.full(kappa.shape, damping), residual)
        )
    return tuple(found)


def _trimmed(coefficients: Array, weights: Array, tolerance: float) -> Array:
    """A copy without the harmonics that no orbit needs. Each costs time in the reduced model."""
    power = (np.abs(coefficients) ** 2 @ weights**2).reshape(-1, coefficients.shape[-2])
    shares = (power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)
    needed = np.abs(fourier.grid_of(coefficients).k[shares > (0.1 * tolerance) ** 2])
    return fourier.resized(coefficients, int(needed.max(initial=2)))


def _regular(coefficients: Array, axis: Axis, centre: int) -> Array:
    """Make a function smooth across q1 = 0, in place, by a change of the size of its error.

    There it must be the harmonic `centre` alone, and its slope must be that one's two neighbours.
    Anything else would make the reduced model depend on theta where theta means nothing.
    """
    q, offsets = axis.nodes, np.abs(fourier.grid_of(coefficients).k - centre)
    coefficients[0][..., offsets != 0, :] = 0
    first_row = chebyshev.differentiation(q)[:1]
    slopes = chebyshev.combine(first_row, coefficients)[0] * (offsets != 1)[:, None]
    wave = np.arange(len(q)) % 2  # the polynomial that is smallest for its slope at the end
    coefficients[1::2] -= slopes / (first_row[0] @ wave)
    return coefficients

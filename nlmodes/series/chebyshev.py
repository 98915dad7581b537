"""Polynomials in an amplitude, held by their values at the Chebyshev-Lobatto nodes of a panel."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from nlmodes.core.arrays import Array


@lru_cache
def _unit_nodes(degree: int) -> Array:
    # The sine keeps the nodes exactly symmetric, and the middle one exactly zero.
    return np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))


@lru_cache
def _to_coefficients(degree: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(_unit_nodes(degree), degree))


@lru_cache
def _unit_integral(degree: int) -> Array:
    integrals = chebyshev.chebint(_to_coefficients(degree), axis=0)
    return chebyshev.chebvander(_unit_nodes(degree), degree + 1) @ integrals


@lru_cache
def _unit_derivative(degree: int) -> Array:
    slopes = chebyshev.chebder(_to_coefficients(degree), axis=0)
    return chebyshev.chebvander(_unit_nodes(degree), degree - 1) @ slopes


def nodes(start: float, stop: float, degree: int) -> Array:
    points = (start + stop) / 2 + (stop - start) / 2 * _unit_nodes(degree)
    points[[0, -1]] = start, stop
    return points


def panel_nodes(breaks: Array, degree: int) -> Array:
    """The nodes of consecutive panels, which share their ends."""
    panels = zip(breaks[:-1], breaks[1:], strict=True)
    return np.concatenate([breaks[:1], *(nodes(a, b, degree)[1:] for a, b in panels)])


def combine(matrix: Array, values: Array) -> Array:
    """A real matrix times values along their first axis."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    product = (matrix @ flat.view(float)).view(flat.dtype)
    return product.reshape(len(matrix), *values.shape[1:])


def integral(points: Array, origin: int) -> Array:
    """The matrix that integrates from node `origin` to each node of a panel."""
    matrix = _unit_integral(len(points) - 1)
    return (matrix - matrix[origin]) * (points[-1] - points[0]) / 2


def interpolation(points: Array, targets: Array, degree: int | None = None) -> Array:
    """The matrix from a panel's nodes to `targets`. A lower `degree` extrapolates more safely."""
    degree = len(points) - 1 if degree is None else degree
    unit = (2 * targets - points[0] - points[-1]) / (points[-1] - points[0])
    matrix = chebyshev.chebvander(unit, degree) @ _to_coefficients(len(points) - 1)[: degree + 1]
    if degree == len(points) - 1:
        # At a node the value is copied, so that the zeros of the orbit at q = 0 stay exact.
        hits = targets[:, None] == points
        matrix = np.where(hits.any(axis=1, keepdims=True), hits, matrix)
    return matrix


def differentiation(points: Array) -> Array:
    """The matrix from values to slopes, both at a panel's nodes."""
    return _unit_derivative(len(points) - 1) * (2 / (points[-1] - points[0]))


def coefficients(values: Array) -> Array:
    """The Chebyshev coefficients of the values at a panel's nodes, along their first axis."""
    return combine(_to_coefficients(len(values) - 1), values)


def spectrum(values: Array) -> Array:
    """The norm of each of those coefficients."""
    return np.linalg.norm(coefficients(values).reshape(len(values), -1), axis=1)


def tail(values: Array) -> float:
    """The relative error of interpolation: the next coefficient, going by the last few."""
    sizes = spectrum(values)
    if not sizes.any():
        return 0.0
    last, earlier = np.hypot(*sizes[-2:]), np.hypot(*sizes[-4:-2]) if len(sizes) > 4 else 0.0
    decay = np.sqrt(last / earlier) if earlier > last else 1.0
    return float(max(sizes[-1], sizes[-2] * decay) * decay / np.linalg.norm(sizes))


def on_floor(values: Array) -> bool:
    """Whether the upper half of the series is flat, so that `tail` measures only rounding."""
    upper = spectrum(values)[len(values) // 2 :]
    return len(upper) > 4 and bool(np.hypot(*upper[:2]) < 10 * np.hypot(*upper[-2:]))

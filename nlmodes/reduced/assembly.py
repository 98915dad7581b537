"""Lay a family, its Floquet coordinates and any constant directions out as a `Projection`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.families.atlas import Atlas, Coordinate
from nlmodes.reduced.projection import Projection
from nlmodes.series import chebyshev
from nlmodes.series.piecewise import Axis, Series, joined
from nlmodes.systems.field import VectorField

_FEW_STATES = 32  # up to this many, a family spans nearly all, and is left as it is
_LOSS = 0.01  # what a family may lose in a smaller span, as a share of its own error
_BLOCK = 32  # directions sought at a time


class Extras(NamedTuple):
    """Constant directions (k, n), and the vectors (k, n) that test them.

    Only their spans matter, but W^T E T must have determinant 1 at rest; see `projection`.
    """

    basis: Array
    tests: Array


def assemble(
    field: VectorField, atlas: Atlas, coordinates: Sequence[Coordinate], *, decoupled: bool
) -> Projection:
    """The range of q is that of the shortest coordinate."""
    n = field.n_states
    if coordinates:
        axis = _common_axis([pair.right.axes[0] for pair in coordinates], atlas.axis)
        atlas, coordinates = atlas.on(axis), [pair.on(axis) for pair in coordinates]
    shapes = joined([atlas.orbits, *(_directions(pair, n) for pair in coordinates)])
    tests = joined([_tests(pair, n) for pair in (*atlas.modes, *coordinates)])
    moving, tolerance = shapes.n_columns // n - 1, _LOSS * atlas.tolerance
    if n <= _FEW_STATES:
        lift, restrict = np.eye(n), np.eye(n)
    else:
        shapes, lift = _in_own_span(shapes, 1 / field.scales, tolerance)
        tests, restrict = _in_own_span(tests, _sizes_of_forces(field, atlas), tolerance)
    rates = Series(shapes.axes, _rate_matrix(coordinates)) if decoupled and coordinates else None
    rest = np.array(atlas.rest, float)
    return Projection(field, rest, shapes, tests, rates, lift, restrict, moving, 0)


def extended(made: Projection, extras: Extras) -> Projection:
    """The same, with constant directions."""
    lift, restrict = np.vstack([made.lift, extras.basis]), np.vstack([made.restrict, extras.tests])
    return replace(made, lift=lift, restrict=restrict, constant=made.constant + len(extras.basis))


def coarsened(made: Projection, atlas: Atlas, tolerance: float) -> Projection:
    """A projection without constant directions, in the fewest rows, panels and harmonics that
    keep it within a relative `tolerance`. It is much quicker to sample.
    """
    if tolerance <= atlas.tolerance:
        return made
    weights = np.linalg.norm(made.lift / made.full.scales, axis=1)
    shapes, lift = _in_own_span(made.shapes, weights, tolerance)
    weights = np.linalg.norm(made.restrict * _sizes_of_forces(made.full, atlas), axis=1)
    tests, restrict = _in_own_span(made.tests, weights, tolerance)
    # In those rows, which are orthonormal, errors add as squares.
    widths = [(shapes, len(lift)), (tests, len(restrict))]
    axis = _merged(shapes.axes[0], [_relative(*each) for each in widths], tolerance)
    shapes, tests = (_fewer_harmonics(part.on(axis), r, tolerance) for part, r in widths)
    lift, restrict, rates = lift @ made.lift, restrict @ made.restrict, made.rates
    return Projection(
        made.full,
        made.rest,
        shapes,
        tests,
        rates and rates.on(axis),
        lift,
        restrict,
        made.moving,
        0,
    )


def _relative(series: Series, width: int) -> tuple[Array, Array]:
    """Values (nodes, points on further axes, rows, vectors, width), and the vectors' sizes."""
    count, rows = len(series.values), series.values.shape[-2]
    values = series.values.reshape(count, -1, rows, series.n_columns // width, width)
    sizes = np.sqrt(np.einsum("qphjn,qphjn->qj", values, values))
    return values, np.where(sizes > 0, sizes, np.inf)


def _merged(axis: Axis, functions: list[tuple[Array, Array]], tolerance: float) -> Axis:
    """The axis with as many panels joined as `functions`, from `_relative`, allow."""

    def fits(first: int, last: int) -> bool:
        own, nodes = slice(first * axis.degree, last * axis.degree + 1), axis.nodes
        wide = Axis(axis.breaks[[first, last]], axis.degree)
        there = axis.interpolate(np.eye(len(nodes)), wide.nodes)[:, own]
        change = wide.interpolate(there, nodes[own]) - np.eye(there.shape[1])
        for values, sizes in functions:
            errors = chebyshev.combine(change, values[own])
            if (np.einsum("qphjn,qphjn->qj", errors, errors) > (tolerance * sizes[own]) ** 2).any():
                return False
        return True

    kept, last = [0], len(axis.breaks) - 1
    while kept[-1] < last:
        good, bad = kept[-1] + 1, last + 1
        while bad - good > 1:
            middle = (good + bad) // 2
            good, bad = (middle, bad) if fits(kept[-1], middle) else (good, middle)
        kept.append(good)
    return Axis(axis.breaks[kept], axis.degree)


def _fewer_harmonics(series: Series, width: int, tolerance: float) -> Series:
    values, sizes = _relative(series, width)
    heights = (np.einsum("qphjn,qphjn->qhj", values, values) / sizes[:, None] ** 2).max(axis=(0, 2))
    rows = np.flatnonzero(np.cumsum(heights[::-1])[::-1] > tolerance**2).max(initial=2) + 1 | 1
    return Series(series.axes, series.values[..., :rows, :])


def _sizes_of_forces(field: VectorField, atlas: Atlas) -> Array:
    """Roughly, of each row of f, when every state moves by its scale at the mode's own rate."""
    jacobian = abs(field.matrix(field.jacobians(atlas.rest[None])[0]))
    inertia = field.scales if field.mass is None else abs(field.mass) @ field.scales
    return jacobian @ field.scales + abs(atlas.modes[0].mode.eigenvalue) * inertia


def _in_own_span(series: Series, weights: Array, tolerance: float) -> tuple[Series, Array]:
    """Vectors of length n as coefficients of a few rows (r, n) that span them.

    The relative error of each, times `weights`, is within `tolerance`.
    """
    n = len(weights)
    vectors = series.values.reshape(-1, series.values.shape[-2], series.n_columns // n, n) * weights
    sizes = np.sqrt(np.einsum("qhjn,qhjn->qj", vectors, vectors))[:, None, :, None]
    vectors = (vectors / np.where(sizes > 0, sizes, 1)).reshape(-1, n)
    # A randomised range finder: mixtures of the vectors show what the basis still lacks.
    random, basis = np.random.default_rng(0), np.empty((0, n))
    while len(basis) < n:
        mixed = random.normal(size=(_BLOCK, len(vectors))) @ vectors / np.sqrt(sizes.size * _BLOCK)
        mixed -= (mixed @ basis.T) @ basis
        _, left, rows = np.linalg.svd(mixed, full_matrices=False)
        rows = rows[left > tolerance][: n - len(basis)]
        rows -= (rows @ basis.T) @ basis
        basis = np.vstack([basis, np.linalg.qr(rows.T)[0].T])
        if len(rows) < _BLOCK / 2:
            break
    values = series.values.reshape(-1, n) @ (basis * weights).T
    return Series(series.axes, values.reshape(*series.values.shape[:-1], -1)), basis / weights


def _common_axis(axes: Sequence[Axis], family: Axis) -> Axis:
    breaks = np.unique(np.concatenate([axis.breaks for axis in axes]))
    breaks = breaks[breaks <= min(axis.breaks[-1] for axis in axes)]
    breaks = breaks[np.diff(breaks, append=np.inf) > 1e-6 * breaks]
    return family if np.array_equal(breaks, family.breaks) else Axis(breaks, family.degree)


def _tests(pair: Coordinate, n: int) -> Series:
    return Series(pair.left.axes, pair.left.values[..., :n]) if pair.is_real else pair.left


def _directions(pair: Coordinate, n: int) -> Series:
    """g for a real coordinate; 2 Re g and -2 Im g, which make 2 Re(psi g), for a complex one."""
    values = pair.right.values
    return Series(
        pair.right.axes, values[..., :n] if pair.is_real else values * np.repeat([2, -2], n)
    )


def _rate_matrix(coordinates: Sequence[Coordinate]) -> Array:
    size = sum(1 if pair.is_real else 2 for pair in coordinates)
    matrix, j = np.zeros((*coordinates[0].kappa.shape, size, size)), 0
    for pair in coordinates:
        matrix[..., j, j] = pair.kappa.real
        if not pair.is_real:
            matrix[..., j + 1, j + 1] = pair.kappa.real
            matrix[..., j + 1, j], matrix[..., j, j + 1] = pair.kappa.imag, -pair.kappa.imag
        j += 1 if pair.is_real else 2
    return matrix.reshape(*matrix.shape[:-2], 1, -1)

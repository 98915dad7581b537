"""Lay a family, its Floquet coordinates and any constant directions out as a `Projection`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.atlas import Atlas, Coordinate
from nlmodes.periodic.series import Axis, Series, joined
from nlmodes.reduced.projection import Projection
from nlmodes.systems.field import VectorField


class Extras(NamedTuple):
    """Constant directions (k, n), and the vectors (k, n) that test them.

    Only their spans matter, but W^T E T must have determinant 1 at rest; see `projection`.
    """

    basis: Array
    tests: Array


def assemble(
    field: VectorField,
    atlas: Atlas,
    coordinates: Sequence[Coordinate],
    extras: Extras | None,
    *,
    paper: bool,
) -> Projection:
    """The range of q is that of the shortest coordinate."""
    n = field.n_states
    if coordinates:
        axis = _common_axis([pair.right.axes[0] for pair in coordinates], atlas.axis)
        atlas, coordinates = atlas.on(axis), [pair.on(axis) for pair in coordinates]
    axes = atlas.orbits.axes
    tests = joined([_tests(pair, n) for pair in (*atlas.modes, *coordinates)])
    constant = np.zeros((3, 0, n))
    if extras is not None:
        constant = np.array([extras.basis, extras.tests, _adjoints(field, extras.tests)], float)
    return Projection(
        full=field,
        rest=np.array(atlas.rest, float),
        orbits=atlas.orbits,
        basis=joined([_directions(pair, n) for pair in coordinates]) if coordinates else None,
        tests=tests,
        adjoints=tests if field.mass is None else Series(axes, _adjoints(field, tests.values)),
        rates=Series(axes, _rate_matrix(coordinates)) if paper and coordinates else None,
        constant=constant,
    )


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


def _adjoints(field: VectorField, tests: Array) -> Array:
    if field.mass is None:
        return tests
    return (tests.reshape(-1, field.n_states) @ field.mass).reshape(tests.shape)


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

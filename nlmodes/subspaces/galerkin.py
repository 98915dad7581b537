"""Galerkin projection of a large structure on a basis, in the coordinates of its Ritz modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from nlmodes.core.arrays import Array
from nlmodes.subspaces import forces
from nlmodes.subspaces.small import SmallEquations, small_system
from nlmodes.subspaces.structure import LargeStructure, Onset, Terms, times
from nlmodes.subspaces.subspace import Subspace
from nlmodes.systems.base import BaseSystem


@dataclass(frozen=True, eq=False)
class Projection:
    """A small system, and the subspace in which it stands for a large one."""

    subspace: Subspace
    equations: SmallEquations
    system: Any  #: the small `System`
    unit_mass: float  #: the true modal masses are this times `equations.masses`


def project(
    system: BaseSystem,
    structure: LargeStructure,
    basis: Array,
    terms: Terms | None,
    onset: Onset,
    unit: bool,
) -> Projection:
    """Project on `basis` (r, m). Without `terms`, the small system calls the large one's force.

    The mode nearest to the first vector gets unit length, so that the amplitude q means what it
    does for a full model. With `unit` all modes do, and otherwise they share its modal mass.
    """
    heavy, r = times(structure.M.T, basis), len(basis)
    mass = heavy @ basis.T
    if terms is None:
        linear = [basis @ force(basis).T for force in (structure.stiffness, structure.damping)]
    else:
        linear = [terms.stiffness, terms.damping]
    # With K on the right, rounding spares the low frequencies.
    inverses, modes = eigh(mass + mass.T, linear[0] + linear[0].T)
    change = modes.T[::-1] / np.sqrt(np.abs(inverses[::-1, None]))
    vectors = change @ basis
    lengths, sizes = np.linalg.norm(vectors, axis=1), np.abs(vectors)
    first = (sizes > 0.1 * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    factors = np.sign(vectors[np.arange(r), first])
    factors /= lengths if unit else lengths[np.abs(modes[0, ::-1]).argmax()]
    change, vectors = factors[:, None] * change, factors[:, None] * vectors

    modal, masses = change @ mass @ change.T, (factors / np.abs(factors).max()) ** 2
    inverse = np.linalg.solve(modal, change)
    tests, subspace = masses[:, None] * inverse, Subspace(vectors, inverse @ heavy)
    K, C = (tests @ matrix @ change.T for matrix in linear)
    rest, none = subspace.duals @ structure.rest, np.zeros((r, 0))
    if terms is None:
        nonlinear = none, tests @ basis
    else:
        tensors = (_transformed(each, tests, change) for each in (terms.quadratic, terms.cubic))
        nonlinear = forces.coefficients_of(-K @ rest, *tensors), none
    scales = onset.amplitude * np.linalg.norm(basis[0]) * np.array([1.0, onset.frequency])
    B = tests @ (basis @ structure.loads.T)
    equations = SmallEquations(masses, C, K, B, rest, scales, onset.noise, *nonlinear)
    small = small_system(system, subspace, equations)
    return Projection(subspace, equations, small, float(modal[0, 0] / masses[0]))


def _transformed(tensor: Array, tests: Array, change: Array) -> Array:
    """A tensor (r, n, ...) in new coordinates, where the old ones are (new) @ change."""
    change = np.kron(np.eye(tensor.shape[1] // len(change)), change)
    for matrix in tests, *[change] * (tensor.ndim - 1):
        tensor = np.tensordot(tensor, matrix, (0, 1))
    return tensor

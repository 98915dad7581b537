"""The terms of a cubic force on a basis, from one call of the force for each monomial.

The variables z are the coefficients of the displacement and, if the force is not linear in the
velocity, of that too. Each monomial's coefficient is kept as a force on all m coordinates, so that
a longer basis needs calls only for the monomials of its new variables.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.subspaces.structure import LargeStructure, Onset, Terms

# Samples are taken this many times beyond the onset of nonlinearity, where the higher terms stand
# clear of the rounding errors of the linear one, and as many times below it for the linear one.
_REACH = 30.0
# A fit must predict a further sample to this part, or to this many times the force's own noise.
_AGREEMENT, _NOISES = 1e-9, 100.0
# Beyond these a table of monomials costs more than calling the force on the orbits.
_MOST_VARIABLES, _MOST_BYTES = 64, 1.5e9

Monomial = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Fit:
    """The force as a sum over monomials, in variables that are 1 at the sampled amplitude."""

    stride: int  #: variables for each vector: 1, or 2 for displacement and velocity in turn
    count: int  #: variables fitted so far
    coefficients: dict[Monomial, Array]  #: a force (m,) for each rising tuple of variables


class _Sampler:
    """The internal force as a function of the variables."""

    def __init__(self, structure: LargeStructure, vectors: Array, onset: Onset) -> None:
        self.structure, self.vectors = structure, vectors
        self.sizes = _REACH * onset.amplitude * np.array([1.0, onset.frequency])
        self.slack = max(_AGREEMENT, _NOISES * onset.rounding)

    def __call__(self, z: Array, stride: int) -> Array:
        """The forces (k, m) at z (k, variables)."""
        padded = np.zeros((len(z), len(self.vectors) * stride))
        padded[:, : z.shape[1]] = z
        moves = [self.sizes[j] * padded[:, j::stride] @ self.vectors for j in range(stride)]
        velocities = moves[1] if stride == 2 else np.zeros(moves[0].shape)
        inputs = np.zeros((len(z), len(self.structure.loads)))
        return -self.structure.net_force(moves[0], velocities, inputs)

    def agree(self, found: Array, expected: Array) -> bool:
        """Whether two forces (m,) cause the same deflection."""
        forces = np.array([found - expected, expected])
        if not np.isfinite(forces).all():
            return False
        gap, size = np.abs(np.vecdot(forces, self.structure.solve(forces)))
        return bool(gap <= self.slack**2 * size)

    def dampers(self) -> Array:
        """The linear damping force (r, m) of each vector, from the force itself."""
        small = np.eye(2 * len(self.vectors))[1::2] / _REACH**2
        return self(small, 2) * _REACH**2 / self.sizes[1]

    def stride(self) -> int:
        """2 unless the force is linear in the velocity, as far as the first vector shows."""
        small = _REACH**-2
        both, still, slow = self(np.array([[small, 1.0], [small, 0.0], [0.0, small]]), 2)
        if not self.agree(both - slow / small, still):
            return 2
        both, still = self(np.array([[1.0, 1.0], [1.0, 0.0]]), 2)
        return 1 if self.agree(both - slow / small, still) else 2


def cubic_terms(
    structure: LargeStructure, vectors: Array, onset: Onset, fit: _Fit | None
) -> Terms | None:
    """See `LargeStructure.terms`. The vectors (r, m) have unit norm in K."""
    sample, (r, m) = _Sampler(structure, vectors, onset), vectors.shape
    fit = fit or _Fit(sample.stride(), 0, {})
    n = fit.stride * r
    if n > _MOST_VARIABLES or 8 * m * comb(n + 3, 3) > _MOST_BYTES:
        return None
    with np.errstate(all="ignore"):
        while fit.count < n:
            fit = _with_next_variable(fit, sample)
            if fit.count in (fit.stride, n) and not _predicts(fit, sample):
                return None
    # From variables in turn to all displacements and then all velocities, in their own units.
    place = (np.arange(n) % fit.stride) * r + np.arange(n) // fit.stride
    unit = sample.sizes[np.arange(n) % fit.stride]
    tensors = [np.zeros((r, *[n] * degree)) for degree in (1, 2, 3)]
    for monomial, force in fit.coefficients.items():
        listed = list(monomial)
        tensors[len(listed) - 1][(slice(None), *place[listed])] = (
            vectors @ force / unit[listed].prod()
        )
    linear = tensors[0]
    if not structure.damping(vectors).any():  # rounding must not make an undamped mode grow
        damping = np.zeros((r, r))
    else:
        damping = linear[:, r:] if fit.stride == 2 else vectors @ sample.dampers().T
    return Terms(linear[:, :r], damping, tensors[1], tensors[2], fit)


def _with_next_variable(fit: _Fit, sample: _Sampler) -> _Fit:
    """Each sample moves at most three variables, and adds one unknown monomial to known ones."""
    k, c, axes = fit.count, dict(fit.coefficients), np.eye(fit.count + 1)
    steps = np.array([1.0, -1.0, _REACH**-2])
    secants = sample(np.outer(steps, axes[k]), fit.stride) / steps[:, None]
    c[k, k] = (secants[0] - secants[1]) / 2
    c[k, k, k] = ((secants[0] + secants[1]) / 2 - secants[2] + steps[2] * c[k, k]) / (
        1 - steps[2] ** 2
    )
    c[(k,)] = secants[2] - steps[2] * c[k, k] - steps[2] ** 2 * c[k, k, k]

    def alone(j: int, sign: int) -> Array:
        return sign * (c[(j,)] + c[j, j, j]) + c[j, j]

    signs = (1, 1), (1, -1), (-1, 1)
    for j in range(k):
        forces = sample(np.array([a * axes[j] + b * axes[k] for a, b in signs]), fit.stride)
        both, first, second = (
            force - alone(j, a) - alone(k, b) for force, (a, b) in zip(forces, signs, strict=True)
        )
        c[j, k] = -(first + second) / 2
        c[j, k, k], c[j, j, k] = (both + first) / 2, (both + second) / 2
    for j in range(1, k):
        for i, force in enumerate(sample(axes[:j] + axes[j] + axes[k], fit.stride)):
            c[i, j, k] = force - sum(c[each] for each in _monomials((i, j, k)) if each != (i, j, k))
    return replace(fit, count=k + 1, coefficients=c)


def _monomials(variables: tuple[int, ...]) -> list[Monomial]:
    return [each for d in (1, 2, 3) for each in combinations_with_replacement(variables, d)]


def _predicts(fit: _Fit, sample: _Sampler) -> bool:
    """Whether the fit holds at a large motion and a small one, neither of which it was given."""
    z = np.random.default_rng(0).uniform(0.3, 0.9, fit.count) * np.array([[1.0], [-1 / _REACH]])
    predicted = np.zeros((2, sample.vectors.shape[1]))
    for monomial, force in fit.coefficients.items():
        predicted += np.outer(z[:, list(monomial)].prod(axis=1), force)
    return all(map(sample.agree, predicted, sample(z, fit.stride)))

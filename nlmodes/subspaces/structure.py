"""What projection needs of a large structure, M x'' = net force(x, x', u)."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.subspaces.mirrors import Mirror

# Largest displacements at which a shape is tried. They span nanometres to kilometres in any unit.
_TRIAL_SIZES = 10.0 ** np.arange(-13, 6)
# A motion counts as nonlinear once its secant stiffness has changed by this part.
_NONLINEAR = 0.3
# Smaller changes than this are put down to rounding, which in a fine mesh comes close to it.
_LINEAR = 1e-4


class Terms(NamedTuple):
    """An internal force K a + C a' + Q z z + T z z z on r vectors, where z is a or (a, a')."""

    stiffness: Array  #: (r, r)
    damping: Array  #: (r, r)
    quadratic: Array  #: (r, n, n) with n = r or 2 r, in any symmetry
    cubic: Array  #: (r, n, n, n)
    memo: Any  #: what spares the structure from working these out again for a longer basis


class Onset(NamedTuple):
    """Where the motion in one shape turns nonlinear."""

    amplitude: float  #: of the shape, scaled to unit norm in K
    frequency: float  #: of that motion
    found: bool  #: False if it is linear at every size; `amplitude` is then arbitrary
    rounding: float  #: the relative noise of the force, in the norm of K^-1

    @property
    def noise(self) -> float:
        """A relative error in the force that rounding cannot explain."""
        return max(1e-6, 100 * self.rounding)


class LargeStructure(Protocol):
    """A structure with m coordinates. Displacements are measured from `rest`."""

    exact: bool  #: whether `terms` are known to be the whole force, and are not just fitted to it

    @property
    def M(self) -> Any:
        """The mass matrix, sparse (m, m)."""

    @property
    def K(self) -> Any:
        """The symmetric part of the tangent stiffness at rest, sparse and positive definite."""

    @property
    def loads(self) -> Array:
        """The force of each input at rest, (n_inputs, m)."""

    @property
    def rest(self) -> Array:
        """The static position, (m,)."""

    @property
    def mirrors(self) -> list[Mirror]:
        """The symmetries of its geometry, as far as they are known."""

    def solve(self, forces: Array) -> Array:
        """K^-1 times each of the rows (k, m)."""

    def lowest_modes(self, count: int) -> tuple[Array, Array]:
        """Undamped frequencies (count,) in rising order, and M-orthonormal shapes (count, m)."""

    def stiffness(self, displacements: Array) -> Array:
        """The tangent at rest, which need not be symmetric, times each of the rows (k, m)."""

    def damping(self, velocities: Array) -> Array:
        """The linear damping force for each of the rows (k, m)."""

    def net_force(self, displacements: Array, velocities: Array, inputs: Array) -> Array:
        """M x'' for each row: (k, m), (k, m) and (k, n_inputs) give (k, m). NaN if undefined."""

    def terms(self, vectors: Array, onset: Onset, memo: Any) -> Terms | None:
        """The internal force on `vectors` (r, m), or None if it is not a cubic polynomial.

        `memo` is None, or that of the terms for the first few of the same vectors.
        """


def times(matrix: Any, rows: Array) -> Array:
    """A sparse (m, m) matrix times each of the rows (k, m)."""
    return np.ascontiguousarray((matrix @ rows.T).T)


def find_onset(structure: LargeStructure, shape: Array, frequency: float) -> Onset:
    """Scale `shape` (m,), which has unit norm in K, until its force stops being proportional."""
    sizes = _TRIAL_SIZES / np.abs(shape).max()
    moves = np.outer(sizes, shape)
    with np.errstate(all="ignore"):
        inputs = np.zeros((len(sizes), len(structure.loads)))
        changes = np.diff(
            structure.net_force(moves, frequency * moves, inputs) / sizes[:, None], axis=0
        )
        defined = (np.abs(changes) < np.sqrt(np.finfo(float).max) / len(shape)).all(axis=1)
        changes[~defined] = 0.0
        ratios = np.sqrt(np.abs(np.vecdot(changes, structure.solve(changes))))
    ratios = np.where(defined, np.maximum(ratios, np.finfo(float).eps), 1 / _LINEAR)
    # About a position other than zero, rounding makes the smallest motions look nonlinear too.
    quiet = int(np.maximum(ratios, _LINEAR).argmin())
    rounding, peak = float(ratios.min()), ratios[quiet:].max()
    if peak <= max(_LINEAR, 10 * ratios[quiet]):
        return Onset(
            float(sizes[quiet + 1 :][(len(sizes) - quiet) // 2 - 1]), frequency, False, rounding
        )
    level = min(_NONLINEAR, peak / 2)
    k = max(quiet + int((ratios[quiet:] > level).argmax()), 1)
    amplitude = 10 ** np.interp(
        np.log(level), np.log(ratios[k - 1 : k + 1]), np.log10(sizes[k : k + 2])
    )
    return Onset(float(amplitude), frequency, True, rounding)

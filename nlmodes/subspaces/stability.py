"""Widening a basis by the modes in which an orbit could lose its stability.

An orbit need not move a mode to destabilise it: it is enough that it modulates the mode's
stiffness. No residual of the orbit itself shows that, so such modes are added by their frequency.
Each also needs the static deflections that go with it, or it would seem far too stiff.
"""

from collections.abc import Sequence

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.subspaces.basis import MOST_VECTORS, Basis
from nlmodes.subspaces.seeds import add_loads, modes_through, nearest_modes

#: Modes are kept up to this multiple of the orbit's frequency. The wide parametric resonances lie
#: at half of it and at itself, and the sums of two modes' frequencies at once and twice it.
REACH = 3.0
#: Where on an orbit the modes' stiffness is checked. A half period shows all of its range.
PHASES = np.pi / 3 * np.arange(4)
_MOST_MODES = 12  # each takes about three vectors
# The most by which that stiffness may be too large, which moves a loss of stability by half that.
_TOLERANCE = 1e-2
_ROUNDS = 5
_STEP = 1e-3  # of a perturbation, as a part of the amplitude at which nonlinearity sets in


def widen(basis: Basis, states: Array, frequency: float, named: Sequence[float] = ()) -> None:
    """Add the modes up to `REACH` times `frequency`, those nearest `named`, and what they need.

    `states` (k, 2 m) are points of a large orbit. The deflection under each input is added too.
    `basis.cutoff` becomes the frequency up to which no mode is missing.
    """
    natural, shapes = modes_through(basis.structure, max([REACH * frequency, *named]))
    room = min(_MOST_MODES, max(MOST_VECTORS - len(basis), 0) // 2)
    count = min(int((natural <= REACH * frequency).sum()), room)
    basis.cutoff = max(basis.cutoff, natural[count] if count < len(natural) else natural[-1])
    shapes = shapes[np.union1d(np.arange(count), nearest_modes(natural, named))]
    basis.add(shapes)
    add_loads(basis, basis.structure.loads)
    _relax(basis, states, shapes, _TOLERANCE)


def unlock(basis: Basis, states: Array, frequency: float, tolerance: float) -> None:
    """Add what keeps the basis's own modes, up to `frequency`, from stiffening about `states`.

    A mode that is too stiff does an orbit little harm, but it passes through one harmonic after
    another as the orbit grows, in resonances that the structure does not have.
    """
    projection = basis.project()
    equations = projection.equations
    slow = equations.K.diagonal() <= frequency**2 * equations.masses
    if slow.sum() > 1:
        _relax(basis, states, projection.subspace.vectors[slow][:_MOST_MODES], tolerance)


def _relax(basis: Basis, states: Array, shapes: Array, tolerance: float) -> None:
    """Grow the basis until the stiffness of `shapes` (k, m) about `states` meets `tolerance`."""
    for _ in range(_ROUNDS if len(shapes) and basis.onset.found else 0):
        forces = _unbalanced(basis, states, shapes)
        residual = basis.errors_of(forces[:, None], np.ones(len(forces)))
        if residual.errors.max() <= tolerance or not basis.extend(
            residual, tolerance * len(states)
        ):
            break


def _unbalanced(basis: Basis, states: Array, shapes: Array) -> Array:
    """The change in R when each state is moved along each mode, with the rest in equilibrium."""
    projection = basis.project()
    equations, field = projection.equations, projection.system.field
    r, states = len(equations.rest), projection.subspace.restrict(states)
    parts = np.abs(shapes @ projection.subspace.duals.T) * np.sqrt(equations.masses)
    slow = np.flatnonzero((parts > 0.5 * parts.max(axis=1, keepdims=True)).any(axis=0))
    fast = np.setdiff1d(np.arange(slow.max(), r), slow)
    energies = np.sqrt(projection.unit_mass * equations.K.diagonal()[slow])
    moves = np.zeros((len(states), len(slow), 2 * r))
    for move, entries in zip(moves, field.jacobians(states), strict=True):
        tangent = field.matrix(entries).toarray()[r:, :r]
        move[:, slow] = np.eye(len(slow))
        move[:, fast] = -np.linalg.solve(tangent[np.ix_(fast, fast)], tangent[np.ix_(fast, slow)]).T
    step = _STEP * basis.onset.amplitude
    moved = np.concatenate([states[:, None], states[:, None] + step * moves / energies[:, None]], 1)
    inputs = np.zeros((moved.size // (2 * r), projection.system.n_inputs))
    forces = basis.unbalanced(moved.reshape(-1, 2 * r), inputs)
    forces = forces.reshape(len(states), len(slow) + 1, -1)
    return ((forces[:, 1:] - forces[:, :1]) / step).reshape(-1, forces.shape[-1])

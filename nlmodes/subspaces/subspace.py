"""`Subspace`: the map between the states of a large structure and those of its small system."""

from dataclasses import dataclass, replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.systems.outputs import Output

_BATCH_ENTRIES = 4_000_000  # of full states at a time, for an output that is a function


@dataclass(frozen=True, eq=False)
class Subspace:
    """x = a @ vectors and v = a' @ vectors. It holds the position of rest, so needs no offset."""

    vectors: Array  #: (r, m), orthogonal in M and in K, by rising frequency
    duals: Array  #: (r, m): a = duals @ x is the projection that is orthogonal in M

    def lift(self, states: Array) -> Array:
        """Full states (..., 2 m) from small ones (..., 2 r), real or complex."""
        return _by_halves(states, self.vectors)

    def restrict(self, states: Array) -> Array:
        """The small states (..., 2 r) nearest to full ones (..., 2 m)."""
        return _by_halves(states, self.duals.T)

    def lift_covector(self, covectors: Array) -> Array:
        """The full c (..., 2 m) for which c @ x is a small one's product with `restrict(x)`."""
        return _by_halves(covectors, self.duals)

    def into(self, other: "Subspace") -> Array:
        """The matrix (r, other r) that takes rows of coordinates to the nearest ones of `other`."""
        return self.vectors @ other.duals.T

    def output(self, full: Output) -> Output:
        """The same output, under the same name, as a function of the small state."""
        if full.vector is not None:
            return Output(full.name, _by_halves(full.vector, self.vectors.T))
        return replace(full, function=_OfLifted(self, full))


def _by_halves(states: Array, matrix: Array) -> Array:
    states = np.asarray(states)
    return (states.reshape(-1, len(matrix)) @ matrix).reshape(
        *states.shape[:-1], 2 * matrix.shape[1]
    )


@dataclass(frozen=True, eq=False)
class _OfLifted:
    """A function of full states, applied to small ones. Unlike a closure, it pickles."""

    subspace: Subspace
    output: Output

    def __call__(self, states: Array, *inputs: Array) -> Array:
        count = max(_BATCH_ENTRIES // (2 * self.subspace.vectors.shape[1]), 1)
        values = np.empty(len(states))
        for start in range(0, len(states), count):
            rows = slice(start, start + count)
            values[rows] = self.output(self.subspace.lift(states[rows]), *(u[rows] for u in inputs))
        return values

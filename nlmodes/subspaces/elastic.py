"""A meshed solid as a `LargeStructure`. It knows its own cubic terms exactly."""

from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.solids.solid import Solid
from nlmodes.subspaces.mirrors import Mirror, find_mirrors
from nlmodes.subspaces.structure import Onset, Terms, times


class ElasticStructure:
    """M x'' + (a M + b K) x' + K x + nonlinear_force(x) = B u; without that force if `linear`."""

    exact = True

    def __init__(self, body: Solid, *, linear: bool) -> None:
        self._body, self._linear = body, linear

    @property
    def M(self) -> Any:
        return self._body.M

    @property
    def K(self) -> Any:
        return self._body.K

    @property
    def rest(self) -> Array:
        return self._body.rest

    @cached_property
    def loads(self) -> Array:
        return np.ascontiguousarray(self._body.B.T)

    @cached_property
    def mirrors(self) -> list[Mirror]:
        return find_mirrors(self._body.mesh.points, self._body.free)

    def solve(self, forces: Array) -> Array:
        return self._body.solve(forces)

    def lowest_modes(self, count: int) -> tuple[Array, Array]:
        return self._body.lowest_modes(count)

    def stiffness(self, displacements: Array) -> Array:
        return self._body.linear_force(displacements)

    def damping(self, velocities: Array) -> Array:
        out = np.zeros(velocities.shape)
        for factor, matrix in zip(self._body.rayleigh, (self.M, self.K), strict=True):
            if factor:
                out += factor * times(matrix, velocities)
        return out

    def net_force(self, displacements: Array, velocities: Array, inputs: Array) -> Array:
        elastic = (self.stiffness if self._linear else self._body.force)(displacements)
        return inputs @ self.loads - elastic - self.damping(velocities)

    def terms(self, vectors: Array, onset: Onset, memo: Any) -> Terms:
        if self._linear:
            memo = np.zeros((len(vectors),) * 3), np.zeros((len(vectors),) * 4)
        elif memo is None or len(memo[0]) < len(vectors):
            memo = self._body.tensors(vectors, memo)
        stiffness, damping = (vectors @ f(vectors).T for f in (self.stiffness, self.damping))
        return Terms(
            (stiffness + stiffness.T) / 2, (damping + damping.T) / 2, memo[0], memo[1], memo
        )

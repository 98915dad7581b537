"""A supported solid as M x'' + C x' + K d + g(d) = B u, where d = x - rest."""

import hashlib
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from scipy import linalg, sparse

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.memory import require_memory
from nlmodes.core.notices import warn
from nlmodes.linalg.definite import Definite, lowest_modes
from nlmodes.linalg.dissection import Dissection, dissect
from nlmodes.solids.body import Body
from nlmodes.solids.loads import Preload
from nlmodes.solids.materials import Damping
from nlmodes.solids.mesh import Mesh
from nlmodes.solids.statics import settle
from nlmodes.solids.viewing import facets, write_motion

#: An entry of K takes a double, an index and a flag of the pattern; M has a third as many.
BYTES_AN_ENTRY = 17
COARSEN = "Use a coarser mesh, a plane of symmetry, or a machine with more memory."
_FEWEST_MODES = 6  # found together, since a few more cost little and are soon asked for
_VECTORS_HELD = 250  # at one time by the eigensolver or by a projection, for the estimate of memory
_MOTIONS_AT_ONCE = 16  # bounds the memory that nodal fields take
_TINY = 2.0**-200  # a factor that leaves only the linear force, and whose cube does not underflow
# Rounding in K may change a mode's stiffness by this part without a warning, since the frequency is
# then right to about the square. A change by this factor shows that K is singular but for rounding.
_DOUBTFUL, _USELESS = 0.03, 2.0


class Solid:
    """The equations of the m displacements that are free. Stacks of vectors are rows.

    Matrices and factors are made when first needed, and are not pickled.
    """

    def __init__(self, mesh: Mesh, body: Body, free: Array, B: Array, damping: Damping) -> None:
        self.mesh, self.body, self.damping = mesh, body, damping
        self.free = free  #: (nodes, 3): the mask of the unknowns, which are in its order
        self.B = B  #: (m, inputs)
        self.size = len(B)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solid, (self.mesh, replace(self.body), self.free, self.B, self.damping)

    def apply(self, preload: Preload) -> None:
        """Move the state of rest to the equilibrium under a preload. Only for a new solid."""
        self.body, self._factors = settle(self.body, preload, self.free, self._factor_of)

    @cached_property
    def identity(self) -> str:
        """A digest of the equations, equal for solids that were defined alike."""
        body, total = self.body, hashlib.sha256(repr(self.damping).encode())
        arrays: list[Any] = [body.points, body.rest, body.initial_stress, self.free, self.B]
        for part in body.parts:
            material = part.material
            arrays += [part.nodes, part.element.points, material.stiffness, material.density]
        for array in arrays:
            total.update(b"none" if array is None else np.ascontiguousarray(array).tobytes())
        return total.hexdigest()[:32]

    @cached_property
    def rest(self) -> Array:
        """(m,): the displacement under the preload."""
        return np.zeros(self.size) if self.body.rest is None else self.body.rest[self.free]

    @cached_property
    def scales(self) -> Array:
        """(2 m,): displacements and velocities at which the lowest mode turns nonlinear."""
        frequency, shape = (each[0] for each in self.lowest_modes(1))
        shape = shape / abs(shape).max()
        ahead, behind = self.nonlinear_force(np.array([shape, -shape])) @ shape
        size = frequency * np.sqrt(2 * (shape @ (self.M @ shape)) / (ahead - behind))
        return np.repeat([size, size * frequency], self.size)

    def nodal(self, vectors: Array) -> Array:
        """Rows (k, m) as fields (nodes, 3, k) that are zero at the supports."""
        fields = np.zeros((*self.free.shape, len(vectors)))
        fields[self.free] = vectors.T
        return fields

    def displaced(self, x: Array) -> Body:
        """The body at the displacement x (m,), with the supports where the preload put them."""
        nodal = np.zeros(self.free.shape) if self.body.rest is None else self.body.rest.copy()
        nodal[self.free] = x
        return replace(self.body, rest=nodal)

    @cached_property
    def _graph(self) -> sparse.csr_array:
        return self.body.graph()

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """(m, m): where K can have entries."""
        nodes = np.nonzero(self.free)[0]
        rows = self._graph[:, nodes]
        rows.sort_indices()
        return rows[nodes]

    @cached_property
    def _dissection(self) -> Dissection:
        """Made before any matrix is, since it tells how much memory they will all take."""
        sizes = self.free.sum(axis=1)
        nodes = np.flatnonzero(sizes)
        dissection = dissect(self._graph[nodes][:, nodes], sizes[nodes], self.body.points[nodes])
        matrices = 0 if "K" in vars(self) else BYTES_AN_ENTRY * 9 * self._graph.nnz
        what = f"A solid of {self.size:,} unknowns"
        vectors = 8 * _VECTORS_HELD * self.size
        require_memory(dissection.peak_bytes + matrices + vectors, what, COARSEN)
        return dissection

    def stiffness_of(self, body: Body) -> sparse.csr_array:
        """The tangent stiffness (m, m) of the body in another state."""
        numbers = np.where(self.free, np.cumsum(self.free).reshape(-1, 3) - 1, -1)
        return body.stiffness(numbers, self.pattern)

    @cached_property
    def K(self) -> sparse.csr_array:
        """The tangent stiffness at rest."""
        return self.stiffness_of(self.body)

    @cached_property
    def M(self) -> sparse.csr_array:
        """The consistent mass."""
        scalar, (nodes, axes) = self.body.mass(self._graph), np.nonzero(self.free)
        blocks = [scalar[nodes[axes == i]][:, nodes[axes == i]] for i in range(3)]
        own = [np.flatnonzero(axes == i).astype(np.int32) for i in range(3)]
        widened = [
            sparse.csr_array((b.data, columns[b.indices], b.indptr), (len(columns), self.size))
            for b, columns in zip(blocks, own, strict=True)
        ]
        return sparse.vstack(widened, format="csr")[np.argsort(np.concatenate(own))]

    @cached_property
    def rayleigh(self) -> tuple[float, float]:
        """The a and b of C = a M + b K."""
        ratio = self.damping.ratio
        added = 2 * ratio * float(self.lowest_modes(1)[0][0]) if ratio else 0.0
        return self.damping.of_mass + added, self.damping.of_stiffness

    @cached_property
    def C(self) -> sparse.csr_array:
        """The damping matrix."""
        of_mass, of_stiffness = self.rayleigh
        return of_mass * self.M + of_stiffness * self.K if of_stiffness else of_mass * self.M

    def _factor_of(self, body: Body) -> Definite:
        dissection = self._dissection
        factors = Definite(self.K if body is self.body else self.stiffness_of(body), dissection)
        if factors.singular and body.rest is None:
            raise _mechanism()
        return factors

    @cached_property
    def _factors(self) -> Definite:
        return self._factor_of(self.body)

    def solve(self, loads: Array) -> Array:
        """K^-1 times each row of loads (k, m)."""
        return self._factors.solve(loads.T).T

    _modes: tuple[Array, Array] = np.zeros(0), np.zeros(0)

    def lowest_modes(self, count: int) -> tuple[Array, Array]:
        """The lowest undamped frequencies (count,), and their shapes (count, m) of unit mass."""
        if len(self._modes[0]) < min(count, self.size):
            rough, shapes = lowest_modes(self._factors.solve, self.M, max(count, _FEWEST_MODES))
            frequencies, shapes = self._refined(rough, shapes.T)
            shapes *= np.sign(shapes[np.arange(len(shapes)), abs(shapes).argmax(axis=1)])[:, None]
            self._modes = frequencies, shapes
            frequencies.flags.writeable = shapes.flags.writeable = False
        return self._modes[0][:count], self._modes[1][:count]

    def _refined(self, rough: Array, shapes: Array) -> tuple[Array, Array]:
        """The Ritz modes in the span of these, from `linear_force`, which rounding spares."""
        stiffness = shapes @ self.linear_force(shapes).T / np.outer(rough, rough)
        changes = np.linalg.eigvalsh(stiffness)
        if not 1 / _USELESS < changes[0] <= changes[-1] < _USELESS:
            raise _mechanism()
        if (change := abs(changes - 1).max()) > _DOUBTFUL:
            warn(
                f"The body is so slender, or so near to buckling, that rounding changes its "
                f"stiffness by {change:.0%}. Frequencies may be off by up to {change**2:.0e}. "
                "Use fewer cells through its thickness."
            )
        # With the stiffness on the right, rounding spares the low frequencies.
        inverses, mixes = linalg.eigh(np.diag(rough**-2.0), stiffness)
        return inverses[::-1] ** -0.5, (mixes / np.sqrt(inverses) / rough[:, None]).T[::-1] @ shapes

    def linear_force(self, motions: Array) -> Array:
        """K d for each row d of motions (k, m), from the strains.

        In a body of slenderness s, the product with the matrix K loses s^4 to rounding, and this
        only s^2.
        """
        return self.force(_TINY * motions) / _TINY

    def force(self, motions: Array, *, linear: bool = True) -> Array:
        """K d + g(d) for each row d of motions (k, m); g(d) alone unless `linear`."""
        forces = np.empty(motions.shape)
        for first in range(0, len(motions), _MOTIONS_AT_ONCE):
            rows = slice(first, first + _MOTIONS_AT_ONCE)
            forces[rows] = self.body.added_force(self.nodal(motions[rows]), linear=linear)[
                self.free
            ].T
        return forces

    def nonlinear_force(self, motions: Array) -> Array:
        """g(d), which is quadratic and cubic, for each row d of motions (k, m)."""
        return self.force(motions, linear=False)

    def tensors(
        self, basis: Array, known: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """The symmetric Q and T with basis @ g(a @ basis) = Q_ijk a_j a_k + T_ijkl a_j a_k a_l.

        `known` is the result for the first rows of the same basis (r, m).
        """
        r, old = len(basis), 0 if known is None else len(known[0])
        mixed, square = self.body.strain_products(self.nodal(basis), old)
        pair = np.zeros((r, r), int)
        pair[np.tril_indices(r)] = np.arange(len(square))
        pair = np.maximum(pair, pair.T)
        Q, T = mixed[:, pair], square[pair][:, :, pair]
        Q = Q + Q.transpose(1, 0, 2) + Q.transpose(1, 2, 0)
        T = (T + T.transpose(0, 2, 1, 3) + T.transpose(0, 2, 3, 1)) * (2 / 3)
        if known is not None:
            T[:old, :old, :old, :old] = known[1]
        return Q, T

    @cached_property
    def facets(self) -> Array:
        """The nodes (f, 3) of triangles that cover the surface, anticlockwise from outside."""
        return facets(self.mesh)

    def write_motion(self, path: str | PathLike[str], displacements: Array, times: Array) -> None:
        """Write displacements (k, m), with their stresses, for ParaView; see `viewing`."""
        write_motion(path, self.mesh, [self.displaced(x) for x in displacements], times)


def _mechanism() -> NlmodesError:
    return NlmodesError(
        "The stiffness matrix is singular: some motion strains nothing. Look for cells that meet "
        "only at a node or an edge, for reduced integration in a single layer of cells, and for "
        "parts that are thousands of times longer than thick."
    )

"""Integrals over a St Venant-Kirchhoff body, whose stress is S = C E for the Green strain E.

Everything here is over all nodes; `solids.solid` takes out those that are held.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.progress import Progress
from nlmodes.solids import kernels
from nlmodes.solids.elements import Element, element
from nlmodes.solids.materials import COLUMNS, ROWS, VOIGT, Material, green_strain
from nlmodes.solids.mesh import shape_of
from nlmodes.solids.threads import in_threads

Result = TypeVar("Result")

# The numbers in the largest array of a batch of cells: few enough to stay in the cache.
_BATCH_NUMBERS = 250_000
# A product of matrices runs at full speed only if its inner dimension is about this long.
_BATCH_POINTS = 100


@dataclass(frozen=True, eq=False)
class Part:
    """Cells of one element and one material."""

    element: Element
    material: Material
    nodes: Array  #: (cells, k)
    cells: Array  #: (cells,): their numbers through all blocks of the mesh


@dataclass(frozen=True, eq=False)
class Batch:
    """A few cells of a part, with their p = cells * q points of integration."""

    part: Part
    shape_gradients: Array  #: (cells, 3 q, k)
    weights: Array  #: (p,): the volume that each point stands for
    F: Array  #: (p, 3, 3): the deformation gradient at rest, as in `solids.kernels`
    S: Array  #: (p, 6): the stress at rest

    def gradients(self, fields: Array) -> Array:
        """Of nodal fields (nodes, 3, b), with shape (p, 9, b)."""
        local = fields[self.part.nodes].reshape(*self.part.nodes.shape, -1)
        return (self.shape_gradients @ local).reshape(-1, 9, fields.shape[2])

    def forces(self, stresses: Array) -> Array:
        """The forces (cells k, 3 b) on the nodes of cells, from weighted stresses (p, 9, b)."""
        cells, rows, k = self.shape_gradients.shape
        local = self.shape_gradients.transpose(0, 2, 1) @ stresses.reshape(cells, rows, -1)
        return local.reshape(cells * k, -1)

    def strain_map(self) -> Array:
        """(p, 6, 3, 3): takes du_i/dX_j to a linear strain whose square is twice its energy."""
        F = self.F * np.sqrt(self.weights)[:, None, None]
        return (F.reshape(-1, 9) @ self.part.material.root_of_gradient).reshape(-1, 6, 3, 3)


@dataclass(frozen=True, eq=False)
class Body:
    """Cells with their materials, and the state of rest from which motion is measured."""

    points: Array  #: (nodes, 3)
    parts: tuple[Part, ...]
    rest: Array | None = None  #: (nodes, 3): the displacement at rest
    initial_stress: Array | None = None  #: (all cells, 6): the stress at no strain

    def batch(self, part: Part) -> Batch:
        """The geometry and state of a part, at the points of its rule."""
        weights, slopes = part.element.weights, part.element.point_slopes
        (cells, k), q = part.nodes.shape, len(slopes)
        places = self.points[part.nodes]
        gradients, volumes = np.empty((cells, 3 * q, k)), np.empty((cells, q))
        jacobians = slopes.reshape(-1, k) @ (places - places[:, :1])
        kernels.shape_gradients(jacobians, slopes, gradients, volumes)
        H, S = np.zeros((cells * q, 3, 3)), np.zeros((cells * q, 6))
        if self.rest is not None:
            H = (gradients @ self.rest[part.nodes]).reshape(-1, 3, 3)
            S = green_strain(H) @ part.material.stiffness
        if self.initial_stress is not None:
            S += np.repeat(self.initial_stress[part.cells], q, axis=0)
        return Batch(part, gradients, (volumes * weights).ravel(), np.eye(3) + H, S)

    def split(self, numbers_a_point: int) -> list[Part]:
        """The parts, cut so that an array with this many numbers a point stays small."""
        pieces = []
        for part in self.parts:
            points = max(_BATCH_NUMBERS // numbers_a_point, _BATCH_POINTS)
            size = -(-points // len(part.element.weights))
            for cut in (slice(i, i + size) for i in range(0, len(part.cells), size)):
                pieces.append(Part(part.element, part.material, part.nodes[cut], part.cells[cut]))
        return pieces

    @cached_property
    def _whole_batches(self) -> list[Batch]:
        return list(map(self.batch, self.parts))

    def _each(
        self, work: Callable[[Batch], Result], numbers_a_point: int, label: str
    ) -> Iterator[tuple[Part, Result]]:
        pieces = self.split(numbers_a_point)
        if len(pieces) == len(self.parts):  # so small that its geometry is worth keeping
            yield from zip(pieces, map(work, self._whole_batches), strict=True)
            return
        with Progress(label, len(pieces), None) as bar:
            for done, result in enumerate(in_threads(lambda p: work(self.batch(p)), pieces)):
                yield pieces[done], result
                bar.show(done + 1)

    def _nodal(self, stresses: Callable[[Batch], Array], count: int) -> Array:
        total = np.zeros((len(self.points), 3 * count))
        numbers = max(9 * count, 81)  # 81: the gradients of 27 shape functions
        for part, local in self._each(lambda b: b.forces(stresses(b)), numbers, "Elastic forces"):
            kernels.add_rows(local, part.nodes.ravel(), total)
        return total.reshape(-1, 3, count)

    def rest_force(self) -> Array:
        """The internal force (nodes, 3) at rest."""
        return self._nodal(lambda b: (b.weights[:, None] * b.S)[:, VOIGT] @ b.F, 1)[:, :, 0]

    def added_force(self, motions: Array, *, linear: bool) -> Array:
        """What motions (nodes, 3, b) from rest add to it, with or without the linear term."""

        def stresses(batch: Batch) -> Array:
            H, F, C = batch.gradients(motions), batch.F.reshape(-1, 9, 1), batch.part.material
            kernels.added_stress(H, F, batch.S, C.stiffness, batch.weights, float(linear))
            return H

        return self._nodal(stresses, motions.shape[2])

    def cauchy_stress(self) -> Array:
        """The true stress (nodes, 6) at rest: a linear fit in each cell, averaged at each node."""

        def fitted(batch: Batch) -> Array:
            shape, linear = batch.part.element, element(shape_of(batch.part.element.kind))
            fit = linear.values(shape.nodes) @ np.linalg.pinv(linear.values(shape.points))
            tensors = batch.F.transpose(0, 2, 1) @ batch.S[:, VOIGT] @ batch.F
            stresses = tensors[:, ROWS, COLUMNS] / np.linalg.det(batch.F)[:, None]
            return (fit @ stresses.reshape(-1, len(shape.points), 6)).reshape(-1, 6)

        total, counts = np.zeros((len(self.points), 6)), np.zeros((len(self.points), 1))
        for part, local in self._each(fitted, 81, "Stress"):
            kernels.add_rows(local, part.nodes.ravel(), total)
            kernels.add_rows(np.ones((len(local), 1)), part.nodes.ravel(), counts)
        return total / np.maximum(counts, 1)

    def stiffness(self, numbers: Array, pattern: sparse.csr_array) -> sparse.csr_array:
        """The tangent stiffness at rest. numbers (nodes, 3) holds each unknown's row, or -1."""

        def matrices(batch: Batch) -> Array:
            G = batch.shape_gradients
            cells, _, k = G.shape
            by_point = G.reshape(-1, 3, k)
            strains = (batch.strain_map().reshape(-1, 18, 3) @ by_point).reshape(cells, -1, 3 * k)
            local = strains.transpose(0, 2, 1) @ strains
            if batch.S.any():
                stressed = (batch.weights[:, None] * batch.S)[:, VOIGT] @ by_point
                geometric = G.transpose(0, 2, 1) @ stressed.reshape(G.shape)
                for i in range(0, 3 * k, k):
                    local[:, i : i + k, i : i + k] += geometric
            return local

        return _assembled(self._each(matrices, 18 * 27, "Stiffness"), numbers, pattern)

    def mass(self, graph: sparse.csr_array) -> sparse.csr_array:
        """The consistent mass (nodes, nodes) for any one direction."""

        def matrices(part: Part) -> tuple[Part, Array]:
            values, weights = self.shape_integrands(part)
            return part, values.T @ (part.material.density * weights[:, :, None] * values)

        numbers = np.arange(len(self.points))[:, None]
        return _assembled(in_threads(matrices, self.split(81)), numbers, graph)

    def shape_integrands(self, part: Part) -> tuple[Array, Array]:
        """The shape functions (q, k) at the mass's points, and their volumes (cells, q)."""
        shape = part.element.for_mass
        batch = Body(self.points, ()).batch(replace(part, element=shape))
        return shape.point_values, batch.weights.reshape(len(part.cells), -1)

    def graph(self) -> sparse.csr_array:
        """(nodes, nodes): which nodes share a cell."""
        columns = np.concatenate([part.nodes.ravel() for part in self.parts])
        lengths = np.concatenate([np.full(*part.nodes.shape) for part in self.parts])
        arrays = columns.astype(np.int32), np.append(0, np.cumsum(lengths)).astype(np.int32)
        shape = len(lengths), len(self.points)
        incidence = sparse.csr_array((np.ones(len(columns), bool), *arrays), shape)
        return (incidence.T @ incidence).tocsr()  # the change of format sorts the rows

    def strain_products(self, basis: Array, known: int) -> tuple[Array, Array]:
        """Energy products of the strains of a basis (nodes, 3, r), and of its pairs j <= i.

        The strain of the motion sum(a_i basis_i) is a_i e_i + a_i a_j e_ij. Returns e_k C e_ij,
        (r, pairs), and e_kl C e_ij, (pairs, pairs); the second holds zeros where all four are
        among the first `known` vectors.
        """
        r = basis.shape[2]
        pairs, old = r * (r + 1) // 2, known * (known + 1) // 2

        def products(batch: Batch) -> tuple[Array, Array, Array]:
            H = batch.gradients(basis)
            linear = batch.strain_map().transpose(0, 1, 3, 2).reshape(-1, 6, 9) @ H
            scaled = np.ascontiguousarray(H.T) * (batch.weights / 4) ** 0.25
            strains = np.empty((pairs, 6, len(H)))
            kernels.pair_strains(scaled, batch.part.material.root, strains)
            flat = strains.reshape(pairs, -1)
            new = flat[old:]
            return linear.T.reshape(r, -1) @ flat.T, new @ flat[:old].T, new @ new.T

        mixed, square = np.zeros((r, pairs)), np.zeros((pairs, pairs))
        for _, (first, across, within) in self._each(products, max(6 * pairs, 81), "Projecting"):
            mixed += first
            square[old:, :old] += across
            square[old:, old:] += within
        square[:old, old:] = square[old:, :old].T
        return mixed, square


def _assembled(
    matrices: Iterator[tuple[Part, Array]], numbers: Array, pattern: sparse.csr_array
) -> sparse.csr_array:
    entries, indptr = np.zeros(pattern.nnz), pattern.indptr.astype(np.int64)
    for part, local in matrices:
        kernels.add_matrices(local, numbers[part.nodes], indptr, pattern.indices, entries)
    return sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)

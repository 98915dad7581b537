"""Constant directions for extra states, and the vectors that test them.

The directions are the principal components of what the probes leave beside the family. The tests
are the adjoint of the linear model's response to them, which keeps the added block stable where an
orthogonal projection does not. Both are fixed at rest only up to the family's own coordinates, and
that freedom decides how far out the states remain coordinates, so several choices are offered.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.linalg.pencil import Pencil
from nlmodes.reduced import advice
from nlmodes.reduced.assembly import Extras
from nlmodes.reduced.model import ReducedModel
from nlmodes.reduced.probes import Probe, ring
from nlmodes.systems.modes import Mode, linear_modes

_LEVELS = np.linspace(0.0, 0.98, 15)  # of the family's range
_MOST_SNAPSHOTS = 200  # from one probe
_MOST_COMPONENTS = 100  # that are found in a large model
_NEGLIGIBLE = 1e-9  # of the motion
_SWEEPS = 5  # of the iteration for the tests
_LEAST_MARGIN = 0.1  # the least det W^T E T that is safe, as a share of that without extra states


class Frames(NamedTuple):
    """A reduced model at some of its states. The vectors are rows, shape (states, size, n)."""

    x: Array
    tangents: Array
    tests: Array


class _Planes(NamedTuple):
    """Orthonormal rows, in scaled states, for mean spans over the family."""

    at_rest: Array  #: of the adjoints at rest alone
    adjoints: Array
    tangents: Array
    both: Array


def frames(model: ReducedModel, y: Array) -> Frames:
    made = model._projection
    place, tangents, tests = made.frame(y)
    return Frames(made.rest + place @ made.lift, tangents @ made.lift, tests @ made.restrict)


@dataclass(frozen=True, eq=False)
class Directions:
    """What can be added to `model`, given probes and a norm for the error.

    The norm of e is that of e / scales and `observed` @ e together.
    """

    model: ReducedModel
    probes: Sequence[Probe]
    observed: Array

    @property
    def most(self) -> int:
        """How many directions the probes excite."""
        left = self.model.system.n_states - self.model.n_states
        return min(left, len(self._components[0]))

    def choices(self, count: int) -> Iterator[Extras]:
        """Ways to add `count` states."""
        bases = [components[:count] for components in self._components]
        modes = self.modes(count)
        if sum(1 + (mode.eigenvalue.imag > 0) for mode in modes) == count:
            # Where modes ring for long, a few of them whole do better than a blend of many.
            parts = [part for mode in modes for part in (mode.right.real, mode.right.imag)]
            bases.append(np.array([part for part in parts if part.any()]))
        for basis in bases:
            try:
                yield from self._tested(basis)
            except np.linalg.LinAlgError:  # these directions are no complement of the family
                continue

    def modes(self, count: int) -> list[Mode]:
        """The dropped linear modes that hold most of the error, with at most `count` states."""
        chosen = []
        for mode in self._ranked_modes:
            if (size := 1 + (mode.eigenvalue.imag > 0)) <= count:
                chosen.append(mode)
                count -= size
        return chosen

    def reach(self, extras: Extras) -> float:
        """The share of the range of q in which the states are sure to remain coordinates."""
        _, tangents, tests = self._rings

        def determinants(extras: Extras) -> Array:
            right, left = (
                np.concatenate([own, np.broadcast_to(more, (len(own), *more.shape))], axis=1)
                for own, more in zip((tangents, tests), extras, strict=True)
            )
            return np.linalg.det(self._adjoints(left) @ right.swapaxes(1, 2))

        without = determinants(Extras(extras.basis[:0], extras.tests[:0]))
        margins = (determinants(extras) / without).reshape(len(_LEVELS), -1).min(axis=1)
        return float(np.minimum.accumulate(margins > _LEAST_MARGIN).mean())

    def _tested(self, basis: Array) -> Iterator[Extras]:
        """Solve J^T T + E^T T A = -Q V by turns with A = T^T J V, beside the family at rest."""
        pencil, scales = self._pencil, self._pencil.scales
        right, left = self._rings.tangents[0], self._rings.tests[0]
        left = np.linalg.solve(self._adjoints(left) @ right.T, left)
        beside = basis - (basis @ self._adjoints(left).T) @ right
        weighted = beside / scales**2 + (beside @ self.observed.T) @ self.observed
        weighted -= (weighted @ right.T) @ self._adjoints(left)
        tests = -pencil.solver(self.model._fastest)(weighted.T, True).T
        for _ in range(_SWEEPS):
            tests = np.linalg.solve(self._adjoints(tests) @ beside.T, tests)
            values, vectors = np.linalg.eig(tests @ (pencil.jacobian @ beside.T))
            shifts = np.abs(values.real) - 1j * values.imag
            pairs = zip(shifts, vectors.T @ weighted + 0j, strict=True)
            solved = [pencil.solver(shift)(force, True) for shift, force in pairs]
            tests = np.linalg.solve(vectors.T, np.array(solved)).real
            tests -= (self._adjoints(tests) @ right.T) @ left
        tests = np.linalg.solve(self._adjoints(tests) @ beside.T, tests)
        for plane in self._planes.adjoints, self._planes.tangents:
            blind = plane * scales
            shares = np.linalg.solve(
                blind @ self._adjoints(left).T, blind @ self._adjoints(tests).T
            )
            yield Extras(basis, tests - shares.T @ left)

    @cached_property
    def _planes(self) -> _Planes:
        scales = self._pencil.scales
        adjoints = self._adjoints(self._rings.tests) * scales
        tangents = self._rings.tangents / scales
        spans = adjoints[:1], adjoints, tangents, np.vstack([adjoints, tangents])
        return _Planes(*map(_mean_span, spans))

    @cached_property
    def _components(self) -> list[Array]:
        """Principal directions of the deviations, slid along the family into a plane's kernel."""
        scales, found = self._pencil.scales, []
        deviations, tangents = self._snapshots
        for plane in self._planes.at_rest, self._planes.both, self._planes.tangents:
            across = (plane / scales).T
            slides = (deviations @ across)[:, None] @ np.linalg.pinv(tangents @ across)
            slid = deviations - (slides @ tangents)[:, 0]
            seen = np.hstack([slid / scales, slid @ self.observed.T])
            if min(seen.shape) > 2 * _MOST_COMPONENTS:  # only the leading ones are wanted
                mixed = np.random.default_rng(0).normal(size=(_MOST_COMPONENTS, len(seen))) @ seen
                span = np.linalg.qr(seen @ np.linalg.qr(mixed.T)[0])[0]
                seen = span.T @ seen
            _, sizes, rows = np.linalg.svd(seen, full_matrices=False)
            found.append(rows[sizes > _NEGLIGIBLE, : len(scales)] * scales)
        return found

    @cached_property
    def _ranked_modes(self) -> list[Mode]:
        deviations, scales = self._snapshots[0], self._pencil.scales

        def share(mode: Mode) -> float:
            shape = np.append(mode.right / scales, self.observed @ mode.right)
            amplitudes = deviations @ self._adjoints(mode.left)
            return float(np.linalg.norm(amplitudes) * np.linalg.norm(shape))

        modes = advice.dropped(self.model.system, self.model._kept)
        return sorted(modes, key=share, reverse=True)

    @cached_property
    def _snapshots(self) -> tuple[Array, Array]:
        """Deviations from the family, relative to the motion of their probe, and tangents there."""
        deviations, tangents = [], []
        for probe in self.probes:
            some = np.unique(np.linspace(0, len(probe.t) - 1, _MOST_SNAPSHOTS).astype(int))
            at, x = frames(self.model, probe.y[some]), probe.x[some]
            motion = np.linalg.norm((x - self.model.family.atlas.rest) / self._pencil.scales)
            deviations.append((x - at.x) * (probe.weight / motion))
            tangents.append(at.tangents)
        return np.concatenate(deviations), np.concatenate(tangents)

    @cached_property
    def _rings(self) -> Frames:
        return frames(self.model, np.vstack([ring(self.model, level) for level in _LEVELS]))

    @property
    def _pencil(self) -> Pencil:
        return linear_modes(self.model.system)._pencil

    def _adjoints(self, tests: Array) -> Array:
        return rowwise(self._pencil.mass.T, tests)


def _mean_span(spans: Array) -> Array:
    """Orthonormal rows for the subspace that is nearest to all of `spans` (count, size, n)."""
    rows = np.linalg.qr(spans.swapaxes(1, 2))[0].swapaxes(1, 2).reshape(-1, spans.shape[-1])
    return np.linalg.svd(rows, full_matrices=False)[2][: spans.shape[1]]

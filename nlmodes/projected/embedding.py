"""`Embedding`: how a small system stands for a large one, and how arguments pass between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.subspaces import seeds
from nlmodes.subspaces.basis import Basis
from nlmodes.subspaces.small import SmallEquations, small_system
from nlmodes.subspaces.subspace import Subspace
from nlmodes.system import System
from nlmodes.systems.arguments import check_outputs
from nlmodes.systems.outputs import Output


@dataclass(frozen=True, eq=False)
class Embedding:
    """A large system, a subspace, and the equations on it."""

    system: System  #: the large one, or a stand-in that has its names and outputs only
    subspace: Subspace
    equations: SmallEquations
    #: The subspace holds every mode up to this frequency, and the deflection under each input.
    cutoff: float = 0.0
    #: What the subspace was made from, if it is still at hand. A wider one starts from it.
    basis: Basis | None = None

    @classmethod
    def of(cls, basis: Basis) -> "Embedding":
        """On the vectors that `basis` has now."""
        made = basis.project()
        large: Any = basis.system
        embedding = cls(large, made.subspace, made.equations, basis.cutoff, basis.copy())
        vars(embedding)["small"] = made.system
        return embedding

    def __reduce__(self) -> tuple[Any, ...]:
        return Embedding, (self.system, self.subspace, self.equations, self.cutoff)

    @cached_property
    def small(self) -> System:
        """The system of `equations`."""
        return small_system(self.system, self.subspace, self.equations)

    @cached_property
    def rest(self) -> Array:
        """The fixed point of the large system, (2 m,)."""
        return self.subspace.lift(np.r_[self.equations.rest, 0 * self.equations.rest])

    @property
    def is_detached(self) -> bool:
        """Whether `system` is a stand-in, so that the subspace cannot grow."""
        return self.system._definition.structure is None

    def growing(self, lead: Array) -> Basis:
        """A new basis of the subspace. `lead` (2 r,) is a mode of the small system."""
        if self.basis is not None:
            return self.basis.copy()
        structure, vectors = seeds.required_structure(self.system), self.subspace.vectors
        shares = np.abs(lead[: len(vectors)])
        basis = Basis.spanning(self.system, structure, vectors[np.argsort(-shares)])
        basis.unit_vectors, basis.cutoff = bool(np.ptp(self.equations.masses)), self.cutoff
        return basis

    def output(self, spec: Any) -> Output:
        """The small system's version of any output of the large one."""
        return self.subspace.output(self.system.output(spec))

    def state(self, given: Any, what: str = "x0") -> Array:
        """A full state (2 m,), from an array or from a dict whose gaps are at rest."""
        return checks.state(given, self.system.state_names, what, self.rest)

    def translated(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Arguments for the large system as arguments for the small one, going by their names."""
        out = dict(arguments)
        for name, value in arguments.items():
            if value is None:
                continue
            if name == "output":
                out[name] = self.output(value)
            elif name == "outputs":
                out[name] = list(map(self.subspace.output, check_outputs(self.system, value)))
            elif name in ("until", "shape") and isinstance(value, Mapping):
                out[name] = {self.output(key): size for key, size in value.items()}
            elif name == "shape":
                out[name] = self._shape(value)
            elif name in ("x", "x0"):
                out[name] = self.subspace.restrict(self.state(value, name))
            elif name == "cover":
                several = isinstance(value, list | tuple | np.ndarray)
                several = several and not all(map(np.isscalar, value))
                states = [self.state(x, name) for x in (value if several else [value])]
                out[name] = self.subspace.restrict(np.array(states))
        return out

    def left_out(self, given: Any) -> float:
        """The part of a full state's distance from rest that lies outside the subspace."""
        state, (length, speed) = self.state(given) - self.rest, self.equations.scales
        lost = state - self.subspace.lift(self.subspace.restrict(state))
        part, whole = (
            np.linalg.norm(x.reshape(2, -1) / [[length], [speed]]) for x in (lost, state)
        )
        return float(part / whole) if whole else 0.0

    def _shape(self, given: Any) -> Any:
        """A whole displacement or state is projected. Anything shorter names the first states."""
        weights, m = np.asarray(given), self.subspace.vectors.shape[1]
        if weights.dtype.kind not in "iufc" or weights.ndim != 1 or len(weights) > 2 * m:
            return given  # to be refused
        if len(weights) >= m:
            return self.subspace.duals @ weights[:m]
        return {self.output(index): weight for index, weight in enumerate(weights)}

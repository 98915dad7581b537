"""The reduced model of a large structure, and its runs."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from numbers import Complex
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.families import ProjectedOrbits, wrapped
from nlmodes.projected.forwarding import Projected
from nlmodes.reduced.estimate import LARGE_ERROR
from nlmodes.reduced.model import ReducedModel
from nlmodes.reduced.reduction import reduce
from nlmodes.simulation import Run


def reduced(family: ProjectedOrbits, options: Mapping[str, Any]) -> "ProjectedModel":
    """For these arguments of `reduce`. The subspace first takes in what they name."""
    floquet, wide = options.get("floquet"), family._widened
    targets = np.ravel(() if floquet is None else floquet).tolist()
    sizes = [abs(complex(target)) for target in targets if isinstance(target, Complex)]
    named = [size for size in sizes if 0 < size < np.inf]
    if (named or options.get("x0") is not None) and not wide._embedding.is_detached:
        basis = family._wide_basis(named)
        if options.get("x0") is not None:
            basis.add((wide._embedding.state(options["x0"]) - wide._embedding.rest).reshape(2, -1))
        wide = family._on(Embedding.of(basis))
    elif beyond := [target for target in named if target > wide._embedding.cutoff]:
        raise NlmodesError(
            f"This family was read without its model, and holds the modes up to "
            f"{wide._embedding.cutoff:.6g} only. For the one near {beyond[0]:g}, pass the model: "
            "load(path, system=...)."
        )
    return ProjectedModel(reduce(wide.small, **wide._embedding.translated(options)), wide)


class ProjectedModel(Projected, ReducedModel):  # type: ignore[misc]
    """A `ReducedModel` of a large structure. `small` is that of the small system."""

    _inherited = ("save",)

    def __init__(self, small: ReducedModel, family: ProjectedOrbits) -> None:
        if small.family is not family.small:
            family = wrapped(small.family, family._embedding, family._checked)
        self._hold(small=small, _family=family, _embedding=family._embedding)

    def __reduce__(self) -> tuple[Any, ...]:
        return ProjectedModel, (self.small, self.family)

    @property
    def family(self) -> Any:  # type: ignore[override]
        """The family that it was made from."""
        return vars(self)["_family"]

    @property
    def projection_error(self) -> float:
        """That of its family."""
        return self.family.projection_error

    def reconstruct(self, y: Any, u: Any = None) -> Array:
        return self._embedding.subspace.lift(self.small.reconstruct(y, u))

    def simulate(self, t: Any, x0: Any = None, u: Any = None, **options: Any) -> Run:  # type: ignore[override]
        given = self._embedding.translated({"x0": x0, **options})
        run = self.small.simulate(t, u=u, **given)
        lost = 0.0 if x0 is None else self._embedding.left_out(x0)
        if lost > LARGE_ERROR:
            warn(
                f"{lost:.0%} of x0 lies outside the basis of the reduced model, and is left out. "
                "Start from a state that the model's own modes can reach."
            )
        if run.error_estimate is not None:
            error = float(np.linalg.norm([run.error_estimate, self.projection_error, lost]))
            run = replace(run, error_estimate=error)
        return ProjectedRun(run, self._embedding)

    def _contents(self) -> dict[str, Any]:
        return self.small._contents() | {"projection": self.family._contents()["projection"]}

    def __repr__(self) -> str:
        return (
            f"<ReducedModel of {self.system.name!r}: {self.n_states} states for "
            f"{self.system.n_states}, valid to q = {self.q_max:.6g}>"
        )


class ProjectedRun(Projected, Run):  # type: ignore[misc]
    """A `Run` of such a model. Outputs are found without the full states."""

    _inherited = ("plot",)

    def __init__(self, small: Run, embedding: Embedding) -> None:
        self._hold(small=small, _embedding=embedding)

    def __reduce__(self) -> tuple[Any, ...]:
        return ProjectedRun, (self.small, self._embedding)

    @cached_property
    def x(self) -> Array:
        """Full states, shape (len(t), system.n_states), found on first use."""
        return self._embedding.subspace.lift(self.small.x)

    def __getitem__(self, name: Any) -> Array:
        asked = isinstance(name, str) and name in self.small.output_names
        return self.small[name if asked else self._embedding.output(name)]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """As for any run, but the named outputs take the place of all states, if there are any."""
        run, names = self.small, self.system.output_names
        if run.y is None and names:
            run = replace(
                run, y=np.column_stack([self[name] for name in names]), output_names=names
            )
        elif run.y is None:
            parts = {part.name: getattr(run, part.name) for part in fields(run)}
            parts.update(system=self.system, _states=self.x)
            run = Run(**parts)
        run.to_csv(path)

"""The families of a large structure: those of a small system, with a basis."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.families.family import Family
from nlmodes.families.multi.family import MultiFamily
from nlmodes.families.orbits import Orbits
from nlmodes.projected import storage
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.forwarding import Projected
from nlmodes.projected.rounds import Checked
from nlmodes.projected.transfer import transferred
from nlmodes.series import fourier
from nlmodes.solids.solid import Solid
from nlmodes.subspaces import seeds, stability
from nlmodes.subspaces.basis import Basis
from nlmodes.systems.outputs import Output

_MOST_FRAMES = 10_000


class ProjectedOrbits(Projected):
    """What the families of one mode and of several share. `small` is the small system's."""

    _inherited: ClassVar[tuple[str, ...]] = (
        "save",
        "plot",
        "to_csv",
        "multipliers",
        "multipliers_at",
        "stable",
    )
    _checked: Checked

    def __init__(
        self, small: Orbits, embedding: Embedding, checked: Checked, wide: Embedding | None = None
    ) -> None:
        self._hold(small=small, _embedding=embedding, _checked=checked)
        if wide is not None or embedding.cutoff:
            self._hold(_wide=wide or embedding)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.small, self._embedding, self._checked, vars(self).get("_wide"))

    @property
    def projection_error(self) -> float:
        """The largest relative error that the residual in the full equations implies."""
        return self._checked.error

    @property
    def accuracy(self) -> float:
        """The larger of the error of the family's series and `projection_error`."""
        return max(self.small.accuracy, self.projection_error)

    @property
    def residual(self) -> Array:
        """The relative residual of each orbit, in the small system or the full one: the larger."""
        return np.maximum(self.small.residual, self._projection_errors)

    @cached_property
    def main_output(self) -> str:
        """The name of the first linear output that the mode moves, or else of its largest state."""
        shape = self._embedding.subspace.lift(self.small.atlas.modes[0].mode.right)
        return seeds.moved_most(self.system, shape)

    def amplitude(self, output: Any = None) -> Array:
        return self.small.amplitude(self._output(output))

    def orbit(self, theta: Any, q: Any) -> Array:
        return self._embedding.subspace.lift(self.small.orbit(theta, q))

    def forcing(self, theta: Any, q: Any) -> Array:
        return self._embedding.subspace.lift(self.small.forcing(theta, q))

    def eigenfunction(self, theta: Any, q: Any, *, mode: int = 0) -> Array:
        return self._embedding.subspace.lift(self.small.eigenfunction(theta, q, mode=mode))

    def adjoint(self, theta: Any, q: Any, *, mode: int = 0) -> Array:
        return self._embedding.subspace.lift_covector(self.small.adjoint(theta, q, mode=mode))

    def to_vtk(self, path: str | os.PathLike[str], q: Any = None, *, frames: int = 24) -> None:
        solid, atlas = self.system._definition.structure, self.small.atlas
        if not isinstance(solid, Solid):
            raise NlmodesError(
                "to_vtk needs the mesh, and this family's model has none. If the family was read "
                "from a file, pass the solid: load(path, system=solid)."
            )
        theta = fourier.angles(checks.count(frames, "frames", 1, _MOST_FRAMES))
        q = self._largest if q is None else q
        displacements = self.small.orbit(theta, q)[:, : len(self.basis)] @ self.basis
        omega = atlas.axis.interpolate(atlas.omega, np.ravel(q)[:1].astype(float))[0]
        solid.write_motion(path, displacements, theta / omega)

    @property
    def _projection_errors(self) -> Any:
        places, errors = self._checked.places, self._checked.errors
        return (
            errors.max() if places.shape[1] > 1 else np.interp(self.small.q, places[:, 0], errors)
        )

    @property
    def _largest(self) -> Array:
        """The amplitudes at which the first mode is largest, and any others are at rest."""
        return np.eye(len(self.small.atlas.orbits.axes))[0] * self.small.atlas.axis.breaks[-1]

    def _output(self, spec: Any) -> Output:
        return self._embedding.output(self.main_output if spec is None else spec)

    def _output_range(self, output: Output) -> tuple[Array, Array]:
        return self.small._output_range(self._output(output))

    def _plotted(self, output: Any) -> tuple[Orbits, Output]:
        return self._widened.small, self._widened._output(output)

    def _multipliers(self, *args: Any, **kwargs: Any) -> Any:
        return self._widened.small._multipliers(*args, **kwargs)

    def _on(self, wide: Embedding) -> Any:
        """The same orbits in a wider subspace."""
        if wide is self._embedding:
            return self
        return wrapped(transferred(self.small, self._embedding, wide), wide, self._checked)

    @cached_property
    def _widened(self) -> "ProjectedOrbits":
        return self._on(self._wide)

    @cached_property
    def _wide(self) -> Embedding:
        """The subspace in which stability is tested, and a reduced model's error is estimated."""
        if not self._embedding.is_detached:
            return Embedding.of(self._wide_basis())
        warnings.warn(
            "This family was read without its model, and its basis holds only what its own orbits "
            "need. Stability and error estimates leave out all other modes. Pass the model to "
            "include them: load(path, system=...).",
            NlmodesWarning,
            stacklevel=4,
        )
        return self._embedding

    def _wide_basis(self, named: Sequence[float] = ()) -> Basis:
        """With the modes that could take energy from the orbits, and those nearest `named`."""
        start, atlas = vars(self).get("_wide", self._embedding), self.small.atlas
        moved = self._embedding.subspace.into(start.subspace)
        basis = start.growing(atlas.modes[0].mode.right[: len(moved)] @ moved)
        if named or not basis.cutoff:
            states = self.orbit(stability.PHASES, self._largest)
            frequency = max(atlas.omega.max(), *(pair.mode.eigenvalue.imag for pair in atlas.modes))
            stability.widen(basis, states, frequency, named)
        return basis

    def _contents(self) -> dict[str, Any]:
        # The file may be read without the model, when the subspace can no longer be widened.
        if self.small.completed and not self._embedding.is_detached:
            with suppress(NlmodesError):
                self._hold(_wide=self._wide)
        projection = storage.describe(self._embedding, self._checked, vars(self).get("_wide"))
        return self.small._contents() | {"projection": projection}

    def __repr__(self) -> str:
        note = f"on {len(self.basis)} basis vectors, to {self.projection_error:.0e}"
        return f"{repr(self.small)[:-1]}; {note}>"


class ProjectedFamily(ProjectedOrbits, Family):  # type: ignore[misc]
    """A `Family` of a large structure."""

    _inherited = (
        *ProjectedOrbits._inherited,
        "effective_frequency",
        "decay_rate",
        "frequency_error",
        "decay_error",
        "error_estimate",
        "_warn_of_error",
    )

    @cached_property
    def _errors(self) -> Array:
        rates = np.abs(self.small._free_motion[:2])
        return np.maximum(self.small._errors, self._projection_errors * rates)


class ProjectedMultiFamily(ProjectedOrbits, MultiFamily):  # type: ignore[misc]
    """A `MultiFamily` of a large structure."""


def wrapped(small: Orbits, *parts: Any) -> Any:
    """The family of the large structure; see `ProjectedOrbits`."""
    return (ProjectedFamily if isinstance(small, Family) else ProjectedMultiFamily)(small, *parts)

"""The family of one mode of a large structure. Its basis, harmonics and range grow together."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import Reason, Stop
from nlmodes.families.family import Family
from nlmodes.families.growth import FIRST_HARMONICS
from nlmodes.families.line import REACHED, enough_harmonics
from nlmodes.families.single import continue_mode
from nlmodes.projected.continuation import attempt_of
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.rounds import Attempt, Outcome, checked_tolerance, converge
from nlmodes.subspaces import seeds, stability
from nlmodes.subspaces.basis import Basis
from nlmodes.subspaces.structure import LargeStructure
from nlmodes.system import System

# The loosest tolerances of the small system's solver: while the basis grows, and in the end.
_ROUGH, _FINE = 1e-4, 1e-5
# The part by which a slow mode of the basis may be too stiff on the largest orbit: while no
# harmonic comes near a mode, and otherwise.
_LOCKED_IF_CALM, _LOCKED = 0.3, 0.05
# A basis that is far too small gives orbits that are slow to find and point the wrong way. So the
# range grows by this factor at a time, once the error is below this, or after so many rounds.
_FURTHER, _SOUND, _ROUNDS_A_STAGE = 4.0, 0.05, 3
# A family without a goal ends when its frequency or its shape has changed by these parts, when it
# needs so many vectors, or after so many stages.
_FREQUENCY_CHANGE, _SHAPE_CHANGE, _AMPLE, _MOST_STAGES = 0.25, 0.05, 16, 8
_FAR = Stop(Reason.FAR, "the mode is far from the linear one; give until or q_max to go further")


def one_mode(system: System, structure: LargeStructure, options: Mapping[str, Any]) -> Outcome:
    """The small family for these arguments of `continue_mode`."""
    options, tolerance = dict(options), checked_tolerance(options.get("tolerance"))
    for name in "frequency", "q_max":
        if options.get(name) is not None and not checks.real_array(options[name], name, ()) > 0:
            raise NlmodesError(f"{name} must be positive, not {options[name]!r}.")
    targets = [options.get("frequency")]
    basis, (options["frequency"],), twins = seeds.basis_for_modes(system, structure, targets)
    if len(twins) > 1 and options.get("shape") is None:
        raise _repeated(system, options["frequency"], twins)
    if options.get("period") is None and options.get("detuning") is None:
        undamped = structure.exact or not structure.damping(basis.vectors).any()
        options["period"] = "free" if undamped else None
    if options.get("period") != "free" and not structure.exact:
        tolerance = max(tolerance, _rounding(basis))
    growth = _Growth(basis, options, tolerance)
    return converge(basis, growth.solve, tolerance, options.get("progress"), review=growth.review)


def _rounding(basis: Basis) -> float:
    """What cancellation in K x allows a forced family on a fine mesh, solved directly or not."""
    shape = np.abs(basis.vectors[0])
    return 100 * float(
        np.finfo(float).eps * np.linalg.norm(shape * (abs(basis.structure.K) @ shape))
    )


class _Growth:
    """What changes from round to round, beside the basis.

    Harmonics are kept as few as the tolerance allows. The upper modes of a basis lack the shapes
    that would keep them from stiffening as the structure bends, and so would meet every further
    harmonic, in resonances that the structure does not have.
    """

    def __init__(self, basis: Basis, options: dict[str, Any], tolerance: float) -> None:
        self.basis, self.options, self.tolerance = basis, options, tolerance
        self.harmonics, self.tail = FIRST_HARMONICS, 0.0
        self.unlocked = np.inf  #: the tolerance to which the slow modes' stiffness has been met
        onset = basis.onset
        self.open_ended = onset.found and not (options.get("q_max") or options.get("until"))
        size = onset.amplitude * np.linalg.norm(basis.vectors[0]) * np.hypot(1, onset.frequency) / 2
        #: The q at which rough rounds stop for now, or None once they have come to the goal.
        self.ceiling = float(size * (1 if self.open_ended else _FURTHER)) if onset.found else None
        self.stages = self.rounds = 0

    def solve(self, embedding: Embedding, final: bool) -> Attempt:
        given = embedding.translated(self.options)
        if final:
            family = self._resolved(
                embedding.small, given | {"tolerance": min(self.tolerance, _FINE)}
            )
            if self.open_ended and family._stop is REACHED:
                family = replace(family, _stop=_FAR)
            elif self.open_ended:
                family = replace(family, completed=not family._stop.is_failure)
            return attempt_of(family, final)
        # Free orbits are the quickest to find, and need the same shapes as forced ones.
        given |= {"period": "free", "detuning": None, "progress": False}
        given["tolerance"] = min(_ROUGH, 100 * self.tolerance)
        if self.ceiling is not None and self.ceiling < (given.get("q_max") or np.inf):
            family = self._continued(embedding.small, given | {"q_max": self.ceiling})
            if family._stop is REACHED or self.open_ended:
                return attempt_of(family, final)._replace(partial=True)
        else:
            family = self._continued(embedding.small, given)
        self.ceiling = None
        return attempt_of(family, final)

    def review(self, outcome: Outcome, final: bool) -> None:
        family, error = outcome.result, outcome.checked.error
        self._add_harmonics(0.0 if final else error)
        calm = not family.resonances and (family.completed or self.open_ended)
        wanted = (
            _LOCKED
            if final and not (calm and self.options.get("period") == "free")
            else _LOCKED_IF_CALM
        )
        if (final or not calm) and wanted < self.unlocked:
            states = outcome.embedding.subspace.lift(family.orbit([0.0, np.pi], family.q[-1]))
            frequency = (self.harmonics + 1) * family.omega.max()
            stability.unlock(self.basis, states, frequency, wanted)
            self.unlocked = wanted if final else np.inf
        if self.ceiling is not None:
            self.rounds += 1
            if error < _SOUND or self.rounds == _ROUNDS_A_STAGE:
                self._next_stage(family, self.ceiling)

    def _next_stage(self, family: Family, ceiling: float) -> None:
        self.stages, self.rounds, step = self.stages + 1, 0, _FURTHER
        if self.open_ended:
            change = np.maximum.accumulate(_change(family))
            ended = change[-1] >= 1 or not family.completed
            if ended or len(self.basis) >= _AMPLE or self.stages == _MOST_STAGES:
                self.options["q_max"], self.ceiling = float(np.interp(1, change, family.q)), None
                return
            step = min(1.1 / max(change[-1], 1e-9), _FURTHER / 2)
        self.ceiling = step * ceiling if self.stages < _MOST_STAGES else None

    def _continued(self, system: System, options: dict[str, Any]) -> Family:
        """With the harmonics so far."""
        family = continue_mode(system, **options, _cutoff=self.harmonics)
        cut = family.atlas.orbits.harmonics == self.harmonics and not family._stop.is_failure
        solved = family.atlas.modes[0].damping == 0 if family.free else np.s_[:]
        self.tail = float(family.residual[solved].max()) if cut else 0.0
        return family

    def _resolved(self, system: System, options: dict[str, Any]) -> Family:
        """With more, until the series meet the tolerance."""
        while True:
            with warnings.catch_warnings(record=True) as warned:
                family = self._continued(system, options)
            if not self._add_harmonics(0.0):
                for caught in warned:
                    warnings.warn(caught.message, stacklevel=1)
                return family

    def _add_harmonics(self, error: float) -> bool:
        """If the last family's series erred by more than the tolerance, and than `error`."""
        if self.tail <= (aim := max(self.tolerance, error)):
            return False
        more = enough_harmonics(self.harmonics, self.tail, aim)
        self.harmonics, self.tail = max(more, self.harmonics + 1), 0.0
        return True


def _change(family: Family) -> Array:
    """For each orbit, 1 if it is as far from the linear mode as a family without a goal goes."""
    r, linear = family.system.n_states // 2, family.atlas.modes[0].mode.right
    own = np.abs(linear[:r]) > _SHAPE_CHANGE * np.abs(linear[:r]).max()
    squares = (family.atlas.orbits.values[1:, :, :r] ** 2).sum(axis=1)
    shape = np.sqrt(squares[:, ~own].sum(axis=1) / squares.sum(axis=1))
    shift = np.abs(family.omega / family.omega[0] - 1)
    return np.maximum(shift / _FREQUENCY_CHANGE, np.r_[0, shape] / _SHAPE_CHANGE)


def _repeated(system: System, frequency: float, shapes: Array) -> NlmodesError:
    """Name two states that tell the modes apart."""
    first = int(np.linalg.norm(shapes, axis=0).argmax())
    unit = shapes[:, first] / np.linalg.norm(shapes[:, first])
    second = int(np.linalg.norm(shapes - np.outer(unit, unit @ shapes), axis=0).argmax())
    a, b = system.state_names[first], system.state_names[second]
    return NlmodesError(
        f"The mode at frequency {frequency:.6g} is repeated {len(shapes)} times, as in a symmetric "
        f"structure. Pick one by its shape, in states or outputs: shape={{{a!r}: 1, {b!r}: 0}} or "
        f"{{{a!r}: 0, {b!r}: 1}} for a standing mode, and {{{a!r}: 1, {b!r}: 1j}} for a whirling "
        "one. Or keep them all, with continue_modes."
    )

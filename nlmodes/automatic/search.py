"""Choose a reduced model for a `System`: candidates are tried from the smallest up."""

import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nlmodes import projected
from nlmodes.automatic.task import Excited, Task
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.notices import warn
from nlmodes.core.stops import Reason
from nlmodes.reduced import reduction
from nlmodes.reduced.model import ReducedModel
from nlmodes.reduced.report import Report
from nlmodes.simulation import check_outputs
from nlmodes.subspaces.seeds import large_structure, moved_most
from nlmodes.system import System
from nlmodes.systems.drift import without_drift

_DEFAULT_TOLERANCE = 0.01
_SPARE = 1.3  # a family reaches this many times as far as the typical run does
# The linear model, which stands in for the run of a large structure, overshoots at a resonance. So
# the first family takes a share of its reach, and each further one is longer by a factor.
_OF_LINEAR, _LONGER, _MOST_LENGTHENINGS = 0.5, 1.6, 4
_ACCURACY = 1e-3, 1e-8, 1e-5  # of a family: this share of the tolerance, within these bounds
_PROMISING = 3.0  # another kind of family is tried for an error within this factor of the tolerance
_MOST_FOR_INVARIANT = 200  # states, beyond which an invariant family takes minutes
_MOST_FLOQUET = 3  # modes kept whole beside the first
_SLIGHT = 0.3  # a mode with less than this share of the tolerance is not worth keeping
_TWO_MODES_SECONDS = 120.0  # the most that a family of two modes may be expected to take
_WORTH = 0.9  # short of the tolerance, a larger model must cut the error to this share


class _Candidate(NamedTuple):
    model: ReducedModel
    error: float
    recipe: str


class _Family(NamedTuple):
    orbits: Any
    recipe: str


def choose(
    system: System,
    *,
    floquet: Sequence[complex] = (),
    form: str = "projected",
    extra_states: int | None = None,
    tolerance: float | None = None,
    t: Any = None,
    x0: Any = None,
    u: Any = None,
    outputs: Any = None,
    table: bool | None = None,
) -> ReducedModel:
    """See `reduce`."""
    tolerance, began = _DEFAULT_TOLERANCE if tolerance is None else tolerance, time.perf_counter()
    most = reduction.most_states(extra_states, tolerance)
    if np.size(() if floquet is None else floquet) or form != "projected":
        raise NlmodesError("floquet and form are for a family; for a System they are chosen.")
    reduction.check_table(table)
    if t is None or (x0 is None and u is None):
        raise NlmodesError(
            "Expected a family, or a System with a typical run: its times t, and an input u or a "
            "state x0, as in reduce(system, tolerance=0.01, t=t, u=u). Or make a family with "
            "continue_mode(system)."
        )
    large = large_structure(system, None) is not None
    system = system if large else without_drift(system)
    case, given = reduction.typical_run(system, t, x0, u), {"t": t, "x0": x0, "u": u}
    assert case is not None
    task = Task(system, given | {"outputs": outputs}, case, check_outputs(system, outputs), large)
    search = _Search(task, float(tolerance), most, table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NlmodesWarning)  # of candidates that are not chosen
        model, error, recipe = search.best()
        seconds = time.perf_counter() - began
        speedup = task.speedup(model) if np.isfinite(error) else None
    report = Report(
        model.n_states, system.n_states, float(tolerance), min(error, 1.0), not large, speedup,
        seconds, recipe,
    )  # fmt: skip
    vars(getattr(model, "small", model))["report"] = report  # `replace` would lose its table
    if report.full_is_better:
        warn(_verdict(report, error, model))
    return model


@dataclass
class _Search:
    task: Task
    tolerance: float
    most: int  #: of the states beyond the first two
    table: bool | None
    tried: list[_Candidate] = field(default_factory=list)

    def best(self) -> _Candidate:
        """The smallest candidate that meets the tolerance, or else the most accurate."""
        first = next((each for each in self.task.excited if each.mode.eigenvalue.imag > 0), None)
        if first is None:
            raise NlmodesError("The model has no oscillatory mode to keep. Use the full model.")
        family = self._two_states(first)
        others = [
            e for e in self.task.excited if e is not first and e.share > _SLIGHT * self.tolerance
        ]
        if self._room > 0:
            self._extra_states(family)
        for count in range(1, min(len(others), _MOST_FLOQUET) + 1):
            values = [each.mode.eigenvalue for each in others[:count]]
            if sum(1 + (value.imag > 0) for value in values) <= self._room:
                named = [float(f"{value.imag or value.real:.6g}") for value in values]
                self._try(family, floquet=named)
        if self._room >= 2 and others and others[0].mode.eigenvalue.imag > 0:
            self._two_modes(first, others[0])
        if met := self._met:
            return min(met, key=lambda each: (each.model.n_states, each.error))
        least = min(each.error for each in self.tried)
        near = [each for each in self.tried if _WORTH * each.error <= least]
        return min(near, key=lambda each: (each.model.n_states, each.error))

    @property
    def _met(self) -> list[_Candidate]:
        return [each for each in self.tried if each.error <= self.tolerance]

    @property
    def _room(self) -> int:
        """How many states a candidate may add to two, and still be smaller than one that serves."""
        sizes = [each.model.n_states - 1 for each in self._met]
        return min(self.most + 2, self.task.system.n_states, *sizes) - 2

    def _two_states(self, first: Excited) -> _Family:
        """Try each kind of family of the first mode, and return the best one to add states to."""
        found = [self._long_enough(first, None)]
        if not self._met and not found[0][1].orbits.free:
            with suppress(NlmodesError):
                found.append(self._long_enough(first, "free"))
        error, family = found[0]
        promising = (
            self.tolerance < error < _PROMISING * self.tolerance or self.task.given["u"] is None
        )
        if not self._met and promising and self.task.system.n_states <= _MOST_FOR_INVARIANT:
            with suppress(NlmodesError):
                exact = projected.make_invariant(family.orbits, progress=False)
                self._try(_Family(exact, f"make_invariant({family.recipe})"))
        return next((each for other, each in found if other < _WORTH * error), family)

    def _long_enough(self, first: Excited, period: str | None) -> tuple[float, _Family]:
        """A family that the run does not leave, if it can be had, and its two-state error."""
        system, (share, least, most) = self.task.system, _ACCURACY
        options: dict[str, Any] = {"frequency": float(f"{first.mode.eigenvalue.imag:.6g}")}
        options |= {"period": period} if period else {}
        for longer in _LONGER ** np.arange(_MOST_LENGTHENINGS + 1):
            if self.task.large:
                name = moved_most(system, first.mode.right)
                swing = 2 * first.peak * abs(system.output(name).vector @ first.mode.right)
                options["until"] = {name: float(f"{_OF_LINEAR * longer * swing:.3g}")}
            else:
                options["q_max"] = float(f"{_SPARE * longer * first.peak:.3g}")
                options["tolerance"] = float(f"{np.clip(share * self.tolerance, least, most):.0e}")
            orbits = projected.continue_mode(system, **options, progress=False)
            if orbits._stop.reason is Reason.INTERRUPTED:
                raise KeyboardInterrupt
            family = _Family(orbits, f"continue_mode(system, {_written(options)})")
            error, reach = self._try(family)
            if (np.isfinite(error) and reach * np.sqrt(_SPARE) < 1) or not orbits.completed:
                break
        return error, family

    def _extra_states(self, family: _Family) -> None:
        """They are chosen by the error estimate, which is corrected once if it proves low."""
        goal = self.tolerance
        for _ in range(2):
            options = {"tolerance": float(f"{goal:.2g}"), "extra_states": self._room}
            error, _ = self._try(family, self.task.given, **options)
            if not self.tolerance < error < _PROMISING * self.tolerance or self._room < 1:
                return
            goal = max(_WORTH * goal * self.tolerance / error, 1e-7)

    def _two_modes(self, *pair: Excited) -> None:
        options: dict[str, Any] = {
            "frequencies": [float(f"{each.mode.eigenvalue.imag:.6g}") for each in pair],
            "ranges": [float(f"{_SPARE * each.peak:.3g}") for each in pair],
        }
        if not self.task.large:
            with suppress(NlmodesError):
                orbits = projected.continue_modes(
                    self.task.system, **options, max_seconds=_TWO_MODES_SECONDS, progress=False
                )
                self._try(_Family(orbits, f"continue_modes(system, {_written(options)})"))

    def _try(
        self, family: _Family, run: dict[str, Any] | None = None, **options: Any
    ) -> tuple[float, float]:
        """Note a candidate. Returns its error, and the share of its range that the run takes."""
        options |= {} if self.table is None else {"table": self.table}
        try:
            model = projected.reduce(family.orbits, **options, **run or {})
        except NlmodesError:
            if not self.tried:
                raise
            return np.inf, np.inf
        error, found = self.task.error(model)
        named = [f"{key}={key}" for key, value in (run or {}).items() if value is not None]
        arguments = ", ".join(filter(None, [family.recipe, _written(options), *named]))
        self.tried.append(
            _Candidate(
                model, np.nan_to_num(error, nan=np.inf, posinf=np.inf), f"reduce({arguments})"
            )
        )
        if found is None or found.reduced is None:
            return error, np.inf
        return error, float(np.hypot(*found.reduced.T[:2]).max()) / model.q_max


def _written(options: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value!r}" for key, value in options.items())


def _verdict(report: Report, error: float, model: ReducedModel) -> str:
    start = f"The tolerance of {report.tolerance:.2g} was not met: "
    if not np.isfinite(error):
        return start + (
            "the run leaves the range of every reduced model that was found, so its error is "
            f"unknown. The family ends because {model.family.stop_reason}. Use the full model."
        )
    if error > report.tolerance:
        return start + (
            f"the best model found has {report.n_states} states and an error of {error:.2g}. Use "
            "the full model, or name the outputs that matter, or allow more with extra_states."
        )
    return (
        f"The full model is the better choice for speed: the reduced one of {report.n_states} "
        f"states meets the tolerance, but takes {1 / (report.speedup or 1):.2g} times as long."
    )

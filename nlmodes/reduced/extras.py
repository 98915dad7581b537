"""Choose extra states: each candidate that is stable is tried on the probes, and the best kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.reduced.directions import Directions
from nlmodes.reduced.model import ReducedModel
from nlmodes.reduced.probes import Probe, estimated_error, full_run, probes, reduced_run, ring
from nlmodes.simulation import Signal
from nlmodes.systems.outputs import Output

# The reduced model is stepped explicitly, so its fastest rate sets its cost.
_STIFFEST = 200  # times the frequency of the mode
_EXACT = 1e-5  # errors below this are those of the probes themselves
_WORTH = 0.97  # more states must cut the error to this share
_OTHER_WEIGHT = 0.2  # of states beside named outputs, and of probes beside a typical run
_TYPICAL_SAMPLES = 1000

NO_GAIN = (
    "No extra state was added, since none made the model better. Allow more, or keep whole modes "
    "with floquet=[...], which suits a thin structure: its stiff directions turn with the motion."
)


class Case(NamedTuple):
    t: Array
    signal: Signal
    start: Array


def best(
    model: ReducedModel, most: int, typical: Case | None, outputs: Sequence[Output]
) -> ReducedModel:
    """The best model with at most `most` more states, which may be `model` itself."""
    if model.n_states == model.system.n_states:
        return model
    trials, found = _Trials(model, typical, outputs), []
    for count in range(min(most, trials.most), 0, -1):
        found.append(trials.best(count))
        scores = [score for score, _ in found]
        if len(found) > np.argmin(scores) + 1 and min(scores) < _WORTH * trials.without:
            break
    found.append((trials.without, model))
    least = min(score for score, _ in found)
    return next(each for score, each in found[::-1] if _WORTH * score <= least)


def within(
    model: ReducedModel,
    tolerance: float,
    most: int,
    typical: Case | None,
    outputs: Sequence[Output],
) -> tuple[ReducedModel, float]:
    """The smallest model that meets `tolerance`, or else the best, and its error."""
    trials = _Trials(model, typical, outputs)
    chosen, least = model, trials.error(model)
    if least > tolerance and model.n_states < model.system.n_states:
        for count in range(1, min(most, trials.most) + 1):
            score, candidate = trials.best(count)
            error = trials.error(candidate) if np.isfinite(score) else np.inf
            if error < _WORTH * least or error <= tolerance:
                chosen, least = candidate, error
            if least <= tolerance:
                break
    return chosen, least


def shortfall(model: ReducedModel, error: float, tolerance: float) -> str:
    """The warning for a tolerance that was not met."""
    start = f"The tolerance of {tolerance:.2g} was not met: "
    if not np.isfinite(error):
        return start + (
            "the run leaves the family with any number of extra states. Continue the family "
            "further, or use a weaker input or a smaller x0."
        )
    return start + (
        f"the best model found has {model.n_states} states and an error of about {error:.2g}. "
        "Allow more with extra_states, name the outputs that matter, or keep a further mode with "
        "floquet or continue_modes."
    )


@dataclass(frozen=True, eq=False)
class _Trials:
    model: ReducedModel
    typical: Case | None
    outputs: Sequence[Output]

    @property
    def most(self) -> int:
        return self._directions.most

    @cached_property
    def without(self) -> float:
        return self._score(self.model)

    def best(self, count: int) -> tuple[float, ReducedModel]:
        """The best model with `count` more states, and its score: infinite if there is none."""
        found = [(np.inf, self.model)]
        for extras in self._directions.choices(count):
            candidate = replace(self.model, _extras=extras)
            reach = self._directions.reach(extras)
            if reach > 0 and _usable(candidate):
                found.append((self._score(candidate) / reach**2, candidate))
        return min(found, key=lambda pair: pair[0])

    def error(self, model: ReducedModel) -> float:
        """The estimate on the typical run; without one, the largest error on any probe."""
        if self.typical is not None:
            return estimated_error(model, *self.typical, self.outputs)
        errors = np.array([self._errors(model, probe) for probe in self._probes])
        weights = np.array([probe.weight for probe in self._probes])
        errors = errors[weights == weights.max()]
        return float((errors[:, 1:] if self.outputs else errors[:, 0]).max())

    def _score(self, model: ReducedModel) -> float:
        """A geometric mean, so that a probe which no model can follow does not hide the rest."""
        errors = np.array([self._errors(model, probe) for probe in self._probes])
        sizes = np.hypot(np.linalg.norm(errors * self._weights, axis=1), _EXACT)
        return float(np.exp(np.average(np.log(sizes), weights=[p.weight for p in self._probes])))

    def _errors(self, model: ReducedModel, probe: Probe) -> Array:
        """The relative error in the scaled states, and then in each output."""
        x = np.tile(model.family.atlas.rest, (len(probe.t), 1))
        whole = self._distances(probe.x, x)
        reached = reduced_run(model, probe)
        x[: len(reached)] = reached
        errors = self._distances(probe.x, x) / np.where(whole > 0, whole, np.inf)
        return np.nan_to_num(errors, nan=1.0)

    def _distances(self, a: Array, b: Array) -> Array:
        states = np.linalg.norm((a - b) / self.model.system.field.scales)
        return np.array([states, *(np.linalg.norm(y(a) - y(b)) for y in self._watched)])

    @cached_property
    def _watched(self) -> Sequence[Output]:
        system = self.model.system
        return self.outputs or [system.output(name) for name in system.output_names]

    @cached_property
    def _weights(self) -> Array:
        count = len(self._watched)
        return np.append(_OTHER_WEIGHT if self.outputs else 1.0, np.ones(count) / np.sqrt(count))

    @cached_property
    def _probes(self) -> list[Probe]:
        found = probes(self.model)
        if self.typical is not None:
            t, signal, start = self.typical
            t = np.linspace(t[0], t[-1], max(len(t), _TYPICAL_SAMPLES))
            own = full_run(self.model, t, signal, start, weight=1 / _OTHER_WEIGHT)
            found += [own] * int(len(own.t) > 1 and (own.x != own.x[0]).any())
        if not found:
            raise NlmodesError(
                "Extra states are learnt from runs of the full model, but each left the family at "
                "once. Give a typical run, as in reduce(family, extra_states=4, t=t, x0=x0)."
            )
        return found

    @cached_property
    def _directions(self) -> Directions:
        rest, scales = self.model.family.atlas.rest, self.model.system.field.scales
        motions = [(p.x - rest) / np.linalg.norm((p.x - rest) / scales) for p in self._probes]
        motion, rows = np.concatenate(motions), []
        for output, weight in zip(self._watched, self._weights[1:] / self._weights[0], strict=True):
            if output.vector is not None and output.vector.any():
                least = 1e-3 * np.linalg.norm(output.vector * scales) / np.sqrt(len(rest))
                size = np.linalg.norm(motion @ output.vector) / np.sqrt(len(motions))
                rows.append(output.vector * (weight / max(size, least)))
        return Directions(self.model, self._probes, np.reshape(rows, (len(rows), len(rest))))


def _usable(model: ReducedModel) -> bool:
    """Whether it is stable at rest, and not stiff there or half way out."""
    y = np.vstack([ring(model, 0.0)[:1], ring(model, 0.5)[:3]])
    jacobians = model.field.jacobians(y).reshape(len(y), model.n_states, model.n_states)
    finite = np.isfinite(jacobians.sum(axis=(1, 2)))
    values = np.linalg.eigvals(jacobians[finite])
    return bool(
        finite[0] and values[0].real.max() < 0 and np.abs(values).max() < _STIFFEST * model._fastest
    )

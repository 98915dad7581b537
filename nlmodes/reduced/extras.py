"""Choose extra states: each candidate that is stable is tried on the probes, and the best kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.reduced import tabulation
from nlmodes.reduced.directions import Directions
from nlmodes.reduced.fitting import Plan
from nlmodes.reduced.model import ReducedModel
from nlmodes.reduced.probes import Probe, estimated_error, full_run, probes, reduced_run, ring
from nlmodes.simulation import Signal
from nlmodes.systems.outputs import Output

# The reduced model is stepped explicitly, so its fastest rate sets its cost.
_STIFFEST = 200  # times the frequency of the mode
_NEUTRAL = 1e-5  # a growth rate, relative to the frequency, that is only the error of a Jacobian
_EXACT = 1e-5  # errors below this are those of the probes themselves
_WORTH = 0.97  # more states must cut the error to this share
_OTHER_WEIGHT = 0.2  # of states beside named outputs, and of probes beside a typical run
_TYPICAL_SAMPLES = 1000  # the fewest times at which a typical run is compared
_FINALISTS = 2  # candidates that are tried on every probe, and not on the hardest alone
# Candidates have their series cut to this relative accuracy, unless these shares of the error
# without them, or of the tolerance, are less.
_COARSE, _ROUGH, _ROUGH_OF_GOAL = 1e-4, 2e-3, 0.02
_TABLE_SHARES = 0.008, 0.0015, 0.0003  # the accuracies of a table to try, relative to the error
_TABLE_LOSS = 1.1  # the factor by which it may raise the error on any probe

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
        return tabulation.of_modes(model)
    trials, found = _Trials(model, typical, outputs), []
    for count in range(min(most, trials.most), 0, -1):
        found.append(trials.best(count))
        scores = [score for score, _ in found]
        if len(found) > np.argmin(scores) + 1 and min(scores) < _WORTH * trials.without:
            break
    found.append((trials.without, model))
    least = min(score for score, _ in found)
    return trials.finished(next(each for score, each in found[::-1] if _WORTH * score <= least))


def within(
    model: ReducedModel,
    tolerance: float,
    most: int,
    typical: Case | None,
    outputs: Sequence[Output],
) -> tuple[ReducedModel, float]:
    """The smallest model that meets `tolerance`, or else the best, and its error."""
    trials = _Trials(model, typical, outputs, tolerance)
    chosen, least = model, trials.error(model)
    if least > tolerance and model.n_states < model.system.n_states:
        for count in range(1, min(most, trials.most) + 1):
            score, candidate = trials.best(count)
            error = trials.error(candidate) if np.isfinite(score) else np.inf
            if error < _WORTH * least or error <= tolerance:
                chosen, least = candidate, error
            if least <= tolerance:
                break
    table = trials.finished(chosen, tolerance if least <= tolerance else np.inf)
    return table, least if table is model else trials.error(table)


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
    tolerance: float = 1.0

    @property
    def most(self) -> int:
        return self._directions.most

    @cached_property
    def without(self) -> float:
        return self._score(self._coarse)

    @cached_property
    def _coarse(self) -> ReducedModel:
        """The model that guides the probes, and is the first to be judged on them."""
        return self.model._coarse(min(_COARSE, _ROUGH_OF_GOAL * self.tolerance))

    @cached_property
    def _rough(self) -> ReducedModel:
        """The model from which candidates are made, whose series are short."""
        needed = _ROUGH * self.without
        return self._coarse if needed >= _COARSE else self.model._coarse(needed)

    def best(self, count: int) -> tuple[float, ReducedModel]:
        """The best model with `count` more states, and its score: infinite if there is none."""
        found, hardest = [], [max(self._probes, key=lambda p: (p.weight, np.abs(p.y).max()))]
        for extras in self._directions.choices(count):
            candidate = replace(self.model, _extras=extras)._sharing(self._rough)
            reach = self._directions.reach(extras)
            if reach > 0 and _usable(candidate):
                found.append((self._score(candidate, hardest) / reach**2, reach, candidate))
        found.sort(key=lambda entry: entry[0])
        scored = [(self._score(each) / reach**2, each) for _, reach, each in found[:_FINALISTS]]
        return min(scored, key=lambda pair: pair[0], default=(np.inf, self.model))

    def finished(self, model: ReducedModel, tolerance: float = np.inf) -> ReducedModel:
        """A candidate with its whole series, and the coarsest table that adds little error."""
        if model._extras is None:
            return tabulation.of_modes(self.model)
        score, first = self._score(model), len(model._projection.bounds) + 1
        psi = np.vstack([self._run(model, probe)[0][:, first:] for probe in self._probes])
        extent = tabulation.enclosing(psi / model._units[first:]) * model._units[first:]
        floor = (_TABLE_LOSS - 1) * score / 2

        def accept(table: ReducedModel) -> bool:
            close = all(
                (self._run(table, p)[1] <= _TABLE_LOSS * self._run(model, p)[1] + floor).all()
                for p in self._probes
            )
            return close and (tolerance == np.inf or self.error(table) <= tolerance)

        plans = (Plan(extent, float(share * score)) for share in _TABLE_SHARES)
        return tabulation.tabulated(replace(model)._sharing(self.model), plans, accept)

    def error(self, model: ReducedModel) -> float:
        """The estimate on the typical run; without one, the largest error on any probe."""
        if self.typical is not None:
            return estimated_error(model, *self.typical, self.outputs)
        errors = np.array([self._run(model, probe)[1] for probe in self._probes])
        weights = np.array([probe.weight for probe in self._probes])
        errors = errors[weights == weights.max()]
        return float((errors[:, 1:] if self.outputs else errors[:, 0]).max())

    def _score(self, model: ReducedModel, some: Sequence[Probe] = ()) -> float:
        """A geometric mean, so that a probe which no model can follow does not hide the rest."""
        errors = np.array([self._run(model, probe)[1] for probe in some or self._probes])
        sizes = np.hypot(np.linalg.norm(errors * self._weights, axis=1), _EXACT)
        weights = [probe.weight for probe in some or self._probes]
        return float(np.exp(np.average(np.log(sizes), weights=weights)))

    def _run(self, model: ReducedModel, probe: Probe) -> tuple[Array, Array]:
        """The reduced states, and the relative error in the scaled states and in each output."""
        if (model, probe) not in self._runs:
            y, u = reduced_run(model, probe), probe.signal.at(probe.t)
            x = np.tile(model.family.atlas.rest, (len(probe.t), 1))
            whole = self._distances(probe.x, x, u)
            x[: len(y)] = model.reconstruct(y, u[: len(y)])
            errors = self._distances(probe.x, x, u) / np.where(whole > 0, whole, np.inf)
            self._runs[model, probe] = y, np.nan_to_num(errors, nan=1.0)
        return self._runs[model, probe]

    @cached_property
    def _runs(self) -> dict[tuple[ReducedModel, Probe], tuple[Array, Array]]:
        return {}

    def _distances(self, a: Array, b: Array, u: Array) -> Array:
        states = np.linalg.norm((a - b) / self.model.system.field.scales)
        return np.array([states, *(np.linalg.norm(y(a, u) - y(b, u)) for y in self._watched)])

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
        return [probe for probe in self._lessons if probe.judged] or self._lessons

    @cached_property
    def _lessons(self) -> list[Probe]:
        found = probes(self._coarse)
        if self.typical is not None:
            t, signal, start = self.typical
            t = np.linspace(t[0], t[-1], max(len(t), _TYPICAL_SAMPLES))
            own = full_run(self._coarse, t, signal, start, weight=1 / _OTHER_WEIGHT)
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
        return Directions(self._rough, self._lessons, np.reshape(rows, (len(rows), len(rest))))


def _usable(model: ReducedModel) -> bool:
    """Whether it is as stable at rest as the kept modes, and not stiff there or half way out."""
    y = np.vstack([ring(model, 0.0)[:1], ring(model, 0.5)[:3]])
    jacobians = model.field.jacobians(y).reshape(len(y), model.n_states, model.n_states)
    finite = np.isfinite(jacobians.sum(axis=(1, 2)))
    values = np.linalg.eigvals(jacobians[finite])
    growth = max(0.0, *(value.real + _NEUTRAL * abs(value) for value in model._kept))
    return bool(
        finite[0]
        and values[0].real.max() < growth
        and np.abs(values).max() < _STIFFEST * model._fastest
    )

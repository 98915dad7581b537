"""The typical run for which a model is chosen: what it excites, and how well a model follows it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.core.errors import NlmodesError
from nlmodes.reduced.extras import Case
from nlmodes.reduced.model import ReducedModel
from nlmodes.simulation import Run
from nlmodes.system import System
from nlmodes.systems.modes import Mode, leading_modes, linear_modes
from nlmodes.systems.outputs import Output

_MOST_MODES = 30  # that are ranked, the slowest first
_MOST_SAMPLES = 4000  # of the run, at which they are
_ENOUGH_SECONDS = 0.5  # a run that takes so long is timed once, and a shorter one three times
_PART_SECONDS = 2.0  # a large structure is timed on a part of the run that takes about so long
_MOST_TIMED = 20_000  # states of a structure that is timed at all


class Excited(NamedTuple):
    mode: Mode
    share: float  #: of the motion, in the outputs if there are any
    peak: float  #: the largest size of its coordinate


@dataclass(frozen=True, eq=False)
class Task:
    system: System
    given: dict[str, Any]  #: t, x0, u and outputs, as the user gave them
    case: Case
    outputs: tuple[Output, ...]
    large: bool  #: a structure that is projected, and too large to be run in full

    @cached_property
    def reference(self) -> tuple[Run, float] | None:
        """The full model's run and its seconds."""
        if self.large:
            return None
        run, seconds = _timed(lambda: self.system.simulate(**self.given))
        if not run.completed:
            raise NlmodesError(
                f"The full model does not get through the typical run: {run.stop_reason}. Give a "
                "shorter or a weaker one."
            )
        return run, seconds

    @cached_property
    def excited(self) -> list[Excited]:
        """The linear modes, by their share of the motion."""
        system, modes = self.system, leading_modes(self.system, self._mode_count)
        left = np.array([mode.left for mode in modes]).T
        if self.reference is None:
            amplitudes = self._linear_response(modes, left)
        else:
            x = self.reference[0].x[:: len(self.case.t) // _MOST_SAMPLES + 1]
            amplitudes = rowwise(system.field.mass, x - self.rest) @ left
        shapes = np.array([mode.right * (1 + (mode.eigenvalue.imag > 0)) for mode in modes]).T
        motions = np.linalg.norm(amplitudes, axis=0)
        if vectors := [each.vector for each in self.outputs if each.vector is not None]:
            seen = np.abs(np.array(vectors) @ shapes) * motions
            shares = (seen / (np.linalg.norm(seen, axis=1, keepdims=True) + 1e-300)).max(axis=0)
        else:
            shares = np.linalg.norm(shapes, axis=0) * motions
        if not shares.max() > 0:
            raise NlmodesError("Nothing moves in the typical run. Give an input u or a start x0.")
        found = map(Excited, modes, shares / shares.max(), np.abs(amplitudes).max(axis=0))
        return sorted(found, key=lambda each: -each.share)

    @property
    def rest(self) -> Array:
        return linear_modes(self.system).fixed_point

    def error(self, model: ReducedModel) -> tuple[float, Run | None]:
        """As an error estimate has it; infinite if the run cannot start or leaves the range."""
        try:
            run = model.simulate(**self.given, estimate_error=self.reference is None)
        except NlmodesError:  # the start lies outside the family
            return np.inf, None
        if not run.completed:
            return np.inf, run
        if self.reference is None:
            return float(run.error_estimate or 0.0), run
        full = self.reference[0]
        if run.y is None or full.y is None:
            return float(np.linalg.norm(run.x - full.x) / np.linalg.norm(full.x - self.rest)), run
        motions = np.linalg.norm(full.y - [each(self.rest) for each in self.outputs], axis=0)
        return float((np.linalg.norm(run.y - full.y, axis=0) / (motions + 1e-300)).max()), run

    def speedup(self, model: ReducedModel) -> float | None:
        """How many times as fast as the full model it gives the outputs, or else all states."""

        def job() -> Any:
            run = model.simulate(**self.given, estimate_error=False)
            return run.y if self.outputs or self.large else run.x

        full = self._part_seconds() if self.reference is None else self.reference[1]
        return None if full is None else full / _timed(job)[1]

    def _part_seconds(self) -> float | None:
        """The seconds of the full run, from ever longer first parts of it."""
        (t, signal, _), share = self.case, 1e-4
        while self.system.n_states <= _MOST_TIMED:
            part = np.union1d(t[t < t[0] + share * np.ptp(t)], [t[0] + share * np.ptp(t)])
            u = (part, signal.at(part)) if self.system.n_inputs else None
            start = time.perf_counter()
            self.system.simulate(part, self.given["x0"], u, outputs=self.given["outputs"])
            # The first part pays for compiling and setting up, and so never counts.
            if (
                (seconds := time.perf_counter() - start) > _PART_SECONDS and share > 1e-4
            ) or share == 1:
                return seconds / share
            share = min(4 * share, 1.0)
        return None

    @property
    def _mode_count(self) -> int:
        return min(self.system.n_states, _MOST_MODES // (3 if self.large else 1))

    def _linear_response(self, modes: list[Mode], left: Array) -> Array:
        """The modes' coordinates in the linear model, by exact steps under a stepwise input."""
        (t, signal, start), values = self.case, np.array([mode.eigenvalue for mode in modes])
        times, h = np.linspace(t[0], t[-1], 5 * _MOST_SAMPLES, retstep=True)
        pushes = signal.at(times) @ (self.system.input_matrix(self.rest).T @ left)
        pushes *= np.expm1(values * h) / values
        out, growth = np.empty_like(pushes), np.exp(values * h)
        moved = start - self.rest
        out[0] = rowwise(self.system.field.mass, moved) @ left if moved.any() else 0.0
        for i in range(1, len(out)):
            out[i] = growth * out[i - 1] + pushes[i - 1]
        return out


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the least seconds of a few calls, of which the first may compile."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 3 and min(seconds) < _ENOUGH_SECONDS):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)

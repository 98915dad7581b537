"""Many families or response curves at once, over modes, parameters and forcing amplitudes."""

import inspect
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmodes.continuation.atlas import Atlas, Coordinate
from nlmodes.continuation.family import Family
from nlmodes.continuation.single import check_system, continue_mode
from nlmodes.continuation.stepper import INTERRUPTED, Progress
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.parallel.checkpoints import Checkpoint
from nlmodes.parallel.identity import digest, probed
from nlmodes.parallel.tasks import as_executor, run_tasks
from nlmodes.periodic.series import Axis, Series
from nlmodes.reduced.estimate import LARGE_ERROR
from nlmodes.response import ResponseCurve, arguments, forced_response
from nlmodes.systems import checks
from nlmodes.systems.modes import Mode
from nlmodes.systems.system import System

MAX_CASES = 100_000

_KINDS = (Atlas, Axis, Coordinate, Mode, ResponseCurve, Series)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The results of a sweep, by index and by iteration. A case that failed gives None."""

    cases: tuple[dict[str, Any], ...]  #: the values that make each case
    results: tuple[Any, ...]
    errors: tuple[str | None, ...]  #: why a case failed; None where it did not

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Any:
        return self.results[index]

    def __repr__(self) -> str:
        return f"<Sweep of {len(self)} cases, {sum(map(bool, self.errors))} failed>"


def sweep_modes(
    system: System,
    frequencies: Sequence[float] | None = None,
    *,
    parameters: Mapping[str, Sequence[float]] | None = None,
    options: Mapping[str, Any] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`continue_mode` for every combination of the values of `parameters` and of `frequencies`.

    frequencies: of the modes. Default: the least damped mode.
    parameters: names, each with a list of values. The last name varies fastest, bar the frequency.
    options: further keywords for `continue_mode`.
    executor, checkpoint, progress: as for `continue_modes`.
    """
    check_system(system)
    targets = [None] if frequencies is None else _values(frequencies, "frequencies")
    cases = _cases(system, parameters, "frequency", targets)
    job = system, _options(continue_mode, options, ("system", "frequency"))

    def family(case: dict[str, Any], parts: tuple[Atlas, str, bool]) -> Family:
        atlas, reason, completed = parts
        changed = _changed(system, case, "frequency")
        return Family(system=changed, atlas=atlas, stop_reason=reason, completed=completed)

    return _sweep(_one_family, job, digest(job), cases, family, executor, checkpoint, progress)


def sweep_responses(
    model: Any,
    amplitudes: Sequence[float],
    frequencies: tuple[float, float],
    *,
    parameters: Mapping[str, Sequence[float]] | None = None,
    options: Mapping[str, Any] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`forced_response` for every combination of the values of `parameters` and of `amplitudes`.

    parameters: as for `sweep_modes`. A reduced model holds for one set, and so takes none.
    options: further keywords for `forced_response`.
    executor, checkpoint, progress: as for `continue_modes`.
    """
    system, band = arguments.full_system(model), arguments.frequency_range(frequencies)
    if parameters and model is not system:
        raise NlmodesError(
            "A reduced model holds for one set of parameters. Sweep the full model, or build a "
            "family for each set with sweep_modes."
        )
    sizes = [arguments.positive(a, "amplitudes") for a in _values(amplitudes, "amplitudes")]
    cases = _cases(system, parameters, "amplitude", sizes)
    keywords = _options(forced_response, options, ("model", "amplitude", "frequencies"))
    output = arguments.chosen_output(system, keywords.get("output"))
    arguments.input_direction(system, keywords.get("input", 0))
    name = digest(model, band, keywords | {"output": (output.name, probed(system, output))})

    def curve(case: dict[str, Any], bare: ResponseCurve) -> ResponseCurve:
        return bare if model is system else replace(bare, family=model.family, output=output)

    job = model, band, keywords
    return _sweep(_one_curve, job, name, cases, curve, executor, checkpoint, progress)


def _sweep(
    solve: Callable[[Any, dict[str, Any]], Any],
    job: Any,
    name: str,
    cases: list[dict[str, Any]],
    finish: Callable[[dict[str, Any], Any], Any],
    executor: Any,
    checkpoint: Any,
    progress: bool | None,
) -> Sweep:
    """`solve` returns a result without its model, or a message. `finish` puts the model back."""
    executor, store = as_executor(executor), Checkpoint(checkpoint, name, _KINDS)
    keys, done = [digest(name, case) for case in cases], itertools.count(1)
    tasks = dict(zip(keys, cases, strict=True))
    with Progress("Sweep", len(tasks), progress) as bar:
        found = run_tasks(solve, job, tasks, executor, store, lambda: bar.show(next(done)))
    store.finish()
    pieces = list(map(dict(zip(tasks, found, strict=True)).get, keys))
    errors = tuple(piece if isinstance(piece, str) else None for piece in pieces)
    rows = zip(cases, pieces, errors, strict=True)
    results = tuple(None if error else finish(case, piece) for case, piece, error in rows)
    sweep = Sweep(tuple(cases), results, errors)
    _warn(sweep)
    return sweep


def _one_family(job: tuple[System, dict[str, Any]], case: dict[str, Any]) -> Any:
    try:
        family = continue_mode(_changed(job[0], case, "frequency"), case["frequency"], **job[1])
    except NlmodesError as error:
        return str(error)
    if family.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    return family.atlas, family.stop_reason, family.completed


def _one_curve(job: tuple[Any, tuple[float, float], dict[str, Any]], case: dict[str, Any]) -> Any:
    model, band, keywords = job
    try:
        model = _changed(model, case, "amplitude")
        curve = forced_response(model, case["amplitude"], band, **keywords)
    except NlmodesError as error:
        return str(error)
    if curve.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    return replace(curve, family=None, output=None)


def _changed(model: Any, case: dict[str, Any], own: str) -> Any:
    changes = {name: value for name, value in case.items() if name != own}
    return model.with_parameters(changes) if changes else model


def _warn(sweep: Sweep) -> None:
    """What a worker warns of stays in its process, so the results are looked over again here."""
    troubles = []
    for case, result, error in zip(sweep.cases, sweep.results, sweep.errors, strict=True):
        if error or not result.completed:
            troubles.append(f"{case}: {error or result.stop_reason}")
        elif (estimate := getattr(result, "error_estimate", None) or 0.0) > LARGE_ERROR:
            troubles.append(f"{case}: the estimated error is {estimate:.0%}")
    if troubles:
        warnings.warn(
            f"{len(troubles)} of {len(sweep)} cases failed, ended early or are inaccurate; see the "
            f"sweep's errors, and each result's stop_reason. The first is {troubles[0]}",
            NlmodesWarning,
            stacklevel=4,
        )


def _values(given: Any, what: str) -> list[float]:
    values = np.atleast_1d(checks.real_array(given, what))
    if values.ndim != 1 or not len(values):
        raise NlmodesError(f"{what} must be a list of one or more numbers, not {given!r:.80}.")
    return values.tolist()


def _cases(system: System, parameters: Any, own: str, values: list[Any]) -> list[dict[str, Any]]:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise NlmodesError("parameters must be a dict of names and lists, such as {'c': [1, 2]}.")
    axes = {}
    for name, given in (parameters or {}).items():
        if name not in system.parameters:
            raise checks.unknown_name("parameter", name, system.parameters)
        if name == own:
            raise NlmodesError(f"This sweep has its own {own!r}. Rename that parameter.")
        axes[name] = _values(given, f"The values of {name}")
    axes[own] = values
    if (count := np.prod([float(len(axis)) for axis in axes.values()])) > MAX_CASES:
        raise NlmodesError(
            f"The sweep has {count:,.0f} cases; split it into {MAX_CASES:,} or fewer."
        )
    return [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]


def _options(function: Callable[..., Any], options: Any, taken: Sequence[str]) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise NlmodesError(f"options must be a dict of keywords for {function.__name__}.")
    known = [name for name in inspect.signature(function).parameters if name not in taken]
    for name in options or ():
        if name not in known:
            raise checks.unknown_name("option", name, known)
    return {"progress": False, **(options or {})}

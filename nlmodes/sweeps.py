"""Many families or response curves at once, over modes, parameters and forcing amplitudes."""

import inspect
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Reason
from nlmodes.families.family import Family
from nlmodes.families.single import check_system
from nlmodes.parallel.checkpoints import Checkpoint
from nlmodes.parallel.identity import digest, probed
from nlmodes.parallel.tasks import as_executor, run_tasks
from nlmodes.projected import bifurcation_curves, continue_mode, forced_response, packing
from nlmodes.reduced.estimate import LARGE_ERROR
from nlmodes.response import (
    ResponseCurve,
    arguments,
)
from nlmodes.system import System

MAX_CASES = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The results of a sweep, by index and by iteration.

    Attributes
    ----------
    cases : tuple of dict
        The values that make each case, by name.
    results : tuple
        The result of each case, or None if it failed.
    errors : tuple of str or None
        Why each case failed, or None if it did not.

    Examples
    --------
    >>> import nlmodes as nm
    >>> sweep = nm.sweep_responses(nm.models.duffing(), [0.01, 0.02], (0.5, 2))
    >>> sweep.cases[1], sweep[1].completed, sweep.errors
    ({'amplitude': 0.02}, True, (None, None))
    """

    cases: tuple[dict[str, Any], ...]
    results: tuple[Any, ...]
    errors: tuple[str | None, ...]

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

    Parameters
    ----------
    system : System
        The model.
    frequencies : list of float, optional
        Of the modes. Default: the least damped mode.
    parameters : dict, optional
        Names, each with a list of values. The frequency varies fastest, and then the last name.
    options : dict, optional
        Further keywords for `continue_mode`.
    executor : concurrent.futures.Executor or Dask client, optional
        Where the cases run; see `workers`. Default: in this process.
    checkpoint : str or path, optional
        A folder that keeps each finished case, so that the same call resumes after a crash.
    progress : bool, optional
        Whether to show a bar. Default: for long work in a terminal or a notebook.

    Returns
    -------
    Sweep
        Of families. A case that fails does not end the others.

    Examples
    --------
    >>> import nlmodes as nm
    >>> values, goal = {"cubic": [0.5, 1]}, {"until": {"x": 1}}
    >>> sweep = nm.sweep_modes(nm.models.duffing(), parameters=values, options=goal)
    >>> [family.completed for family in sweep]
    [True, True]
    """
    check_system(system)
    targets = [None] if frequencies is None else _values(frequencies, "frequencies")
    cases = _cases(system, parameters, "frequency", targets)
    job = system, _options(continue_mode, options, ("system", "frequency"))

    def family(case: dict[str, Any], data: tuple[Any, ...]) -> Family:
        return packing.with_model(data, _changed(system, case, "frequency"))

    return _sweep(_one_family, job, digest(job), cases, family, executor, checkpoint, progress)


def sweep_responses(
    model: Any,
    amplitudes: Sequence[Any],
    frequencies: tuple[float, float] | float,
    *,
    parameters: Mapping[str, Sequence[float]] | None = None,
    options: Mapping[str, Any] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`forced_response` for every combination of the values of `parameters` and of `amplitudes`.

    Parameters
    ----------
    model : System or ReducedModel
    amplitudes : list
        Each as `forced_response` takes it: a number, a function of the frequency, or a range.
    frequencies : (float, float) or float
        The ends of the range; or one value, if the amplitudes are ranges.
    parameters : dict, optional
        As for `sweep_modes`. A reduced model holds for one set, and so takes none.
    options : dict, optional
        Further keywords for `forced_response`.
    executor, checkpoint, progress
        As for `continue_modes`.

    Returns
    -------
    Sweep
        Of `ResponseCurve`.

    Examples
    --------
    >>> import nlmodes as nm
    >>> [len(c.folds) for c in nm.sweep_responses(nm.models.duffing(), [0.01, 0.1], (0.5, 2))]
    [0, 2]
    """
    given: Any = [amplitudes] if callable(amplitudes) else amplitudes
    if isinstance(given, list | tuple) and any(callable(a) or np.ndim(a) for a in given):
        sizes = list(given)
    else:
        sizes = [arguments.positive(a, "amplitudes") for a in _values(given, "amplitudes")]
    for size in sizes:
        arguments.line_of(size, frequencies)
    rest = parameters, options, executor, checkpoint, progress
    return _sweep_forced(forced_response, model, sizes, frequencies, *rest)


def sweep_bifurcations(
    model: Any,
    amplitude: tuple[float, float],
    frequencies: tuple[float, float],
    *,
    parameters: Mapping[str, Sequence[float]],
    options: Mapping[str, Any] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`bifurcation_curves` for every combination of the values of `parameters`.

    Parameters
    ----------
    model : System
    amplitude, frequencies : (float, float)
        The ends of the two ranges.
    parameters : dict
        As for `sweep_modes`.
    options : dict, optional
        Further keywords for `bifurcation_curves`.
    executor, checkpoint, progress
        As for `continue_modes`.

    Returns
    -------
    Sweep
        Of `BifurcationMap`.

    Examples
    --------
    >>> import nlmodes as nm
    >>> values = {"damping": [0.05, 0.5]}
    >>> maps = nm.sweep_bifurcations(nm.models.duffing(), (0, 0.1), (1, 2), parameters=values)
    >>> [len(found) for found in maps]
    [1, 0]
    """
    sizes, band = [arguments.amplitude_range(amplitude)], arguments.frequency_range(frequencies)
    rest = parameters, options, executor, checkpoint, progress
    return _sweep_forced(bifurcation_curves, model, sizes, band, *rest)


def _sweep_forced(
    trace: Callable[..., Any],
    model: Any,
    sizes: list[Any],
    frequencies: Any,
    parameters: Any,
    options: Any,
    executor: Any,
    checkpoint: Any,
    progress: bool | None,
) -> Sweep:
    system = arguments.full_system(model)
    if parameters and model is not system:
        raise NlmodesError(
            "A reduced model holds for one set of parameters. Sweep the full model, or build a "
            "family for each set with sweep_modes."
        )
    cases = _cases(system, parameters, "amplitude", sizes)
    keywords = _options(trace, options, ("model", "amplitude", "frequencies"))
    output = arguments.chosen_output(system, keywords.get("output"))
    forcing = arguments.forcing_of(system, keywords.get("input", 0), keywords.get("waveform"))
    # A function is known by its values, since its text does not show what it reads.
    known = probed(system, output) if output.vector is None else output.vector
    described = keywords | {"output": (output.name, known), "waveform": forcing.harmonics}
    probes = np.linspace(np.min(frequencies), np.max(frequencies), 33).tolist()
    gains = [list(map(size, probes)) for size in sizes if callable(size)]
    name = digest(trace.__name__, model, np.sort(np.ravel(frequencies)) + 0.0, described, gains)
    keys = [
        digest(name, case | {"amplitude": j % len(sizes)} if callable(case["amplitude"]) else case)
        for j, case in enumerate(cases)
    ]

    def finish(case: dict[str, Any], bare: Any) -> Any:
        has_backbone = model is not system and isinstance(bare, ResponseCurve)
        return replace(bare, family=model.family, output=output) if has_backbone else bare

    job = trace, model, frequencies, keywords
    return _sweep(_one_curve, job, name, cases, finish, executor, checkpoint, progress, keys)


def _sweep(
    solve: Callable[[Any, dict[str, Any]], Any],
    job: Any,
    name: str,
    cases: list[dict[str, Any]],
    finish: Callable[[dict[str, Any], Any], Any],
    executor: Any,
    checkpoint: Any,
    progress: bool | None,
    keys: list[str] | None = None,
) -> Sweep:
    """`solve` returns a result without its model, or a message. `finish` puts the model back."""
    executor, store = as_executor(executor), Checkpoint(checkpoint, name)
    keys, done = keys or [digest(name, case) for case in cases], itertools.count(1)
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
    except Exception as error:
        return _failure(error)
    if family._stop.reason is Reason.INTERRUPTED:
        raise KeyboardInterrupt
    return packing.without_model(family)


def _one_curve(job: tuple[Any, ...], case: dict[str, Any]) -> Any:
    trace, model, band, keywords = job
    try:
        model = _changed(model, case, "amplitude")
        curve = trace(model, case["amplitude"], band, **keywords)
    except Exception as error:
        return _failure(error)
    if curve._interrupted:
        raise KeyboardInterrupt
    return curve._without_model()


def _failure(error: Exception) -> str:
    return str(error) if isinstance(error, NlmodesError) else f"{type(error).__name__}: {error}"


def _changed(model: Any, case: dict[str, Any], own: str) -> Any:
    changes = {name: value for name, value in case.items() if name != own}
    return model.with_parameters(changes) if changes else model


def _warn(sweep: Sweep) -> None:
    """What a worker warns of stays in its process, so the results are looked over again here."""
    troubles = []
    for case, result, error in zip(sweep.cases, sweep.results, sweep.errors, strict=True):
        if error or not result.completed:
            troubles.append(f"{case}: {error or result.stop_reason}")
        elif isinstance(result, Family):
            continue  # its error is found, and warned of, when its backbone is read
        elif (estimate := getattr(result, "error_estimate", None) or 0.0) > LARGE_ERROR:
            troubles.append(f"{case}: the estimated error is {estimate:.0%}")
        elif cautions := getattr(result, "_cautions", ()):
            troubles.append(f"{case}: {cautions[0]}")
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

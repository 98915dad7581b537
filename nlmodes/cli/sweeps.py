"""Many families or response curves from one command, with an index of them in sweep.csv."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import nlmodes
from nlmodes.cli import building
from nlmodes.cli.results import Folder, say
from nlmodes.cli.sources import Source, refuse
from nlmodes.core.errors import NlmodesError
from nlmodes.core.files import write_csv

_INDEX = "sweep.csv"


def sweep_families(
    options: Namespace, source: Source, folder: Folder, write: Callable[..., None]
) -> None:
    """`write` puts each family into a folder of its own."""
    if source.family is not None:
        raise NlmodesError("A sweep builds its own families. Start from the model.")
    if building.has_several_modes(options) and not options.separately:
        raise NlmodesError("A sweep is of families of one mode. Add --separately, or give one.")
    refuse(options, ["invariant"], "is for one family. Correct each with `nlmodes run` afterwards")
    keywords = building.one_mode_options(options)
    sweep = _run(nlmodes.sweep_modes, options, keywords, source.system, options.frequency)
    names = _names("case-", len(sweep))
    for name, case, family in zip(names, sweep.cases, sweep, strict=True):
        if family is not None:
            say(f"{name}: {_label(case)}")
            write(family, options, folder, f"{name}/")
    _finish(sweep, names, {"q_max": lambda family: family.q[-1]}, folder)


def sweep_curves(
    options: Namespace,
    model: Any,
    keywords: dict[str, Any],
    amplitudes: list[Any],
    band: Any,
    folder: Folder,
    draw: Callable[..., None],
    summary: Callable[..., str],
) -> None:
    sweep = _run(nlmodes.sweep_responses, options, keywords, model, amplitudes, band)
    names = [f"{name}.csv" for name in _names("response-", len(sweep))]
    found = []
    for name, case, curve in zip(names, sweep.cases, sweep, strict=True):
        if curve is not None:
            curve.to_csv(folder.file(name))
            curve.save(folder.file(name.removesuffix("csv") + "npz"))
            say(f"{name}: {_label(case)}\n{summary(curve)}")
            found.append((curve, _label(case)))
    if found:
        draw(*zip(*found, strict=True), folder)
    columns = {
        "peak_frequency": lambda curve: curve.peak.frequency,
        "peak_amplitude": lambda curve: curve.peak.amplitude,
    }
    _finish(sweep, names, columns, folder)


def sweep_maps(
    options: Namespace,
    model: Any,
    keywords: dict[str, Any],
    ranges: tuple[Any, Any],
    folder: Folder,
    write: Callable[..., None],
) -> None:
    sweep = _run(nlmodes.sweep_bifurcations, options, keywords, model, *ranges)
    names = _names("bifurcations-", len(sweep))
    for name, case, found in zip(names, sweep.cases, sweep, strict=True):
        if found is not None:
            say(f"{name}: {_label(case)}")
            write(found, folder, name)
    _finish(sweep, names, {"curves": len}, folder)


def _run(sweeper: Any, options: Namespace, keywords: dict[str, Any], *arguments: Any) -> Any:
    with building.executor_of(options) as executor:
        try:
            return sweeper(
                *arguments,
                parameters=dict(options.sweep) if options.sweep else None,
                options=keywords,
                executor=executor,
                checkpoint=options.checkpoint,
            )
        except KeyboardInterrupt:
            raise KeyboardInterrupt(building.how_to_resume(options)) from None


def _names(stem: str, count: int) -> list[str]:
    return [f"{stem}{number:0{len(str(count))}}" for number in range(1, count + 1)]


def _label(case: Mapping[str, Any]) -> str:
    shown = {name: _cell(value) for name, value in case.items() if value is not None}
    return ", ".join(
        f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:g}" for k, v in shown.items()
    )


def _cell(value: Any) -> Any:
    """An amplitude that is a range or a function is put into words."""
    if isinstance(value, tuple):
        return f"{value[0]:g} to {value[1]:g}"
    return str(value) if callable(value) else value


def _finish(
    sweep: Any, names: Sequence[str], figures: Mapping[str, Callable[[Any], float]], folder: Folder
) -> None:
    """Write the index. Cases that failed are in it, and make the command fail."""
    columns: dict[str, Any] = {"result": names}
    columns |= {key: [_cell(case[key]) for case in sweep.cases] for key in sweep.cases[0]}
    for name, figure in figures.items():
        columns[name] = [np.nan if result is None else figure(result) for result in sweep]
    columns["completed"] = [result is not None and result.completed for result in sweep]
    columns["stop_reason"] = [
        error if result is None else result.stop_reason
        for result, error in zip(sweep, sweep.errors, strict=True)
    ]
    write_csv(folder.file(_INDEX), columns)
    folder.report()
    if failed := [i for i, result in enumerate(sweep) if result is None]:
        first = f"{_label(sweep.cases[failed[0]])}: {sweep.errors[failed[0]]}"
        raise NlmodesError(
            f"{len(failed)} of {len(sweep)} cases failed; see {_INDEX}. With {first}"
        )

"""`nlmodes simulate`: a run of the full or the reduced model, alone or beside the others."""

import os
from argparse import Namespace
from contextlib import suppress
from typing import Any

import numpy as np

from nlmodes.cli import building
from nlmodes.cli.results import Folder, blank_figure, say
from nlmodes.cli.sources import given, open_source, read_state, refuse
from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.signals import parse_signal
from nlmodes.grids.fault import after_fault
from nlmodes.readers.samples import read_samples
from nlmodes.response.arguments import input_direction
from nlmodes.simulation import Run, as_signal, check_outputs, check_rtol
from nlmodes.system import System
from nlmodes.systems.modes import linear_modes

_TABLE, _PICTURE, _FAMILY = "simulation.csv", "simulation.png", "simulation-family.npz"
_MODEL = "simulation-reduced.npz"
_SAMPLES_A_PERIOD = 40
_USUAL_SAMPLES = (1001, 200_001)
_FAULT_SECONDS = 0.1  # six cycles at 60 Hz, a usual time for breakers to open
_MOST_VALUES = 2 * 10**8


def perform(options: Namespace) -> None:
    folder = Folder(options.out, [_TABLE, _PICTURE, _FAMILY, _MODEL])
    source = open_source(options)
    system = source.system
    if not building.has_several_modes(options):
        refuse(options, building.PARALLEL, building.ONLY_IN_PARALLEL)
    u = _signal(options, system)
    t, x0 = _times(options, system, u), _start(options, system)
    # A fault in the arguments is found before a family is built for them.
    as_signal(u, t, system.n_inputs).at(t[:1])
    check_outputs(system, options.output)
    check_rtol(1e-8 if options.rtol is None else options.rtol)
    keywords = {"x0": x0, "u": u, "outputs": options.output, **given(options, ["rtol"])}

    jobs: list[tuple[Any, dict[str, Any]]] = [(system, keywords)]
    if options.max_error is not None or building.wants_reduced(options, source):
        if options.max_error is None:
            model = building.reduced_of(options, source, folder, _FAMILY)
        else:
            run_given = {"t": t, "x0": x0, "u": u, "outputs": options.output}
            model = building.chosen_for(options, source, run_given)
            model.save(folder.file(_MODEL))
        jobs.insert(0, (model, keywords | {"estimate_error": not options.no_estimate}))
    jobs = [*jobs, (system.linearize(), keywords)] if options.compare else jobs[:1]
    runs: list[Run] = []
    for model, arguments in jobs:
        label = "linear" if runs and model is not system else "full"
        name = f"simulation-{label}.csv" if runs else _TABLE
        try:
            run = model.simulate(t, **arguments)
        except (KeyboardInterrupt, Exception) as error:
            if not isinstance(part := getattr(error, "result", None), Run):
                raise
            part.to_csv(path := folder.file(name))
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt(f"The run so far is in {path}.") from None
            say(f"The run so far is in {path}.")
            raise
        run.to_csv(folder.file(name))
        runs.append(run)
    for run in runs:
        say(_summary(run, runs))

    from nlmodes.plots.runs import SIZE, plot_runs

    folder.picture(_PICTURE, plot_runs(runs, figure=blank_figure(SIZE)))
    folder.report()


def _start(options: Namespace, system: System) -> Array | None:
    details = "fault_duration", "fault_reactance", "fault_wait"
    if options.fault is None:
        refuse(options, details, "needs a --fault")
        return read_state(system, options.x0, "--x0")
    refuse(options, ["x0"], "and --fault both give the start. Leave one out")
    chosen = {key.removeprefix("fault_"): value for key, value in given(options, details).items()}
    bus = int(options.fault) if options.fault.isdecimal() else options.fault
    return after_fault(system, bus, **{"duration": _FAULT_SECONDS} | chosen)


def _signal(options: Namespace, system: System) -> Any:
    """None, a function of t, or (times, values)."""
    text = options.signal
    if text is None:
        refuse(options, ["channel", "decimal", "columns"], "needs a --signal")
        return None
    if system.n_inputs == 0:
        raise NlmodesError(
            "--signal is given, but the model has no inputs. Declare one in the model, or name a "
            "parameter to drive with --inputs."
        )
    driven = system.input_names if options.channel is None else (options.channel,)
    spread = np.array([input_direction(system, name) for name in driven])
    if os.path.exists(text) or text.lower().endswith((".csv", ".tsv", ".txt", ".dat", ".gz")):
        times, values = read_samples(
            text, inputs=driven, decimal=options.decimal, columns=options.columns
        )
        _check_count(values.shape[1], driven)
        return times, values @ spread
    refuse(options, ["columns"], "is for a CSV file")
    refuse(options, ["decimal"], "is for a CSV file. An expression takes a decimal point")
    function = parse_signal(text)
    _check_count(text.count(";") + 1, driven)
    return function if len(driven) == system.n_inputs else lambda t: function(t) * spread[0]


def _check_count(count: int, driven: tuple[str, ...]) -> None:
    if count != len(driven):
        raise NlmodesError(
            f"--signal gives {count} value(s) at each time, for {len(driven)} input(s) "
            f"({', '.join(driven[:8])}). Give one for each, as columns or with semicolons between "
            "expressions, or drive one input with --channel NAME."
        )


def _times(options: Namespace, system: System, u: Any) -> Array:
    if options.time is None and not isinstance(u, tuple):
        raise NlmodesError("Give the length of the run, as in --time 50.")
    ends = u[0][[0, -1]] if options.time is None else [0.0, *options.time][-2:]
    if len(options.time or ()) > 2 or not ends[0] < ends[1]:
        raise NlmodesError("--time takes a positive end, or a start and a later end.")
    count = options.samples
    if count is None:
        count = _USUAL_SAMPLES[0]
        with suppress(NlmodesError, IndexError):  # a model without a mode can be simulated too
            fastest = max([linear_modes(system).frequencies[0], *(options.frequency or ())])
            periods = (ends[1] - ends[0]) * fastest / (2 * np.pi)
            thousands = np.ceil(_SAMPLES_A_PERIOD * periods / 1000)  # for round times
            count = int(np.clip(1000 * thousands + 1, *_USUAL_SAMPLES))
        count = min(count, _MOST_VALUES // system.n_states)
    most = _MOST_VALUES // system.n_states
    return np.linspace(ends[0], ends[1], checks.count(count, "--samples", 2, most))


def _summary(run: Run, runs: list[Run]) -> str:
    words = [f"to t = {run.t[-1]:.6g}" if run.completed else f"ends early at t = {run.t_stop:.6g}"]
    if run.error_estimate is not None:
        words.append(f"estimated error {run.error_estimate:.2g}")
    full = next((other for other in runs if other.label == "full"), run)
    if full is not run:
        count = min(len(run.t), len(full.t))
        motion = np.linalg.norm(full.x[:count] - linear_modes(run.system).fixed_point)
        error = np.linalg.norm(run.x[:count] - full.x[:count])
        words.append(f"relative error {error / (motion or 1):.2g} against the full model")
    return f"{run.label.capitalize()} model: {', '.join(words)}."

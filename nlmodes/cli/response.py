"""`nlmodes response`: forced response curves of the full or the reduced model."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from nlmodes.cli import building
from nlmodes.cli.results import Folder, blank_figure, say
from nlmodes.cli.sources import Source, given, open_source, refuse
from nlmodes.continuation.stepper import INTERRUPTED
from nlmodes.response import ResponseCurve, arguments, forced_response
from nlmodes.systems.modes import select_mode

_TABLE, _PICTURE, _FAMILY = "response.csv", "response.png", "response-family.npz"


def perform(options: Namespace) -> None:
    folder, source = Folder(options.out, [_TABLE, _PICTURE, _FAMILY]), open_source(options)
    system, swept = source.system, bool(options.sweep) or len(options.amplitude) > 1
    reduced = building.wants_reduced(options, source)
    if not (swept or building.has_several_modes(options)):
        refuse(options, building.PARALLEL, building.ONLY_IN_PARALLEL)
    if reduced:
        refuse(
            options, ["sweep"], "is for the full model: a family holds for one set of parameters"
        )
    if swept:
        refuse(options, ["compare"], "is for one curve. Give one amplitude and no --sweep")
    # A fault in the arguments is found before a family is built for them.
    keywords = given(options, ["output", "points", "max_harmonics"]) | {
        "input": options.channel or 0
    }
    arguments.input_direction(system, keywords["input"])
    arguments.chosen_output(system, options.output)
    amplitudes = [arguments.positive(value, "--amplitude") for value in options.amplitude]
    band = arguments.frequency_range(options.band or _usual_band(options, source))

    jobs: list[tuple[Any, dict[str, Any]]] = [(system, keywords)]
    if reduced:
        model = building.reduced_of(options, source, folder, _FAMILY)
        own = keywords | {"estimate_error": not options.no_estimate}
        # A refined curve is the full model's, so the one to compare it with is the reduced one.
        jobs = (
            [(model, own | {"refine": True}), (model, own)]
            if options.refine
            else [(model, own), *jobs]
        )
    if swept:
        from nlmodes.cli.sweeps import sweep_curves

        sweep_curves(options, *jobs[0], band, folder, draw, summary)
        return
    curves: list[ResponseCurve] = []
    for subject, chosen in [*jobs, (system.linearize(), keywords)] if options.compare else jobs[:1]:
        curve = forced_response(subject, amplitudes[0], band, **chosen)
        path = folder.file(f"response-{curve.label}.csv" if curves else _TABLE)
        curve.to_csv(path)
        if curve.stop_reason == INTERRUPTED:
            raise KeyboardInterrupt(f"The curve so far is in {path}.")
        say(summary(curve))
        curves.append(curve)
    draw(curves, None, folder)
    folder.report()


def draw(curves: Sequence[ResponseCurve], labels: Sequence[str] | None, folder: Folder) -> None:
    from nlmodes.plots.response import BOX, SIZE, plot_response

    figure = blank_figure(SIZE)
    ax = plot_response(curves, ax=figure.add_axes(BOX), labels=labels)
    nonlinear = [curve.peak.amplitude for curve in curves if curve.label != "linear"]
    if ax.get_ylim()[1] > 2 * max(nonlinear):  # a linear peak may dwarf what was asked for
        ax.set_ylim(0, 2 * max(nonlinear))
    folder.picture(_PICTURE, figure)


def summary(curve: ResponseCurve) -> str:
    peak = curve.peak
    lines = [
        f"{curve.label.capitalize()} curve at amplitude {curve.forcing_amplitude:g}: "
        f"{len(curve.frequency)} points; {curve.stop_reason}.",
        f"  Peak: {curve.output_name} has amplitude {peak.amplitude:.7g} "
        f"(peak to peak {peak.peak_to_peak:.7g}) at frequency {peak.frequency:.7g}.",
    ]
    for title, found in {
        "Folds": curve.folds,
        "Period doublings": curve.period_doublings,
        "Torus points": curve.torus_points,
        "Branch points": curve.branch_points,
    }.items():
        if len(found):
            lines.append(f"  {title}: {', '.join(f'{value:.7g}' for value in found)}.")
    if curve.error_estimate is not None:
        lines.append(f"  Estimated error: {curve.error_estimate:.2g} of the peak.")
    return "\n".join(lines)


def _usual_band(options: Namespace, source: Source) -> tuple[float, float]:
    if source.family is not None:
        modes = [pair.mode for pair in source.family.atlas.modes]
    else:
        modes = [select_mode(source.system, near) for near in options.frequency or [None]]
    frequencies = [mode.eigenvalue.imag for mode in modes]
    return min(frequencies) / 2, 2 * max(frequencies)

"""`nlmodes response`: forced response curves of the full or the reduced model."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nlmodes.cli import building
from nlmodes.cli.results import Folder, blank_figure, say
from nlmodes.cli.sources import Source, given, open_source, refuse
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.signals import parse_signal
from nlmodes.projected import forced_response
from nlmodes.response import ResponseCurve, arguments
from nlmodes.systems.selection import select_mode

_TABLE, _PICTURE, _FAMILY = "response.csv", "response.png", "response-family.npz"
_SAVED = "response.npz"


@dataclass(frozen=True)
class _Power:
    """An amplitude that goes as a power of the frequency."""

    size: float
    exponent: float

    def __call__(self, omega: float) -> float:
        return self.size * omega**self.exponent

    def __str__(self) -> str:
        return f"{self.size:g} w^{self.exponent:g}"


def perform(options: Namespace) -> None:
    folder, source = Folder(options.out, [_TABLE, _SAVED, _PICTURE, _FAMILY]), open_source(options)
    amplitudes, band = _ranges(options, source)
    system, swept = source.system, bool(options.sweep) or len(amplitudes) > 1
    reduced = building.wants_reduced(options, source)
    if swept:
        refuse(options, ["compare"], "is for one curve. Give one amplitude and no --sweep")
    if options.branches != "all":
        refuse(options, ["depth"], "needs --branches all")
    if not reduced:
        refuse(options, ["no_stability_check"], "is for a reduced model")
    keywords = common_keywords(options, source, swept) | given(options, ["depth"])

    jobs: list[tuple[Any, dict[str, Any]]] = [(system, keywords)]
    if reduced:
        model = building.reduced_of(options, source, folder, _FAMILY)
        own = keywords | {"estimate_error": not options.no_estimate}
        own["check_stability"] = not options.no_stability_check
        # A refined curve is the full model's, so the one to compare it with is the reduced one.
        jobs = (
            [(model, own | {"refine": True}), (model, own)]
            if options.refine
            else [(model, own), *jobs]
        )
    if swept:
        from nlmodes.cli.sweeps import sweep_curves

        sweep_curves(options, *jobs[0], amplitudes, band, folder, draw, summary)
        return
    curves: list[ResponseCurve] = []
    for subject, chosen in [*jobs, (system.linearize(), keywords)] if options.compare else jobs[:1]:
        curve = forced_response(subject, amplitudes[0], band, **chosen)
        path = folder.file(f"response-{curve.label}.csv" if curves else _TABLE)
        curve.to_csv(path)
        curve.save(folder.file(path.with_suffix(".npz").name))
        if curve._interrupted:
            raise KeyboardInterrupt(f"The curve so far is in {path}.")
        say(summary(curve))
        curves.append(curve)
    draw(curves, None, folder)
    folder.report()


def common_keywords(options: Namespace, source: Source, swept: bool) -> dict[str, Any]:
    """Those of curves and of maps. A fault in them is found before a family is built."""
    if not (swept or building.has_several_modes(options)):
        refuse(options, building.PARALLEL, building.ONLY_IN_PARALLEL)
    if building.wants_reduced(options, source):
        refuse(
            options, ["sweep"], "is for the full model: a family holds for one set of parameters"
        )
    if options.weights:
        refuse(options, ["channel"], "and --weights both choose the inputs. Give one")
    keywords = given(options, ["output", "points", "max_harmonics", "branches", "projection"])
    keywords["input"] = options.weights or options.channel or 0
    if options.waveform is not None:
        keywords["waveform"] = parse_signal(options.waveform)
    arguments.forcing_of(source.system, keywords["input"], keywords.get("waveform"))
    arguments.chosen_output(source.system, options.output)
    return keywords


def _ranges(options: Namespace, source: Source) -> tuple[list[Any], Any]:
    """The amplitude of each curve, and the frequencies."""
    if options.at is not None:
        refuse(options, ["band", "exponent"], "is for a range of frequency, and --at holds one")
        if len(options.amplitude) > 2:
            raise NlmodesError("With --at, --amplitude is the end of a range, or its two ends.")
        ends = arguments.amplitude_range([0.0, *options.amplitude][-2:])
        return [ends], arguments.positive(options.at, "--at")
    sizes: list[Any] = [arguments.positive(value, "--amplitude") for value in options.amplitude]
    if options.exponent:
        sizes = [_Power(size, options.exponent) for size in sizes]
    return sizes, band_of(options, source)


def draw(curves: Sequence[ResponseCurve], labels: Sequence[str] | None, folder: Folder) -> None:
    from nlmodes.plots.response import BOX, SIZE, plot_response

    figure = blank_figure(SIZE)
    ax = plot_response(curves, ax=figure.add_axes(BOX), labels=labels)
    nonlinear = [curve.peak.amplitude for curve in curves if curve.label != "linear"]
    if ax.get_ylim()[1] > 2 * max(nonlinear):  # a linear peak may dwarf what was asked for
        ax.set_ylim(0, 2 * max(nonlinear))
    folder.picture(_PICTURE, figure)


def summary(curve: ResponseCurve) -> str:
    peak, place = curve.peak, curve._positions[curve.amplitude.argmax()]
    fixed = f"frequency {curve.frequencies[0]:g}"
    if curve.parameter == "frequency":
        bound = "up to " if curve.input_amplitude.min() < curve.forcing_amplitude else ""
        fixed = f"amplitude {bound}{curve.forcing_amplitude:g}"
    lines = [
        f"{curve.label.capitalize()} curve at {fixed}: "
        f"{len(curve.frequency)} points; {curve.stop_reason}.",
        f"  Peak: {curve.output_name} has amplitude {peak.amplitude:.7g} "
        f"(peak to peak {peak.peak_to_peak:.7g}) at {curve.parameter} {place:.7g}.",
    ]
    if curve.branch.any():
        periods = dict(zip(curve.branch.tolist(), curve.period_multiple.tolist(), strict=True))
        listed = ", ".join(str(period) for number, period in periods.items() if number)
        lines.append(f"  Further branches, by their periods: {listed}.")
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
    return "\n".join([*lines, f"  {curve.searched}"])


def band_of(options: Namespace, source: Source) -> tuple[float, float]:
    """That of --band, or else half to twice the frequencies of the chosen modes."""
    if options.band:
        return arguments.frequency_range(options.band)
    if source.family is not None:
        modes = [pair.mode for pair in source.family.atlas.modes]
    else:
        modes = [select_mode(source.system, near) for near in options.frequency or [None]]
    frequencies = [mode.eigenvalue.imag for mode in modes]
    return min(frequencies) / 2, 2 * max(frequencies)

"""`forced_response`: the steady response to a sine over a range of frequency."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.stepper import INTERRUPTED, Progress
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.periodic import fourier
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.orbit import LEFT_DOMAIN
from nlmodes.reduced.estimate import LARGE_ERROR
from nlmodes.response import arguments
from nlmodes.response.branch import Arc
from nlmodes.response.curve import ResponseCurve
from nlmodes.response.estimate import error_estimate
from nlmodes.response.segment import Point, Segment, filled, locate_peaks
from nlmodes.response.stability import assess
from nlmodes.response.subject import Subject, stacked
from nlmodes.response.survey import Survey
from nlmodes.response.tracing import check_input_acts
from nlmodes.systems import checks
from nlmodes.systems.modes import linear_modes
from nlmodes.systems.selection import _require_stable

_LINEAR_TOLERANCE = 1e-10


def forced_response(
    model: Any,
    amplitude: float,
    frequencies: tuple[float, float],
    *,
    output: Any = None,
    input: Any = 0,
    refine: bool = False,
    estimate_error: bool = True,
    points: int = 100,
    tolerance: float | None = None,
    max_harmonics: int = 100,
    progress: bool | None = None,
) -> ResponseCurve:
    """The periodic response to u = amplitude * sin(w t), continued through folds, with stability.

    model: a full, linear or reduced model.
    frequencies: the two ends of the range of w.
    output: a name, the index of a state, a vector c (y = c @ x) or a function of the full state.
        Default: the model's first named output, or else its first state.
    input: the name or index of the channel that is forced, or a weight for each channel.
    refine: for a reduced model, return the full model's curve, started from the reduced orbits.
    estimate_error: for a reduced model, fill `error_estimate`, and warn if that exceeds 0.02.
    points: the least number of points on the curve.
    tolerance: on the relative residual of each orbit. Harmonics are added until it is met, up to
        `max_harmonics`; a warning gives the accuracy reached if it is not. Default: 1e-6; for
        an unrefined reduced curve 1e-5, as its states have more harmonics than its outputs.
    progress: whether to show a count of steps. Default: on long work in a terminal.
    """
    system = arguments.full_system(model)
    band = arguments.frequency_range(frequencies)
    points = checks.count(points, "points", 2, 100_000)
    if tolerance is None:
        tolerance = 1e-6 if refine or model is system else 1e-5
    tolerance = arguments.positive(tolerance, "tolerance")
    if not 1e-12 <= tolerance <= 1e-2:
        raise NlmodesError(f"tolerance must be from 1e-12 to 1e-2, not {tolerance:g}.")
    subject = Subject(
        model,
        arguments.chosen_output(system, output),
        arguments.input_direction(system, input),
        arguments.positive(amplitude, "amplitude"),
        tolerance,
        checks.count(max_harmonics, "max_harmonics", 3, fourier.MAX_HARMONICS),
    )
    _require_stable(system, linear_modes(system))
    label = "reduced" if subject.reduced else "linear" if subject.linear else "full"
    family = model.family if subject.reduced else None
    seeds: list[tuple[float, Array]] = []
    with Progress("response, steps:", None, progress) as bar, np.errstate(all="ignore"):
        if subject.reduced and refine:
            seeds, subject, label = (
                _seeds(subject, band, bar),
                replace(subject, model=system),
                "refined",
            )
        survey, segments = _traced(subject, band, seeds, points, bar)
        estimate = None
        if subject.reduced and estimate_error and not survey.interrupted:
            try:
                estimate = error_estimate(subject, segments, survey.high - survey.low)
            except KeyboardInterrupt:
                survey.interrupted = True
    pieces = [piece for segment in segments for piece in _defined(segment, survey)]
    curve = ResponseCurve(
        **_columns(pieces, survey, subject),
        completed=not (survey.cuts or survey.interrupted),
        stop_reason=_stop_reason(survey, subject, len(pieces)),
        error_estimate=estimate,
        label=label,
        forcing_amplitude=subject.amplitude,
        frequencies=band,
        output_name=subject.output.name,
        family=family,
        output=None if family is None else subject.output,
    )
    for message in _cautions(curve, subject):
        warnings.warn(message, NlmodesWarning, stacklevel=2)
    if subject.reduced:
        model._warn_of_resonance(_largest_q(pieces))
    return curve


def _survey(subject: Subject, band: tuple[float, float], fineness: float, bar: Progress) -> Survey:
    problem = subject.problem()
    check_input_acts(problem)
    return Survey(problem, subject.problem, band, subject.eigenvalues, fineness, bar)


def _seeds(subject: Subject, band: tuple[float, float], bar: Progress) -> list[tuple[float, Array]]:
    """Full orbits near the start of each run of a reduced curve."""
    seeds, survey = [], _survey(subject, band, 1.0, bar)
    with suppress(Diverged):
        for run in survey.segments():
            orbit = run[0].start
            series = subject.full_series(orbit.series, orbit.harmonics)
            if np.isfinite(series).all():
                seeds.append((float(_frequencies([orbit.position], survey)[0]), series))
    if survey.interrupted:
        raise KeyboardInterrupt
    return seeds


def _traced(
    subject: Subject,
    band: tuple[float, float],
    seeds: list[tuple[float, Array]],
    points: int,
    bar: Progress,
) -> tuple[Survey, list[Segment]]:
    """Trace the curve; again in shorter steps if its points show that a step left the branch."""
    if subject.linear:
        subject = replace(subject, tolerance=min(subject.tolerance, _LINEAR_TOLERANCE))
    for fineness in (1.0, 2.0, 4.0):
        survey = _survey(subject, band, fineness, bar)
        with suppress(Diverged):
            if not (runs := survey.segments(seeds)):
                break
            return survey, _detailed(subject, survey, runs, points)
    if survey.interrupted:
        raise KeyboardInterrupt
    raise NlmodesError(
        f"No periodic response was found from {band[0]:g} to {band[1]:g}: "
        f"{_stop_reason(survey, subject, 0)}. {_remedy(subject)}"
    )


def _detailed(
    subject: Subject, survey: Survey, runs: list[list[Arc]], points: int
) -> list[Segment]:
    """The points of each run, with stability. After Ctrl-C they are the nodes alone."""
    span = survey.high - survey.low
    if not survey.interrupted:
        try:
            segments = filled(subject, runs, span, points)
            for segment in segments:
                locate_peaks(segment)
                assess(segment)
            return segments
        except KeyboardInterrupt:
            survey.interrupted = True
    segments = filled(subject, runs, span, 0)
    for segment in segments:
        assess(segment)
    return segments


def _defined(segment: Segment, survey: Survey) -> list[list[Point]]:
    """The runs of points whose whole orbit, between the collocation points too, is in the model."""
    pieces: list[list[Point]] = [[]]
    for point in segment.points:
        if math.isfinite(point.amplitude):
            pieces[-1].append(point)
        elif pieces[-1]:
            pieces.append([])
            if not survey.cuts:
                survey.cuts.append((math.exp(point.orbit.position), LEFT_DOMAIN))
    return [piece for piece in pieces if piece]


def _frequencies(positions: Sequence[float], survey: Survey) -> Array:
    """The ends of the range come out exactly as they were given."""
    logs, (low, high) = np.array(positions), survey.frequencies
    return np.where(logs <= survey.low, low, np.where(logs >= survey.high, high, np.exp(logs)))


def _columns(pieces: list[list[Point]], survey: Survey, subject: Subject) -> dict[str, Any]:
    points = [point for piece in pieces for point in piece]
    if not points:
        raise NlmodesError("The output is not finite on any orbit of the curve. Choose another.")
    return {
        "frequency": _frequencies([point.orbit.position for point in points], survey),
        "peak_to_peak": np.array([point.peak_to_peak for point in points]),
        "amplitude": np.array([point.amplitude for point in points]),
        "stable": np.array([point.stable for point in points]),
        "kind": np.array([point.kind for point in points]),
        "segment": np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces]),
        "residual": np.array([point.orbit.residual for point in points]),
        "initial_state": subject.initial_states([point.orbit for point in points]),
    }


def _largest_q(pieces: list[list[Point]]) -> float:
    series = stacked([point.orbit for piece in pieces for point in piece])
    return float(np.sqrt((series[..., :2] ** 2).sum(axis=(1, 2)).max()))


def _stop_reason(survey: Survey, subject: Subject, pieces: int) -> str:
    if survey.interrupted:
        return INTERRUPTED
    if survey.cuts:
        text = "; ".join(f"at frequency {omega:.6g}, {why}" for omega, why in survey.cuts[:4])
        text = text.replace(LEFT_DOMAIN, "the orbit left the family") if subject.reduced else text
        return f"cut short {text}"
    if pieces == 0:
        return "the branch could not be followed, even in short steps"
    if pieces > 1:
        return f"the range was covered, in {pieces} segments that end at its edges"
    return "the range was covered"


def _remedy(subject: Subject) -> str:
    if subject.reduced:
        return "Lower the amplitude, continue the family further, or pass refine=True."
    return "Lower the amplitude, and check that the model is defined and smooth at large motions."


def _cautions(curve: ResponseCurve, subject: Subject) -> list[str]:
    messages = []
    if not curve.completed:
        remedy = "" if curve.stop_reason == INTERRUPTED else f" {_remedy(subject)}"
        messages.append(f"The response curve is incomplete: {curve.stop_reason}.{remedy}")
    worst = int(curve.residual.argmax())
    if curve.residual[worst] > 3 * subject.tolerance:
        messages.append(
            f"The Fourier series did not converge to the tolerance of {subject.tolerance:g}: the "
            f"accuracy reached is {curve.residual[worst]:.1e}, at frequency "
            f"{curve.frequency[worst]:.6g}. That is usual with a spike in the response, or a kink "
            f"in the model, as from abs or max. Raise max_harmonics (now {subject.most_harmonics}) "
            "or the tolerance, or smooth the kink."
        )
    if curve.error_estimate is not None and curve.error_estimate > LARGE_ERROR:
        messages.append(
            f"The reduced response curve has an estimated error of {curve.error_estimate:.0%} of "
            f"its peak. {subject.model._advice(curve.frequencies)} For the curve of the full "
            "model, pass refine=True."
        )
    return messages

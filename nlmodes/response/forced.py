"""`forced_response`: the steady response to a periodic input, over a range of one parameter."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Diverged, Reason
from nlmodes.periodic.orbit import LEFT_DOMAIN
from nlmodes.response import arguments, reports
from nlmodes.response.branches import Branches, Cut
from nlmodes.response.curve import ResponseCurve
from nlmodes.response.dropped import check_dropped_modes
from nlmodes.response.estimate import measure_aliasing, reduction_error
from nlmodes.response.line import Line
from nlmodes.response.model import ForcedModel
from nlmodes.response.orbits import columns
from nlmodes.response.search import DEPTH, Search
from nlmodes.response.segment import Point

_MOST_DEPTH = 5  # an orbit of 32 periods then takes all the harmonics that a series may have


def forced_response(
    model: Any,
    amplitude: float | tuple[float, float] | Callable[[float], float],
    frequencies: tuple[float, float] | float,
    *,
    output: Any = None,
    input: Any = 0,
    waveform: Any = None,
    branches: str = "main",
    depth: int = DEPTH,
    refine: bool = False,
    estimate_error: bool = True,
    check_stability: bool = True,
    points: int = 100,
    tolerance: float | None = None,
    max_harmonics: int = 100,
    progress: bool | None = None,
) -> ResponseCurve:
    """The periodic response to u = amplitude * sin(w t), continued through folds, with stability.

    Parameters
    ----------
    model : System or ReducedModel
        Its fixed point need not be stable.
    amplitude : float, callable or (float, float)
        A number; a function of w, as for unbalance; or the ends of a range, which may start at 0.
    frequencies : (float, float) or float
        The ends of the range of w; or one value, if `amplitude` is a range.
    output : str, int, array_like or callable, optional
        A name, the index of a state, a vector c (y = c @ x), or a function of x or of (x, u).
        Default: the model's first named output, or else its first state.
    input : str, int or array_like of shape (n_inputs,)
        The channel that is forced, or a weight for each. Weights may be complex:
        u = amplitude * Im(input * exp(i w t)), so 1 gives a sine and 1j a cosine.
    waveform : callable or array_like, optional
        In place of the sine: u = amplitude * waveform(w t). A function of period 2 pi, or equally
        spaced samples of one period from phase 0. It gives one value, or one for each input.
    branches : {"main", "all"}
        "main" is the branch that grows from rest. If the input only changes the model's
        coefficients, that is rest itself, with the branches that leave it. "all" also switches at
        branch points and period doublings, and searches for detached branches.
    depth : int
        With "all", the most bifurcations in a row at which branches are switched.
    refine : bool
        For a reduced model, give the full model's curve, started from the reduced orbits.
    estimate_error : bool
        For a reduced model, fill `error_estimate`, and warn if it exceeds 0.02.
    check_stability : bool
        For a reduced model, check its stable orbits against the modes that it drops.
    points : int
        The least number of points on the main branch.
    tolerance : float, optional
        On the relative residual of each orbit. Default: 1e-6, or 1e-5 for a reduced curve.
    max_harmonics : int
        Harmonics are added to meet the tolerance, up to this many for each period of the input.
    progress : bool, optional
        Whether to show a count of steps. Default: on long work in a terminal.

    Returns
    -------
    ResponseCurve
        Its `searched` says which branches were and were not looked for.

    Warns
    -----
    NlmodesWarning
        If the curve is incomplete or inaccurate, if a dropped mode makes a reduced orbit unstable,
        or if there is a sign of a detached branch that was not searched for.

    Examples
    --------
    >>> import nlmodes as nm
    >>> duffing = nm.models.duffing()
    >>> nm.forced_response(duffing, 0.1, (0.5, 2.0)).folds.round(4)
    array([1.1676, 1.5218])
    >>> nm.forced_response(duffing, (0.0, 0.3), 1.1676318).folds.round(4)[-1]
    np.float64(0.1)
    """
    system = arguments.full_system(model)
    line, gain = arguments.line_of(amplitude, frequencies)
    forcing = arguments.forcing_of(system, input, waveform, gain)
    points = checks.count(points, "points", 2, 100_000)
    depth = checks.count(depth, "depth", 0, _MOST_DEPTH)
    everywhere = arguments.branches_wanted(branches)
    forced = arguments.forced_model(model, output, forcing, line, tolerance, max_harmonics)
    label, family = forced.label, model.family if forced.reduced else None
    seeds: list[tuple[float, Array]] = []
    estimate = culprits = None
    with Progress("response, steps:", None, progress) as bar, np.errstate(all="ignore"):
        if forced.reduced and refine:
            seeds, label = _seeds(forced, line, bar), "refined"
            forced = replace(forced.full, tolerance=tolerance or arguments.TOLERANCE)
        search = Search(forced, line, points, depth if everywhere else int(forced.parametric), bar)
        search.run(seeds, everywhere=everywhere)
        _require_orbits(search)
        try:
            culprits = _check(search, check_stability)
            if forced.reduced and estimate_error and not search.branches.interrupted:
                estimate = reduction_error(forced, [s for _, s in search.in_order()], line)
        except KeyboardInterrupt:
            search.branches.interrupted = True
        cuts = search.branches.cuts
        from_zero = bool(line.omega) and arguments.amplitude_range(amplitude)[0] == 0
        curve = _curve(search, cuts, from_zero, label)
        curve = replace(curve, error_estimate=estimate, family=family)
        curve = replace(curve, output=None if family is None else forced.output)
        cautions = [*reports.cautions(curve, search, cuts, culprits)]
    cautions += reports.unchecked(curve) if check_stability else []
    for message in cautions:
        warnings.warn(message, NlmodesWarning, stacklevel=3)
    if forced.reduced:
        model._warn_of_resonance(float(np.linalg.norm(curve._series[..., :2], axis=(1, 2)).max()))
    return replace(curve, _cautions=tuple(cautions))


def _seeds(forced: ForcedModel, line: Line, bar: Progress) -> list[tuple[float, Array]]:
    """Full orbits near the start of each run of a reduced curve."""
    seeds, branches = [], Branches(forced, line, bar)
    branches.find_main()
    if branches.interrupted:
        raise KeyboardInterrupt
    with suppress(Diverged):
        for run in (run for branch in branches.found for run in branches.runs(branch)):
            orbit = run[0].start
            if np.isfinite(series := forced.full_series(orbit.series, orbit.harmonics)).all():
                seeds.append((orbit.position, series))
    return seeds


def _require_orbits(search: Search) -> None:
    if search.in_order():
        return
    if search.branches.interrupted:
        raise KeyboardInterrupt
    (low, high), cuts = search.line.ends, search.branches.cuts
    raise NlmodesError(
        f"No periodic response was found from {low:g} to {high:g}: "
        f"{reports.stop(search, cuts, 0)}. {reports.remedy(search.forced, cuts)}"
    )


def _check(search: Search, stability: bool) -> set[complex] | None:
    """Look for what the tracing itself cannot see. Returns what `reports.cautions` takes."""
    forced, segments = search.forced, [segment for _, segment in search.in_order()]
    if not forced.reduced:
        for segment in () if search.branches.interrupted or forced.linear else segments:
            measure_aliasing(segment, search.line)
    elif stability and not search.branches.interrupted:
        return check_dropped_modes(segments, search.line)
    elif forced.model.n_states < forced.model.system.n_states:
        for point in (point for segment in segments for point in segment.points):
            point.checked = not point.stable
    return None


def _curve(search: Search, cuts: list[Cut], from_zero: bool, label: str) -> ResponseCurve:
    """Points whose whole orbit is not inside the model are left out, and added to `cuts`."""
    forced, line = search.forced, search.line
    pieces: list[tuple[int, list[Point]]] = []
    for number, segment in search.in_order():
        pieces.append((number, []))
        for point in segment.points:
            if math.isfinite(point.amplitude):
                pieces[-1][1].append(point)
            elif pieces[-1][1]:
                pieces.append((number, []))
                cuts += [] if cuts else [Cut(math.exp(point.orbit.position), LEFT_DOMAIN)]
    pieces = [piece for piece in pieces if piece[1]]
    if from_zero and pieces and pieces[0][0] == 0 and pieces[0][1][0].orbit.position <= line.low:
        pieces[0][1].insert(0, _at_rest(pieces[0][1][0]))
    points = [point for _, piece in pieces for point in piece]
    found, sizes = columns(forced, points), [len(piece) for _, piece in pieces]
    values = line.values(np.array([point.orbit.position for point in points]))
    if line.omega:
        found["input_amplitude"] = np.where(found["input_amplitude"] > 0, values, 0.0)
    else:
        found["frequency"] = values
    stop = reports.stop(search, cuts, sum(number == 0 for number, _ in pieces))
    return ResponseCurve(
        **found,
        stable=np.array([point.stable for point in points]),
        stability_checked=np.array([point.checked for point in points]),
        kind=np.array([point.kind for point in points]),
        segment=np.repeat(np.arange(len(pieces)), sizes),
        branch=np.repeat([number for number, _ in pieces], sizes),
        completed=stop.reason is Reason.FINISHED,
        stop_reason=stop.text,
        _reason=int(stop.reason),
        searched=reports.searched(search),
        error_estimate=None,
        label=label,
        parameter=line.parameter,
        forcing_amplitude=float(found["input_amplitude"].max()),
        frequencies=(line.omega, line.omega) if line.omega else line.ends,
    )


def _at_rest(weakest: Point) -> Point:
    """The point of no forcing, which a logarithm cannot reach."""
    orbit = weakest.orbit._replace(z=0 * weakest.orbit.z, amplitude=0.0, residual=0.0)
    signal = 0 * weakest.signal
    return replace(weakest, orbit=orbit, signal=signal, amplitude=0.0, peak_to_peak=0.0, error=0.0)

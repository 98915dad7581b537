"""`bifurcation_curves`: where a design jumps or goes unstable, over frequency and amplitude.

A curve that does not close inside the rectangle crosses one of its sides. So response curves are
traced along the sides, and along a few lines within, and each bifurcation on them is followed.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesWarning
from nlmodes.core.progress import Progress
from nlmodes.core.stops import INTERRUPTED, Reason, Stop
from nlmodes.reduced.estimate import LARGE_ERROR
from nlmodes.response import arguments, reports
from nlmodes.response.branches import Branches, Cut
from nlmodes.response.dropped import check_dropped_modes
from nlmodes.response.estimate import reduction_error
from nlmodes.response.kinds import BIFURCATIONS, FOLD
from nlmodes.response.line import Line
from nlmodes.response.locus import BifurcationCurve, BifurcationMap
from nlmodes.response.model import ForcedModel
from nlmodes.response.orbits import columns
from nlmodes.response.plane import Locus, Plane
from nlmodes.response.resonances import Resonances
from nlmodes.response.search import DEPTH, Search
from nlmodes.response.segment import Point

_KINDS = {kind.replace(" ", "_"): kind for kind in BIFURCATIONS}
_LEVELS = 0.4, 0.1  # of the largest amplitude: the response curves within the rectangle
_POINTS = 40  # on each response curve, at which stability is found
_MOST_CURVES = 60
_SAME = 1e-5  # the relative distance in the plane within which mirror images are one curve


def bifurcation_curves(
    model: Any,
    amplitude: tuple[float, float],
    frequencies: tuple[float, float],
    *,
    kinds: str | Sequence[str] | None = None,
    output: Any = None,
    input: Any = 0,
    waveform: Any = None,
    branches: str = "main",
    points: int = 100,
    tolerance: float | None = None,
    max_harmonics: int = 100,
    progress: bool | None = None,
) -> BifurcationMap:
    """The folds and other bifurcations of the forced response, over frequency and amplitude.

    Parameters
    ----------
    model : System or ReducedModel
    amplitude : (float, float)
        The ends of the range of the input's amplitude, which may start at 0.
    frequencies : (float, float)
        The ends of the range of its frequency.
    kinds : str or list of str, optional
        Among "fold", "period_doubling", "torus" and "branch_point". Default: all. Folds alone are
        quickest, since they need no multipliers.
    branches : {"main", "all"}
        The branches of the response curves from whose bifurcations the curves start.
    points : int
        The least number of points on each curve.
    output, input, waveform, tolerance, max_harmonics, progress
        As for `forced_response`.

    Returns
    -------
    BifurcationMap
        A sequence of `BifurcationCurve`, with their cusps and the births of isolas located.

    Warns
    -----
    NlmodesWarning
        If the map is incomplete, or a reduced model is inaccurate or drops a mode that goes
        unstable. The bifurcations of such a mode are not on a reduced model's map.

    Examples
    --------
    >>> import nlmodes as nm
    >>> for curve in nm.bifurcation_curves(nm.models.duffing(), (0.0, 0.1), (0.8, 2.0)):
    ...     print(curve.kind, sorted(curve.frequency[[0, -1]].round(4).tolist()))
    fold [1.1676, 1.5218]
    """
    system = arguments.full_system(model)
    ranges = arguments.frequency_range(frequencies), arguments.amplitude_range(amplitude)
    band = Line(ranges[0], amplitude=ranges[1][1])
    levels = Line(arguments.traced_range(ranges[1]), omega=ranges[0][0])
    wanted, everywhere = _kinds(kinds), arguments.branches_wanted(branches)
    points = checks.count(points, "points", 2, 100_000)
    forcing = arguments.forcing_of(system, input, waveform)
    forced = arguments.forced_model(model, output, forcing, band, tolerance, max_harmonics)
    lines: list[Line] = []
    curves: list[BifurcationCurve] = []
    with Progress("bifurcations, steps:", None, progress) as bar, np.errstate(all="ignore"):
        plane, seeds = Plane(forced, band, levels, bar), _Seeds(forced, wanted, everywhere, bar)
        interrupted = False
        try:
            for line in _lines(forced, band, levels, ranges[1][0] > 0):
                for seed in seeds.along(line):
                    if len(plane.found) < _MOST_CURVES:
                        plane.trace(seed, line)
                lines.append(line)
            curves += (_curve(plane, locus, points) for locus in _distinct(plane.found))
        except KeyboardInterrupt:
            interrupted = True
            curves += (_curve(plane, locus, 0) for locus in _distinct(plane.found)[len(curves) :])
    faults = [INTERRUPTED.text] if interrupted else list(_faults(plane, seeds, curves))
    found = BifurcationMap(
        curves=tuple(curves),
        frequencies=ranges[0],
        amplitudes=ranges[1],
        completed=not faults,
        stop_reason="; ".join(faults[:3]) or "the ranges were covered",
        searched=_searched(lines, everywhere),
        error_estimate=seeds.error,
        _interrupted=interrupted,
    )
    for message in (cautions := tuple(_cautions(found, seeds))):
        warnings.warn(message, NlmodesWarning, stacklevel=3)
    return replace(found, _cautions=cautions)


def _kinds(given: Any) -> set[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    for name in () if given is None else names or [""]:
        if not isinstance(name, str) or name.replace(" ", "_") not in _KINDS:
            raise checks.unknown_name("kind of bifurcation", name, _KINDS)
    return set(BIFURCATIONS) if given is None else {name.replace("_", " ") for name in names}


def _lines(forced: ForcedModel, band: Line, levels: Line, has_floor: bool) -> Iterator[Line]:
    """The sides, some levels, and the frequencies at which an isola may be born."""
    (weakest, strongest), (low, high) = levels.ends, band.ends
    amplitudes = [strongest * share for share in _LEVELS if strongest * share > weakest]
    for amplitude in [strongest, *amplitudes, *([weakest] if has_floor else [])]:
        yield Line(band.ends, amplitude=amplitude)
    resonances = Resonances(forced, band)
    within = [w for w in resonances.isola_frequencies(weakest) if low < w < high]
    for omega in [low, high, *within]:
        yield Line(levels.ends, omega=omega)


class _Seeds:
    """Finds the bifurcations on response curves, and keeps what those curves have to say."""

    def __init__(
        self, forced: ForcedModel, kinds: set[str], everywhere: bool, progress: Progress
    ) -> None:
        self.forced, self.kinds, self.everywhere = forced, kinds, everywhere
        self.progress = progress
        self.cuts: list[tuple[Line, Cut]] = []
        self.error: float | None = None
        self.culprits: set[complex] | None = None

    def along(self, line: Line) -> list[Point]:
        forced = self.forced
        if self.kinds == {FOLD} and not (self.everywhere or forced.parametric or forced.reduced):
            branches = Branches(forced, line, self.progress)
            branches.find_main()
            nodes = [arc.end for branch in branches.found for arc in branch.arcs]
            nodes = [node for node in nodes if line.low <= node.position <= line.high]
            points = [Point(0.0, node, FOLD) for node in nodes if node.heading == 0]
        else:
            depth = DEPTH if self.everywhere else int(forced.parametric)
            search = Search(forced, line, _POINTS, depth, self.progress)
            search.run(everywhere=self.everywhere and not line.omega)
            branches, segments = search.branches, [segment for _, segment in search.in_order()]
            points = [p for s in segments for p in s.points if p.crossing or p.kind == FOLD]
            if forced.reduced and segments and not branches.interrupted:
                if self.error is None:
                    self.error = reduction_error(forced, segments, line)
                if (blamed := check_dropped_modes(segments, line)) is not None:
                    self.culprits = blamed | (self.culprits or set())
        if branches.interrupted:
            raise KeyboardInterrupt
        self.cuts += [(line, cut) for cut in branches.cuts]
        return [point for point in points if point.kind in self.kinds]


def _distinct(loci: list[Locus]) -> list[Locus]:
    """In order of kind. Of those whose orbits are mirror images, one is kept."""
    kept: list[Locus] = []

    def ends(locus: Locus) -> list[float]:
        nodes = locus.arcs[0].start, locus.arcs[-1].end
        return sorted(value for node in nodes for value in node.z[0, -2:].tolist())

    for locus in sorted(loci, key=lambda locus: BIFURCATIONS.index(locus.kind)):
        twins = (other for other in kept if other.kind == locus.kind)
        if locus.arcs and not any(math.dist(ends(t), ends(locus)) < _SAME for t in twins):
            kept.append(locus)
    return kept


def _curve(plane: Plane, locus: Locus, least: int) -> BifurcationCurve:
    forced, points = plane.forced, plane.points(locus, least)
    found = columns(forced, points)
    positions = np.array([point.orbit.z[0, -2:] for point in points]).T
    found["frequency"] = plane.band.values(positions[0])
    found["input_amplitude"] = plane.levels.values(positions[1])
    stop = Stop(Reason.FINISHED, "it " + " and ".join(dict.fromkeys(s.text for _, s in locus.ends)))
    for node, end in locus.ends:
        if end.reason not in (Reason.FINISHED, Reason.CLOSED):
            place = f"frequency {node.omega:.6g} and amplitude {node.amplitude:.6g}"
            stop = Stop(end.reason, f"cut short at {place}, {reports.why(forced, end)}")
    return BifurcationCurve(
        **found,
        kind=locus.kind.replace(" ", "_"),
        special=np.array([point.kind for point in points]),
        completed=stop.reason is Reason.FINISHED,
        stop_reason=stop.text,
        _reason=int(stop.reason),
        label=forced.label,
    )


def _faults(plane: Plane, seeds: _Seeds, curves: list[BifurcationCurve]) -> Iterator[str]:
    if len(plane.found) >= _MOST_CURVES:
        yield f"the search ended at its limit of {_MOST_CURVES} curves"
    for curve in curves:
        if not curve.completed:
            yield f"a {curve.kind} curve was {curve.stop_reason}"
    for seed in plane.unfollowed():
        place = f"frequency {seed.orbit.omega:.6g} and amplitude {seed.orbit.amplitude:.6g}"
        yield f"the {seed.kind} at {place} could not be followed"
    for line, cut in seeds.cuts:
        omega, amplitude = line.point(math.log(cut.value))
        place = f"frequency {omega:.6g} and amplitude {amplitude:.6g}"
        yield f"the response was cut short at {place}, {reports.why(plane.forced, cut.stop)}"


def _searched(lines: list[Line], everywhere: bool) -> str:
    amplitudes = ", ".join(f"{line.amplitude:.4g}" for line in lines if line.amplitude)
    frequencies = ", ".join(f"{line.omega:.4g}" for line in lines if line.omega)
    return (
        f"Curves were started from {'all branches' if everywhere else 'the main branch'} of the "
        f"response at amplitudes {amplitudes or 'none'}, and at frequencies "
        f"{frequencies or 'none'}. A closed curve that lies between those lines is missed."
    )


def _cautions(found: BifurcationMap, seeds: _Seeds) -> Iterator[str]:
    forced = seeds.forced
    if not found.completed:
        cuts = [cut for _, cut in seeds.cuts]
        advice = f" {reports.remedy(forced, cuts, refine=False)}" if cuts else ""
        yield f"The bifurcation map is incomplete: {found.stop_reason}.{advice}"
    accuracy = max((curve.residual.max() for curve in found), default=0.0)
    if accuracy > 3 * forced.tolerance:
        yield (
            f"The Fourier series did not converge to the tolerance of {forced.tolerance:g}: the "
            f"accuracy reached is {accuracy:.1e}. Raise max_harmonics, or smooth the model."
        )
    if seeds.error is not None and seeds.error > LARGE_ERROR:
        yield (
            f"At the largest amplitude, the reduced model has an estimated error of "
            f"{seeds.error:.0%} of its peak. {forced.model._advice(found.frequencies)}"
        )
    if seeds.culprits is not None:
        yield (
            "The full system goes unstable where the reduced model does not, and the map lacks "
            f"those curves. {reports.blame(seeds.culprits)}Or use the full model."
        )

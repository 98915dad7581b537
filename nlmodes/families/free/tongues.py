"""Carry a free family through internal resonances.

Where a harmonic meets another mode, the exact orbits turn into a tongue that leads to that mode.
The backbone goes on beyond it. Cubics that match the exact orbits on both sides fill the gap,
which keeps a conservative family conservative.

Where tongues stand in a thicket, the harmonics that make them are left out.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlmodes.continuation.stepper import Ending
from nlmodes.core.arrays import Array
from nlmodes.core.progress import Progress
from nlmodes.core.stops import Diverged, Reason, Stop
from nlmodes.families.bridges import onward
from nlmodes.families.events import TOUCH
from nlmodes.families.free import poles
from nlmodes.families.free.beyond import DAMPINGS, routes
from nlmodes.families.free.line import FreeLine, orbit_at, panel_of
from nlmodes.families.free.poles import EDGE_SHARE, FEWEST_HARMONICS, NARROWEST, Pole
from nlmodes.families.line import REACHED
from nlmodes.periodic.free import FreeOrbit
from nlmodes.series import chebyshev

_MOST_TONGUES = 40  # more are a continuum, which is better damped throughout
_WIDTHS = (1.0, 1.5, 2.2, 3.3, 5.0)  # of the far half of a bridge, over the near half
_LOWEST, _HIGHEST = 0.4, 2.0  # the ends of the widest bridge, over the q of its resonance
_WORST_GAP = 0.05  # the relative error of the backbone at which the two sides are not one branch
_HEIGHTS = (0.1, 0.5)  # of damping throughout, in units of omega
_LOCKED = Stop(
    Reason.CROSSING,
    "no backbone was found beyond an internal resonance; give q_max to follow the mixed orbits",
)
_NOT_A_TONGUE = (Reason.NOT_FINITE, Reason.LIMIT)
_BEYOND_HELP = (Reason.NOT_FINITE, Reason.UNRESOLVED)


def run_through(line: FreeLine, size: float, progress: Progress, met: list[Pole]) -> Ending:
    """`line.run` to the end, across every tongue. Those on the way are added to `met`."""
    if line.alone:
        return line.run(size, progress)
    ending = _bridging(line, size, progress, met)
    if ending.stalled and line.in_thicket:
        line.restart(max(FEWEST_HARMONICS, min((p.harmonic for p in met[-2:]), default=0) - 1))
        above, met[:] = [pole for pole in met if pole.harmonic > line.cutoff], []
        ending = _bridging(line, size, progress, met)
        met += above
    for height in _HEIGHTS:
        pole = poles.suspected(line.problem, line.last)
        resonant = pole and _share(line, line.reach, pole) > EDGE_SHARE
        crowded = len(met) >= _MOST_TONGUES or not line.found
        if not ending.stalled or ending.reason in _BEYOND_HELP or not (resonant or crowded):
            break
        # The orbits well before the first resonance that was not crossed stay exact.
        onset = _LOWEST * (met[-1].q if met and not line.watch_crossings else line.reach)
        onset = min([onset, *(a for a, b in line.gaps if onset < b)])
        damping = onward(onset, 2 * onset, height * float(line.start.omega[0]))
        damped = replace(line, bridges=[damping], watch_crossings=False)
        damped.rewind(onset)
        attempt = damped.run(onset or size, progress)
        if damped.reach > (1.2 if attempt.stalled else 1.0) * line.reach:
            if pole and resonant and line.watch_crossings:
                met.append(pole)
            vars(line).update(vars(damped))
            ending = attempt
        elif attempt.reason is Reason.INTERRUPTED:
            return attempt
    return ending


def _bridging(line: FreeLine, size: float, progress: Progress, met: list[Pole]) -> Ending:
    end, waiting = line.end, list[Pole]()
    while True:
        # A pole was seen from afar, so first come up to it. Another may turn up on the way.
        line.end = min(end, waiting[-1].q * (1 - NARROWEST)) if waiting else end
        if line.reach < line.end * (1 - 1e-9):
            ending = line.run(size, progress)
        else:
            ending = Ending(REACHED, stalled=False)
        arrived, line.end = ending.stop is REACHED and line.end < end, end
        if not arrived and (not ending.stalled or ending.reason in _NOT_A_TONGUE):
            return ending
        if len(met) + len(waiting) >= _MOST_TONGUES or not line.watch_crossings:
            return Ending(ending.stop, stalled=True)
        if met and line.in_thicket:
            return Ending(ending.stop, stalled=True)
        if line.pole and not arrived:
            waiting.append(line.pole)
            size, line.pole = line.pole.q - line.reach, None
            continue
        pole = waiting.pop() if arrived else poles.suspected(line.problem, line.last)
        plain = arrived or ending.reason is Reason.CROSSING
        if pole is None or not (plain or pole.q < (1 + poles.FARTHEST) * line.reach):
            return ending
        if bridged := _bridge(line, pole):
            met.append(pole)
            waiting = [each for each in waiting if each.q > line.reach]
            if not bridged.stalled:
                return bridged
            size = max(line.gaps[-1][1] - line.gaps[-1][0], 0.1 * line.reach)
        elif plain:
            # No backbone lies beyond, so the exact orbits are followed, wherever they lead.
            met.append(pole._replace(q=line.reach))
            if line.is_open_ended:
                return Ending(_LOCKED, stalled=False)
            line.watch_crossings, waiting, size = False, [], 0.1 * line.reach
        else:
            return ending


def _orbit(line: FreeLine, q: float) -> FreeOrbit:
    panel = next((panel for panel in line.found if q <= panel.q[-1]), line.last)
    return orbit_at(panel.at(np.array([q])), 0)


def _share(line: FreeLine, at: float | FreeOrbit, pole: Pole) -> float:
    orbit = at if isinstance(at, FreeOrbit) else _orbit(line, at)
    found = poles.shares(line.problem, orbit.pairs())[0]
    return float(found[pole.harmonic]) if pole.harmonic < len(found) else 0.0


def _bridge(line: FreeLine, pole: Pole) -> Ending | None:
    """Add the panel across a resonance; None if there is none. It is `stalled` unless it ends."""
    if not line.found:
        return None
    most = EDGE_SHARE + min(_share(line, min(_LOWEST * pole.q, line.reach), pole), 0.5)
    # The near end is where the resonance has not set in. It may take in earlier bridges.
    start, half = line.reach, max(pole.q - line.reach, NARROWEST * pole.q)
    while _share(line, start, pole) > most:
        half *= 1.3
        start = pole.q - half
        if start < _LOWEST * pole.q:
            return None
    start = min([start, *(a for a, b in line.gaps if start < b * (1 - 1e-9))])
    try:
        near = line.solved(_orbit(line, start))
    except Diverged:
        return None
    for route in routes(line, near, pole):
        for stop in (pole.q + width * half for width in _WIDTHS):
            with suppress(Diverged):
                far = route(stop) if stop < _HIGHEST * pole.q else None
                if far is None or _share(line, far, pole) > most:
                    continue
                nodes = chebyshev.nodes(start, stop, line.degree)
                orbits = [_between(near, far, q) for q in nodes]
                if (error := _gap_error(line, orbits)) < _WORST_GAP:
                    return _appended(line, orbits, error)
    return None


def _gap_error(line: FreeLine, orbits: list[FreeOrbit]) -> float:
    """The relative error of the backbone in a bridge: what the middle lacks, and any jump."""
    near, middle, far = orbits[0], orbits[len(orbits) // 2], orbits[-1]
    step = line.problem.step(middle, line.tolerance, restraint=DAMPINGS[0] * middle.omega)[0]
    jump = np.subtract(far[2:4], near[2:4]) - (far.q - near.q) * (near.slopes + far.slopes) / 2
    lack = np.subtract(step[2:4], middle[2:4])
    return float(max(np.hypot(*lack), np.hypot(*jump) / 2) / middle.omega)


def _between(near: FreeOrbit, far: FreeOrbit, q: float) -> FreeOrbit:
    """Hermite's cubics in the orbit and its rates. The adjoints, having no slopes, are linear."""
    if q in (near.q, far.q):
        return near if q == near.q else far
    ends = [orbit.resized(max(near.harmonics, far.harmonics)) for orbit in (near, far)]
    width = far.q - near.q
    s = (q - near.q) / width
    rise = s * s * (3 - 2 * s)
    weights = np.array([1 - rise, rise, width * s * (1 - s) ** 2, width * s * s * (s - 1)])
    steep = 6 * s * (1 - s) / width
    slopes = np.array([-steep, steep, (1 - s) * (1 - 3 * s), s * (3 * s - 2)])
    shapes = np.array([*(end.x for end in ends), *(end.frame[0] for end in ends)])
    rates: Array = weights @ np.array([near[2:4], far[2:4], near.slopes, far.slopes])
    frame = (1 - s) * ends[0].frame + s * ends[1].frame
    frame[0] = np.tensordot(slopes, shapes, 1)
    return FreeOrbit(q, np.tensordot(weights, shapes, 1), rates[0], rates[1], frame)


def _appended(line: FreeLine, orbits: list[FreeOrbit], error: float) -> Ending:
    start, stop = orbits[0].q, orbits[-1].q
    q = np.array([orbit.q for orbit in orbits])
    bump = 4 * (q - start) * (stop - q) / (stop - start) ** 2
    damping = bump * DAMPINGS[0] * orbits[0].omega
    panel = panel_of(orbits, damping)
    if not (line.events[TOUCH](panel) > 0).all():
        shares = 1 - (1 - bump) ** 4
        panel = panel_of(list(map(line.problem.made_dual, orbits, shares)), damping)
    line.rewind(start)
    if stop > line.end:
        panel = panel.at(chebyshev.nodes(start, line.end, line.degree))
    panel, reason = line.until_event(panel)
    panel.damping[0] = 0.0
    panel.residual[panel.damping != 0] = max(error, panel.residual.max())
    line.found.append(panel)
    line.gaps = [*(gap for gap in line.gaps if gap[0] < start), (start, stop)]
    return Ending(reason or REACHED, stalled=bool(not reason and stop < line.end))

"""Orbits on branches that no bifurcation joins to the main one: isolas and subharmonics.

Nothing can prove that all have been found. Three searches each find some:

Energy balance  A mode is set moving at the amplitudes where it takes least force to hold, and at
                those where its frequency is a simple fraction of the input's. Newton starts there.
Amplitude       Where that force dips, the branch from rest is followed to stronger forcing at the
                mode's frequency. It folds, and comes back to the forcing asked for on the isola.
Simulation      Runs from large states, each at its own point of the range, settle on stable orbits.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, Diverged, Reason
from nlmodes.periodic import hartley
from nlmodes.periodic.orbit import Orbit
from nlmodes.response.branches import Branches
from nlmodes.response.line import Line
from nlmodes.series import fourier
from nlmodes.simulation import Signal, integrate
from nlmodes.systems.constraints import consistent

#: The longest period that is sought, in periods of the input.
LONGEST = 3
# The mode makes p cycles in m periods of the input.
_RATIOS = (1, 1), (1, 2), (1, 3), (2, 3), (3, 2), (2, 1), (3, 1)
_MODES, _PLACES, _PHASES = 4, 6, 4  # that Newton starts from, for each ratio
_RUNS = 256
_BEYOND = 2.5  # times the largest known orbit, up to which runs start
_SAMPLES = 12  # of the input in one period, at the least
_DECAYS, _FEWEST_PERIODS, _MOST_PERIODS = 4.0, 30, 240  # the length of a run
_MOST_WORK = 2e8  # of all runs together: evaluations of f, times the entries of its Jacobian
_REPEATS = 0.2  # the relative change over a period below which the end of a run is tried as a guess
_STRONGER = 30.0  # times the forcing, up to which a branch is followed in amplitude


@dataclass
class Effort:
    """What has been tried so far."""

    guesses: int = 0
    runs: int = 0
    unsettled: int = 0  #: runs that stayed bounded, and ended near no orbit of those periods


def orbits(branches: Branches, effort: Effort) -> Iterator[Orbit]:
    """Orbits that are on none of the branches known at the time."""
    for search in (_by_energy_balance, _by_amplitude, _by_simulation):
        for orbit in search(branches, effort):
            if not branches.holds(orbit):
                yield orbit


def _by_energy_balance(branches: Branches, effort: Effort) -> Iterator[Orbit]:
    line, resonances, forced = branches.line, branches.resonances, branches.forced
    values, right, _ = resonances.modes
    positions = line.low + (line.high - line.low) * (np.arange(_PLACES) + 0.5) / _PLACES
    for j in range(min(len(values), _MODES)):
        ladder = resonances.ladder(j)
        frequency = values[j].imag * ladder.frequency
        starts = []
        for position in positions.tolist():
            omega = line.point(position)[0]
            for cycles, multiple in _RATIOS:
                for size in _zeros(ladder.amplitude, frequency - omega * cycles / multiple)[:2]:
                    starts.append((position, size, cycles, multiple))
        for i in resonances.easiest(j):
            position = line.high if line.omega else math.log(max(frequency[i], 1e-300))
            if line.low - 0.1 < position < line.high + 0.1:
                starts += [(position, ladder.amplitude[i] * k, 1, 1) for k in (1.0, 1.15)]
        for position, size, cycles, multiple in starts:
            steady = np.zeros((1, len(forced.rest))) if (cycles, multiple) == (1, 1) else None
            steady = _smallest(branches, position) if steady is None else steady
            theta = fourier.angles(2 * max(multiple * (len(steady) // 2), cycles) + 1)
            waves = np.outer(multiple * theta, np.arange(len(steady)) - len(steady) // 2)
            base = (np.cos(waves) + np.sin(waves)) @ steady
            for phase in fourier.angles(_PHASES) / multiple:
                motion = 2 * size * np.outer(np.exp(1j * (cycles * theta + phase)), right[j]).real
                series = hartley.transforms(len(theta) // 2)[1] @ (base + motion)
                effort.guesses += 1
                with suppress(Diverged):
                    yield branches.corrected(series, position, multiple)


def _zeros(x: Array, y: Array) -> list[float]:
    i = np.flatnonzero(y[:-1] * y[1:] < 0)
    return (x[i] + (x[i + 1] - x[i]) * y[i] / (y[i] - y[i + 1])).tolist()


def _smallest(branches: Branches, position: float) -> Array:
    """The first harmonics of the least orbit of the main branch at a position."""
    arcs = [a for b in branches.found if b.main for a in b.arcs if a.spans(position)]
    if not arcs:
        return np.zeros((1, len(branches.forced.rest)))
    arc = min(arcs, key=lambda arc: arc.start.size)
    return branches.problem().resized(arc.guess(arc.crossing(position)), 3)[0, :-1].reshape(7, -1)


def _by_amplitude(branches: Branches, effort: Effort) -> Iterator[Orbit]:
    line, resonances = branches.line, branches.resonances
    if line.omega:
        return
    for omega in resonances.isola_frequencies(line.amplitude):
        omega = min(max(omega, line.ends[0]), line.ends[1])
        upward = Line((line.amplitude / 2, _STRONGER * line.amplitude), omega=omega)
        rising, level = Branches(branches.forced, upward), math.log(line.amplitude)
        rising.find_main()
        if rising.interrupted:
            raise KeyboardInterrupt
        for arc in (arc for branch in rising.found for arc in branch.arcs if arc.spans(level)):
            with suppress(Diverged):
                yield branches.corrected(arc.pinned(level).series, math.log(omega))


def _by_simulation(branches: Branches, effort: Effort) -> Iterator[Orbit]:
    forced, line = branches.forced, branches.line
    field, rest, random = forced.field, forced.rest, np.random.default_rng(0)
    values, right, _ = branches.resonances.modes
    values, right = values[:_MODES], right[:_MODES]
    if not len(values):
        return
    count = min(max(_SAMPLES, 6 * forced.forcing.highest(1e-2)), 96)
    wave = forced.forcing.samples(count, 1, count // 2 - 1)
    # Straight lines between the samples would weaken the input by this much.
    wave /= np.sinc(1 / count) ** 2
    sizes, work = _reaches(branches), 0.0
    for run in range(_RUNS):
        share = (0.5 + run * 0.6180339887498949) % 1  # evenly spread, wherever the runs stop
        position = math.log(line.ends[0] + share * (line.ends[1] - line.ends[0]))
        omega, amplitude = line.point(position)
        decay = 2 * math.pi / omega * np.abs(values.real).min() + 1e-300
        length = int(min(max(_DECAYS / decay, _FEWEST_PERIODS), _MOST_PERIODS))
        times = 2 * math.pi / omega / count * np.arange(length * count + 1)
        inputs = amplitude * forced.forcing.factor(omega) * wave[np.arange(len(times)) % count]
        weights = random.uniform(size=len(values)) ** 2 + 1e-9
        turns = np.exp(2j * math.pi * random.uniform(size=len(values)))
        weights *= 2 * random.uniform(0.05, 1) / weights.max()
        start = rest + ((weights * sizes * turns) @ right).real
        if field.algebraic is not None and (start := consistent(field, start, inputs[0])) is None:
            continue
        try:
            path = integrate(
                field, times, start, Signal(times, inputs), rtol=1e-4, rest=rest,
                implicit_cost=30.0,
            )  # fmt: skip
        except (ValueError, ArithmeticError):  # Python's way to say that f is not defined there
            continue
        effort.runs += 1
        if path.status is Reason.FINISHED:
            try:
                yield _settled_on(branches, path.y[-1 - 2 * LONGEST * count : -1] - rest, position)
            except Diverged:
                effort.unsettled += 1
        if (work := work + path.n_evaluations * (len(field.indices) + 20)) > _MOST_WORK:
            return


def _reaches(branches: Branches) -> Array:
    """For each mode, an amplitude beyond those of its orbits that have been seen or foreseen."""
    resonances = branches.resonances
    known = [a.end for b in branches.found for run in branches.runs(b) for a in run]
    largest = max((orbit.size for orbit in known), default=1.0)
    sizes = []
    for j, value in enumerate(resonances.modes.values[:_MODES]):
        ladder, shape = resonances.ladder(j), resonances.modes.right[j] * branches.problem().weights
        size = _BEYOND * largest / (math.sqrt(2) * np.linalg.norm(shape))
        if len(ladder.amplitude):
            # Where the mode's frequency has moved by a half, or to the top of the band.
            top = max(math.exp(resonances.band[1]) / value.imag, 1.5)
            moved = np.flatnonzero((ladder.frequency > top) | (ladder.frequency < 0.5))
            marks = [*moved[:1], *resonances.easiest(j)]
            size = max([size, *(1.5 * ladder.amplitude[i] for i in marks)])
            size = min(size, 1.3 * ladder.amplitude[-1])
        sizes.append(size)
    return np.array(sizes)


def _settled_on(branches: Branches, states: Array, position: float) -> Orbit:
    """The orbit that a run is coming to, from its last 2 * LONGEST periods."""
    count = len(states) // (2 * LONGEST)
    weighted, floor = states * branches.problem().weights, branches.problem().floor
    size = math.hypot(np.linalg.norm(weighted[-count:]), math.sqrt(count) * floor)
    changes = {
        m: np.linalg.norm(weighted[-count:] - weighted[-(m + 1) * count : -m * count]) / size
        for m in range(1, LONGEST + 1)
    }
    failure = Diverged(NO_CONVERGENCE)
    for multiple in sorted(changes, key=lambda m: changes[m] / m**0.5):
        if changes[multiple] < _REPEATS * multiple:
            half = np.fft.rfft(states[-multiple * count :], axis=0, norm="forward")
            half = half[: (multiple * count + 1) // 2]
            series = hartley.from_fourier(np.vstack([half[:0:-1].conj(), half])).real
            try:
                return branches.corrected(series, position, multiple)
            except Diverged as error:
                failure = error
    raise failure

"""The share of stable periodic states that `branches="all"` finds, against brute force.

Oscillators of one and of two masses are drawn at random. Each is simulated by a plain Runge-Kutta
scheme of its own, from many states at several frequencies. A state that repeats after one, two or
three periods counts once, and is found if a returned branch of that period passes through it.
"""

import sys
import time

import numba
import numpy as np

import nlmodes as nm

SYSTEMS, FREQUENCIES, STARTS = 24, 16, 24
STEPS, PERIODS = 100, 700  # of a period, and of a run
NAMES = "c", "d", "a2", "a3", "k", "g", "c2", "k2", "b3"
EQUATIONS = {
    "x": "v",
    "v": "u - c*v - d*(v^5 - 2*v^3) - x - a2*x^2 - a3*x^3 - k*(x - y) - g*x*y",
    "y": "w",
    "w": "-c2*w - k2*y - b3*y^3 - k*(y - x) - g*x^2/2",
}


@numba.njit
def rates(s, u, p):
    x, v, y, w = s
    c, d, a2, a3, k, g, c2, k2, b3 = p
    first = u - c * v - d * (v**5 - 2 * v**3) - x - a2 * x**2 - a3 * x**3 - k * (x - y) - g * x * y
    return v, first, w, -c2 * w - k2 * y - b3 * y**3 - k * (y - x) - g * x**2 / 2


@numba.njit
def moved(s, h, f):
    return s[0] + h * f[0], s[1] + h * f[1], s[2] + h * f[2], s[3] + h * f[3]


@numba.njit
def last_periods(s, amplitude, omega, p):
    """The states after each of the last four periods."""
    h, out = 2 * np.pi / omega / STEPS, np.empty((PERIODS, 4))
    u = amplitude * np.sin(np.pi * np.arange(2 * STEPS + 1) / STEPS)
    for period in range(PERIODS):
        for j in range(STEPS):
            a = rates(s, u[2 * j], p)
            b = rates(moved(s, h / 2, a), u[2 * j + 1], p)
            c = rates(moved(s, h / 2, b), u[2 * j + 1], p)
            d = rates(moved(s, h, c), u[2 * j + 2], p)
            s = moved(moved(moved(moved(s, h / 6, a), h / 3, b), h / 3, c), h / 6, d)
        out[period] = s
    return out[-4:]


def drawn(random, masses):
    """Parameters, the amplitude and the band. A quarter have a damping that dips."""
    c, c2 = np.exp(random.uniform(np.log(0.01), np.log(0.06), 2))
    a3, b3 = random.uniform(0.2, 1.5, 2)
    dips = random.uniform() < 0.25
    p = [c, dips * c * random.uniform(0.8, 1.1), random.choice([0, 1]) * random.uniform(-1, 1) * a3]
    p += [a3 * (0.05 if dips else 1), random.uniform(0.05, 0.5), random.uniform(-0.5, 0.5)]
    p += [c2, random.uniform(0.5, 5), b3]
    p[2] *= 0.05 if dips else 1
    p[4], p[5] = p[4] * (masses - 1), p[5] * (masses - 1) * (not dips)
    if dips:
        return tuple(map(float, p)), c * random.uniform(0.1, 0.4), (0.97, 1.07 + 0.2 * (masses - 1))
    return tuple(map(float, p)), np.exp(random.uniform(np.log(0.5), np.log(4))), (0.8, 5.0)


def brute_force(random, p, masses, amplitude, omega):
    """Each distinct state, as its points (period, 2 * masses) at t = 0."""
    found = []
    for _ in range(STARTS):
        start = random.uniform(-1, 1, 4) * random.uniform(0.5, 4) * [1, 2, 1, 2]
        start[2 * masses :] = 0
        ends = last_periods(tuple(start), amplitude, omega, p)[:, : 2 * masses]
        repeats = [m for m in (1, 2, 3) if np.abs(ends[-1] - ends[-1 - m]).max() < 1e-7]
        if not repeats or (repeats[0] > 1 and np.ptp(ends, axis=0).max() < 1e-3):
            continue
        if not any(np.abs(known - ends[-1]).max(axis=1).min() < 1e-3 for known in found):
            found.append(ends[-repeats[0] :])
    return found


def is_on(curve, omega, state):
    """Whether it lies on a chord between two points, to a part of that chord's length."""
    path = np.column_stack([curve.initial_state, 10 * curve.frequency])
    joined = (np.diff(curve.segment) == 0) & (curve.period_multiple[1:] == len(state))
    starts, chords = path[:-1][joined], np.diff(path, axis=0)[joined]
    lengths = np.linalg.norm(chords, axis=1) + 1e-12
    for point in state:
        offsets = np.append(point, 10 * omega) - starts
        along = np.clip((offsets * chords).sum(axis=1) / lengths**2, 0, 1)
        distances = np.linalg.norm(offsets - along[:, None] * chords, axis=1)
        if (distances < 0.1 * lengths + 3e-3 * np.linalg.norm(point)).any():
            return True
    return False


def main(seed: int = 0) -> None:
    one = {name: text.replace("y", "0") for name, text in list(EQUATIONS.items())[:2]}
    ones = dict.fromkeys(NAMES, 1.0)
    models = [nm.System.from_equations(e, parameters=ones, inputs=["u"]) for e in (one, EQUATIONS)]
    nm.forced_response(nm.models.duffing(), 1.0, (0.6, 4), branches="all")  # compiles
    counts, seconds = np.zeros((3, 3), int), ([], [])
    for index in range(SYSTEMS):
        random, masses = np.random.default_rng([seed, index]), 1 + index % 2
        p, amplitude, band = drawn(random, masses)
        system = models[masses - 1].with_parameters(dict(zip(NAMES, p, strict=True)))
        start = time.process_time()
        curve = nm.forced_response(system, amplitude, band, branches="all")
        seconds[masses - 1].append(time.process_time() - start)
        main_only = nm.forced_response(system, amplitude, band)
        if not curve.completed:
            print(f"  system {index}: {curve.stop_reason}")
        for omega in random.uniform(*band, FREQUENCIES):
            for state in brute_force(random, p, masses, amplitude, omega):
                found = is_on(curve, omega, state)
                counts[len(state) - 1] += 1, found, is_on(main_only, omega, state)
                if not found:
                    print(f"  missed: system {index}, period {len(state)}, frequency {omega:.4f}")
    for period, (states, found, _) in enumerate(counts, start=1):
        print(f"  period {period}: {found} of {states} states")
    states, found, on_main = counts.sum(axis=0)
    verdict = "met" if found >= 0.95 * states else "NOT MET"
    print(f"  on a returned branch: {found / states:.1%} (goal: at least 95%; {verdict})")
    print(f"  of the {states - on_main} that are off the main branch: {found - on_main}")
    for masses, times in enumerate(seconds, start=1):
        print(f"  {2 * masses} states: median {np.median(times):.1f} s, worst {max(times):.1f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Response curves of models of several kinds, with stability, against AUTO-07p.

Both programs give at least `POINTS` points, which lie within `ACCURACY` of a reference curve, and
locate the folds to that accuracy. Tuned, AUTO has the cheapest settings that do so; to search for
those anew, run this file with the names of some cases. As in its demo, its error is only printed.
"""

import statistics
import sys
import time

import auto
import numpy as np
from auto import Settings
from cases import CASES, Case
from timing import report, require

import nlmodes as nm

POINTS, ACCURACY, REPEATS = 100, 1e-6, 5
WAYS = "AUTO as in its demo", "AUTO tuned"
GOALS = {"hinged_beam": 10, "population": 10}
SETTINGS = {
    "duffing": Settings(13, 4, 3e-4, 0.0407),
    "resonance": Settings(13, 5, 1e-5, 0.0641),
    "neuron": Settings(8, 5, 3e-4, 0.0344),
    "population": Settings(9, 4, 3e-4, 0.0605),
    "grid": Settings(14, 4, 1e-3, 0.0382),
    "hinged_beam": Settings(7, 4, 3e-4, 0.0335),
    "cantilever": Settings(5, 4, 3e-4, 0.0614),
    "chain": Settings(12, 4, 3e-4, 0.0348),
}


def reference(case: Case) -> nm.ResponseCurve:
    """Its own error is far below `ACCURACY`, and AUTO's agreeing with it checks it."""
    return case.curve(points=1500, tolerance=1e-10)


def error(found, exact: nm.ResponseCurve) -> float:
    """The largest relative error of a fold's frequency, or of a point.

    That of a point is its distance from the curve of peak-to-peak over its largest value, against
    the logarithm of frequency.
    """
    if len(found.folds) != len(exact.folds):
        return np.inf
    curve, points = (
        np.log(each.frequency) + 1j * each.peak_to_peak / exact.peak_to_peak.max()
        for each in (exact, found)
    )
    curve = curve[np.abs(np.diff(curve, prepend=0)) > 1e-7]
    # Where the curve crosses itself or has a corner, the nearest point may be of another part.
    nearest = np.argpartition(np.abs(curve - points[:, None]), 4, axis=1)[:, :4, None]
    firsts = np.clip(nearest + np.arange(-3, 1), 0, len(curve) - 4).reshape(len(points), -1)
    distances = _distances(curve[firsts[..., None] + np.arange(4)] - points[:, None, None])
    folds = np.abs(np.sort(found.folds) / np.sort(exact.folds) - 1)
    return float(np.append(distances.min(axis=1), folds).max(initial=0))


def _distances(near: np.ndarray) -> np.ndarray:
    """Of zero from the cubic through each four points (..., 4)."""
    s = np.cumsum(np.abs(np.diff(near, prepend=near[..., :1])), axis=-1)
    powers = (s / s[..., -1:])[..., None] ** np.arange(4)
    a, b, c, d = np.moveaxis(np.linalg.solve(powers, near[..., None])[..., 0], -1, 0)
    t = 0.5
    for _ in range(7):
        value = a + t * (b + t * (c + t * d))
        t = np.clip(t - (value / (b + t * (2 * c + 3 * t * d))).real, -0.4, 1.4)
    return np.abs(value)


def processor_time(job) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def compared(name: str, case: Case) -> list[float]:
    """Print a row, and return the ratios to AUTO as in its demo and tuned."""
    exact, own = reference(case), case.curve()
    require(own.completed and len(own.frequency) >= POINTS, f"the curve of {name} is incomplete")
    require(error(own, exact) <= ACCURACY, f"the curve of {name} is off by {error(own, exact):.0e}")
    both, rows = (SETTINGS[name].as_in_demo(), SETTINGS[name]), []
    with auto.built(case, exact) as peer:
        errors = [error(peer.traced(settings), exact) for settings in both]
        require(errors[1] <= ACCURACY, f"AUTO's curve of {name} is off by {errors[1]:.0e}")
        for _ in range(REPEATS):
            case.curve()  # AUTO has just taken the processor's caches
            rows.append((processor_time(case.curve), *map(peer.seconds, both)))
    ours, *theirs = map(statistics.median, zip(*rows, strict=True))
    ratios = [seconds / ours for seconds in theirs]
    print(
        f"  {name}, {case.system.n_states} states, {len(own.frequency)} points: {1e3 * ours:.0f} "
        f"ms, error {error(own, exact):.0e}"
    )
    for way, seconds, miss, ratio in zip(WAYS, theirs, errors, ratios, strict=True):
        label = f"  faster than {way} ({1e3 * seconds:.0f} ms, error {miss:.0e})"
        report(label, ratio, least=GOALS.get(name, 5))
    if name == "population":
        reduced(case, theirs[1])
    return ratios


def reduced(case: Case, peer: float) -> None:
    """The same curve from a model of two states, against tuned AUTO's time for the full one."""
    family = nm.continue_mode(case.system, q_max=1.5)
    model = nm.reduce(family)
    jobs = {
        "with no checks": lambda: case.curve(model, estimate_error=False, check_stability=False),
        "with its error estimate and the dropped modes": lambda: case.curve(model),
        "with the family and the reduction too": lambda: case.curve(
            nm.reduce(nm.continue_mode(case.system, q_max=1.5))
        ),
    }
    peak, wanted = (case.curve(each).peak_to_peak.max() for each in (model, case.system))
    print(f"    from two states, whose peak is {abs(peak / wanted - 1):.0%} off:")
    for label, job in jobs.items():
        seconds = statistics.median(processor_time(job) for _ in range(REPEATS))
        report(f"    {label}, {1e3 * seconds:.0f} ms", peer / seconds)


def cheapest(case: Case) -> Settings:
    """For each degree the coarsest mesh that is accurate, and then the loosest Newton tolerance."""
    exact, times = reference(case), {}
    harmonics = case.curve()._series.shape[1] // 2
    with auto.built(case, exact) as peer:

        def accurate(settings: Settings) -> bool:
            traced = peer.traced(settings, 2 * POINTS)
            return traced.frequency.max() > 0.999 * case.band[1] and error(traced, exact) < ACCURACY

        step = 0.05
        for _ in range(2):
            found = peer.traced(Settings(harmonics, 5, 1e-4, step))
            step = float(f"{step * len(found.frequency) / (POINTS + 1):.3g}")
        for degree in 4, 5, 6:
            low, high = 1, round(harmonics * {4: 3, 5: 1.6, 6: 1}[degree])
            while high - low > max(1, 0.1 * high):
                middle = round(np.sqrt(low * high) + 0.3)
                good = accurate(Settings(middle, degree, 1e-5, step))
                low, high = (low, middle) if good else (middle, high)
            for newton in 1e-3, 3e-4, 1e-4, 1e-5:
                if accurate(settings := Settings(high, degree, newton, step)):
                    times[settings] = min(peer.seconds(settings) for _ in range(2))
                    print(f"  {settings}: {times[settings]:.3f} s", flush=True)
                    break
    return min(times, key=times.__getitem__)


def main() -> None:
    if not auto.available():
        print(f"  {auto.INSTALL}")
        return
    rows = [compared(name, make()) for name, make in CASES.items()]
    for way, ratios in zip(WAYS, zip(*rows, strict=True), strict=True):
        report(f"the worst ratio to {way}", min(ratios), least=5)
        report("the geometric mean", statistics.geometric_mean(ratios))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(f"{name!r}: {cheapest(CASES[name]())},", flush=True)

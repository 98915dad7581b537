"""The oscillator population's response to 0.1 sin(w t), 1 <= w <= 2, against AUTO-07p."""

from contextlib import ExitStack

import auto
from timing import medians, report, require

import nlmodes as nm


def curve(model, **options):
    return nm.forced_response(model, 0.1, (1.0, 2.0), output="mean_x", **options)


def main() -> None:
    system = nm.models.planar_oscillators()
    family = nm.continue_mode(system, q_max=1.5)
    rom = nm.reduce(family)

    def from_nothing():
        return curve(nm.reduce(nm.continue_mode(nm.models.planar_oscillators(), q_max=1.5)))

    jobs = {  # each with its goal
        "full model": (lambda: curve(system), 10),
        "two states, no error estimate": (lambda: curve(rom, estimate_error=False), 40),
        "two states, with the estimate": (lambda: curve(rom), 40),
        "reduce, and then that curve": (lambda: curve(nm.reduce(family)), 0),
        "family, reduction and curve": (from_nothing, 3),
    }
    for name, (job, _) in jobs.items():
        found = job()
        error = auto.error(found.frequency, found.peak_to_peak)
        require(found.completed and len(found.frequency) >= 100, f"{name} is incomplete")
        require(name != "full model" or error <= 1e-5, f"the full curve is off by {error:.1e}")
        print(f"  {name}: {len(found.frequency)} points, error {error:.1e}")

    with ExitStack() as stack:
        peers = []
        if auto.available():
            folder = stack.enter_context(auto.build())
            for accuracy in auto.ACCURACIES:
                points = auto.response(folder, accuracy=accuracy)
                error = auto.error(*points)
                require(error <= 2 * accuracy, f"AUTO-07p is off by {error:.1e}")
                print(f"  AUTO-07p for {accuracy:g}: {len(points[0])} points, error {error:.1e}")
                peers.append(lambda accuracy=accuracy: auto.time_sweep(folder, accuracy=accuracy))
        else:
            print(f"  {auto.INSTALL}")
        seconds = medians(*(job for job, _ in jobs.values()), *peers)
    for (name, (_, goal)), own in zip(jobs.items(), seconds, strict=False):
        print(f"  {name}: {1e3 * own:.1f} ms")
        # The goals are set against AUTO-07p at 1e-6, which comes first.
        for accuracy, peer in zip(auto.ACCURACIES, seconds[len(jobs) :], strict=False):
            report(f"  faster than AUTO-07p at {accuracy:g}, {peer:.2f} s", peer / own, least=goal)
            goal = 0

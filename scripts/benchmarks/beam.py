"""The cantilever's family to a tip deflection of 2e-3, with 30 elements and with 300."""

import json
import resource
import statistics
import subprocess
import sys
import time
import tracemalloc

from timing import report, require

import nlmodes as nm

SIZES, REPEATS = (30, 300), 3


def build(elements: int):
    return nm.continue_mode(nm.models.von_karman_beam(elements), until={"tip": 2e-3})


def measure(elements: int) -> dict:
    """In a process of its own, so that the peak of memory is that of this size."""
    build(10)
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        family = build(elements)
        seconds.append(time.perf_counter() - start)
        require(family.completed, family.stop_reason)
        figures = {"accuracy": family.accuracy, "frequency": family.effective_frequency[-1]}
        del family
    unit = 1 if sys.platform == "darwin" else 1024
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    tracemalloc.start()
    build(elements)
    arrays = tracemalloc.get_traced_memory()[1]
    return figures | {"seconds": statistics.median(seconds), "process": process, "arrays": arrays}


def main() -> None:
    small, large = (
        json.loads(subprocess.check_output([sys.executable, __file__, str(n)])) for n in SIZES
    )
    for n, found in zip(SIZES, (small, large), strict=True):
        print(
            f"  {n} elements: {found['seconds']:.1f} s, process {found['process'] / 1e6:.0f} MB, "
            f"arrays {found['arrays'] / 1e6:.0f} MB, accuracy {found['accuracy']:.0e}, "
            f"last frequency {found['frequency']:.5f}"
        )
    require(abs(large["frequency"] / small["frequency"] - 1) < 1e-3, "the backbones differ")
    for key, label in ("seconds", "time"), ("process", "peak memory"), ("arrays", "arrays alone"):
        report(label, large[key] / small[key], most=15)
    report("peak memory against 1 GB", large["process"] / 1e9, most=1)


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))

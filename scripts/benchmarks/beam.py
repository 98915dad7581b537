"""The cantilever's family to a tip deflection of 2e-3, with 30 elements and with 300."""

import json
import re
import statistics
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

from timing import report, require

import nlmodes as nm

REPEATS = 3
FREQUENCY = 5.16806  # of the linear mode, from which a fine mesh hardly moves


def build(elements: int, tolerance: float):
    return nm.continue_mode(
        nm.models.von_karman_beam(elements), until={"tip": 2e-3}, tolerance=tolerance
    )


def measure(elements: int, tolerance: float) -> dict:
    """In a process of its own, so that the peak of memory is that of this size."""
    build(10, 1e-4)
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        family = build(elements, tolerance)
        seconds.append(time.perf_counter() - start)
        require(family.completed, family.stop_reason)
        figures = {"accuracy": family.accuracy, "frequency": family.effective_frequency[-1]}
        del family
    # Linux only. The peak that `resource` gives is handed down from the parent process.
    process = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    tracemalloc.start()
    build(elements, tolerance)
    arrays = tracemalloc.get_traced_memory()[1]
    return figures | {"seconds": statistics.median(seconds), "process": process, "arrays": arrays}


def measured(elements: int, tolerance: float) -> dict:
    command = [sys.executable, __file__, str(elements), str(tolerance)]
    found = json.loads(subprocess.check_output(command))
    require(abs(found["frequency"] / FREQUENCY - 1) < 2e-3, "the backbone is wrong")
    print(
        f"  {elements} elements: {found['seconds']:.1f} s, process {found['process'] / 1e6:.0f} "
        f"MB, arrays {found['arrays'] / 1e6:.0f} MB, accuracy {found['accuracy']:.0e}"
    )
    return found


def main() -> None:
    large = measured(300, 1e-8)
    report("peak memory against 1 GB", large["process"] / 1e9, most=1)
    # Rounding limits the accuracy of the fine mesh, so the coarse one is also run at that.
    for tolerance in (1e-8, large["accuracy"]):
        small = measured(30, tolerance)
        for key, label in ("seconds", "time"), ("process", "memory"), ("arrays", "arrays alone"):
            report(f"  300 against 30, {label}", large[key] / small[key], most=15)


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), float(sys.argv[2]))))

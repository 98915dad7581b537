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


def build(elements: int):
    return nm.continue_mode(nm.models.von_karman_beam(elements), until={"tip": 2e-3})


def measure(elements: int) -> dict:
    """In a process of its own, so that the peak of memory is that of this size."""
    build(elements)
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        family = build(elements)
        seconds.append(time.perf_counter() - start)
        require(family.completed, family.stop_reason)
        figures = {"accuracy": family.accuracy, "frequency": family.effective_frequency[-1]}
        del family
    # Linux only. The peak that `resource` gives is handed down from the parent process.
    process = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    tracemalloc.start()
    build(elements)
    arrays = tracemalloc.get_traced_memory()[1]
    return figures | {"seconds": statistics.median(seconds), "process": process, "arrays": arrays}


def measured(elements: int) -> dict:
    command = [sys.executable, __file__, str(elements)]
    found = json.loads(subprocess.check_output(command))
    require(abs(found["frequency"] / FREQUENCY - 1) < 2e-3, "the backbone is wrong")
    print(
        f"  {elements} elements: {found['seconds']:.1f} s, process {found['process'] / 1e6:.0f} "
        f"MB, arrays {found['arrays'] / 1e6:.0f} MB, accuracy {found['accuracy']:.0e}"
    )
    return found


def main() -> None:
    large, small = measured(300), measured(30)
    report("300 elements, time against 5 s", large["seconds"] / 5, most=1)
    report("300 elements, peak memory against 500 MB", large["process"] / 500e6, most=1)
    report("300 elements, projected, against 30 in full", large["seconds"] / small["seconds"])


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))

"""How the tables take times and print their cells."""

import time

import numpy as np


def timed(job):
    """The result, and the median seconds of processor time over three warm runs."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        result = job()
        seconds.append(time.process_time() - start)
    return result, float(np.median(seconds[1:]))


def shown(error: float) -> str:
    if error < 1e-3:
        return f"{error:.0e}".replace("e-0", "e-")
    return f"{error:.1%}" if error < 0.1 else f"{error:.0%}"


def row(*cells) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")

"""How the parts of the benchmark take times, check accuracy and report."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def medians(*jobs: Callable[[], object], repeats: int = 9) -> list[float]:
    """Warm seconds for each job. They run by turns, so that all meet the same load."""
    rows = []
    for _ in range(repeats + 1):
        rows.append([])
        for job in jobs:
            start = time.perf_counter()
            job()
            rows[-1].append(time.perf_counter() - start)
    return [statistics.median(column) for column in zip(*rows[1:], strict=True)]


def timed(job: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result of one call, and its seconds of processor time."""
    start = time.process_time()
    return job(*args, **kwargs), time.process_time() - start


def distance(found: np.ndarray, true: np.ndarray) -> float:
    """The relative error in the 2-norm."""
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def require(condition: bool, what: str) -> None:
    """A time means nothing if the answer is wrong."""
    if not condition:
        raise SystemExit(f"The benchmark is void: {what}.")


def report(label: str, ratio: float, *, least: float = 0, most: float = 0) -> None:
    met = ratio >= least if least else ratio <= most
    goal = f"at least {least:g}" if least else f"at most {most:g}"
    verdict = f" (goal: {goal}; {'met' if met else 'NOT MET'})" if least or most else ""
    print(f"  {label}: {ratio:.3g} times{verdict}", flush=True)

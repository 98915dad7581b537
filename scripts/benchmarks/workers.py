"""A sweep of about half a minute, in one process and on two workers, whose start is counted."""

import time

import numpy as np
from timing import report, require

import nlmodes as nm

CASES = 24


def sweep(count: int, cases: int = CASES):
    parameters = {"D_2": np.linspace(20, 40, cases)}
    start = time.perf_counter()
    with nm.workers(count) as executor:
        found = nm.sweep_modes(nm.models.new_england(), parameters=parameters, executor=executor)
    return time.perf_counter() - start, found


def main() -> None:
    sweep(1, 1)
    (one, serial), (two, parallel) = sweep(1), sweep(2)
    pairs = zip(serial, parallel, strict=True)
    require(all(np.array_equal(a.kappa, b.kappa) for a, b in pairs), "the families differ")
    report(f"{CASES} families, {one:.0f} s on one and {two:.0f} s on two", one / two, least=1.6)

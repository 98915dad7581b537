"""The cost of a family of several modes, and the folds of a resonance. Run by scripts/accuracy."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
from _measure import header, row, shown, timed

import nlmodes as nm

CHAIN = {"x1": "v1", "x2": "v2", "x3": "v3"} | {
    "v1": "-2*x1 + x2 - 0.04*v1 - 0.5*x1^3 + u",
    "v2": "x1 - 2*x2 + x3 - 0.05*v2",
    "v3": "x2 - 2.2*x3 - 0.06*v3 + 0.2*x3^2",
}
#: Of the full model under 0.01 sin(w t), computed without nlmodes.
FOLDS = np.array([0.608383, 0.957465, 1.037807, 1.078209])


def cost() -> None:
    chain = nm.System.from_equations(CHAIN, inputs=["u"])
    both_large = [-0.13, -0.413, 3.421, -5.634, -7.36]
    cases = {
        "9-bus system, two modes": (nm.models.ieee9(), [8.69, 13.36], both_large),
        "Chain, three modes": (chain, [0.79, 1.45, 1.86], [0.25, 0, -0.1, 0, 0.1, 0]),
    }
    header("Family", "Orbits", "Time", "Estimated time", "Peak of arrays")
    for name, (system, frequencies, cover) in cases.items():
        build = partial(nm.continue_modes, system, frequencies, cover=cover)
        family, seconds = timed(build)
        estimate = nm.estimate_cost(system, frequencies, cover=cover)
        tracemalloc.start()
        build()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        times = f"{seconds:.1f} s", f"{estimate.seconds:.1f} s"
        row(name, f"{family.residual.size:,}", *times, f"{peak / 1e6:.0f} MB")


def resonance() -> None:
    header(
        "Box", "Pieces of the curve, in ω", "Largest x₁", "Folds found", "Largest error of a fold"
    )
    for name, ranges in {"default": None, "`ranges=[1.3, 2.6]`": [1.3, 2.6]}.items():
        family = nm.continue_modes(nm.models.internal_resonance(), [1, 2], ranges=ranges)
        curve = nm.forced_response(nm.reduce(family), 0.01, (0.5, 1.2), output="x1")
        error = np.abs(curve.folds[:, None] - FOLDS).min(axis=1).max()
        pieces = [curve.frequency[curve.segment == each] for each in np.unique(curve.segment)]
        band = "; ".join(f"{piece[0]:.2f} to {piece[-1]:.2f}" for piece in pieces)
        row(name, band, f"{curve.amplitude.max():.2f}", len(curve.folds), shown(error))


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    cost()
    resonance()

"""Backbones against closed forms, and beside their error estimates. Run by scripts/accuracy."""

import warnings

import numpy as np
from _measure import header, row, shown
from scipy.interpolate import CubicSpline
from scipy.special import ellipk

import nlmodes as nm


def oscillator(force):
    return nm.System.from_equations({"x": "v", "v": force})


def duffing(swing):
    return np.pi * np.sqrt(1 + swing**2) / (2 * ellipk(swing**2 / (2 + 2 * swing**2)))


def pendulum(swing):
    return np.pi / (2 * ellipk(np.sin(swing / 2) ** 2))


def invariant(system, swing, frequency):
    best = nm.make_invariant(nm.continue_mode(system, frequency, until={0: 1.1 * swing}))
    return CubicSpline(best.amplitude(0), best.effective_frequency)


CASES = [
    ("x'' + sin x = 0", oscillator("-sin(x)"), 3.1, None, pendulum),
    ("x'' + x + x³ = 0", oscillator("-x - x^3"), 2.0, None, duffing),
    ("x'' + 0.0001x' + x + x³ = 0", oscillator("-x - x^3 - 1e-4*v"), 2.0, None, duffing),
    ("`pendulum`", nm.models.pendulum(), 2.0, None, None),
    ("`shaw_pierre`", nm.models.shaw_pierre(), 1.0, None, None),
    ("`ieee9`, at 8.69", nm.models.ieee9(), 1.0, 8.69, None),
]


def main() -> None:
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    header("Model", "Up to", "Free: error", "Estimate", "Adaptive: error", "Estimate")
    for name, system, swing, frequency, exact in CASES:
        exact, cells = exact or invariant(system, swing, frequency), []
        for period in "free", "adaptive":
            try:
                family = nm.continue_mode(system, frequency, period=period, until={0: swing})
            except nm.NlmodesError:  # an undamped model has no adaptive family
                cells += ["", ""]
                continue
            error = np.abs(family.effective_frequency / exact(family.amplitude(0)) - 1).max()
            cells += [shown(error), shown(family.error_estimate)]
        row(name, swing, *cells)


if __name__ == "__main__":
    main()

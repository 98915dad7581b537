"""The automatic detuning against each side, by the error of a two-state model's response curve."""

import warnings

import numpy as np
from _measure import header, row, shown
from scipy.optimize import brentq

import nlmodes as nm

#: Each has a model, the frequency of its mode, an output, and the input that is driven.
CASES = {
    "6 oscillators": (lambda: nm.models.planar_oscillators(6), None, "mean_x", 0),
    "10 oscillators": (lambda: nm.models.planar_oscillators(10), None, "mean_x", 0),
    "16 oscillators": (lambda: nm.models.planar_oscillators(16), None, "mean_x", 0),
    "9-bus grid": (nm.models.ieee9, 8.69, "phi_12", 1),
    "39-bus grid": (nm.models.new_england, None, "phi_12", 0),
    "Hodgkin-Huxley": (nm.models.hodgkin_huxley, None, "V", 0),
}
SHARES = 0.4, 0.6  # of the largest swing of the automatic family, which the true curve reaches
BAND = np.array([0.75, 1.25])  # times the linear frequency


def on_grid(curve, frequencies):
    """The largest amplitude at each frequency, over the parts of a curve that folds."""
    w, height = curve.frequency, curve.amplitude
    parts = (frequencies[:, None] - w[:-1]) / np.where(np.diff(w) == 0, np.nan, np.diff(w))
    inside = (parts >= 0) & (parts <= 1) & (np.diff(curve.segment) == 0)
    return np.where(inside, height[:-1] + parts * np.diff(height), 0).max(axis=1)


def errors(share, make, frequency, output, channel):
    system = make()
    automatic = nm.continue_mode(system, frequency)
    band, swing = BAND * automatic.effective_frequency[0], automatic.amplitude(output).max()
    options = {"output": output, "input": channel, "points": 300}

    def curve(model, amplitude):
        return nm.forced_response(model, amplitude, band, **options)

    def excess(amplitude):
        return curve(system, amplitude).amplitude.max() - share * swing

    amplitude = 1e-3
    while excess(2 * amplitude) < 0:
        amplitude *= 2
    amplitude = brentq(excess, amplitude, 2 * amplitude, rtol=1e-3)
    frequencies = np.linspace(*band, 202)[1:-1]
    true = on_grid(curve(system, amplitude), frequencies)
    sides = [nm.continue_mode(system, frequency, detuning=side) for side in (0.05, -0.05)]
    for family in automatic, *sides:
        found = curve(nm.reduce(family), amplitude)
        miss = np.linalg.norm(on_grid(found, frequencies) - true) / np.linalg.norm(true)
        yield shown(miss) if found.completed else "cut short"


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    header("Model", "Automatic", "`detuning=0.05`", "`detuning=-0.05`")
    for name, case in CASES.items():
        columns = zip(*(errors(share, *case) for share in SHARES), strict=True)
        row(name, *map(" / ".join, columns))

"""Section 4.2: a population of planar oscillators."""

import numpy as np
from drawing import FULL, THETA, label, legend, panels

import nlmodes as nm
from nlmodes.plots import style

SIZE = 10
SHADES = style.SHADES(np.linspace(0, 1, SIZE))


def figures():
    system = nm.models.planar_oscillators(SIZE)
    family = nm.continue_mode(system, q_max=1.5)
    yield "oscillators-forced", *two_inputs(system)
    yield "oscillators-response", *responses(family)
    yield "oscillators-family", *orbits(family)


def draw_population(ax, loop):
    """Each oscillator's loop in its own plane, with a dot where it starts."""
    for j, shade in enumerate(SHADES):
        ax.plot(loop[:, j], loop[:, SIZE + j], color=shade, linewidth=1)
    ax.plot(loop[0, :SIZE], loop[0, SIZE:], ".", color=style.INK)
    ax.set_aspect("equal", adjustable="datalim")


def two_inputs(system):
    figure, axes = panels("ACDF;ACDF;BCEF", (12, 3.6), width_ratios=[1.3, 1, 1.3, 1])
    values = nm.linear_modes(system).eigenvalues
    numbers = [
        f"eigenvalues {values[0]:.4f} and {values[2]:.4f}",
        f"frequencies from {values[::2].imag.min():.3f} to {values[::2].imag.max():.3f}",
    ]
    for w, (traces, forcing, plane) in (1.6, "ABC"), (1.0, "DEF"):
        t = np.arange(300 * 100 + 1) * (2 * np.pi / w / 100)  # 300 periods
        run = system.simulate(t, u=lambda t, w=w: 0.07 * np.sin(w * t))
        shown = t <= 100
        for j, shade in enumerate(SHADES):
            axes[traces].plot(t[shown], run.x[shown, j], color=shade, linewidth=0.6)
        axes[forcing].plot(t[shown], run.u[shown], color=style.GREY, linewidth=0.8)
        draw_population(axes[plane], run.x[-101:])
        label(axes, traces, "", "each x", f"ω = {w}, from rest")
        label(axes, forcing, "t", "u", "Input")
        label(axes, plane, "x", "y", "Steady orbits")
        numbers.append(f"w = {w}: mean x swings by {np.ptp(run['mean_x'][-101:]):.3f}")
    return figure, numbers


def responses(family):
    figure, axes = panels("AB", (11, 3.8))
    system, reduced, numbers = family.system, nm.reduce(family), []
    for a, colour in zip((0.01, 0.04, 0.07, 0.1), style.COLOURS, strict=False):
        full, *models = (
            nm.forced_response(model, a, (1.0, 2.0), output="mean_x")
            for model in (system, reduced, system.linearize())
        )
        for ax, curve in zip(axes.values(), models, strict=True):
            ax.plot(curve.frequency, curve.peak_to_peak, color=colour, label=f"a = {a}")
            ax.plot(full.frequency, full.peak_to_peak, label="full" if a == 0.1 else None, **FULL)
        peak, ours, linear = full.peak, models[0].peak, models[1].peak
        numbers.append(
            f"a = {a}: full peak {peak.peak_to_peak:.3f} at {peak.frequency:.3f}; "
            f"reduced {ours.peak_to_peak / peak.peak_to_peak - 1:+.1%} in height, "
            f"{ours.frequency / peak.frequency - 1:+.1%} in frequency, "
            f"{models[0].peak_to_peak[0] / full.peak_to_peak[0] - 1:+.0%} at w = 1; "
            f"linear {linear.peak_to_peak / peak.peak_to_peak:.1f} times as high"
        )
    label(axes, "A", "ω", "max − min of mean x", "Two-state model")
    label(axes, "B", "ω", "max − min of mean x", "Linear model")
    axes["B"].set_yscale("log")
    legend(axes["A"])
    return figure, numbers


def orbits(family):
    figure, axes = panels("A12C;B34C", (12, 5))
    for q, top, bottom in zip((0.5, 1.0, 1.5), "A12", "B34", strict=True):
        draw_population(axes[top], family.orbit(THETA, q))
        draw_population(axes[bottom], family.forcing(THETA, q))
        style.dress(axes[top], "x", "y").set_title(f"q = {q}", loc="right", fontsize="medium")
        style.dress(axes[bottom], "α in x", "α in y")
    label(axes, "A", "x", "y", "Orbits")
    label(axes, "B", "α in x", "α in y", "Forcing")
    frequency = family.effective_frequency
    axes["C"].plot(family.q, frequency, color=style.BLUE)
    label(axes, "C", "q", "rad/s", "Effective frequency")
    trend = "rises throughout" if (np.diff(frequency) > 0).all() else "does not rise throughout"
    return figure, [
        f"frequency {trend}, from {frequency[0]:.3f} to {frequency[-1]:.3f} "
        f"at q = {family.q[-1]:.2f}"
    ]

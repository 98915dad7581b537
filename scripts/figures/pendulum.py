"""Section 4.1: the damped pendulum."""

import numpy as np
from drawing import FULL, LINEAR, REDUCED, draw_orbits, label, legend, panels
from scipy.special import ellipk

import nlmodes as nm
from nlmodes.plots import style


def figures():
    family = nm.continue_mode(nm.models.pendulum())
    yield "pendulum-family", *orbits(family)
    yield "pendulum-run", *growing_input(family)


def orbits(family):
    figure, axes = panels("ABC", (11, 3.3))
    draw_orbits(axes["A"], family, [0, 1])
    label(axes, "A", "φ", "φ′", "Forced orbits")

    phi, speed = np.meshgrid(np.linspace(-np.pi, np.pi, 201), np.linspace(-2.1, 2.1, 201))
    energy = 1 - np.cos(phi) + speed**2 / 2  # in units of m g L, since g = L
    levels = 1 - np.cos(np.linspace(0, family.amplitude("phi")[-1], 13)[1:])
    axes["B"].contour(phi, speed, energy, levels, cmap=style.SHADES)
    label(axes, "B", "φ", "φ′", "Level sets of energy")
    axes["B"].sharex(axes["A"])
    axes["B"].sharey(axes["A"])

    swing, frequency = family.amplitude("phi"), family.effective_frequency
    exact = np.pi / (2 * ellipk(np.sin(swing / 2) ** 2))
    axes["C"].plot(family.q, frequency, label="effective frequency", **REDUCED)
    axes["C"].plot(family.q, exact, label="undamped, at the same swing", **FULL)
    label(axes, "C", "q", "rad/s", "Frequency")
    legend(axes["C"])
    return figure, [
        f"eigenvalue {nm.linear_modes(family.system).eigenvalues[0]:.4f}",
        f"largest half-swing {swing[-1]:.3f} rad; ends since {family.stop_reason}",
        f"frequency from {frequency[0]:.3f} to {frequency[-1]:.3f}",
        f"up to 2 rad, {np.abs(frequency / exact - 1)[swing <= 2].max():.2%} from the undamped one",
    ]


def growing_input(family):
    system, t = family.system, np.linspace(0, 48, 2401)
    reduced, full, linear = (
        model.simulate(t, u=lambda t: 0.2 * t * np.sin(2 * np.pi * t / 12))
        for model in (nm.reduce(family), system, system.linearize())
    )
    figure, axes = panels("AB;AB;AC", (11, 4), width_ratios=[1, 1.2])
    draw_orbits(axes["A"], family, [0, 1], linewidth=0.7, alpha=0.5)
    for run, look in (full, FULL), (reduced, REDUCED), (linear, LINEAR):
        axes["A"].plot(*run.x.T, **look)
        axes["B"].plot(run.t, run["phi"], label=run.label, **look)
    axes["A"].plot(*reduced.x[-1], "X", color=style.BLUE, zorder=5)
    axes["B"].plot(reduced.t[-1], reduced["phi"][-1], "X", color=style.BLUE, zorder=5)
    axes["A"].set_xlim(-4, 3.3)
    axes["C"].plot(t, full.u, color=style.GREY)
    label(axes, "A", "φ", "φ′", "Over the orbits")
    label(axes, "B", "", "φ", "Angle")
    label(axes, "C", "t", "u", "Input")
    legend(axes["B"], loc="lower left")
    inside = slice(len(reduced.t))
    errors = [np.abs(run.x[inside] - full.x[inside]).max() for run in (reduced, linear)]
    return figure, [
        f"leaves the family at t = {reduced.t_stop:.2f}",
        f"largest error until then: reduced {errors[0]:.0e}, linear {errors[1]:.2f}",
    ]

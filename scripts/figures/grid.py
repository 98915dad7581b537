"""Section 4.3: the 3-machine, 9-bus power system."""

import numpy as np
from drawing import FULL, LINEAR, REDUCED, draw_orbits, label, legend, panels, q_at

import nlmodes as nm
from nlmodes.plots import style

FREQUENCIES = 8.69, 13.36
ANGLES = "phi_12", "phi_13"  # the one that each mode moves most
NAMES = "φ₁₂", "φ₁₃"
TIMES = np.linspace(0, 5, 1001)
BOTH_MODES = np.array([-0.13, -0.413, 3.421, -5.634, -7.36])


def figures():
    system = nm.models.ieee9()
    families = [nm.continue_mode(system, frequency) for frequency in FREQUENCIES]
    yield "grid-families", *orbits(families)
    yield "grid-floquet", *one_large_mode(families)
    yield "grid-two-modes", *two_large_modes(families[0])


def distance(run, full):
    """The 2-norm of the error in the angles, at each time."""
    return np.linalg.norm(run.x[:, :2] - full.x[: len(run.t), :2], axis=1)


def relative_error(run, full):
    motion = full.x[: len(run.t), :2] - nm.linear_modes(full.system).fixed_point[:2]
    ending = "" if run.completed else f" (to t = {run.t_stop:.2f})"
    return f"{np.linalg.norm(distance(run, full)) / np.linalg.norm(motion):.1e}{ending}"


def orbits(families):
    figure, axes = panels("ABCD", (12, 3.1))
    modes = nm.linear_modes(families[0].system)
    numbers = [f"fixed point {modes.fixed_point[:2].round(4)}, {modes.eigenvalues.round(4)}"]
    for j, (family, (plane, backbone)) in enumerate(zip(families, ("AB", "CD"), strict=True)):
        frequency = family.effective_frequency
        draw_orbits(axes[plane], family, [0, 1], linewidth=1)
        axes[backbone].plot(family.q, frequency, color=style.BLUE)
        label(axes, plane, *NAMES, f"Mode {j + 1}")
        label(axes, backbone, "q", "rad/s", "Effective frequency")
        trend = "falls throughout" if (np.diff(frequency) < 0).all() else "does not fall throughout"
        numbers.append(
            f"mode {j + 1}: half-swing {family.amplitude(ANGLES[j]).max():.2f} rad in {ANGLES[j]}; "
            f"frequency {trend}, from {frequency[0]:.2f} to {frequency[-1]:.2f}; "
            f"ends since {family.stop_reason}"
        )
    return figure, numbers


def one_large_mode(families):
    figure, axes = panels("ABCD;EFGH", (13, 5.6))
    numbers = []
    for j, (family, letters) in enumerate(zip(families, ("ABCD", "EFGH"), strict=True)):
        system, other, errors = family.system, 1 - j, axes[letters[3]]
        decoupled, projected = (
            nm.reduce(family, floquet=[FREQUENCIES[other]], form=form)
            for form in ("paper", "projected")
        )
        # The other mode's size is given as its swing in its own angle, since psi has no unit.
        q = q_at(family, ANGLES[j], 0.8)
        on_orbit, *moved = decoupled.reconstruct([[q, 0, 0, 0], [q, 0, 1, 0], [q, 0, 0, 1]])
        swing_of_psi = np.hypot(*(x[other] - on_orbit[other] for x in moved))
        for swing, letter, colour in zip((0, 0.1, 0.3), letters, style.COLOURS, strict=False):
            x0 = on_orbit + (moved[0] - on_orbit) * swing / swing_of_psi
            full, *runs = (
                model.simulate(TIMES, x0)
                for model in (system, decoupled, projected, system.linearize())
            )
            for run, look in (full, FULL), (runs[0], REDUCED), (runs[2], LINEAR):
                axes[letter].plot(run.t, run[ANGLES[j]], label=run.label, **look)
            label(axes, letter, "t", NAMES[j], f"Mode {other + 1} at {swing} rad")
            errors.semilogy(runs[0].t, distance(runs[0], full), color=colour, label=f"{swing} rad")
            errors.semilogy(runs[1].t, distance(runs[1], full), color=colour, ls=":", lw=1)
            numbers.append(
                f"mode {j + 1} large, the other at {swing} rad: decoupled, projected, linear: "
                + ", ".join(relative_error(run, full) for run in runs)
            )
        label(axes, letters[3], "t", "error of the angles", "Decoupled; projected, dotted")
        errors.set_ylim(1e-11, 1)
        legend(errors, ncols=3, loc="lower center", columnspacing=0.8, handlelength=1)
    figure.legend(
        *axes["A"].get_legend_handles_labels(), loc="outside upper left", ncols=3, frameon=False
    )
    return figure, numbers


def two_large_modes(first):
    system = first.system
    both = nm.continue_modes(system, FREQUENCIES, cover=BOTH_MODES)
    models = {
        "two modes": (nm.reduce(both), REDUCED),
        "one mode, decoupled": (
            nm.reduce(first, floquet=FREQUENCIES[1:], form="paper"),
            {"color": style.GREEN, "linewidth": 1.3},
        ),
        "linear": (system.linearize(), LINEAR),
    }
    figure, axes = panels("A;B", (11, 5), sharex=True, height_ratios=[3, 2])
    full, numbers = system.simulate(TIMES, BOTH_MODES), []
    axes["A"].plot(TIMES, full["phi_13"], label="full", **FULL)
    for name, (model, look) in models.items():
        run = model.simulate(TIMES, BOTH_MODES)
        axes["A"].plot(run.t, run["phi_13"], label=name, **look)
        axes["B"].semilogy(run.t[1:], distance(run, full)[1:], color=look["color"])
        numbers.append(f"{name}: {relative_error(run, full)}")
    projected = nm.reduce(first, floquet=FREQUENCIES[1:]).simulate(TIMES, BOTH_MODES)
    numbers.append(f"one mode, projected form (not drawn): {relative_error(projected, full)}")
    label(axes, "A", "", NAMES[1], "Both modes large")
    label(axes, "B", "t", "error of the angles", "Error")
    legend(axes["A"], ncols=4, loc="lower right", bbox_to_anchor=(1, 1))
    return figure, numbers

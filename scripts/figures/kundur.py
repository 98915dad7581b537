"""The picture of docs/grids.md, and its numbers. Needs the extra `grids`.

python scripts/figures/kundur.py [FILE.png]
"""

import sys
import warnings

import andes
import numpy as np
from drawing import FULL, LINEAR, REDUCED, label, legend, panels

import nlmodes as nm
from nlmodes.grids.case import open_case
from nlmodes.grids.fault import integrate, state_of
from nlmodes.grids.model import origin_of
from nlmodes.plots import style

ANGLE = "angle GENROU 3"
BUS, DURATION, REACTANCE, WAIT, SECONDS = 8, 0.15, 0.02, 1.0, 10.0


def andes_run(grid: nm.System) -> tuple[np.ndarray, np.ndarray]:
    """The time since the fault began, and the angle, with all limiters acting."""
    fault = {"bus": BUS, "xf": REACTANCE, "tf": 0.01, "tc": 0.01 + DURATION}
    case = open_case(origin_of(grid).files, {}, fault)[0]
    if integrate(case, fault["tc"] + WAIT + SECONDS) is not None:
        raise SystemExit("ANDES did not get through the run.")
    return case.dae.ts.t - fault["tf"], grid.output(ANGLE)(state_of(grid, case, case.dae.ts.xy))


def main(path: str) -> None:
    raw, dyr = (andes.get_case(f"kundur/kundur{end}") for end in (".raw", "_full.dyr"))
    grid = nm.load_model(raw, dynamics=dyr)
    mode = nm.make_invariant(nm.continue_mode(grid, 4.06, until={ANGLE: 0.5}))
    figure, axes = panels("AB;CC", (9, 6))
    hertz = mode.effective_frequency / (2 * np.pi)
    percent = 100 * mode.decay_rate / np.hypot(mode.decay_rate, mode.effective_frequency)
    for letter, values, name in ("A", hertz, "frequency, Hz"), ("B", percent, "damping ratio, %"):
        axes[letter].plot(mode.amplitude(ANGLE), values, color=style.INK)
        label(axes, letter, "swing of machine 3 against machine 1, rad", name)
        print(f"{name}: {values[0]:.4g} at rest, {values[-1]:.4g} at the largest swing")

    start = nm.after_fault(grid, BUS, DURATION, reactance=REACTANCE, wait=WAIT)
    t, (times, theirs) = np.linspace(0, SECONDS, 501), andes_run(grid)
    chosen = nm.reduce(grid, tolerance=0.03, t=t, x0=start, outputs=ANGLE)
    print(chosen.report)
    true = np.interp(t + DURATION + WAIT, times, theirs)
    axes["C"].plot(times, theirs, label="ANDES", **FULL)
    for name, model, look in (
        ("2 states", nm.reduce(mode), LINEAR),
        (f"{chosen.n_states} states", chosen, REDUCED),
        ("the linear model", grid.linearize(), None),
    ):
        angle = model.simulate(t, start, outputs=ANGLE)[ANGLE]
        error = np.linalg.norm(angle - true) / np.linalg.norm(true - theirs[0])
        print(f"{name}: {error:.1%} from ANDES")
        if look:
            axes["C"].plot(t + DURATION + WAIT, angle, label=name, **look)
    label(axes, "C", "seconds since the fault began", "angle of machine 3, rad")
    legend(axes["C"], ncols=3)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    main(sys.argv[1] if sys.argv[1:] else "kundur.png")

"""A clamped bar under a chirp: its two-state model against CalculiX's *DYNAMIC on the same deck.

All times are of the CPU.
"""

import shutil
import tempfile
import time
import warnings
from pathlib import Path

import decks
import numpy as np
from timing import report, require

import nlmodes as nm

CELLS, ELEMENT = (16, 2, 1), "C3D20R"
FREQUENCY = 339.0  # of the lowest mode, roughly
CYCLES, STEPS_A_CYCLE = 15, 150  # CalculiX's own error in the period is then 1.5e-4
ACCELERATION, DAMPING = 30.0, 2 * 0.002 * FREQUENCY
REPEATS = 5
MIDDLE = 0.5, 0.01, 0.0


def write_deck(path: Path, t: np.ndarray, u: np.ndarray) -> None:
    mesh = decks.block((1, 0.02, 0.01), CELLS, ELEMENT)
    ends, middle = np.isin(mesh.points[:, 0], (0, 1)), np.isclose(mesh.points, MIDDLE).all(axis=1)
    lines = [
        decks.model_cards(mesh, {"HELD": ends, "MIDDLE": middle}) + "*AMPLITUDE, NAME=CHIRP",
        *(f"{a:.10g}, {b:.10g}" for a, b in zip(t, u, strict=True)),
        f"*DAMPING, ALPHA={DAMPING:.10g}, BETA=0",
        f"*STEP, NLGEOM, INC={2 * len(t)}",
        f"*DYNAMIC, DIRECT\n{t[1]:.10g}, {t[-1]:.10g}",
        f"*DLOAD, AMPLITUDE=CHIRP\nEALL, GRAV, {ACCELERATION}, 0, 0, 1",
        "*NODE PRINT, NSET=MIDDLE\nU\n*END STEP\n",
    ]
    path.write_text("\n".join(lines))


def build(deck: Path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The deck's loads are the inputs")
        bar = nm.System.from_mesh(deck, outputs={"middle": {"at": MIDDLE, "along": "z"}})
    return nm.reduce(nm.continue_mode(bar, until={"middle": 0.012}))


def main() -> None:
    if shutil.which("ccx") is None:
        print("  skipped: it needs CalculiX's ccx, from Debian's calculix-ccx")
        return
    t = np.linspace(0, CYCLES * 2 * np.pi / FREQUENCY, CYCLES * STEPS_A_CYCLE + 1)
    u = np.sin(FREQUENCY * t * (0.96 + 0.1 * t / t[-1]))
    with tempfile.TemporaryDirectory() as folder:
        write_deck(deck := Path(folder, "bar.inp"), t, u)
        build(deck)
        start = time.process_time()
        model = build(deck)
        building = time.process_time() - start
        times, printed, theirs = decks.run(deck)

    def simulate(estimate_error: bool):
        seconds = []
        for _ in range(REPEATS):
            start = time.process_time()
            run = model.simulate(t, u=u[:, None], outputs="middle", estimate_error=estimate_error)
            seconds.append(time.process_time() - start)
        return run, float(np.median(seconds))

    (run, ours), bare = simulate(True), simulate(False)[1]
    reference = np.interp(t, np.r_[0, times], np.r_[0, printed[:, 0, 2]])
    error = abs(run["middle"] - reference).max() / abs(reference).max()
    require(run.completed and error < 0.03, f"the runs differ by {error:.1%}")
    print(
        f"  {model.system.n_states // 2} unknowns, {CYCLES} cycles, to a swing of "
        f"{abs(reference).max() / 0.01:.2f} thicknesses: CalculiX {theirs:.1f} s, build "
        f"{building:.2f} s, run {1e3 * ours:.2f} ms; they differ by {error:.2%}, "
        f"and the estimate is {run.error_estimate:.2%}"
    )
    report("CalculiX against the reduced run", theirs / ours)
    report("CalculiX against the run without its error estimate", theirs / bare)
    report("CalculiX against the build and one run", theirs / (building + ours))

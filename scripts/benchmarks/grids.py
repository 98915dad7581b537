"""Grids from their case files, beside ANDES: the figures of docs/grids.md. Needs the extra `grids`.

The cases are those that ANDES ships. Times are processor seconds.
"""

import resource
from typing import Any

import andes
import numpy as np
from scipy import linalg, sparse
from timing import medians, report, require, timed

import nlmodes as nm
from nlmodes.grids.case import calling_andes, open_case
from nlmodes.grids.fault import LAG, integrate, state_of
from nlmodes.grids.model import origin_of

CASES = {
    "Kundur": ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
    "WECC, classical": ("wecc/wecc.raw", "wecc/wecc_gencls.dyr"),
    "WECC, full": ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
}
#: A bus, the seconds of the fault there, and its reactance. None brings a limiter into play later.
FAULTS = {
    "Kundur": (8, 0.05, 0.05),
    "WECC, classical": (30, 0.05, 0.005),
    "WECC, full": (30, 0.05, 0.3),
}


def load(name: str) -> nm.System:
    raw, dyr = map(andes.get_case, CASES[name])
    return nm.load_model(raw, dynamics=dyr)


def andes_eigenvalues(grid: nm.System, differenced: bool) -> np.ndarray:
    """Of the pencil of ANDES's own Jacobians, or of central differences of its own residuals."""
    case = open_case(origin_of(grid).files, {})[0]
    dae, models = case.dae, case.exist.pflow_tds
    rest = dae.xy.copy()

    def residual(values: np.ndarray) -> np.ndarray:
        dae.x[:], dae.y[:] = values[: dae.n], values[dae.n :]
        case.vars_to_models()
        case.TDS.fg_update(models)
        return dae.fg.copy()

    with calling_andes():
        if differenced:
            steps = 1e-5 * np.eye(len(rest))
            jacobian = np.array([residual(rest + h) - residual(rest - h) for h in steps]).T / 2e-5
        else:
            case.j_update(models)
            blocks = [[dae.fx, dae.fy], [dae.gx, dae.gy]]
            jacobian = np.block([[np.array(andes.shared.matrix(b)) for b in row] for row in blocks])
    moving = np.flatnonzero(dae.Tf)
    mass = sparse.diags_array(np.r_[dae.Tf, np.zeros(dae.m)]).toarray()
    inverses = linalg.eigvals(linalg.solve(jacobian - mass, mass[:, moving])[moving])
    return 1 + 1 / inverses[np.abs(inverses) > 1e-9]


def eigenvalues(name: str, grid: nm.System) -> None:
    ours = nm.swing_modes(grid).eigenvalues
    for differenced, what in (False, "its Jacobians"), (True, "differences of its residuals"):
        theirs = andes_eigenvalues(grid, differenced)
        error = np.abs(ours[:, None] - theirs).min(axis=1).max()
        print(f"  {name}: {len(ours)} swing modes differ by {error:.1e} from ANDES's, by {what}")


def andes_run(name: str, grid: nm.System, seconds: float, step: float) -> tuple[Any, Any, float]:
    """Times since the fault was cleared, states, and the processor time of that part."""
    bus, duration, reactance = FAULTS[name]
    fault = {"bus": bus, "xf": reactance, "tf": 0.01, "tc": 0.01 + duration}
    case = open_case(origin_of(grid).files, {}, fault)[0]
    require(integrate(case, fault["tc"] + 1e-3, min(step, 1e-3)) is None, "ANDES fails")
    if step > 0.01:  # as ANDES is set by default
        case.TDS.config.tf, case.TDS.config.tstep, case.TDS.config.tol = (
            fault["tc"] + seconds,
            step,
            1e-4,
        )
        with calling_andes():
            spent = timed(lambda: case.TDS.run(no_summary=True))[1]
    else:
        spent = timed(lambda: integrate(case, fault["tc"] + seconds, step))[1]
    require(not case.TDS.busted, "ANDES fails")
    t = case.dae.ts.t - fault["tc"] - LAG
    return t[t > 5e-4], state_of(grid, case, case.dae.ts.xy[t > 5e-4]), spent


def error(grid: nm.System, x: np.ndarray, true: np.ndarray, kind: str) -> float:
    """The largest error of the outputs of one kind, as a share of their largest motion."""
    rest = nm.linear_modes(grid).fixed_point
    outputs = [grid.output(name) for name in grid.output_names if name.startswith(kind)]
    miss, size = (max(np.abs(y(a) - y(true)).max() for y in outputs) for a in (x, rest))
    return float(miss / size)


def after_a_fault(name: str, grid: nm.System) -> None:
    bus, duration, reactance = FAULTS[name]
    t, theirs, _ = andes_run(name, grid, 3.0, 5e-4)
    run = grid.simulate(np.r_[0, t], nm.after_fault(grid, bus, duration, reactance=reactance))
    require(run.completed, run.stop_reason)
    errors = [f"{k} {error(grid, run.x[1:], theirs, k):.1e}" for k in ("angle", "speed", "voltage")]
    print(f"  {name}: 3 s after a fault, against ANDES at a step of 0.5 ms: {', '.join(errors)}")


def files_to_family(name: str, frequency: float, **goal: Any) -> nm.Family:
    nm.continue_mode(load(name), frequency, **goal)
    nm.expressions.model.compile_text.cache_clear()
    family, seconds = timed(lambda: nm.continue_mode(load(name), frequency, **goal))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"  {name}: files to family {seconds:.1f} s, at most {memory:.2f} GB; {family.stop_reason}"
    )
    return family


def reduced_runs(name: str, family: nm.Family) -> None:
    """The two-state invariant model: in a decay from its manifold, and under a resonant sine."""
    invariant, seconds = timed(lambda: nm.make_invariant(family))
    grid, rom, t = family.system, nm.reduce(invariant), np.linspace(0, 20, 601)
    start = invariant.orbit(0.0, 0.9 * invariant.q[-1])
    miss = error(grid, rom.simulate(t, start).x, grid.simulate(t, start).x, "angle")
    print(f"  {name}: invariant model in {seconds:.1f} s more; error of a free decay {miss:.1e}")

    # The input that moves the mode most, as strong as takes it through half of its range.
    zero = np.zeros(rom.n_states)
    pushes = [np.linalg.norm(rom.rhs(zero, u)) for u in np.eye(grid.n_inputs)]
    best = int(np.argmax(pushes * np.char.startswith(grid.input_names, "Pm")))
    strength = -invariant.kappa[0].real * invariant.q[-1] / pushes[best]
    u = np.outer(np.sin(invariant.effective_frequency[0] * t), np.eye(grid.n_inputs)[best])
    runs = [each.simulate(t, u=strength * u) for each in (rom, grid)]
    require(runs[0].completed and runs[1].completed, "a run under the sine ended early")
    miss = error(grid, runs[0].x, runs[1].x, "angle")
    print(f"    under a resonant sine in {grid.input_names[best]}: error {miss:.1%}")

    angles = [output for output in grid.output_names if output.startswith("angle")]
    own, full = medians(
        lambda: rom.simulate(t, start, outputs=angles, estimate_error=False),
        lambda: grid.simulate(t, start, outputs=angles),
        repeats=3,
    )
    theirs = andes_run(name, grid, t[-1], 1 / 30)[2]
    print(f"    20 s of all angles: {1e3 * own:.1f} ms, full {full:.2f} s, ANDES {theirs:.2f} s")
    report("  faster than ANDES at its default step", theirs / own, least=100)


def main() -> None:
    kundur = files_to_family("Kundur", 4.06, until={"angle GENROU 3": 0.5})
    wecc = files_to_family("WECC, full", 5.01)
    reduced_runs("Kundur", kundur)
    reduced_runs("WECC, full", wecc)
    for name in CASES:
        grid = load(name)
        eigenvalues(name, grid)
        after_a_fault(name, grid)

"""Reduced models of more than two states, of two modes, and of stiff systems."""

import time

import numpy as np
from timing import distance, medians, report, require

import nlmodes as nm
from nlmodes.simulation import as_signal

TIMES = np.linspace(0, 600, 6001)
BOTH_MODES = np.array([-0.13, -0.413, 3.421, -5.634, -7.36])


def inputs():
    random = np.random.default_rng(1)
    noise = np.sin(np.outer(TIMES, random.uniform(1, 2, 60)) + random.uniform(0, 7, 60)).sum(axis=1)
    tones = {f"tone at {w}": 0.1 * np.sin(w * TIMES) for w in (1.1, 1.5, 1.7)}
    chirp = 0.1 * np.sin(TIMES + TIMES**2 / 1200)
    return {"chirp": chirp, "noise": 0.04 * noise / noise.std(), **tones}


def mean_x(model, u, **options):
    run = model.simulate(TIMES, u=u, outputs="mean_x", **options)
    require(run.completed, run.stop_reason)
    return run.y


def eight_states(n):
    family = nm.continue_mode(nm.models.planar_oscillators(n), q_max=1.7 * np.sqrt(n / 10))
    return nm.reduce(family, extra_states=6)


def population() -> None:
    small, chirp = eight_states(10), inputs()["chirp"]
    start = time.perf_counter()
    rom = eight_states(1000)
    build = time.perf_counter() - start
    require(rom.tabulated and rom.n_states <= 8, "the model is no table of eight states")
    print(f"  2,000 states reduced to {rom.n_states} in {build:.1f} s")
    ratios, seconds = [], []
    for name, u in inputs().items():
        start = time.perf_counter()
        true = mean_x(rom.system, u)
        seconds.append(time.perf_counter() - start)
        (own,) = medians(lambda u=u: mean_x(rom, u, estimate_error=False), repeats=3)
        ratios.append(seconds[-1] / own)
        error = distance(mean_x(rom, u, estimate_error=False), true)
        print(f"    {name}: off by {error:.1%}; {1e3 * own:.0f} ms against {seconds[-1]:.2f} s")
        require(error < 0.03, "an error is above 3%")
    report("faster than our full model, at the least", min(ratios), least=10)
    report("the build, family included, against a full run", build / np.median(seconds), most=20)
    signal, costs = as_signal(chirp, TIMES, 1), []
    jobs = [lambda each=each: each._path(TIMES, np.zeros(8), signal, 1e-8) for each in (small, rom)]
    for job, taken in zip(jobs, medians(*jobs), strict=True):
        costs.append(taken / job().n_evaluations)
    report("time a step, 2,000 states against 20", costs[1] / costs[0], most=1.5)


def two_modes() -> None:
    family, t = (
        nm.continue_modes(nm.models.ieee9(), [8.69, 13.36], cover=BOTH_MODES),
        TIMES[:501] / 10,
    )
    (build,) = medians(lambda: nm.reduce(family), repeats=1)
    roms = nm.reduce(family), nm.reduce(family, table=False)
    jobs = [lambda rom=rom: rom.simulate(t, BOTH_MODES, estimate_error=False) for rom in roms]
    rest, true = family.atlas.rest[:2], family.system.simulate(t, BOTH_MODES, rtol=1e-11).x[:, :2]
    error = distance(jobs[0]().x[:, :2] - rest, true - rest)
    require(error < 1e-5, "the table of two modes is inaccurate")
    table, direct = medians(*jobs)
    print(f"  9-bus, two modes: {1e3 * table:.1f} ms, off by {error:.0e}; table in {build:.1f} s")
    report("faster than the direct form", direct / table, least=20)


def chain(fastest):
    """Eight modes on a geometric scale from 1 to `fastest`, coupled by one cubic spring."""
    frequencies = np.append(1.0, np.geomspace(3.7, fastest, 7))
    stretch = " + ".join(f"x{j}" for j in range(8))
    equations = {f"x{j}": f"v{j}" for j in range(8)}
    for j, w in enumerate(frequencies):
        equations[f"v{j}"] = f"u - 0.01*v{j} - {float(w) ** 2!r}*x{j} - 0.5*({stretch})^3"
    return nm.System.from_equations(equations, inputs=["u"])


def stiffness() -> None:
    u, jobs = 0.007 * np.sin(0.95 * TIMES + TIMES**2 / 6000), []
    for fastest in (12, 100, 10_000):
        family = nm.continue_mode(chain(fastest), 1.0, until={"x0": 1.0}, period="free")
        jobs.append(lambda rom=nm.reduce(family): rom.simulate(TIMES, u=u, outputs="x0"))  # noqa: B008
        run = jobs[-1]()
        require(run.completed, run.stop_reason)
        if fastest < 1000:
            error = distance(run.y, run.system.simulate(TIMES, u=u, outputs="x0").y)
            require(0.3 < run.error_estimate / error < 3, "the estimate is wrong")
    mild, middle, stiff = medians(*jobs)
    print(f"  16 states, with the estimate: {1e3 * mild:.1f} ms with the fastest mode at 12")
    report("the same with it at 100", middle / mild, most=3)
    report("the same with it at 10,000", stiff / mild, most=3)


def main() -> None:
    stiffness()
    two_modes()
    population()

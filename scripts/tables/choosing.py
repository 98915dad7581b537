"""Error and cost of each kind of model on the built-in systems. Run by scripts/accuracy."""

import warnings
from pathlib import Path

import numpy as np
from _measure import header, row, shown, timed
from scipy.interpolate import CubicSpline

import nlmodes as nm

REFERENCE = Path(__file__).parents[2] / "tests" / "data" / "oscillators-response.csv"


def ready(model):
    """A reduced model makes its table on first use, which belongs to its build."""
    model.rhs(np.zeros(model.n_states))
    return model


def kinds(make, frequency=None, *, extra=(), floquet=None, both=None, cover=None, accuracy=1e-7):
    """Each kind of model, as a function that builds it from nothing."""

    def family():
        return nm.continue_mode(make(), frequency)

    def invariant():
        return nm.make_invariant(family(), tolerance=accuracy)

    found = {
        "full": make,
        "linear": lambda: make().linearize(),
        "phase-amplitude": lambda: nm.reduce(family()),
        "invariant": lambda: nm.reduce(invariant()),
    }
    if floquet:
        found[f"floquet={floquet}"] = lambda: nm.reduce(family(), floquet=floquet)
    for k in extra:
        found[f"extra_states={k}"] = lambda k=k: nm.reduce(family(), extra_states=k)
        found[f"invariant, extra_states={k}"] = lambda k=k: nm.reduce(invariant(), extra_states=k)
    if both:
        found["two modes"] = lambda: nm.reduce(nm.continue_modes(make(), both, cover=cover))
    return found


def table(title, models, tasks):
    """`tasks` map a model to an error. The time is that of the first."""
    print(f"\n{title}")
    header("Model", "States", *tasks, "Build, s", "Time, ms")
    for name, build in models.items():
        model, making = timed(lambda build=build: ready(build()))
        first, *others = tasks.values()
        error, using = timed(lambda model=model, first=first: first(model))
        errors = error, *(task(model) for task in others)
        row(name, model.n_states, *errors, f"{making:.2f}", f"{1e3 * using:.0f}")


def run_task(system, t, x0, u, outputs):
    rest = nm.linear_modes(system).fixed_point
    offsets = np.array([system.output(name)(rest) for name in outputs])
    true = system.simulate(t, x0, u, rtol=1e-11, outputs=outputs).y

    def task(model):
        options = {} if isinstance(model, nm.System) else {"estimate_error": False}
        run = model.simulate(t, x0, u, outputs=outputs, **options)
        part = true[: len(run.t)]
        error = np.linalg.norm(run.y - part) / np.linalg.norm(part - offsets)
        return shown(error) + ("" if run.completed else ", cut short")

    return task


def population():
    system, t = nm.models.planar_oscillators(), np.linspace(0, 400, 8001)
    w, height = np.loadtxt(REFERENCE, delimiter=",", skiprows=1).T[:2]

    def curve(model, **options):
        found = nm.forced_response(model, 0.1, (1, 2), output="mean_x", **options)
        error = np.abs(found.peak_to_peak - CubicSpline(w, height)(found.frequency)).max()
        faults = ", cut short" * (not found.completed) + ", false folds" * bool(len(found.folds))
        return shown(error / height.max()) + faults

    random = np.random.default_rng(1)
    noise = np.sin(np.outer(t, random.uniform(1, 2, 60)) + random.uniform(0, 7, 60)).sum(axis=1)
    inputs = {"Chirp": 0.1 * np.sin(t + t**2 / 800), "Noise": 0.04 * noise / noise.std()}
    tasks = {name: run_task(system, t, None, u, ["mean_x"]) for name, u in inputs.items()}
    models = kinds(nm.models.planar_oscillators, extra=(4, 6), accuracy=1e-5)
    table("Oscillator population", models, {"Curve": curve} | tasks)
    rom = models["phase-amplitude"]()
    error, seconds = timed(lambda: curve(rom, refine=True))
    row("phase-amplitude, refined", 20, error, "-", "-", "-", f"{1e3 * seconds:.0f}")


def nine_bus():
    system, t = nm.models.ieee9(), np.linspace(0, 5, 501)
    x0, rest = [-0.13, -0.413, 3.421, -5.634, -7.36], nm.linear_modes(system).fixed_point
    cleared = nm.models.ieee9(fault=True).simulate([0, 0.083], rest).x[-1]
    pulse = np.outer(np.exp(-(((t - 0.5) / 0.05) ** 2)), [0, 1.5, 0])
    cases = {"Both modes large": (x0, None), "Fault": (cleared, None), "Pulse": (None, pulse)}
    tasks = {k: run_task(system, t, *case, ["phi_12", "phi_13"]) for k, case in cases.items()}
    models = kinds(nm.models.ieee9, 8.69, floquet=[13.36], both=[8.69, 13.36], cover=x0)
    table("9-bus system", models, tasks)


def new_england():
    system, t = nm.models.new_england(), np.linspace(0, 8, 401)
    mode, rest = nm.make_invariant(nm.continue_mode(system)), nm.linear_modes(system).fixed_point
    theta, angles = np.linspace(0, 2 * np.pi, 64), list(system.state_names[:9])
    reach = [np.abs(mode.orbit(theta, q) - rest)[:, :9].max() for q in mode.q]
    orbit = mode.orbit(theta, np.interp(0.6, reach, mode.q))
    x0 = orbit[np.abs(orbit - rest)[:, :9].max(axis=1).argmax()]
    sine = np.outer(np.sin(3.8 * t), np.eye(10)[0])
    tasks = {
        "Decay from 0.6 rad": run_task(system, t, x0, None, angles),
        "Sine on machine 1": run_task(system, t, None, 3 * sine, angles),
    }
    table("39-bus system", kinds(nm.models.new_england, extra=(4,)), tasks)


def neuron():
    system, t = nm.models.hodgkin_huxley(), np.linspace(0, 150, 1501)
    inputs = {"At resonance": 0.11 * np.sin(0.55 * t), "Slower": 0.31 * np.sin(0.3 * t)}
    tasks = {name: run_task(system, t, None, u, ["V"]) for name, u in inputs.items()}
    table("Hodgkin-Huxley", kinds(nm.models.hodgkin_huxley, floquet=[-0.135], extra=(1,)), tasks)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    for example in population, nine_bus, new_england, neuron:
        example()

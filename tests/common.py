"""What several test files share: families that are built once, and references by SciPy."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import nlmodes as nm

DATA = Path(__file__).parent / "data"
THETA = np.linspace(0, 2 * np.pi, 64, endpoint=False)
#: Frequency and peak-to-peak of the population's mean x under 0.1 sin(w t), by harmonic balance.
POPULATION = np.loadtxt(DATA / "oscillators-response.csv", delimiter=",", skiprows=1)
#: The 9-bus state with both modes large, from Wilson and Sun.
BOTH_MODES = np.array([-0.13, -0.413, 3.421, -5.634, -7.36])


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NlmodesWarning)
        return function(*arguments, **options)


def oscillator(force, **parameters):
    equations = {"x": "v", "v": f"{force} + u"}
    return nm.System.from_equations(equations, parameters=parameters, inputs=["u"])


@cache
def family(name, **options):
    return nm.continue_mode(getattr(nm.models, name)(), **options)


@cache
def invariant(name, **options):
    return nm.make_invariant(family(name, **options))


@cache
def two_modes():
    return nm.continue_modes(nm.models.ieee9(), [8.69, 13.36], cover=BOTH_MODES)


def rest(system):
    return nm.linear_modes(system).fixed_point


def by_scipy(system, t, x0=None, u=None, method="DOP853", **options):
    """The states of a full model at the times t. `u` is a function of t."""

    def rates(time, x):
        return system.rhs(x, None if u is None else u(time))

    start = rest(system) if x0 is None else x0
    settings = {"rtol": 1e-11, "atol": 1e-12} | options
    return solve_ivp(rates, (t[0], t[-1]), start, method, t, **settings).y.T


def relative_error(run, x, columns=slice(None)):
    """Of a run against the true states x, relative to their motion about rest."""
    true = x[: len(run.t), columns]
    motion = np.linalg.norm(true - rest(run.system)[columns])
    return np.linalg.norm(run.x[:, columns] - true) / motion


def q_at(found, name, swing):
    assert found.amplitude(name)[-1] >= swing
    return float(np.interp(swing, found.amplitude(name), found.q))


def population_error(curve):
    return np.abs(curve.peak_to_peak - CubicSpline(*POPULATION.T[:2])(curve.frequency)).max()


def random_grid(machines, seed):
    """A ring of machines with chords and losses, at rest at random angles."""
    random = np.random.default_rng(seed)
    links = np.zeros((machines, machines))
    links[range(machines), np.roll(range(machines), 1)] = random.uniform(1, 3, machines)
    links[tuple(random.integers(machines, size=(2, machines)))] += random.uniform(0.2, 1, machines)
    links = (links + links.T) * (1 - np.eye(machines))
    H, E = random.uniform(10, 50, machines), random.uniform(1.0, 1.1, machines)
    delta, G = random.uniform(-0.2, 0.2, machines), 0.1 * links + np.eye(machines)
    gaps = delta[:, None] - delta
    power = (np.outer(E, E) * (G * np.cos(gaps) + links * np.sin(gaps))).sum(axis=1)
    return nm.models.swing_network(H=H, D=H, E=E, Pm=power, G=G, B=links, omega0=377, delta0=delta)

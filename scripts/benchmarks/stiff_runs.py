"""Simulation of stiff models: against their fastest frequency, and against SciPy."""

import time

import numpy as np
from scipy.integrate import solve_ivp
from timing import report, require

import nlmodes as nm

TIMES = np.linspace(0, 200, 2001)
EQUATIONS = {
    "x": "v",
    "v": "-x - 0.02*v - x^3 - x*y + u",
    "y": "w",
    "w": "-fast^2*(y + x^2/2) - 0.02*fast*w",
}


def seconds(job, repeats=9):
    """The least processor time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    system = nm.System.from_equations(EQUATIONS, parameters={"fast": 12}, inputs=["u"])
    speeds = 12, 100, 1e4, 1e6
    models = [system.with_parameters({"fast": fast}) for fast in speeds]
    u = 0.05 * np.sin(TIMES)
    slow, *others = [seconds(lambda model=model: model.simulate(TIMES, u=u)) for model in models]
    print(f"  two modes, 12 times apart: {1e3 * slow:.1f} ms")
    for fast, cost in zip(speeds[1:], others, strict=True):
        report(f"the cost at {fast:,.0f} times apart", cost / slow)
    against_scipy()


def against_scipy() -> None:
    """A beam swings freely after a sudden push, which moves all its bending modes."""
    beam = nm.models.von_karman_beam()
    t = np.linspace(0, 6, 101)
    x0 = beam.simulate(np.linspace(0, 0.5, 3), u=1.0).x[-1]
    true = beam.simulate(t, x0, rtol=1e-11)["tip"]

    def ours():
        return beam.simulate(t, x0)["tip"]

    def theirs():
        atol = 1e-8 * np.abs(x0).max() * beam.field.scales / beam.field.scales.max()
        found = solve_ivp(
            lambda _, x: beam.rhs(x.T).T, t[[0, -1]], x0, "Radau", t, rtol=1e-8, atol=atol,
            vectorized=True,
        )  # fmt: skip
        return beam.output("tip")(found.y.T)

    errors = [np.abs(job() - true).max() / np.abs(true).max() for job in (ours, theirs)]
    require(max(errors) < 1e-5, "an integration is inaccurate")
    own, peer = seconds(ours, 3), seconds(theirs, 1)
    print(f"  beam of 60 states: {own:.2f} s, error {errors[0]:.0e}; Radau's is {errors[1]:.0e}")
    report("faster than SciPy's Radau", peer / own)


if __name__ == "__main__":
    main()

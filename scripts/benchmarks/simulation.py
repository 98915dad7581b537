"""The reduced oscillator population in time: against SciPy, our full model, and its own size."""

import numpy as np
from scipy.integrate import solve_ivp
from timing import distance, medians, report, require

import nlmodes as nm
from nlmodes.simulation import as_signal, integrate

RTOL = 1e-8
TIMES = np.linspace(0, 1000, 10_001)


def formula(t):
    return 0.05 * np.sin(1.5 * t) + 0.02 * np.sin(1.1 * t)


INPUT = formula(TIMES)

_MU, _RHO = -4 + 2 * np.arange(10) / 9, 0.4 - np.arange(10) / 30


def rates(t, state, u):
    x, y = state[:10], state[10:]
    excess = x * x + y * y - _MU
    decay, turn = 0.1 * excess, 1 + _RHO * excess
    push = 0.12 * (x.sum() - x) + u(t)
    return np.concatenate([push - decay * x - turn * y, turn * x - decay * y])


def by_scipy(u=lambda t: np.interp(t, TIMES, INPUT)):
    options = {"args": (u,), "t_eval": TIMES, "rtol": RTOL, "atol": RTOL}
    return solve_ivp(rates, TIMES[[0, -1]], np.zeros(20), "DOP853", **options).y[:10].mean(axis=0)


def mean_x(model, rtol=RTOL, **options):
    run = model.simulate(TIMES, u=INPUT, rtol=rtol, outputs="mean_x", **options)
    require(run.completed, run.stop_reason)
    return run.y[:, 0]


def build(n=10):
    family = nm.continue_mode(nm.models.planar_oscillators(n), q_max=1.5 * np.sqrt(n / 10))
    rom = nm.reduce(family)
    rom.rhs(np.zeros(rom.n_states))  # its table is made on first use
    return rom


def evaluations(rom):
    signal = as_signal(INPUT, TIMES, 1)
    return integrate(rom.field, TIMES, np.zeros(2), signal, rtol=RTOL).n_evaluations


def main() -> None:
    for n in (10, 1000):
        against_own_full_model(n)
    against_scipy()
    against_size()


def against_scipy() -> None:
    rom = build()
    true, ours = mean_x(rom.system, 1e-12), mean_x(rom, estimate_error=False)
    drift = distance(ours, mean_x(rom, 1e-12, estimate_error=False))
    peer = distance(by_scipy(), true)
    require(drift < 100 * RTOL and peer < 1e-3, "an integration is inaccurate")
    print(f"  error of integration at rtol {RTOL:g}: ours {drift:.0e}, DOP853 {peer:.0e}")
    scipy, smooth, bare, whole = medians(
        by_scipy,
        lambda: by_scipy(formula),
        lambda: mean_x(rom, estimate_error=False),
        lambda: rom.simulate(TIMES, u=INPUT, rtol=RTOL).x,
        repeats=3,
    )
    report(f"faster than DOP853 ({scipy:.2f} s), outputs only", scipy / bare, least=50)
    report("the same, with all states and the error estimate", scipy / whole, least=50)
    report("the same, against DOP853 given the smooth formula", smooth / whole, least=30)
    print(f"  outputs only, against that: {smooth / bare:.0f} times")


def against_own_full_model(n: int) -> None:
    rom = build(n)
    error = distance(mean_x(rom, estimate_error=False), mean_x(rom.system))
    full, own, making = medians(
        lambda: mean_x(rom.system),
        lambda: mean_x(rom, estimate_error=False),
        lambda: build(n),
        repeats=3,
    )
    pays = f"pays from run {int(making / (full - own)) + 1}" if own < full else "never pays"
    print(
        f"  {2 * n} states: reduced {1e3 * own:.1f} ms with an error of {error:.0%}, our full "
        f"model {1e3 * full:.1f} ms ({full / own:.1f} times); build {making:.2f} s, which {pays}"
    )


def against_size() -> None:
    models = build(10), build(1000)
    seconds = medians(*(lambda rom=rom: mean_x(rom, estimate_error=False) for rom in models))
    small, large = (each / evaluations(rom) for each, rom in zip(seconds, models, strict=True))
    report("time a step, 2,000 states against 20", large / small, most=1.5)

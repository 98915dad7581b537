"""The error estimate against the true error, on every built-in model. Run by scripts/accuracy."""

import warnings
from contextlib import suppress

import numpy as np
from _measure import header, row

import nlmodes as nm
from nlmodes.models import BUILTIN

SHARES = 0.02, 0.1, 0.3, 0.6  # of the family's range


def models(system):
    family = nm.continue_mode(system)
    yield nm.reduce(family)
    if system.n_states > 2:
        yield nm.reduce(family, extra_states=4)
        yield nm.reduce(nm.make_invariant(family))


def cases(rom):
    """Decays from on and off the family; sines, a chirp, noise and a pulse on the last input."""
    family, system, random = rom.family, rom.system, np.random.default_rng(0)
    frequency, decay = family.effective_frequency[0], family.decay_rate[0]
    t, rest = np.linspace(0, 60 / frequency, 601), nm.linear_modes(system).fixed_point
    phase = frequency * t
    noise = np.sin(np.outer(phase, random.uniform(0.3, 2.5, 40)) + random.uniform(0, 7, 40))
    shapes = [np.sin(ratio * phase) for ratio in (0.5, 0.9, 1.0, 1.1, 1.8)]
    shapes += [np.sin(0.5 * phase + phase**2 / 100), noise.sum(axis=1), 1.0 * (abs(phase - 5) < 1)]
    channel = np.eye(system.n_inputs)[-1]
    mode = family.adjoint(0.0, 0) @ (system.rhs(rest, channel) - system.rhs(rest))
    turning = np.exp((1j * frequency - decay) * t)
    for share in SHARES:
        x0 = family.orbit(1.0, share * rom.q_max)
        yield t, x0, None
        yield t, rest + (x0 - rest) * (1 + 0.1 * np.cos(np.arange(len(x0)) / len(x0) * 3)), None
        for shape in shapes:
            linear = np.abs(mode * np.convolve(turning, shape)[: len(t)]).max() * t[1]
            yield t, None, np.outer(shape * share * rom.q_max / linear, channel)


def errors(rom, t, x0, u):
    """The true error, its estimate, and whether the run warned of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = rom.simulate(t, x0, u)
    rtol = 1e-6 if rom.system.n_states > 50 else 1e-10
    x = rom.system.simulate(t, x0, u, rtol=rtol).x[: len(run.t)]
    motion = np.linalg.norm(x - nm.linear_modes(rom.system).fixed_point)
    error = np.linalg.norm(run.x[: len(x)] - x) / (motion or 1)
    return error, run.error_estimate, any("off by" in str(each.message) for each in caught)


def main() -> None:
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    header("Model", "Runs", "Error from 1e-4 to 0.3", "Estimate over error", "Above 10%", "Warned")
    for name, make in BUILTIN.items():
        rows = []
        for rom in models(make()):
            for case in cases(rom):
                with suppress(nm.NlmodesError):  # the start lies outside the family
                    rows.append(errors(rom, *case))
        true, estimate, warned = np.array(rows).T
        ratios = (estimate / np.maximum(true, 1e-300))[(true > 1e-4) & (true < 0.3)]
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) else "-"
        row(name, len(rows), len(ratios), spread, (true > 0.1).sum(), int(warned @ (true > 0.1)))


if __name__ == "__main__":
    main()

"""The error estimate of reduced runs, against the true error."""

import warnings

import numpy as np
import pytest
from common import BOTH_MODES, family, invariant, relative_error, rest, two_modes

import nlmodes as nm

MODELS = {
    "population": lambda: nm.reduce(family("planar_oscillators")),
    "population, invariant": lambda: nm.reduce(invariant("planar_oscillators")),
    "9-bus": lambda: nm.reduce(family("ieee9", frequency=8.69), floquet=[-0.5]),
    "39-bus": lambda: nm.reduce(family("new_england")),
    "39-bus, invariant": lambda: nm.reduce(invariant("new_england"), extra_states=6),
    "Shaw-Pierre": lambda: nm.reduce(family("shaw_pierre")),
    "neuron": lambda: nm.reduce(family("hodgkin_huxley")),
}


def cases(rom):
    """Free decays, and sines that would take the mode to a share of its range."""
    found, system = rom.family, rom.system
    frequency, decay = found.effective_frequency[0], found.decay_rate[0]
    t = np.linspace(0, 60 / frequency, 601)
    reach = abs(found.adjoint([0.0], 0)[0] @ system.input_matrix(rest(system))[:, -1])
    for share in (0.03, 0.4):
        yield t, found.orbit(1.0, share * rom.q_max), None
        for ratio in (0.6, 1.0, 1.2):
            size = share * rom.q_max * abs(decay + 1j * frequency * (1 - ratio)) / reach
            last = np.eye(system.n_inputs)[-1]
            yield t, None, np.outer(size * np.sin(ratio * frequency * t), last)


@pytest.mark.parametrize("name", MODELS)
def test_the_estimate_is_within_a_factor_of_ten_and_large_errors_warn(name):
    rom, checked = MODELS[name](), 0
    for t, x0, u in cases(rom):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = rom.simulate(t, x0, u)
        error = relative_error(run, rom.system.simulate(t, x0, u, rtol=1e-10).x)
        if 1e-4 < error < 0.3:
            checked += 1
            assert 0.1 < run.error_estimate / error < 10
        if error > 0.1:
            assert any("To improve it" in str(warning.message) for warning in caught)
    assert checked


def test_with_outputs_the_estimate_is_of_those():
    rom, t = nm.reduce(two_modes()), np.linspace(0, 5, 501)
    x = rom.system.simulate(t, BOTH_MODES).x
    # The dropped mode is the common speed of all machines, which no angle difference feels.
    with pytest.warns(nm.NlmodesWarning, match=r"floquet=\[-0.5\]"):
        whole = rom.simulate(t, BOTH_MODES)
    assert whole.error_estimate == pytest.approx(relative_error(whole, x), rel=0.3)
    assert rom.simulate(t, BOTH_MODES, outputs=["phi_12", "phi_13"]).error_estimate < 1e-4

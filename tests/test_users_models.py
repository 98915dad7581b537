"""A thin structure and a neuron from a file, end to end and with default settings."""

from functools import cache

import numpy as np
import pytest
from common import DATA, by_scipy, quietly, relative_error

import nlmodes as nm

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

# From harmonic balance on the full cantilever of 10 elements, under a load of 5e-4.
FOLDS, PEAK = [5.211182, 5.229024], 1.94095e-3


@cache
def cantilever():
    return nm.reduce(nm.continue_mode(nm.models.von_karman_beam()))


@pytest.mark.parametrize("refine, folds, peak", [(False, 1e-3, 0.02), (True, 1e-4, 1e-4)])
def test_the_cantilever_in_resonance(refine, folds, peak):
    curve = nm.forced_response(cantilever(), 5e-4, (5.0, 5.4), output="tip", refine=refine)
    assert curve.completed and not curve.stable.all()
    np.testing.assert_allclose(curve.folds, FOLDS, folds)
    assert curve.peak.amplitude == pytest.approx(PEAK, rel=peak)


def test_the_cantilever_in_time_with_its_estimate():
    rom, t = cantilever(), np.linspace(0, 6, 241)
    u = 5e-3 * np.sin(5.2 * t)
    run = rom.simulate(t, u=u)
    error = relative_error(run, rom.system.simulate(t, u=u, rtol=1e-6).x)
    assert error < 0.03 and 0.1 < run.error_estimate / error < 10


def test_on_a_finer_mesh_the_hardening_falls_with_the_square_of_the_element():
    """It comes from the locking of linear axial elements. The finer mesh needs sparse solvers."""
    fine = nm.continue_mode(nm.models.von_karman_beam(30), until={"tip": 1e-3})
    shifts = [
        np.interp(1e-3, found.amplitude("tip"), found.effective_frequency) - 5.168061
        for found in (cantilever().family, fine)
    ]
    assert fine.completed and shifts[0] / shifts[1] == pytest.approx(9, rel=0.15)


def test_a_neuron_below_threshold():
    system = nm.load_model(DATA / "models" / "hh.ode", inputs=["I"])
    found, t = nm.continue_mode(system), np.linspace(0, 150, 751)
    assert found.kappa[0] + 1j * found.omega[0] == pytest.approx(-0.0345 + 0.5668j, abs=1e-4)

    def u(t):
        return 0.11 * np.sin(0.55 * t)

    x = by_scipy(system, t, u=u, method="LSODA", rtol=1e-9)
    linear = relative_error(system.linearize().simulate(t, u=u), x, 0)
    run = quietly(nm.reduce(found, floquet=[-0.135]).simulate, t, u=u)
    assert 0.15 < linear < 0.25
    assert run.completed and relative_error(run, x, 0) < linear / 5


def test_a_neuron_whose_slowest_mode_is_real_says_so():
    system = nm.load_model(DATA / "models" / "hh.ode", inputs=["I"], parameters={"I": 0})
    with pytest.warns(nm.NlmodesWarning, match="slowest mode.*real"):
        nm.continue_mode(system)

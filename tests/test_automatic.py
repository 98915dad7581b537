"""Reduced models that are chosen from a tolerance, their tables, and python-control."""

from functools import cache

import numpy as np
import pytest
from common import BOTH_MODES, family, quietly, relative_error, two_modes

import nlmodes as nm
from nlmodes.automatic import task

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")

T = np.linspace(0, 100, 1001)


def test_one_mode_near_its_resonance_needs_two_states(tmp_path):
    system, u = nm.models.shaw_pierre(), 0.1 * np.sin(1.76 * T)
    rom = quietly(nm.reduce, system, tolerance=0.05, t=T, u=u)
    error = relative_error(quietly(rom.simulate, T, u=u), system.simulate(T, u=u).x)
    assert rom.n_states == rom.report.n_states == 2 and 0 < rom.report.speedup < np.inf
    assert rom.report.error == pytest.approx(error, rel=1e-3) and error < 0.05
    again = eval(rom.report.recipe, vars(nm) | {"system": system})
    np.testing.assert_allclose(again.rhs([0.1, 0.2], 0.1), rom.rhs([0.1, 0.2], 0.1))
    rom.save(tmp_path / "rom.npz")
    assert repr(nm.load(tmp_path / "rom.npz").report) == repr(rom.report)


def test_the_full_model_is_advised_if_and_only_if_it_is_quicker(monkeypatch):
    def chosen(full_seconds, reduced_seconds):
        seconds = iter([full_seconds, reduced_seconds])
        monkeypatch.setattr(task, "_timed", lambda job: (job(), next(seconds)))
        return nm.reduce(nm.models.shaw_pierre(), tolerance=0.05, t=T, u=0.1 * np.sin(1.76 * T))

    with pytest.warns(nm.NlmodesWarning, match="better choice for speed.*4 times as long"):
        assert chosen(1.0, 4.0).report.full_is_better
    report = chosen(4.0, 1.0).report
    assert report.speedup == 4 and not report.full_is_better


def test_the_mode_that_is_driven_is_kept():
    system, u = nm.models.shaw_pierre(), 0.05 * np.sin(3.0 * T)
    rom = quietly(nm.reduce, system, tolerance=0.2, t=T, u=u)
    assert rom.n_states == 2 and rom.family.omega[0] > 2.5


def test_two_large_modes_of_a_grid_are_both_kept():
    system, t, angles = nm.models.ieee9(), np.linspace(0, 5, 501), ["phi_12", "phi_13"]
    rom = quietly(nm.reduce, system, tolerance=1e-3, t=t, x0=BOTH_MODES, outputs=angles)
    run, full = quietly(rom.simulate, t, BOTH_MODES), system.simulate(t, BOTH_MODES)
    assert rom.n_states == 4 and relative_error(run, full.x, [0, 1]) < 1e-3


def test_a_tolerance_out_of_reach_gives_the_best_model_and_its_error():
    system, u = nm.models.planar_oscillators(), 0.03 * np.sin(1.5 * T)
    with pytest.warns(nm.NlmodesWarning, match="not met.*error of"):
        rom = nm.reduce(system, tolerance=1e-5, t=T, u=u, extra_states=1)
    assert rom.n_states <= 3 and 1e-5 < rom.report.error < 0.2


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tolerance": 0.1}, "typical run"),
        ({"t": T, "u": 0 * T}, "Nothing moves"),
        ({"t": T, "u": T, "floquet": [3.0]}, "for a family"),
        ({"t": T, "u": T, "tolerance": 0}, "tolerance"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(nm.NlmodesError, match=message):
        nm.reduce(nm.models.shaw_pierre(), **options)


@cache
def tabulated():
    calls = []

    def f(x, u):
        calls.append(1)
        first, second = 3 * (2 * x[0] - x[1]) + 0.5 * np.sin(x[0]) ** 3, 3 * (2 * x[1] - x[0])
        return [x[2], x[3], u[0] - first - 0.1 * x[2], -second - 0.1 * x[3]]

    found = nm.continue_mode(nm.System(f, 4), 1.73, q_max=0.6, tolerance=1e-6)
    return nm.reduce(found, floquet=[3.0], table=True), calls


def test_a_table_never_calls_the_full_model_and_is_saved(tmp_path):
    (rom, calls), u = tabulated(), 0.02 * np.sin(1.7 * T) + 0.01 * np.sin(3 * T)
    x, _ = rom.system.simulate(T, u=u).x, calls.clear()
    run = rom.simulate(T, u=u, estimate_error=False)
    assert rom.tabulated and not calls
    error = relative_error(run, x)
    assert error < 1e-4 and rom.simulate(T, u=u).error_estimate > error / 10
    rom.save(tmp_path / "rom.npz")
    loaded = nm.load(tmp_path / "rom.npz", system=rom.system)
    np.testing.assert_array_equal(loaded.rhs(run.reduced), rom.rhs(run.reduced))


def test_a_run_that_leaves_a_table_stops_or_goes_on_directly():
    rom, u = tabulated()[0], 0.3 * np.sin(3 * T)
    with pytest.warns(nm.NlmodesWarning, match="left the range of the table"):
        assert not rom.simulate(T, u=u).completed
    run = nm.reduce(rom.family, floquet=[3.0]).simulate(T, u=u)
    assert run.completed and relative_error(run, rom.system.simulate(T, u=u).x) < 1e-4


def test_the_table_of_two_modes_agrees_with_the_direct_form():
    t = np.linspace(0, 5, 501)
    table, direct = (nm.reduce(two_modes(), table=choice) for choice in (None, False))
    runs = [rom.simulate(t, BOTH_MODES, estimate_error=False) for rom in (table, direct)]
    x = table.system.simulate(t, BOTH_MODES, rtol=1e-11).x
    assert table.tabulated and not direct.tabulated
    assert relative_error(runs[0], x, [0, 1]) < 1e-5 and relative_error(runs[1], x, [0, 1]) < 1e-6


def test_a_feedback_loop_closed_with_python_control():
    control = pytest.importorskip("control")
    rom, t = nm.reduce(family("shaw_pierre", q_max=1.0)), T[:401]
    system, start = rom.system, rom.family.orbit(0.0, 0.7)
    rate, force = system.state_names[2], system.input_names[0]
    plant = rom.to_control([rate, system.state_names[0]], name="plant")
    damper = control.ss([], [], [], -0.1, inputs=rate, outputs=force)
    loop = control.interconnect([plant, damper], inplist=[], outlist=[system.state_names[0]])
    settings = {"solve_ivp_kwargs": {"rtol": 1e-6}}
    found = control.input_output_response(loop, t, 0, rom.project(start), **settings).outputs
    x = nm.System(lambda x, u: system.rhs(x, -0.1 * x[2]), 4).simulate(t, start).x[:, 0]
    assert np.linalg.norm(np.ravel(found) - x) < 0.02 * np.linalg.norm(x)
    assert np.linalg.norm(system.simulate(t, start).x[:, 0] - x) > 0.2 * np.linalg.norm(x)
    with pytest.raises(nm.NlmodesError, match="left the family"):
        control.input_output_response(plant, t, np.sin(1.75 * t))

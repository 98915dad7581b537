"""Plots show the numbers of their results, and any name stays text."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import family, invariant, two_modes

import nlmodes as nm
from nlmodes.plots import plot_family, plot_response, plot_runs


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def is_drawn(figure, x, y):
    lines = (line.get_xydata() for ax in figure.axes for line in ax.lines)
    return any(np.array_equal(points, np.column_stack([x, y])) for points in lines)


@pytest.mark.parametrize("kind, name", [(family, "pendulum"), (invariant, "new_england")])
def test_the_diagnostics_of_one_mode(kind, name):
    found = kind(name)
    figure = found.plot()
    assert is_drawn(figure, found.q, found.kappa.real)
    assert is_drawn(figure, found.q, found.effective_frequency)
    assert is_drawn(figure, found.effective_frequency, found.amplitude())
    assert is_drawn(figure, found.q[1:], np.maximum(found.defect[1:], 2e-16))


def test_the_diagnostics_of_two_modes():
    meshes = [c.get_array() for ax in two_modes().plot().axes for c in ax.collections]
    assert any(np.array_equal(mesh, two_modes().margin.min(axis=2).T) for mesh in meshes)


def test_a_response_is_dashed_where_it_is_unstable():
    curve = nm.forced_response(nm.reduce(family("duffing")), 0.1, (0.5, 2))
    lines = [line for line in curve.plot().lines if len(line.get_xdata())]
    dashed = np.concatenate([line.get_xdata() for line in lines if line.get_linestyle() == "--"])
    np.testing.assert_allclose([np.nanmin(dashed), np.nanmax(dashed)], curve.folds)
    assert any(line.get_linestyle() == "-." for line in lines)  # the backbone


def test_runs_are_drawn_together():
    rom, t = nm.reduce(family("pendulum")), np.linspace(0, 20, 101)
    runs = [model.simulate(t, [1.5, 0]) for model in (rom.system, rom, rom.system.linearize())]
    figure = plot_runs(runs)
    assert all(is_drawn(figure, t, run["phi"]) for run in runs)


def test_names_stay_text(tmp_path):
    system = nm.System.second_order(1, 0.1, 1, state_names=["$a_$", "=x"], name=r"$\bad$")
    found, run = nm.continue_mode(system), system.simulate([0, 1, 2], [1, 0])
    for figure in (found.plot(), run.plot(), nm.forced_response(system, 1, (0.5, 2)).plot().figure):
        figure.savefig(io.BytesIO())  # read as mathematics, these names would not parse
        assert any("$a_$" in ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)


@pytest.mark.parametrize("plot", [plot_family, plot_response, plot_runs])
def test_the_wrong_object_is_refused(plot):
    with pytest.raises(nm.NlmodesError):
        plot(nm.models.pendulum())

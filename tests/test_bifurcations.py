"""Bifurcation curves against SciPy, and all curves in files, plots, sweeps and commands."""

import csv
import pickle
from dataclasses import fields
from functools import cache

import numpy as np
import pytest
from common import family, oscillator, quietly
from matplotlib.figure import Figure
from shooting import model, period_map

import nlmodes as nm
from nlmodes.cli import main

pytestmark = pytest.mark.filterwarnings("error::nlmodes.NlmodesWarning")


@cache
def duffing_map():
    return nm.bifurcation_curves(nm.models.duffing(), (0, 0.3), (0.5, 2))


@cache
def doubling_curve():
    return nm.forced_response(model(x="v", v="-0.02*v - (1 + u)*x - x^3"), 0.2, (1.7, 2.3))


def assert_critical(system, locus, count=4):
    for i in np.linspace(0, len(locus.frequency) - 1, count).astype(int):
        forcing = locus.input_amplitude[i], locus.frequency[i], locus.period_multiple[i]
        end, values = period_map(system, locus.initial_state[i], *forcing)
        np.testing.assert_allclose(end, locus.initial_state[i], atol=1e-4)
        if locus.kind == "torus":
            assert np.abs(np.abs(values[values.imag > 0]) - 1).min() < 1e-4
        else:
            assert np.abs(np.prod(values - (-1 if locus.kind == "period_doubling" else 1))) < 1e-4


def test_duffings_fold_curve():
    (folds,) = duffing_map()
    assert folds.kind == "fold" and folds.completed and len(folds.frequency) >= 100
    np.testing.assert_allclose(folds.frequencies_at(0.1), [1.1676318, 1.5217519], atol=1e-7)
    assert_critical(nm.models.duffing(), folds)
    ((_, cusp),) = folds.cusps
    curves = [nm.forced_response(nm.models.duffing(), k * cusp, (1, 1.1)) for k in (0.999, 1.001)]
    assert [len(curve.folds) for curve in curves] == [0, 2]


def test_the_birth_and_merger_of_an_isola():
    system = oscillator("-0.1*v + 0.2*v^3 - 0.1*v^5 - x")
    (loop,) = nm.bifurcation_curves(system, (0, 0.06), (0.9, 1.1), kinds="fold")
    # By averaging, the force that holds an amplitude at resonance has these two extremes.
    sizes = np.sqrt(np.roots([5 * 0.0625, -3 * 0.15, 0.1]))
    birth, merger = 0.1 * sizes - 0.15 * sizes**3 + 0.0625 * sizes**5
    assert loop.isola_births == pytest.approx(np.array([[1.0, birth]]), rel=2e-3)
    assert loop.input_amplitude[loop.special == "isola merger"] == pytest.approx([merger], rel=2e-3)
    assert len(loop.cusps) == 2 and "closes" in loop.stop_reason


@pytest.mark.parametrize(
    ("force", "amplitudes", "band", "kinds"),
    [
        ("0.2*(1 - x^2)*v - x", (0.1, 0.4), (0.8, 1.2), ["fold", "torus", "torus"]),
        ("-0.05*v - x - x^2", (0, 0.3), (1.7, 2.3), ["period_doubling"]),
        ("-0.02*v - x - x^3", (0.8, 1.2), (0.6, 0.85), ["branch_point"] * 2),
    ],
)
def test_other_kinds_against_scipy(force, amplitudes, band, kinds):
    found = nm.bifurcation_curves(oscillator(force), amplitudes, band, points=20)
    assert [locus.kind for locus in found] == kinds and found.completed
    for locus in found:
        assert_critical(oscillator(force), locus)


def test_the_fold_curve_of_a_reduced_model():
    found = nm.bifurcation_curves(nm.reduce(family("shaw_pierre")), (0, 0.15), (1.6, 1.9))
    error = np.abs(found[0].frequencies_at(0.1) - [1.7682285, 1.7751351]).max() / 0.3
    assert error < found.error_estimate < 0.02 and found[0].label == "reduced"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"amplitude": 0.1}, "range of amplitude"),
        ({"amplitude": (-1, 1)}, "not negative"),
        ({"frequencies": 1.0}, "two ends"),
        ({"kinds": "folds"}, "Did you mean 'fold'"),
        ({"kinds": []}, "choices"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"model": nm.models.duffing(), "amplitude": (0, 0.1), "frequencies": (1, 2)}
    with pytest.raises(nm.NlmodesError, match=message):
        nm.bifurcation_curves(**arguments | changes)


def assert_same(one, other):
    for name in [part.name for part in fields(one) if part.name[0] != "_"] + ["phase"]:
        if name not in ("family", "output"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name), name)
    np.testing.assert_allclose(one.orbit(7)[1], other.orbit(7)[1], atol=1e-6)


def test_curves_and_maps_save_and_load(tmp_path):
    reduced = nm.forced_response(nm.reduce(family("shaw_pierre")), 0.1, (1.6, 1.9))
    for result in doubling_curve(), reduced, duffing_map()[0]:
        result.save(tmp_path / "curve.npz")
        assert_same(result, nm.load(tmp_path / "curve.npz"))
        assert_same(result, pickle.loads(pickle.dumps(result)))
    duffing_map().save(tmp_path / "map.npz")
    loaded = nm.load(tmp_path / "map.npz")
    assert_same(duffing_map()[0], loaded[0])
    assert (repr(loaded), loaded.searched) == (repr(duffing_map()), duffing_map().searched)


def test_a_map_with_no_curves(tmp_path):
    found = nm.bifurcation_curves(nm.models.duffing(), (0, 0.01), (0.5, 2))
    found.save(tmp_path / "map.npz")
    found.to_csv(tmp_path / "map.csv")
    assert len(nm.load(tmp_path / "map.npz")) == 0 and found.completed
    assert (tmp_path / "map.csv").read_text().startswith("curve,kind,frequency,input_amplitude")
    assert found.plot(Figure().add_subplot()).get_xlim() == (0.5, 2)


def test_plots_tell_periods_and_kinds_apart():
    ax = doubling_curve().plot(Figure().add_subplot())
    colours = {
        line.get_label(): line.get_color() for line in ax.lines if line.get_label()[0] != "_"
    }
    assert list(colours) == ["full, a = 0.2", "full, a = 0.2, period 2"]
    assert len(set(colours.values())) == 2
    ax = duffing_map().plot(Figure().add_subplot())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["fold", "cusp"]


def test_a_checkpoint_knows_functions_by_their_values(tmp_path):
    def peaks(size, weight):
        options = {"waveform": lambda phase: weight * np.sin(phase), "points": 5}
        sweep = nm.sweep_responses(
            oscillator("-0.4*v - x"), [lambda w: size * w], (0.5, 1), options=options,
            checkpoint=tmp_path,
        )  # fmt: skip
        return sweep[0].amplitude[-1]

    found = [peaks(*case) for case in [(1, 1), (2, 1), (1, 3), (1, 1)]]
    assert found == pytest.approx([2.5, 5, 7.5, 2.5]) and len(list(tmp_path.iterdir())) == 3


def test_a_sweep_repeats_the_warnings_of_its_cases():
    system = oscillator("-0.1*v + 0.2*v^3 - 0.1*v^5 - x")
    with pytest.warns(nm.NlmodesWarning) as caught:
        nm.sweep_responses(system, [0.015], (0.8, 1.2))
    assert "1 of 1 cases" in str(caught[-1].message) and "isola" in str(caught[-1].message)


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_the_commands(tmp_path, capsys):
    def run(*words):
        assert quietly(main, [*words, "--out", str(tmp_path)]) == 0
        return capsys.readouterr().out

    assert "at amplitude 0.3" in run(
        "response", "duffing", "--at", "1.1676318", "--amplitude", "0.3"
    )
    assert nm.load(tmp_path / "response.npz").folds[-1] == pytest.approx(0.1, rel=1e-5)
    common = "duffing", "--band", "1", "1.6"
    run("response", *common, "--amplitude", "0.01", "0.02", "--exponent", "2", "--weights", "1j")
    assert float(rows(tmp_path / "response-2.csv")[-1]["input_amplitude"]) == pytest.approx(0.0512)
    said = run(
        "response", *common, "--amplitude", "0.05", "--waveform", "2*cos(t)", "--branches", "all"
    )
    assert "1.167632, 1.521752" in said and "simulations" in said
    assert "cusp at frequency 1.04417" in run("bifurcations", *common, "--amplitude", "0", "0.1")
    assert {row["kind"] for row in rows(tmp_path / "bifurcations.csv")} == {"fold"}
    run("bifurcations", *common, "--amplitude", "0", "0.1", "--sweep", "damping=0.05,0.5")
    assert [row["curves"] for row in rows(tmp_path / "sweep.csv")] == ["1", "0"]

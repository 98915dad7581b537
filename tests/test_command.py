"""The `nlmodes` command, as a user types it."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from common import DATA, by_scipy
from matplotlib.image import imread

import nlmodes as nm
from nlmodes.cli import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nlmodes(line):
    assert main(shlex.split(line)) == 0


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def test_modes_with_a_changed_parameter(capsys):
    nlmodes("modes duffing --set stiffness=4 damping=2")
    assert "-1 +- 1.73205i" in capsys.readouterr().out


def test_run_then_simulate_and_plot_from_the_saved_family_alone():
    Path("model.toml").write_text((DATA / "models" / "pendulum.toml").read_text())
    system = nm.load_model("model.toml", parameters={"c": 0.2})
    nlmodes("run model.toml --set c=0.2 --out a")
    Path("model.toml").unlink()
    assert table("a/backbone.csv")["kappa_real"] == pytest.approx(-0.1, abs=1e-6)
    assert imread("a/diagnostics.png").std() > 0.05
    nlmodes("simulate a --time 20 --signal '-0.2*sin(t)' --x0 phi=0.5 --compare --out b")
    run = table("b/simulation.csv")
    x = by_scipy(system, run["t"], [0.5, 0], lambda t: -0.2 * np.sin(t))
    np.testing.assert_allclose(run["phi"], x[:, 0], atol=1e-6)
    assert np.abs(table("b/simulation-linear.csv")["phi"] - x[:, 0]).max() > 0.01
    nlmodes("plot a/family.npz --out picture.svg")
    assert "<svg" in Path("picture.svg").read_text()


def test_a_signal_from_a_spreadsheet_drives_one_channel():
    Path("u.csv").write_bytes("Time;power\r\n0;0\r\n0,5;0,25\r\n2;0\r\n".encode("utf-16"))
    nlmodes("simulate ieee9 --signal u.csv --channel dPm_2 --output phi_12 --out a")
    run = table("a/simulation.csv")
    x = by_scipy(
        nm.models.ieee9(), run["t"], u=lambda t: [0, np.interp(t, [0, 0.5, 2], [0, 0.25, 0]), 0]
    )
    np.testing.assert_allclose(run["phi_12"], x[:, 0], atol=1e-6)


@pytest.mark.parametrize("flags", ["", "--reduced --compare", "--refine", "--invariant"])
def test_response(flags):
    nlmodes(f"response duffing --amplitude 0.1 --out a {flags}")
    curve = table("a/response.csv")
    folds = np.sort(curve["frequency"][curve["kind"] == "fold"])
    np.testing.assert_allclose(folds, [1.1676318, 1.5217519], 1e-5)
    assert imread("a/response.png").std() > 0.03


def test_a_reduced_model_is_saved_beside_its_family():
    nlmodes("run shaw_pierre --until x1=0.5 --invariant --floquet 3 --out a")
    rom = nm.load("a/reduced.npz")
    assert rom.n_states == 4 and rom.family.invariant


def test_simulate_chooses_a_model_for_an_error(capsys):
    signal = "--time 60 --signal '0.03*sin(1.7*t)' --output x1"
    nlmodes(f"simulate shaw_pierre {signal} --max-error 0.05 --out a")
    assert "Recipe: reduce(" in capsys.readouterr().out
    run, report = table("a/simulation.csv"), nm.load("a/simulation-reduced.npz").report
    x = by_scipy(nm.models.shaw_pierre(), run["t"], u=lambda t: 0.03 * np.sin(1.7 * t))[:, 0]
    error = np.linalg.norm(run["x1"] - x) / np.linalg.norm(x)
    assert error < 0.05 and report.error == pytest.approx(error, abs=2e-3)


def test_a_python_model_and_an_ode_file(capsys):
    Path("mine.py").write_text(
        "import nlmodes as nm\n"
        "system = nm.System(lambda x, u: [x[1], u[0] - x[0] - 0.1 * x[1] - x[0] ** 3], 2)\n"
    )
    nlmodes("run mine.py:system --q-max 1 --out a")
    assert main(["modes", "a"]) == 1 and "--model" in capsys.readouterr().err
    nlmodes("modes a --model mine.py:system")
    nlmodes(f"modes {shlex.quote(str(DATA / 'models' / 'hh.ode'))} --inputs I")
    assert "0.566796i" in capsys.readouterr().out


def test_sweeps_on_workers():
    nlmodes("run duffing --sweep stiffness=1,4 --q-max 0.5 --workers 2 --checkpoint c --out a")
    assert table("a/case-2/backbone.csv")["effective_frequency"][0] == pytest.approx(2, 1e-3)
    nlmodes("response duffing --amplitude 0.01 0.1 --workers 2 --out b")
    assert table("b/sweep.csv")["peak_amplitude"][1] == pytest.approx(1.340563, 1e-5)


@pytest.mark.parametrize(
    "line, message",
    [
        ("run pendulm --out a", "Did you mean 'pendulum'"),
        ("run missing.toml --out a", "missing.toml"),
        ("run duffing --set damping=-1 --period adaptive --out a", "unstable"),
        ("run duffing --set dampng=1 --out a", "damping"),
        ("run duffing --workers 2 --out a", "several modes or a sweep"),
        ("run ieee9 --frequency 8.69 13.36 --out a", "--cover"),
        ("run duffing --out file/a", "Cannot write"),
        ("simulate duffing --out a", "--time"),
        ("simulate duffing --time 5 --signal 'sin(w*t)' --out a", "'w'"),
        ("simulate duffing --time 5 --x0 1 2 3 --out a", "--x0"),
        ("simulate ieee9 --time 5 --signal 'sin(t)' --out a", "--channel"),
        ("response duffing --amplitude -1 --out a", "positive"),
        ("plot duffing --out a.gif", ".png"),
    ],
)
def test_a_failure_gives_its_cause_and_writes_nothing(line, message, capsys):
    Path("file").touch()
    assert main(shlex.split(line)) == 1
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error and not Path("a").exists()


def test_the_exit_status_of_a_real_process():
    done = subprocess.run(
        [sys.executable, "-m", "nlmodes", "modes", "nothing"], capture_output=True
    )
    assert done.returncode == 1 and done.stderr.startswith(b"nlmodes: error:")

"""The peer: AUTO-07p traces the oscillator population's response to 0.1 sin(w t), 1 <= w <= 2.

AUTO gets an analytic Jacobian and the coarsest settings that hold a stated error. It computes
Floquet multipliers, but looks for no bifurcation and writes no orbits. Compiling and finding the
first orbit are left out of its time.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.interpolate import BarycentricInterpolator, CubicSpline

INSTALL = "AUTO-07p is missing. On Debian or Ubuntu: apt-get install auto-07p gfortran"

_LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
_MODEL = Path(__file__).with_name("oscillators.f90")
_REFERENCE = Path(__file__).parents[2] / "tests" / "data" / "oscillators-response.csv"
_STATES, _INTERVALS, _DEGREE = 22, 10, 4
_COMMON = f"""
NDIM={_STATES}, NTST={_INTERVALS}, NCOL={_DEGREE}, IPS=2, JAC=1, ISP=1, ILP=0, ISW=1, IID=0
IAD=0, IADS=1, ITNW=7, NWTN=3, ITMX=8, NMX=1000, DSMIN=1e-6, THL={{11: 0.0}}
"""
_START = "IRS=0, ICP=[2, 11], DS=0.02, DSMAX=0.1, EPSL=1e-9, EPSU=1e-9, EPSS=1e-7, UZSTOP={2: 0.1}"
_SWEEP = "IRS=2, ICP=[1, 11], EPSS=1e-3, UZSTOP={1: 2.0}, "
#: The cheapest steps and Newton tolerances for each error: one Newton step a point gives 1e-5.
ACCURACIES = {
    1e-6: "DS=0.051, DSMAX=0.051, EPSL=1e-4, EPSU=1e-4",
    1e-5: "DS=0.048, DSMAX=0.048, EPSL=1e-3, EPSU=1e-3",
}


def available() -> bool:
    """Whether AUTO's object files and a Fortran compiler are here. If not, show `INSTALL`."""
    return (_LIBRARY / "main.o").exists() and shutil.which("gfortran") is not None


@contextmanager
def build() -> Iterator[Path]:
    """A temporary folder with the executable and the orbit at w = 1, for the functions below."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        objects = sorted(_LIBRARY.glob("*.o"))
        flags = ["-O3", "-march=native", "-fopenmp"]
        subprocess.run(["gfortran", *flags, _MODEL, *objects, "-o", "auto"], cwd=folder, check=True)
        _run(folder, _START, every=0)
        (folder / "fort.8").rename(folder / "fort.3")
        yield folder


def time_sweep(folder: Path, *, accuracy: float = 1e-6) -> float:
    """Seconds that one run of the executable takes to trace the curve, on one thread."""
    return _run(folder, _SWEEP + ACCURACIES[accuracy], every=0)


def response(folder: Path, *, accuracy: float = 1e-6) -> tuple[np.ndarray, np.ndarray]:
    """Frequency and peak-to-peak of mean x at each point of that same curve."""
    _run(folder, _SWEEP + ACCURACIES[accuracy], every=1)
    lines = (folder / "fort.8").read_text().splitlines()
    frequency, peak_to_peak = [], []
    while lines:
        header = [int(word) for word in lines[0].split()]
        n_times, n_lines, n_parameters = header[6], header[8], header[11]
        numbers = np.array(" ".join(lines[1 : 1 + n_lines]).split(), dtype=float)
        table = numbers[: n_times * (1 + _STATES)].reshape(n_times, -1)
        frequency.append(numbers[-n_parameters])
        peak_to_peak.append(_range(table[:, 0], table[:, 1:11].mean(axis=1)))
        lines = lines[1 + n_lines :]
    return np.array(frequency), np.array(peak_to_peak)


def error(frequency: np.ndarray, peak_to_peak: np.ndarray) -> float:
    """The largest distance of a curve from the reference values."""
    reference = np.loadtxt(_REFERENCE, delimiter=",", skiprows=1)
    return float(np.abs(peak_to_peak - CubicSpline(*reference.T[:2])(frequency)).max())


def _run(folder: Path, constants: str, *, every: int) -> float:
    """Run AUTO, writing every `every`-th orbit (0: the last only), and return the seconds taken."""
    text = f"{_COMMON}{constants}\nNPR={every}\n"
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    start = time.perf_counter()
    subprocess.run(
        [folder / "auto"],
        input=text.encode(),
        cwd=folder,
        env=environment,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start


def _range(t: np.ndarray, values: np.ndarray) -> float:
    """max - min of AUTO's piecewise polynomial through the values."""
    pieces = [slice(i * _DEGREE, (i + 1) * _DEGREE + 1) for i in range(_INTERVALS)]
    fine = [
        BarycentricInterpolator(t[piece], values[piece])(np.linspace(*t[piece][[0, -1]], 2000))
        for piece in pieces
    ]
    return float(np.ptp(fine))

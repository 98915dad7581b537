"""The peer: AUTO-07p traces the response curve of a `Case`.

AUTO gets an analytic Jacobian, states of like size, and full optimisation, and writes no orbits.
Compiling, finding the first orbit and starting the process are left out of its time. It runs in two
ways. `as_in_demo` has the constants of `frc`, its own demo of a forced oscillator. Otherwise it is
tuned: the mesh is fixed, and it computes multipliers but locates no bifurcation other than folds.
"""

import os
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy
from cases import Case

import nlmodes as nm

INSTALL = "AUTO-07p is missing. On Debian or Ubuntu: apt-get install auto-07p gfortran"

_LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
_COMMON = "IPS=2, JAC=1, ISW=1, IID=0, IADS=1, ITNW=7, NWTN=3, ITMX=8, DSMIN=1e-7\n"
_FOLD = 5  # AUTO's code for the type of a point

# The input is the state s of an appended oscillator, since AUTO needs an autonomous system.
# PAR(1) is the frequency over the width of the band, PAR(2) the share of the amplitude.
_SOURCE = """
subroutine func(ndim, z, icp, par, ijac, f, dfdu, dfdp)
  implicit double precision (a-h, o-z)
  double precision :: z(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *)
  integer :: icp(*)
{values}
  if (ijac == 0) return
  dfdu = 0
  dfdp(:, 1:2) = 0
{slopes}
end subroutine

subroutine stpnt(ndim, z, par, t)
  double precision :: z(ndim), par(*), t
  par(1) = {start}
  par(2) = 0
  par(11) = {period}
  z = 0
  z(ndim - 1) = sin(8*atan(1d0)*t)
  z(ndim) = cos(8*atan(1d0)*t)
end subroutine
""" + "".join(f"subroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))


class Settings(NamedTuple):
    intervals: int  #: NTST
    degree: int  #: NCOL
    newton: float  #: EPSL and EPSU
    step: float  #: DSMAX
    tuned: bool = True

    def as_in_demo(self) -> "Settings":
        """With the same step, which sets the number of points."""
        return Settings(20, 4, 1e-7, self.step, tuned=False)

    @property
    def mesh(self) -> str:
        return f"NTST={self.intervals}, NCOL={self.degree}, IAD={0 if self.tuned else 3}"


class Traced(NamedTuple):
    frequency: np.ndarray
    peak_to_peak: np.ndarray
    folds: np.ndarray


def available() -> bool:
    """Whether AUTO's object files and a Fortran compiler are here. If not, show `INSTALL`."""
    return (_LIBRARY / "main.o").exists() and shutil.which("gfortran") is not None


def compile_model(source: str, folder: Path) -> Path:
    """Link Fortran text with AUTO, and return the program."""
    (folder / "model.f90").write_text(source)
    flags = ["-O3", "-march=native", "-fopenmp", "-ffree-line-length-none"]
    command = ["gfortran", *flags, "model.f90", *sorted(_LIBRARY.glob("*.o")), "-o", "auto"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "auto"


@contextmanager
def built(case: Case, reference: nm.ResponseCurve) -> Iterator["Auto"]:
    """AUTO for a case, in a temporary folder. `reference` tells how large the states get."""
    with tempfile.TemporaryDirectory() as name:
        yield Auto(case, reference, Path(name))


class Auto:
    def __init__(self, case: Case, reference: nm.ResponseCurve, folder: Path) -> None:
        self.case, self.folder, self.width = case, folder, case.band[1] - case.band[0]
        rest, scales = nm.linear_modes(case.system).fixed_point, case.system.field.scales
        self.sizes = scales * np.abs((reference.initial_state - rest) / scales).max()
        self._started: tuple[int, ...] = ()
        self.program = compile_model(self._source(rest), folder)

    def seconds(self, settings: Settings) -> float:
        """The processor time of the curve: that of a whole run, less that of a run of no steps."""
        return self._sweep(settings, "NMX=2000, NPR=0") - self._sweep(settings, "NMX=1, NPR=0")

    def traced(self, settings: Settings, most: int = 2000) -> Traced:
        """That same curve, to at most so many points."""
        self._sweep(settings, f"NMX={most}, NPR=1")
        lines, rows, at = (self.folder / "fort.8").read_text().splitlines(), [], 0
        degree, weights = settings.degree, self.case.weights * self.sizes
        fine, nodes = (np.vander(np.linspace(-1, 1, m), degree + 1) for m in (2000, degree + 1))
        while at < len(lines):
            header = [int(word) for word in lines[at].split()]
            kind, times, length, parameters = header[2], header[6], header[8], header[11]
            numbers = np.array(" ".join(lines[at + 1 : at + 1 + length]).split(), dtype=float)
            y = numbers[: times * (len(weights) + 3)].reshape(times, -1)[:, 1:-2] @ weights
            pieces = y[np.arange(degree + 1)[:, None] + np.arange(0, times - 1, degree)]
            swing = np.ptp(fine @ np.linalg.solve(nodes, pieces))
            rows.append((numbers[-parameters] * self.width, swing, kind == _FOLD))
            at += 1 + length
        frequency, swing, folded = np.reshape(rows, (-1, 3)).T
        return Traced(frequency, swing, np.sort(frequency[folded > 0]))

    def _sweep(self, settings: Settings, output: str) -> float:
        mesh, finding = settings.mesh, "ISP=1, EPSS=1e-3" if settings.tuned else "ISP=2, EPSS=1e-4"
        if self._started != settings[:2]:
            start = "IRS=0, ILP=0, ICP=[2, 11], DS=0.1, DSMAX=0.5, NMX=100, NPR=0, UZSTOP={2: 1.0}"
            self._run(f"{mesh}, {start}, ISP=1, EPSL=1e-7, EPSU=1e-7, EPSS=1e-6")
            (self.folder / "fort.8").rename(self.folder / "fort.3")
            self._started = settings[:2]
        # The frequency of a fold errs by the square of the error of its place, EPSS.
        return self._run(
            f"{mesh}, IRS=2, ILP=1, ICP=[1, 11], {finding}, {output}\n"
            f"DS={settings.step}, DSMAX={settings.step}, EPSL={settings.newton}, "
            f"EPSU={settings.newton}, UZSTOP={{1: {self.case.band[1] / self.width}}}"
        )

    def _run(self, constants: str) -> float:
        text = f"NDIM={len(self.sizes) + 2}, THL={{11: 0.0}}, {_COMMON}{constants}\n"
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(
            [self.program],
            input=text.encode(),
            cwd=self.folder,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=True,
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    def _source(self, rest: np.ndarray) -> str:
        case, n = self.case, len(rest)
        z = [sympy.Symbol(f"z({i + 1})") for i in range(n + 2)]
        par = [sympy.Symbol(f"par({i + 1})") for i in range(2)]
        names = {name: rest[i] + self.sizes[i] * z[i] for i, name in enumerate(case.equations)}
        names["u"] = case.amplitude * par[1] * z[n]
        for name, text in case.definitions.items():
            names[name] = sympy.sympify(text, names)
        s, c, w = z[n], z[n + 1], self.width * par[0]
        rates = [sympy.sympify(text, names) for text in case.equations.values()]
        rates += [(1 - s**2 - c**2) * s + w * c, (1 - s**2 - c**2) * c - w * s]
        slopes = sympy.Matrix(rates).jacobian(z + par)
        mass = np.eye(n) if case.system.field.mass is None else case.system.field.mass.toarray()
        mixing = np.eye(n + 2)
        mixing[:n, :n] = np.linalg.inv(mass * self.sizes)

        def assigned(targets: list[list[str]], matrix: sympy.Matrix, letter: str) -> str:
            """Statements that set the targets to mixing @ matrix."""
            shared, (matrix,) = sympy.cse(matrix, sympy.numbered_symbols(f"{letter}_"))
            mixed = sympy.SparseMatrix(mixing.tolist()) @ matrix
            pairs = shared + [(targets[i][j], value) for (i, j), value in mixed.todok().items()]
            return "\n".join(f"  {target} = {_fortran(value)}" for target, value in pairs)

        rows = range(1, n + 3)
        columns = [("dfdu", j) for j in rows] + [("dfdp", 1), ("dfdp", 2)]
        return _SOURCE.format(
            values=assigned([[f"f({i})"] for i in rows], sympy.Matrix(rates), "a"),
            slopes=assigned([[f"{a}({i}, {j})" for a, j in columns] for i in rows], slopes, "b"),
            start=_fortran(case.band[0] / self.width),
            period=_fortran(2 * np.pi / case.band[0]),
        )


def _fortran(value: sympy.Expr | float) -> str:
    return sympy.fcode(value, source_format="free", standard=95)

"""What a fresh process costs: a whole `nlmodes run` against bare imports, and the first run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from timing import report

IMPORTS = "import numpy, scipy, numba"

# Each run gets equations that no cache has seen: the number is in the text, and is no parameter.
MODEL = """\
inputs = ["u"]

[parameters]
c = 0.1

[equations]
phi = "w"
w = "-{stiffness!r}*sin(phi) - c*w + u"
"""


class Startup(NamedTuple):
    """Seconds. All but the last are medians."""

    imports: float  #: of NumPy, SciPy and numba
    run: float  #: a whole `nlmodes run` of a new model, with the kernels cached
    first_run: float  #: the same with an empty cache

    @property
    def ratio(self) -> float:
        return self.run / self.imports


def measure(repeats: int = 5) -> Startup:
    """Time the two in turn, so that both meet the same load."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _run(folder)  # fills the caches of numba, Matplotlib and Python
        pairs = [(_time(["-c", IMPORTS]), _run(folder)) for _ in range(repeats)]
        cold = _run(folder, NUMBA_CACHE_DIR=str(folder / "empty"))
    imports, runs = zip(*pairs, strict=True)
    return Startup(statistics.median(imports), statistics.median(runs), cold)


def _run(folder: Path, **variables: str) -> float:
    out = Path(tempfile.mkdtemp(dir=folder))
    model = out / "model.toml"
    model.write_text(MODEL.format(stiffness=1 + time.time() % 1 / 100))
    seconds = _time(["-m", "nlmodes", "run", str(model), "--out", str(out)], **variables)
    for result in "family.npz", "backbone.csv", "diagnostics.png":
        if not (out / result).stat().st_size:
            raise RuntimeError(f"The run left {result} empty.")
    return seconds


def _time(arguments: list[str], **variables: str) -> float:
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    # An installed package has its bytecode, as NumPy, SciPy and numba do.
    variables |= {"PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | threads | variables,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return time.perf_counter() - start


def main() -> None:
    found = measure()
    report(f"nlmodes run, {found.run:.2f} s, against the imports", found.ratio, most=6)
    print(f"  compiling, on the first run ever: {found.first_run - found.run:.0f} s")

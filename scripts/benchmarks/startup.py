"""What a fresh process costs: a whole `nlmodes run` against bare imports, and the first run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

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
    """Seconds of wall time, or with `cpu` of processor time. All but the last are medians."""

    imports: float  #: of NumPy, SciPy and numba
    run: float  #: a whole `nlmodes run` of a new model, with the kernels cached
    first_run: float | None  #: the same with an empty cache

    @property
    def ratio(self) -> float:
        return self.run / self.imports

    @property
    def compile(self) -> float | None:
        return None if self.first_run is None else self.first_run - self.run


def measure(repeats: int = 5, *, first_run: bool = True, cpu: bool = False) -> Startup:
    """Time the two in turn, so that both meet the same load. `cpu` suits a busy machine."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _run(folder, cpu)  # fills the caches of numba, Matplotlib and Python
        pairs = [(_time(["-c", IMPORTS], cpu), _run(folder, cpu)) for _ in range(repeats)]
        cold = _run(folder, cpu, NUMBA_CACHE_DIR=str(folder / "empty")) if first_run else None
    imports, runs = zip(*pairs, strict=True)
    return Startup(statistics.median(imports), statistics.median(runs), cold)


def _run(folder: Path, cpu: bool, **variables: str) -> float:
    out = Path(tempfile.mkdtemp(dir=folder))
    model = out / "model.toml"
    model.write_text(MODEL.format(stiffness=1 + time.time() % 1 / 100))
    seconds = _time(["-m", "nlmodes", "run", str(model), "--out", str(out)], cpu, **variables)
    for result in "family.npz", "backbone.csv", "diagnostics.png":
        if not (out / result).stat().st_size:
            raise RuntimeError(f"The run left {result} empty.")
    return seconds


def _time(arguments: list[str], cpu: bool, **variables: str) -> float:
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    clock = (lambda: sum(os.times()[2:4])) if cpu else time.perf_counter
    start = clock()
    subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | threads | variables,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return clock() - start


if __name__ == "__main__":
    found = measure(first_run="--warm" not in sys.argv, cpu="--cpu" in sys.argv)
    print(f"{IMPORTS}: {found.imports:.2f} s")
    print(f"nlmodes run, kernels cached: {found.run:.2f} s, or {found.ratio:.1f} times that")
    if found.compile is not None:
        print(f"compiling, on the first run: {found.compile:.1f} s")

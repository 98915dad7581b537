"""Upgrade a release in place, as pip does. Run it through scripts/test-upgrade."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
RELEASE = "824fd13"
#: Results that are computed afresh agree to the tolerance of their families, with a margin.
AGREEMENT = 1e-3
#: These do not depend on where a family's nodes fall.
COMPARED = "orbit", "eigenfunction", "adjoint"


def record(site: Path, folder: Path) -> str:
    """Compute, save and load results with the package in `site`. Returns numba's log."""
    folder.mkdir(exist_ok=True)
    for name in "family", "invariant", "several-modes", "reduced":
        shutil.copy(ROOT / "tests" / "data" / "format-1" / f"{name}.npz", folder)
    unset = "NUMBA_CACHE_DIR", "PYTHONPYCACHEPREFIX"  # so that caches lie beside the sources
    settings = {name: value for name, value in os.environ.items() if name not in unset}
    settings |= {"PYTHONPATH": str(site), "NUMBA_DEBUG_CACHE": "1"}
    command = [sys.executable, ROOT / "tests" / "releases.py", folder]
    return subprocess.check_output(command, cwd=site, env=settings, text=True)


def main(work: Path) -> int:
    site, package = work / "site", work / "site" / "nlmodes"
    shutil.rmtree(package, ignore_errors=True)
    raw = subprocess.check_output(["git", "archive", RELEASE, "nlmodes"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(raw)) as files:
        files.extractall(site, filter="data")
    print("Running the release", flush=True)
    record(site, work / "before")

    # pip removes the files that it installed, and knows nothing of numba's.
    for path in [*package.rglob("*.py"), *package.rglob("*.pyc")]:
        path.unlink()
    shutil.copytree(
        ROOT / "nlmodes", package, ignore=lambda *_: ["__pycache__"], dirs_exist_ok=True
    )
    left = len(list(package.rglob("*.nbc")))
    print(f"Running this version, beside {left} files of the release's machine code", flush=True)
    shutil.rmtree(work / "after", ignore_errors=True)
    loaded = record(site, work / "after").count("data loaded from")

    before, after = (np.load(work / k / "promises" / "numbers.npz") for k in ("before", "after"))
    keys = [key for key in before if key.endswith(COMPARED)]
    gaps = {k: np.abs(after[k] - before[k]).max() / np.abs(before[k]).max() for k in keys}
    worst = max(gaps, key=gaps.get)
    print(f"{loaded} of those were loaded. The largest change is {gaps[worst]:.1e}, in {worst}.")
    return int(left == 0 or loaded > 0 or not gaps[worst] < AGREEMENT)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="nlmodes-") as temporary:
        chosen = Path(sys.argv[1] if sys.argv[1:] else temporary).resolve()
        chosen.mkdir(parents=True, exist_ok=True)
        sys.exit(main(chosen))

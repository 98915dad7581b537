"""Run the parts that are named, or else all. Run it through scripts/benchmark."""

import os
import platform
import sys
import warnings
from importlib import import_module, metadata

import nlmodes as nm

PARTS = (
    "curves",
    "simulation",
    "reduction",
    "stiff_runs",
    "stiffness",
    "branches",
    "folds",
    "beam",
    "backbones",
    "solids",
    "dynamic",
    "grids",
    "startup",
    "workers",
    "kernels",
    "loading",
)


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        raise SystemExit(f"Unknown part {min(unknown)!r}. Choose from: {' '.join(PARTS)}")
    warnings.simplefilter("ignore", nm.NlmodesWarning)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(versions)
    for part in parts or PARTS:
        print(f"\n{part}", flush=True)
        import_module(part).main()


if __name__ == "__main__":
    main(sys.argv[1:])

"""A clamped bar from its mesh to its backbone at half a thickness, against SciPy's eigensolver.

`python scripts/benchmarks/solids.py million` compares a million unknowns with a tenth of that.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

from scipy.sparse.linalg import eigsh
from timing import report, require

import nlmodes as nm

# Each has ten times the unknowns of the one before, in cells of about the same shape.
SMALL, MEDIUM, LARGE = (87, 3, 1), (200, 6, 3), (448, 13, 7)
HARDENING = 1.0638  # of the frequency in twelve cells, from which a fine mesh moves by under 0.5%


def backbone(cells):
    bar = nm.System.from_mesh(
        nm.box_mesh((1, 0.02, 0.01), cells),
        material={"young": 210e9, "poisson": 0.3, "density": 7800},
        fixed=["xmin", "xmax"],
        outputs={"middle": {"at": (0.5, 0.01, 0.005), "along": "z"}},
    )
    family = nm.continue_mode(bar, until={"middle": 0.005})
    require(family.completed, family.stop_reason)
    return family, family.effective_frequency


def measure(cells, with_eigsh: bool) -> dict:
    """In a process of its own, so that the peak of memory is that of this size."""
    backbone((12, 1, 1))
    cpu, wall = time.process_time(), time.perf_counter()
    family, frequency = backbone(cells)
    found = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}
    require(abs(frequency[-1] / frequency[0] / HARDENING - 1) < 5e-3, "the backbone is wrong")
    # Linux only. The peak that `resource` gives is handed down from the parent process.
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    solid = family.system._definition.structure
    found |= {"bytes": peak, "unknowns": solid.size, "vectors": len(family.basis)}
    found |= {"residual": family.projection_error, "hardening": frequency[-1] / frequency[0]}
    if with_eigsh:
        K, M = solid.K.tocsc(), solid.M.tocsc()
        del family, solid
        cpu = time.process_time()
        lowest = eigsh(K, 6, M, sigma=0)[0].min() ** 0.5
        found["eigsh"] = time.process_time() - cpu
        require(abs(lowest / frequency[0] - 1) < 1e-5, "the linear frequency is wrong")
    return found


def measured(cells, with_eigsh: bool = False) -> dict:
    command = [sys.executable, __file__, json.dumps([cells, with_eigsh])]
    found = json.loads(subprocess.check_output(command))
    print(
        "  {unknowns:,} unknowns: {cpu:.1f} s of CPU, {wall:.1f} s in all, {GB:.2f} GB; "
        "{vectors} vectors, residual {residual:.0e}, frequency ratio {hardening:.6f}".format(
            GB=found["bytes"] / 1e9, **found
        ),
        flush=True,
    )
    return found


def main() -> None:
    small, medium = measured(SMALL), measured(MEDIUM, with_eigsh=True)
    print(f"  eigsh for six modes: {medium['eigsh']:.1f} s of CPU")
    report("time against eigsh", medium["cpu"] / medium["eigsh"], most=2)
    report("peak memory against 4 GB", medium["bytes"] / 4e9, most=1)
    report("time for ten times the unknowns", medium["cpu"] / small["cpu"], most=20)


def million() -> None:
    medium, large = measured(MEDIUM), measured(LARGE)
    report("time against 20 minutes", large["wall"] / 1200, most=1)
    report("peak memory against 16 GB", large["bytes"] / 16e9, most=1)
    report("time for ten times the unknowns", large["cpu"] / medium["cpu"], most=20)


if __name__ == "__main__":
    if sys.argv[1:] == ["million"]:
        million()
    else:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))

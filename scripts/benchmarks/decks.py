"""Writing a block as a deck for CalculiX, and running it."""

import os
import re
import resource
import subprocess
from pathlib import Path

import numpy as np

import nlmodes as nm
from nlmodes.solids.mesh import Cells, Mesh
from nlmodes.solids.topology import raised

SHAPES = {"C3D4": "tetra", "C3D10": "tetra", "C3D6": "wedge", "C3D15": "wedge"}
STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n210e9, 0.3\n*DENSITY\n7800"


def block(size, cells, element: str) -> Mesh:
    """A box of CalculiX's elements of this type, such as "C3D20R"."""
    count = int(element[3:].rstrip("R"))
    mesh = raised(nm.box_mesh(size, cells, SHAPES.get(element, "hexahedron")))[0]
    used, nodes = np.unique(mesh.blocks[0].nodes[:, :count], return_inverse=True)
    return Mesh(mesh.points[used], (Cells(element, nodes.reshape(-1, count)),))


def model_cards(mesh: Mesh, sets: dict[str, np.ndarray]) -> str:
    """Steel cells and these masks of nodes as sets. The set HELD is fixed."""
    lines = ["*NODE, NSET=NALL"]
    lines += [f"{i}, {x:.12g}, {y:.12g}, {z:.12g}" for i, (x, y, z) in enumerate(mesh.points, 1)]
    lines += [f"*ELEMENT, TYPE={mesh.blocks[0].kind}, ELSET=EALL"]
    for i, nodes in enumerate(mesh.blocks[0].nodes + 1, 1):
        words = [str(i), *map(str, nodes)]
        lines += [",\n".join(", ".join(words[j : j + 16]) for j in range(0, len(words), 16))]
    for name, mask in sets.items():
        lines += [f"*NSET, NSET={name}", *(f"{i}," for i in np.flatnonzero(mask) + 1)]
    lines += [STEEL, "*SOLID SECTION, MATERIAL=STEEL, ELSET=EALL", "*BOUNDARY", "HELD, 1, 3\n"]
    return "\n".join(lines)


def run(deck: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """Times (k,), the displacements (k, nodes, 3) that the deck prints, and the CPU seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(
        ["ccx", deck.stem], cwd=deck.parent, env=one_thread, capture_output=True, check=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    _, *parts = re.split(r"displacements .* time +(\S+)", deck.with_suffix(".dat").read_text())
    tables = [np.array(part.split(), float).reshape(-1, 4)[:, 1:] for part in parts[1::2]]
    return np.array(parts[::2], float), np.array(tables), sum(after[:2]) - sum(before[:2])

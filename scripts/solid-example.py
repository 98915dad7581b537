"""From a mesh to a response curve: a shallow silicon arch, shaken at its supports.

    python scripts/solid-example.py [FOLDER]

The units are micrometres, microseconds and nanograms, so stresses are in MPa.
"""

import sys
from pathlib import Path

import numpy as np

import nlmodes as nm
from nlmodes.plots import plot_response

folder = Path(sys.argv[1] if sys.argv[1:] else "out/arch")
folder.mkdir(parents=True, exist_ok=True)

length, width, thickness, rise = 600, 24, 6, 6
mesh = nm.box_mesh((length, width, thickness), (30, 2, 1))
mesh.points[:, 2] += rise * np.sin(np.pi * mesh.points[:, 0] / length) ** 2

arch = nm.System.from_mesh(
    mesh,
    material={"young": 160e3, "poisson": 0.22, "density": 2.32e-3},
    fixed=["xmin", "xmax"],
    damping=0.002,
    inputs={"shaker": {"acceleration": (0, 0, 1)}},
    outputs={"crown": {"at": (length / 2, width / 2, rise + thickness / 2), "along": "z"}},
    name="silicon arch",
)

family = nm.continue_mode(arch, until={"crown": 0.6 * thickness})
print(family)
family.plot().savefig(folder / "mode.png")
family.to_vtk(folder / "mode.xdmf")

model, linear = nm.reduce(family), family.effective_frequency[0]
drives = 0.004, 0.01, 0.016
curves = [nm.forced_response(model, drive, (0.92 * linear, 1.03 * linear)) for drive in drives]
labels = [f"{drive} µm/µs²" for drive in drives]
plot_response(curves, labels=labels).figure.savefig(folder / "response.png")
print("The response jumps at", curves[-1].folds, "rad/µs.")
print(f"Wrote mode.png, response.png and, for ParaView, mode.xdmf to {folder}.")

"""Solids against scikit-fem, against CalculiX, and against MORFE's published results.

    python scripts/benchmarks/solid_accuracy.py [FOLDER]

Needs scikit-fem and Debian's calculix-ccx. FOLDER holds the three meshes named in `MORFE`, from
github.com/MORFEproject/MORFEFerrite.jl at cb4d910, whose stored results are restated here.
"""

import sys
import tempfile
from pathlib import Path

import decks
import numpy as np
from scipy.sparse.linalg import eigsh

import nlmodes as nm

STEEL = {"young": 210e9, "poisson": 0.3, "density": 7800}
SILICON = {"young": 160e3, "poisson": 0.22, "density": 2.32e-3}
TITANIUM = {"young": 104e9, "poisson": 0.3, "density": 4400}
MORFE = {
    "clamped_clamped_beam.msh": (SILICON, "Dirichlet", [0.53741205]),
    "arch_2_force.mphtxt": (SILICON, [0, 10], [1.032742]),
    "blade_2.mphtxt": (TITANIUM, 4, [72.586, 204.84, 252.93]),
}
STATIC_STEP = """*STEP, NLGEOM
*CONTROLS, PARAMETERS=FIELD
1e-7, 1e-7
*STATIC
0.1, 1
*CLOAD
TIP, 2, 2e5
TIP, 3, 4e5
*NODE PRINT, NSET=NALL
U
*END STEP
"""


def against_scikit_fem() -> None:
    """Six frequencies of a tapered block, each assembled from the same corners."""
    import meshio
    import skfem
    from skfem.helpers import dot
    from skfem.io import from_meshio
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    cases = [
        ("tetra", 1, skfem.ElementTetP1),
        ("tetra", 2, skfem.ElementTetP2),
        ("hexahedron", 1, skfem.ElementHex1),
        ("hexahedron", 2, skfem.ElementHex2),
    ]
    for kind, order, element in cases:
        box = nm.box_mesh((1, 0.3, 0.2), (6, 2, 2), kind)
        box.points[:, 1] *= 1 - 0.4 * box.points[:, 0]
        mesh = meshio.Mesh(box.points, [(kind, box.blocks[0].nodes)])
        points = 2 * order + (kind == "hexahedron")  # the degree of our own rule
        basis = skfem.Basis(from_meshio(mesh), skfem.ElementVector(element()), intorder=points)
        K = linear_elasticity(*lame_parameters(210e9, 0.3)).assemble(basis)
        M = skfem.BilinearForm(lambda u, v, _: 7800 * dot(u, v)).assemble(basis)
        K, M = skfem.condense(K, M, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)
        theirs = np.sort(eigsh(K, 6, M, sigma=0)[0]) ** 0.5
        solid = nm.System.from_mesh(mesh, material=STEEL, fixed={"x": 0}, order=order)
        error = abs(np.sort(nm.linear_modes(solid).frequencies)[:6] / theirs - 1).max()
        print(f"  scikit-fem, {kind} of order {order}: frequencies differ by {error:.0e}")


def against_static_calculix(folder: Path) -> None:
    """A cantilever that a force on one corner bends and twists far."""
    for element in "C3D4", "C3D10", "C3D6", "C3D15", "C3D8", "C3D20", "C3D20R":
        mesh = decks.block((1, 0.1, 0.05), (12, 2, 2), element)
        sets = {"HELD": mesh.points[:, 0] == 0, "TIP": (mesh.points == (1, 0, 0)).all(axis=1)}
        deck = folder / f"{element}.inp"
        deck.write_text(decks.model_cards(mesh, sets))
        solid = nm.System.from_mesh(deck, preload={"force": (0, 2e5, 4e5), "at": (1, 0, 0)})
        deck.write_text(decks.model_cards(mesh, sets) + STATIC_STEP)
        times, printed, _ = decks.run(deck)
        ours = nm.linear_modes(solid).fixed_point[: solid.n_states // 2]
        theirs = printed[times == 1][0][~sets["HELD"]].ravel()
        error = abs(ours - theirs).max() / abs(theirs).max()
        print(f"  CalculiX, {element}: a deflection of {ours.max():.2f} differs by {error:.0e}")


def against_morfe(folder: Path) -> None:
    for name, (material, fixed, published) in MORFE.items():
        solid = nm.System.from_mesh(folder / name, material=material, fixed=fixed)
        error = abs(nm.linear_modes(solid).frequencies[: len(published)] / published - 1).max()
        print(f"  MORFE, {name}: frequencies differ by {error:.1e}")


if __name__ == "__main__":
    against_scikit_fem()
    with tempfile.TemporaryDirectory() as scratch:
        against_static_calculix(Path(scratch))
    if sys.argv[1:]:
        against_morfe(Path(sys.argv[1]))

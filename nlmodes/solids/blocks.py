"""A mesh of a rectangular block, for examples, tests and first trials."""

from itertools import permutations
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.solids.mesh import Cells, Group, Mesh
from nlmodes.solids.topology import surface

_MOST_CELLS = 10_000  # along one side


def _tetrahedra() -> list[list[int]]:
    """The six paths from corner 0 of a brick to corner 6, each ordered for a positive volume."""
    corner = [0, 1, 3, 2, 4, 5, 7, 6]  # by x + 2 y + 4 z
    paths = []
    for axes in permutations(range(3)):
        a, b, c, d = (corner[j] for j in np.cumsum([0, *(2**axis for axis in axes)]))
        paths.append([a, b, c, d] if np.linalg.det(np.eye(3)[list(axes)]) > 0 else [a, c, b, d])
    return paths


_PIECES = {
    "hexahedron": [list(range(8))],
    "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
    "tetra": _tetrahedra(),
}


def box_mesh(size: Any, cells: Any, kind: str = "hexahedron") -> Mesh:
    """A mesh of a rectangular block, for `System.from_mesh`.

    Parameters
    ----------
    size : array_like, shape (3,)
        The block reaches from the origin to this corner.
    cells : sequence of three int
        The number of bricks along x, y and z.
    kind : {"hexahedron", "wedge", "tetra"}, optional
        Whether each brick stays whole, or is cut into two wedges or six tetrahedra.

    Returns
    -------
    mesh
        Its faces are the groups "xmin", "xmax", "ymin", "ymax", "zmin" and "zmax". Its `points`
        (n, 3) may be changed in place, as to bend a bar into an arch.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.box_mesh((1, 0.02, 0.01), (12, 1, 1)).points.shape
    (52, 3)
    """
    lengths = checks.real_array(size, "size", (3,))
    if lengths.min() <= 0 or np.shape(cells) != (3,):
        raise NlmodesError("A box needs three positive lengths and three numbers of cells.")
    if kind not in _PIECES:
        raise checks.unknown_name("kind of cell", kind, _PIECES)
    counts = np.array([checks.count(n, "A number of cells", 1, _MOST_CELLS) for n in cells])
    steps = np.indices(counts + 1).reshape(3, -1).T
    grid = np.arange(len(steps)).reshape(counts + 1)
    square = (0, 0), (1, 0), (1, 1), (0, 1)
    offsets = [grid[x, y, z] for z in (0, 1) for x, y in square]
    bricks = grid[:-1, :-1, :-1].reshape(-1, 1) + offsets
    nodes = bricks[:, _PIECES[kind]].reshape(-1, len(_PIECES[kind][0]))
    mesh = Mesh(steps / counts * lengths, (Cells(kind, nodes),))
    corners = surface(mesh).corners
    groups: dict[str | int, Group] = {
        letter + end: Group(faces=corners[(steps[corners[:, :3], axis] == level).all(axis=1)])
        for axis, letter in enumerate("xyz")
        for end, level in (("min", 0), ("max", counts[axis]))
    }
    return Mesh(mesh.points, mesh.blocks, groups, name="box")

"""`read_mesh`: choose the reader by the ending of the file's name."""

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from nlmodes.core.decoding import PathLike, naming, plain_name
from nlmodes.core.errors import NlmodesError
from nlmodes.meshes.comsol import read_comsol
from nlmodes.meshes.decks.reading import read_deck
from nlmodes.meshes.foreign import formats_of, from_meshio, read_foreign
from nlmodes.meshes.gmsh import read_gmsh
from nlmodes.solids.mesh import Mesh

_READERS = {".msh": read_gmsh, ".msh2": read_gmsh, ".msh4": read_gmsh, ".mphtxt": read_comsol}
#: For files that users take for meshes.
REMEDIES = {
    ".mphbin": "Export the mesh from COMSOL as text, with the ending .mphtxt.",
    ".mph": "Export the mesh from COMSOL as text, with the ending .mphtxt.",
    **dict.fromkeys((".cae", ".odb"), "Write the input file, .inp, from Abaqus."),
    **dict.fromkeys(
        (".geo", ".step", ".stp", ".iges", ".igs", ".brep"),
        "This is a geometry. Mesh its volume first, as with `gmsh -3`.",
    ),
}


def read_mesh(source: Any, given: Collection[str] = ()) -> Mesh:
    """The mesh in a file or a `meshio.Mesh`. A `Mesh` is returned as it is.

    `given` names the arguments of the solid that the caller has, which a deck need not supply.
    """
    if isinstance(source, Mesh):
        return source
    if hasattr(source, "points") and hasattr(source, "cells"):
        return from_meshio(source)
    with naming(source):
        path = Path(os.path.expanduser(source))
        name = plain_name(path)
        ending = name.suffix.lower()
        if not is_mesh_file(path):
            raise NlmodesError(
                REMEDIES.get(ending)
                or "The name of a mesh file ends in .msh (Gmsh), .inp (Abaqus or CalculiX), "
                ".mphtxt (COMSOL), or an ending that meshio reads, such as .vtu, .bdf or .med."
            )
        if not path.stat().st_size:
            raise NlmodesError("The file is empty. Export the mesh again.")
        if ending == ".inp":
            return replace(read_deck(path, given), name=name.stem)
        return replace(_READERS.get(ending, read_foreign)(path), name=name.stem)


def is_mesh_file(path: PathLike) -> bool:
    """Whether the name has the ending of a format of meshes."""
    return plain_name(Path(path)).suffix.lower() in (*_READERS, ".inp") or bool(
        formats_of(Path(path))
    )

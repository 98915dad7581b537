"""From mesh files and decks to the `Mesh` of a solid."""

from nlmodes.meshes.reading import is_mesh_file, read_mesh

__all__ = ["is_mesh_file", "read_mesh"]

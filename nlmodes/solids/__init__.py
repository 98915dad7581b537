"""Geometrically nonlinear elastic solids: meshes, elements, materials, loads and assembly."""

"""Bases for large second-order systems, and the small systems that result from projecting on them.

Vectors over the m coordinates of a structure are rows throughout.
"""

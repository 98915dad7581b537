"""Free families, whose orbits run at the frequency of the mode itself."""

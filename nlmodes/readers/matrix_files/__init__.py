"""Files that hold a matrix, as finite-element programs, MATLAB, Octave and NumPy write them."""

"""Systems: F and its Jacobian from callables, equations and files, and their linear modes."""

"""Continuation: the stepper, and the families of orbits that it grows."""

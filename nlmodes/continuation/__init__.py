"""The stepper and the arclength tracer. Neither knows what it is following."""

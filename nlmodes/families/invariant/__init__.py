"""The invariant manifold of a mode, and the projection along its stable fibres."""

from nlmodes.families.invariant.make import make_invariant

__all__ = ["make_invariant"]

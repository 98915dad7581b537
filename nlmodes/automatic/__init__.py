"""`reduce` as users call it: for a family, or for a `System`, whose reduced model it chooses."""

import functools
from typing import Any

from nlmodes import projected
from nlmodes.automatic.search import choose
from nlmodes.reduced.model import ReducedModel
from nlmodes.system import System

__all__ = ["reduce"]


@functools.wraps(projected.reduce, assigned=("__doc__", "__annotations__"))
def reduce(family: Any, **options: Any) -> ReducedModel:
    if isinstance(family, System):
        return choose(family, **options)
    return projected.reduce(family, **options)

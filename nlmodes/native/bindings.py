"""A model's two Python functions as C functions, which share one `data`."""

from typing import Any, NamedTuple

import numpy as np

from nlmodes.native.callbacks import Callback, run
from nlmodes.native.kernels import c_function
from nlmodes.native.records import Address, Packed, Reals, pack, unpack


class Binding(NamedTuple):
    """What one function needs at run time."""

    python: Callback = Callback()
    numbers: Address = None  #: if it is compiled, the record from `compiling.compile_function`


class Bindings(NamedTuple):
    """The `data` of a function with a vector result, and of its derivative."""

    rhs: Binding
    jacobian: Binding
    parameters: Reals


def in_python() -> tuple[int, int]:
    """The addresses of C functions that run the callbacks of `rhs` and of `jacobian`."""
    return c_function(_rhs).address, c_function(_jacobian).address


def bound(rhs: Callback, jacobian: Callback) -> tuple[int, int, Packed]:
    """The two addresses and the `data` of a model that has no compiled part and no parameters."""
    return *in_python(), pack(Bindings(Binding(rhs), Binding(jacobian), np.zeros(0)))


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    return run(unpack(Bindings, data).rhs.python, x, u, out)


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    return run(unpack(Bindings, data).jacobian.python, x, u, out)

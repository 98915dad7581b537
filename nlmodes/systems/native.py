"""The calling convention between models and compiled kernels.

A model reaches a kernel as the address of a C function

    int32 function(const double *x, const double *u, void *data, double *out)

so that kernels compile once, are cached on disk, and serve every model. The function returns
one of the status codes below.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nlmodes.systems.kernel_cache import KernelCache

OK = 0
RAISED = 1  #: a Python callable raised; `VectorField.reraise` has the exception
OUTSIDE = 2  #: the state lies outside the domain on which the function is defined
NOT_FINITE = 3  #: set by kernels that find a NaN or an infinity in `out`

_DOUBLES = types.CPointer(types.float64)
SIGNATURE = types.int32(_DOUBLES, _DOUBLES, types.voidptr, _DOUBLES)

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning, since we test for them.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cache it on disk where possible."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # numba found no writable cache folder
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def c_function(function: Callable[..., int]) -> Any:
    """Compile `function` to `SIGNATURE` now, cached like a kernel. The result has `.address`."""
    try:
        return numba.cfunc(SIGNATURE, cache=True, **_OPTIONS)(function)
    except Exception:  # the cache is missing, full or damaged; any other error comes again
        return numba.cfunc(SIGNATURE, **_OPTIONS)(function)


@intrinsic
def _call(context: Any, address: Any, x: Any, u: Any, data: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def start(index: int) -> Any:
            array = context.make_array(signature.args[index])
            return array(context, builder, arguments[index]).data

        doubles, opaque = ir.DoubleType().as_pointer(), ir.IntType(8).as_pointer()
        prototype = ir.FunctionType(ir.IntType(32), [doubles, doubles, opaque, doubles])
        function = builder.inttoptr(arguments[0], prototype.as_pointer())
        pointer = builder.inttoptr(arguments[3], opaque)
        return builder.call(function, [start(1), start(2), pointer, start(4)])

    return types.int32(types.int64, x, u, types.int64, out), generate


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())

    return types.voidptr(types.int64), generate


#: In a kernel, `call(address, x, u, data_address, out)` runs a model on contiguous arrays.
call: Any = _call
#: In a kernel, `pointer(address)` gives the pointer that `numba.carray` takes.
pointer: Any = _pointer

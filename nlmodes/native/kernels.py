"""The calling convention between models and compiled kernels.

A model reaches a kernel as the address of a C function

    int32 function(const double *x, const double *u, void *data, double *out)

so that kernels compile once, are cached on disk, and serve every model. The function returns
one of the status codes below.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from nlmodes.core.stops import Reason
from nlmodes.native import callees, counting, interrupts
from nlmodes.native.cache import KernelCache

OK = int(Reason.FINISHED)
RAISED = int(Reason.RAISED)  #: a Python callable raised; `callbacks.reraise` has the exception
OUTSIDE = int(Reason.OUTSIDE)  #: the state lies outside the function's domain
NOT_FINITE = int(Reason.NOT_FINITE)  #: set by kernels that find a NaN or an infinity in `out`

_DOUBLES = types.CPointer(types.float64)
SIGNATURE = types.int32(_DOUBLES, _DOUBLES, types.voidptr, _DOUBLES)

Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a kernel anew for each constant that it is passed, unless these hide the value.
any_int = cast(Callable[[float], int], np.int64)
any_bool = cast(Callable[[bool], bool], np.bool_)

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning, since we test for them.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


@contextmanager
def compiling() -> Iterator[None]:
    """Hold back Ctrl-C, and the garbage collector, which numba's many objects keep busy."""
    collecting = gc.isenabled()
    with interrupts.deferred():
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


class _Kernel(CPUDispatcher):
    """A compiled function that neither loses Ctrl-C nor turns it into another error."""

    callee: Any  #: what other kernels call in its place; see `callees`

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)

    def compile(self, sig: Any) -> Any:
        with compiling():
            return super().compile(sig)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return CPUDispatcher.__call__(self, *arguments, **keywords)
        except SystemError as error:
            # numba runs Python to return an array, and within a tuple does not look for an error.
            cause: BaseException | None = error
            while isinstance(cause, SystemError | RuntimeError):
                cause = cause.__cause__ or cause.__context__
            raise cause or error from None


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cache it on disk where possible."""
    njit: Any = numba.njit  # whose stubs lack the options and attributes used here
    called = {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": counting.Compiler}
    dispatcher = njit(**called, **_OPTIONS)(function)
    if dispatcher is not function:  # unless NUMBA_DISABLE_JIT is set
        callee = njit(**callees.OPTIONS, **_OPTIONS)(function)
        dispatcher._cache, callee._cache = KernelCache(function), KernelCache(function, "callee")
        dispatcher.__class__, dispatcher.callee = _Kernel, callee
    return cast(Function, dispatcher)


@cache
def c_function(function: Callable[..., int]) -> Any:
    """Compile `function` to `SIGNATURE` now, cached like a kernel. The result has `.address`."""
    signature = SIGNATURE.args, SIGNATURE.return_type
    compiled: Any = CFunc(function, signature, {}, _OPTIONS, counting.Compiler)
    compiled._cache = KernelCache(function, "c")
    with compiling():
        compiled.compile()
    return compiled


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


@kernel
def is_finite(x: float) -> bool:
    """For kernels. In numba 0.60 `np.isfinite` tests x - x, which reordering turns into zero."""
    return abs(x) < np.inf

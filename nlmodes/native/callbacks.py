"""Calling Python from compiled code.

An exception cannot pass through compiled code. It is put aside for the thread, the call returns
RAISED, and whoever sees that status calls `reraise`. ctypes is of no use here: Ctrl-C acts on entry
to a Python function, before any `try`, and ctypes then drops the exception.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nlmodes.core.arrays import Array
from nlmodes.native.kernels import OK, RAISED
from nlmodes.native.records import Object

_pending = threading.local()


class Callback(NamedTuple):
    """A record's field for a Python function of the addresses of x, u and out; or for None."""

    function: Object = None
    pending: Object = _pending


def of_arrays(
    function: Callable[[Array, Array], Array], n_states: int, n_inputs: int, size: int
) -> Callback:
    """For `function(x, u)`, which gives `size` numbers. It may change its arguments."""
    kinds: list[Any] = [ctypes.c_double * count for count in (n_states, n_inputs, size)]
    state, inputs, result = (kind.from_address for kind in kinds)

    def run(x: int, u: int, out: int) -> None:
        given = np.frombuffer(inputs(u)).copy() if n_inputs else np.zeros(0)
        np.frombuffer(result(out))[:] = function(np.frombuffer(state(x)).copy(), given)

    return Callback(run)


def take_error() -> BaseException | None:
    """The exception that a callback left in this thread, which is then forgotten."""
    return vars(_pending).pop("error", None)


def reraise() -> None:
    """Raise the exception that a callback left in this thread, if there is one."""
    if (error := take_error()) is not None:
        raise error


@intrinsic
def _run(context: Any, callback: Any, x: Any, u: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        api = context.get_python_api(builder)
        words = cgutils.unpack_tuple(builder, arguments[0])
        function, pending = (builder.inttoptr(word, api.pyobj) for word in words)
        lock = api.gil_ensure()
        addresses = [
            api.long_from_ssize_t(builder.ptrtoint(a, api.py_ssize_t) if p else a)
            for a, p in zip(arguments[1:], pointers, strict=True)
        ]
        result = api.call_function_objargs(function, addresses)
        failed = cgutils.is_null(builder, result)
        with builder.if_then(failed, likely=False):
            slots = [cgutils.alloca_once(builder, api.pyobj) for _ in range(3)]
            _call_api(builder, "PyErr_Fetch", ir.VoidType(), slots)
            _call_api(builder, "PyErr_NormalizeException", ir.VoidType(), slots)
            kind, error, traceback = map(builder.load, slots)
            with builder.if_then(cgutils.is_not_null(builder, traceback)):
                _call_api(builder, "PyException_SetTraceback", ir.IntType(32), [error, traceback])
            api.object_setattr_string(pending, "error", error)
            for each in kind, error, traceback:
                api.decref(each)
        for each in result, *addresses:
            api.decref(each)
        api.gil_release(lock)
        return builder.select(failed, ir.IntType(32)(RAISED), ir.IntType(32)(OK))

    pointers = [isinstance(each, types.CPointer) for each in (x, u, out)]
    kinds = [kind if p else types.intp for kind, p in zip((x, u, out), pointers, strict=True)]
    return types.int32(callback, *kinds), generate


def _call_api(builder: Any, name: str, result: Any, arguments: list[Any]) -> None:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


#: In a kernel, `run(callback, x, u, out)` calls it with pointers or integers, and gives a status.
run: Any = _run


class _PendingList(list[BaseException]):
    """This thread's exception, in the form of `VectorField.raised`."""

    def __len__(self) -> int:
        return len(vars(_pending))

    def __iter__(self) -> Any:
        return iter(vars(_pending).values())

    def __getitem__(self, index: Any) -> Any:
        return _pending.error

    def clear(self) -> None:
        take_error()


PENDING = _PendingList()

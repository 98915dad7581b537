"""Compile a user's function with numba, once for all values of the numbers that it reads.

numba would freeze globals and closures into the machine code. Here they are packed into a record,
and a compiler pass makes the function, and the plain functions it calls, read them from there.
"""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import compiler, ir, untyped_passes
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.extending import is_jitted, overload

from nlmodes.core.arrays import Array
from nlmodes.native import interrupts
from nlmodes.native.bindings import Bindings
from nlmodes.native.callbacks import run
from nlmodes.native.captured import (
    as_function,
    copied_attributes,
    is_plain_object,
    is_users,
    outside_values,
)
from nlmodes.native.kernels import OK, SIGNATURE, pointer
from nlmodes.native.records import unpack

_MOST_KEPT = 256  # compiled functions; it bounds the memory of a loop that defines new ones
_compiled: dict[Hashable, Any] = {}


@dataclass(frozen=True)
class Layout:
    """What the compiled code depends on, apart from the function."""

    n_states: int
    n_inputs: int
    n_parameters: int | None  #: None if the function takes no third argument
    split: bool  #: whether the function takes the two halves of the state, and not (x, u)
    shape: tuple[int, ...]  #: of its result


@dataclass
class _Plan:
    """How one function reads from the record."""

    function: FunctionType
    slots: dict[str | int, str] = field(default_factory=dict)  #: from name or argument to field
    helpers: dict[str, "_Plan"] = field(default_factory=dict)


def compile_function(function: Any, layout: Layout) -> tuple[Any, Array] | None:
    """A C function whose data is `Bindings`, and its numbers; None if numba cannot compile it."""
    values: dict[str, Any] = {"unused": np.zeros(())}
    try:
        n_arguments = 2 + (layout.n_parameters is not None)
        plan, key = _plan(as_function(function, n_arguments), values, n_arguments, ())
    except _Unsupported:
        return None
    record = _record(values)
    key = key, layout, record.dtype
    if key not in _compiled:
        if len(_compiled) >= _MOST_KEPT:
            del _compiled[next(iter(_compiled))]
        try:
            with interrupts.deferred(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                _compiled[key] = _wrapped(_jitted(plan), layout, record.dtype)
        except Exception:  # numba reports code that it does not support with many kinds of error
            _compiled[key] = None
    return _compiled[key] and (_compiled[key], record.reshape(1))


class _Unsupported(Exception):
    pass


def _plan(
    function: Any, values: dict[str, Any], n_arguments: int | None, callers: tuple[Any, ...]
) -> tuple[_Plan, Hashable]:
    """Add the function's numbers to `values`. The key covers all else that compiling freezes."""
    if is_jitted(function) and n_arguments is not None:
        function = function.py_func
    if not isinstance(function, FunctionType) or function in callers:
        raise _Unsupported
    code, plan, key = function.__code__, _Plan(function), list[Hashable]()
    outside: dict[Any, Any] = dict(outside_values(function))
    defaults = enumerate(
        function.__defaults__ or (), code.co_argcount - len(function.__defaults__ or ())
    )
    if n_arguments is None:  # a helper's caller may or may not pass them
        key.append(_identity(function.__defaults__))
    else:
        outside |= {index: value for index, value in defaults if index >= n_arguments}
    if code.co_kwonlyargcount or not code.co_argcount:
        raise _Unsupported
    for name, value in outside.items():
        if (numbers := _numbers(value, 0)) is not None:
            plan.slots[name] = f"s{len(values)}"
            values[plan.slots[name]] = numbers
            key.append((name, plan.slots[name]))
        elif is_users(value) and isinstance(name, str):
            plan.helpers[name], inner = _plan(value, values, None, (*callers, function))
            key.append((name, inner))
        else:
            key.append((name, _identity(value)))
    return plan, (code, tuple(key))


def _identity(value: Any) -> Hashable:
    """Changes whenever numba would make other code of `value`."""
    if isinstance(value, ModuleType):
        return _identity(tuple(parts.items())) if (parts := copied_attributes(value)) else value
    if isinstance(value, tuple):
        return type(value), tuple(map(_identity, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, str | int | float | complex | np.generic | slice):
        return repr(value)
    # numba compiles no other kind of object, whatever it holds.
    return value if callable(value) and isinstance(value, Hashable) else repr(type(value))


def _numbers(value: Any, depth: int) -> Any:
    """An array, or a dict of such, that compiled code can use in place of `value`; else None."""
    if parts := copied_attributes(value):  # a module that also lends functions stays a module
        numbers = _numbers(parts, depth)
        return numbers if numbers and len(numbers) == len(parts) else None
    if is_plain_object(value) or hasattr(value, "_asdict"):
        value = vars(value) if is_plain_object(value) else value._asdict()
    if isinstance(value, dict):
        named = {k: v for k, v in value.items() if isinstance(k, str) and k and depth < 2}
        parts = {key: _numbers(part, depth + 1) for key, part in named.items()}
        return {key: part for key, part in parts.items() if part is not None} or None
    if type(value) is not np.ndarray and not isinstance(
        value, int | float | complex | np.generic | list | tuple
    ):
        return None
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return None
    return array if array.dtype.kind in "biufc" and array.size else None


def _record(values: Any) -> Array:
    if not isinstance(values, dict):
        return values
    parts = {key: _record(part) for key, part in values.items()}
    record = np.zeros((), np.dtype([(k, p.dtype, p.shape) for k, p in parts.items()], align=True))
    for key, part in parts.items():
        record[key] = part
    return record


def _jitted(plan: _Plan) -> Any:
    """The function compiled so that its first argument is the pair (that argument, the record)."""
    helpers = {name: _jitted(helper) for name, helper in plan.helpers.items()}
    slots = plan.slots

    class Pipeline(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            self.state.reads = slots, helpers
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_ReadFromRecord, untyped_passes.InlineClosureLikes)
            passes.finalize()
            return [passes]

    old = plan.function
    first = old.__code__.co_argcount - len(old.__defaults__ or ())
    defaults = tuple(0 if i in slots else v for i, v in enumerate(old.__defaults__ or (), first))
    function = FunctionType(old.__code__, old.__globals__, old.__name__, defaults, old.__closure__)
    return numba.njit(pipeline_class=Pipeline, boundscheck=True, error_model="numpy")(function)


@register_pass(mutates_CFG=False, analysis_only=False)
class _ReadFromRecord(FunctionPass):
    _name = "nlmodes_read_from_record"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        slots, helpers = state.reads
        function, helper_ids = state.func_ir, {id(helper) for helper in state.reads[1].values()}
        entry = function.blocks[min(function.blocks)]
        pair, record = (entry.scope.redefine(name, entry.loc) for name in ("$pair", "$record"))
        for block in function.blocks.values():
            for step in list(block.find_insts(ir.Assign)):
                value, at = step.value, step.loc
                if not isinstance(value, ir.Arg | ir.FreeVar | ir.Global):
                    continue
                name = value.index if isinstance(value, ir.Arg) else value.name
                name = "." + name if isinstance(value, ir.FreeVar) else name
                if name == 0:
                    step.value = ir.Expr.static_getitem(pair, 0, None, at)
                    second = ir.Assign(ir.Expr.static_getitem(pair, 1, None, at), record, at)
                    place = block.body.index(step)
                    block.body[place:place] = [ir.Assign(value, pair, at), second]
                elif name in slots:
                    step.value = ir.Expr.getattr(record, slots[name], at)
                elif name in helpers:
                    step.value = ir.Global(value.name, helpers[name], at)
        function._definitions = build_definitions(function.blocks)
        for block in function.blocks.values():
            for step in list(block.find_insts(ir.Assign)):
                if isinstance(step.value, ir.Expr) and step.value.op == "call":
                    callee = guard(get_definition, function, step.value.func)
                    if isinstance(callee, ir.Global) and id(callee.value) in helper_ids:
                        packed = block.scope.redefine("$packed", step.loc)
                        both = ir.Expr.build_tuple([step.value.args[0], record], step.loc)
                        block.body.insert(block.body.index(step), ir.Assign(both, packed, step.loc))
                        step.value.args = [packed, *step.value.args[1:]]
        function._definitions = build_definitions(function.blocks)
        return True


def _wrapped(function: Any, layout: Layout, dtype: Any) -> Any:
    n, n_inputs, shape, split = layout.n_states, layout.n_inputs, layout.shape, layout.split
    plain, n_parameters = layout.n_parameters is None, layout.n_parameters or 0
    is_matrix = len(shape) == 2

    def wrapper(x: Any, u: Any, data: Any, out: Any) -> int:
        bindings = unpack(Bindings, data)
        own = bindings.jacobian if is_matrix else bindings.rhs
        record = numba.carray(pointer(own.numbers), 1, dtype)[0]
        state, inputs, result = (
            numba.carray(x, n),
            numba.carray(u, n_inputs),
            numba.carray(out, shape),
        )
        # The function may write to its arguments, so it gets copies.
        work = np.empty(n + n_inputs + n_parameters)
        for i in range(n):
            work[i] = state[i]
        for i in range(n_inputs):
            work[n + i] = inputs[i]
        for i in range(n_parameters):
            work[n + n_inputs + i] = bindings.parameters[i]
        first, second = (
            (work[: n // 2], work[n // 2 : n]) if split else (work[:n], work[n : n + n_inputs])
        )
        try:
            if plain:
                stored = _store(function((first, record), second), result)
            else:
                stored = _store(function((first, record), second, work[n + n_inputs :]), result)
        except Exception:
            stored = False
        # Compiled code cannot say what went wrong, so Python runs the function again, and does.
        return OK if stored else run(own.python, x, u, out)

    return numba.cfunc(SIGNATURE, error_model="numpy")(wrapper)


def _store(value: Any, out: Array) -> bool:
    """Copy a result of the right shape to `out`. Exists only compiled."""
    raise NotImplementedError


@overload(_store)
def _store_for(value: Any, out: Any) -> Callable[[Any, Any], bool] | None:
    def vector(value: Any, out: Any) -> bool:
        if len(value) != len(out):
            return False
        for i in range(len(out)):
            out[i] = value[i]
        return True

    def matrix(value: Any, out: Any) -> bool:
        right = len(value) == len(out)
        for i in range(len(out)):
            right = right and _store(value[i], out[i])
        return right

    def mixed(value: Any, out: Any) -> bool:
        return len(value) == len(out) and _store(value[:1], out[:1]) and _store(value[1:], out[1:])

    if isinstance(value, types.Array | types.List | types.UniTuple):
        return vector if out.ndim == 1 else matrix
    return mixed if isinstance(value, types.Tuple) else None

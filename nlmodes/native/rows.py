"""Arithmetic on short rows of arrays, four numbers at a time.

LLVM vectorises a plain loop with tests for overlap and a long scalar remainder. On rows of twenty
or thirty numbers, as a sparse sweep across phases has, those cost several times the arithmetic.

    @rowwise
    def add_product(total, a, b):
        return (total + a * b,)

    add_product(count, row(out, i), row(left, j), 2.0)      # in a kernel

The results go to the first arguments. Two rows must be the same or not overlap at all. A row
does not keep its array alive, so the array must be an argument, or be made before the loop in
which its rows are taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WIDTH = 4  # doubles in a register of AVX; LLVM splits them for a narrower machine
_FLAGS = ("contract",)


@dataclass
class _Traced:
    """A number or a vector of them, whose arithmetic writes machine code."""

    builder: Any
    value: Any

    def __add__(self, other: "_Traced") -> "_Traced":
        return _Traced(self.builder, self.builder.fadd(self.value, other.value, flags=_FLAGS))

    def __sub__(self, other: "_Traced") -> "_Traced":
        return _Traced(self.builder, self.builder.fsub(self.value, other.value, flags=_FLAGS))

    def __mul__(self, other: "_Traced") -> "_Traced":
        return _Traced(self.builder, self.builder.fmul(self.value, other.value, flags=_FLAGS))


def rowwise(formula: Callable[..., tuple[Any, ...]]) -> Any:
    """For kernels, the formula along `count` numbers. Each argument is a `row` or a float."""

    def typed(context: Any, count: Any, *operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            end, given = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
            whole = builder.and_(end, end.type(-_WIDTH))
            for first, last, width in (end.type(0), whole, _WIDTH), (whole, end, 1):
                with cgutils.for_range_slice(builder, first, last, end.type(width)) as (at, _):
                    _emit(builder, formula, given, at, ir.VectorType(ir.DoubleType(), width))

        return types.none(types.int64, types.StarArgTuple.from_types(operands)), generate

    return intrinsic(typed)


def _emit(builder: Any, formula: Callable[..., Any], given: Any, at: Any, kind: Any) -> None:
    places, values = [], []
    for operand in given:
        if operand.type == ir.DoubleType():
            value = kind(None)
            for lane in range(kind.count):
                value = builder.insert_element(value, operand, at.type(lane))
        else:
            places.append(builder.bitcast(builder.gep(operand, [at]), kind.as_pointer()))
            value = builder.load(places[-1], align=8)
        values.append(_Traced(builder, value))
    for place, result in zip(places, formula(*values), strict=False):
        builder.store(result.value, place, align=8)


@intrinsic
def _row(context: Any, array: Any, *indices: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), indices, strict=True)
        place = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
        place.append(context.get_constant(types.intp, 0))
        held = context.make_array(array)(context, builder, arguments[0])
        return cgutils.get_item_pointer(context, builder, array, held, place)

    if array.layout == "C" and array.dtype == types.float64 and array.ndim == len(indices) + 1:
        arguments = array, types.StarArgTuple.from_types(indices)
        return types.CPointer(types.float64)(*arguments), generate
    return None


#: In a kernel, `row(array, i, ...)` is the start of `array[i, ..., :]`. No index may be negative.
row: Any = _row


@rowwise
def add_product(total: Any, a: Any, b: Any) -> tuple[Any]:
    return (total + a * b,)


@rowwise
def subtract_product(total: Any, a: Any, b: Any) -> tuple[Any]:
    return (total - a * b,)


@rowwise
def subtract_products(total: Any, *factors: Any) -> tuple[Any]:
    """Less a b + c d + ..., for the factors a, b, c, d, ..."""
    for a, b in zip(factors[::2], factors[1::2], strict=True):
        total -= a * b
    return (total,)


@rowwise
def multiply(out: Any, a: Any, b: Any) -> tuple[Any]:
    return (a * b,)


@rowwise
def assign(out: Any, a: Any) -> tuple[Any]:
    return (a,)


@rowwise
def multiply_complex(real: Any, imag: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return real * a - imag * b, real * b + imag * a


@rowwise
def subtract_complex(real: Any, imag: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Less (a + ib)(c + id)."""
    return real - a * c + b * d, imag - a * d - b * c

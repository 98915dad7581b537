"""Short sums in the processor's vector registers, and scratch memory on the stack.

numba vectorises only long loops. A look-up in a table is a few short ones, and as plain loops they
took three times as long.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nlmodes.core.arrays import Array

#: The widths of the two sums, in numbers. The wide one fills half of the registers of AVX2.
NARROW, WIDE = 8, 32
#: The numbers in a block of `scratch`.
SCRATCH = 1024

_CACHE_LINE = 64  # bytes


def padded(values: Array) -> Array:
    """A flat copy that starts on a cache line, and past whose end a sum may read."""
    block = np.zeros(values.size + WIDE + _CACHE_LINE // 8)
    out = block[-block.ctypes.data % _CACHE_LINE // 8 :][: values.size + WIDE]
    out[: values.size] = values.ravel()
    return out


def _weighted_sum(width: int) -> Any:
    @intrinsic
    def function(
        context: Any, weights: Any, count: Any, table: Any, start: Any, step: Any, out: Any, at: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector, lane = ir.VectorType(ir.DoubleType(), width), ir.IntType(32)

            def place(index: int, offset: Any) -> Any:
                array = context.make_array(signature.args[index])
                return builder.gep(array(context, builder, arguments[index]).data, [offset])

            total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
            with cgutils.for_range(builder, arguments[1]) as loop:
                first = builder.add(arguments[3], builder.mul(loop.index, arguments[4]))
                row = builder.load(builder.bitcast(place(2, first), vector.as_pointer()), align=8)
                weight = builder.load(place(0, loop.index))
                one = builder.insert_element(ir.Constant(vector, None), weight, lane(0))
                zeros = ir.Constant(ir.VectorType(lane, width), None)
                term = builder.fmul(
                    builder.shuffle_vector(one, one, zeros), row, flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            target = builder.bitcast(place(5, arguments[6]), vector.as_pointer())
            builder.store(builder.load(total), target, align=8)
            return context.get_dummy_value()

        whole = types.int64
        return types.none(weights, whole, table, whole, whole, out, whole), generate

    return function


@intrinsic
def _scratch(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=SCRATCH)

    return types.CPointer(types.float64)(), generate


#: In a kernel, `narrow_sum(weights, count, table, start, step, out, at)` sets, for i below NARROW,
#: out[at + i] = sum of weights[k] * table[start + k * step + i] over k below count.
narrow_sum: Any = _weighted_sum(NARROW)
#: The same, for i below WIDE.
wide_sum: Any = _weighted_sum(WIDE)
#: In a kernel, `numba.carray(scratch(), SCRATCH)` is an array that lasts until the kernel returns.
scratch: Any = _scratch

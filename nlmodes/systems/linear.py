"""The linear model of a system about its fixed point."""

from dataclasses import replace
from functools import cache
from typing import Any

import numba
import numpy as np
from scipy import sparse

from nlmodes.systems.modes import linear_modes
from nlmodes.systems.native import OK, c_function, pointer
from nlmodes.systems.system import System


def linearized(system: System) -> System:
    """E x' = J (x - x0) + B u, where x0 is the fixed point of `system`."""
    modes, field = linear_modes(system), system.field
    rest = modes.fixed_point
    entries = field.jacobians(rest[None])[0]
    inputs = sparse.csr_array(system.input_matrix(rest))
    arrays = (
        np.array(rest),
        *(field.indptr, field.indices, entries),
        *(inputs.indptr.astype(np.int64), inputs.indices.astype(np.int64), inputs.data),
    )
    data = np.array([len(rest), *(array.ctypes.data for array in arrays)], np.int64)
    rhs, jacobian = _compiled()
    linear_field = replace(
        field, rhs=rhs.address, jacobian=jacobian.address, data=data, owners=arrays, raised=[]
    )
    linear = System._from_field(
        linear_field,
        state_names=system.state_names,
        input_names=system.input_names,
        parameters=system.parameters,
        guess=rest,
        outputs={name: system.output(name) for name in system.output_names},
        name=system.name,
        recipe=None,
        rebind=lambda values: system.with_parameters(values).linearize(),
    )
    linear.is_linear, linear._modes = True, modes
    # A linear model has no size of its own, and this way both are measured alike.
    linear._equilibrium = system._equilibrium
    return linear


@cache
def _compiled() -> tuple[Any, Any]:
    return c_function(_rhs), c_function(_jacobian)


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    table = numba.carray(data, 8, np.int64)
    n = table[0]
    rest = numba.carray(pointer(table[1]), n, np.float64)
    indptr = numba.carray(pointer(table[2]), n + 1, np.int64)
    indices = numba.carray(pointer(table[3]), indptr[n], np.uint64)
    entries = numba.carray(pointer(table[4]), indptr[n], np.float64)
    starts = numba.carray(pointer(table[5]), n + 1, np.int64)
    channels = numba.carray(pointer(table[6]), starts[n], np.uint64)
    gains = numba.carray(pointer(table[7]), starts[n], np.float64)
    for i in range(n):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += entries[k] * (x[indices[k]] - rest[indices[k]])
        for k in range(starts[i], starts[i + 1]):
            total += gains[k] * u[channels[k]]
        out[i] = total
    return OK


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    table = numba.carray(data, 8, np.int64)
    count = numba.carray(pointer(table[2]), table[0] + 1, np.int64)[table[0]]
    entries = numba.carray(pointer(table[4]), count, np.float64)
    for k in range(count):
        out[k] = entries[k]
    return OK

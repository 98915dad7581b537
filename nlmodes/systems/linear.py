"""The linear model of a system about its fixed point."""

from dataclasses import replace
from typing import Any, NamedTuple

from scipy import sparse

from nlmodes.native.kernels import OK, c_function
from nlmodes.native.records import Csr, Reals, csr, pack, unpack
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import linear_modes


class _Linear(NamedTuple):
    rest: Reals
    jacobian: Csr
    inputs: Csr


def linearized(system: BaseSystem) -> Any:
    """E x' = J (x - x0) + B u, where x0 is the fixed point of `system`."""
    modes, field = linear_modes(system), system.field
    rest = modes.fixed_point
    jacobian = Csr(field.indptr, field.indices, field.jacobians(rest[None])[0])
    data = pack(_Linear(rest, jacobian, csr(sparse.csr_array(system.input_matrix(rest)))))
    functions = c_function(_rhs).address, c_function(_jacobian).address
    linear = system._of(
        replace(
            system._definition,
            field=replace(field, rhs=functions[0], jacobian=functions[1], data=data, owners=()),
            guess=rest,
            rebind=lambda values: linearized(system.with_parameters(values))._definition,
            recipe=None,
            compiled=True,
            is_linear=True,
            structure=None,
            # A linear model has no size of its own, and this way both are measured alike.
            equilibrium=lambda: system._equilibrium,
        )
    )
    linear._modes = modes
    return linear


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    rest, J, B = unpack(_Linear, data)
    for i in range(len(rest)):
        total = 0.0
        for k in range(J.indptr[i], J.indptr[i + 1]):
            total += J.entries[k] * (x[J.indices[k]] - rest[J.indices[k]])
        for k in range(B.indptr[i], B.indptr[i + 1]):
            total += B.entries[k] * u[B.indices[k]]
        out[i] = total
    return OK


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    entries = unpack(_Linear, data).jacobian.entries
    for k in range(len(entries)):
        out[k] = entries[k]
    return OK

"""Named records of numbers and arrays, which a C function reads through its `data` pointer.

A record is a `NamedTuple` whose annotations give the type of each field::

    class Spring(NamedTuple):
        stiffness: float
        nodes: Integers

    def force(x, u, data, out):          # for `kernels.c_function`
        spring = unpack(Spring, data)
        ...

    data = pack(Spring(2.0, np.array([0, 3])))

`unpack` copies no array, and a field that is not used costs nothing. So a kernel that needs a few
fields of a large record is best given its address.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, Any, NamedTuple, Protocol, TypeAlias, TypeVar, cast, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from nlmodes.core.arrays import Array

# A field is an int, a float, another record, or one of these. Arrays are in C order.
Reals: TypeAlias = Annotated[Array, types.float64[::1]]
Reals2: TypeAlias = Annotated[Array, types.float64[:, ::1]]
Reals3: TypeAlias = Annotated[Array, types.float64[:, :, ::1]]
Integers: TypeAlias = Annotated[Array, types.int64[::1]]
Integers2: TypeAlias = Annotated[Array, types.int64[:, ::1]]
#: Positions in another array. Having no sign, they spare each access the test for a negative one.
Indices: TypeAlias = Annotated[Array, types.uint64[::1]]
#: Given as an integer, an array, a packed record, a `c_function` or None (0); read as an integer.
Address: TypeAlias = Annotated[Any, types.int64]
#: A Python object, or None (0); read as an integer. See `callbacks`.
Object: TypeAlias = Annotated[Any, types.uint64]

_RECORDS: Any = (types.NamedTuple, types.NamedUniTuple)

Record = TypeVar("Record", bound=tuple[Any, ...])


class Csr(NamedTuple):
    """A sparse matrix, by rows."""

    indptr: Indices
    indices: Indices
    entries: Reals


def csr(matrix: Any) -> Csr:
    """From one of SciPy's CSR matrices."""
    return Csr(matrix.indptr, matrix.indices, matrix.data)


class Packed(np.ndarray):  # type: ignore[type-arg]
    """A record as a block of 64-bit words. It keeps alive all that the words point to."""

    record: Any
    owners: list[Any]

    @property
    def address(self) -> int:
        return self.ctypes.data

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise TypeError("A packed record holds addresses, which mean nothing in another process.")


def pack(record: tuple[Any, ...]) -> Packed:
    """An array that has the field's type and C order is shared; any other is converted."""
    owners: list[Any] = []
    words = _writer(_numba_type(type(record)))(record, owners)
    packed = np.array(words, np.int64).view(Packed)
    packed.record, packed.owners = record, owners
    return packed


@cache
def _numba_type(kind: Any) -> Any:
    if kind in (int, float):
        return types.int64 if kind is int else types.float64
    if hasattr(kind, "__metadata__"):
        return kind.__metadata__[0]
    fields = get_type_hints(kind, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], kind)


@cache
def _writer(kind: Any) -> Callable[[Any, list[Any]], list[int]]:
    """What gives the words of a value: one for a number, and an array's address and shape."""
    if isinstance(kind, _RECORDS):
        writers = [_writer(part) for part in kind.types]
        return lambda value, owners: [
            word for write, part in zip(writers, value, strict=True) for word in write(part, owners)
        ]
    if isinstance(kind, types.Array):
        return partial(_array_words, np.dtype(str(kind.dtype)), kind.ndim)
    if kind == types.float64:
        return lambda value, _: [int(np.float64(value).view(np.int64))]
    if kind == types.uint64:
        return lambda value, _: [0 if value is None else id(value)]
    return lambda value, _: [_address(value)]


def _array_words(dtype: Any, axes: int, value: Any, owners: list[Any]) -> list[int]:
    owners.append(array := np.asarray(value, dtype, order="C"))
    if array.ndim != axes:
        raise TypeError(f"A field with {axes} axes was given shape {array.shape}.")
    return [array.ctypes.data, *array.shape]


def _address(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return 0 if value is None else int(getattr(value, "address", value))


@intrinsic
def _unpack(context: Any, record: Any, data: Any) -> Any:
    """The inverse of `_writer`, in machine code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, count = ir.IntType(64), 0
        convert = builder.inttoptr if isinstance(data, types.Integer) else builder.bitcast
        start = convert(arguments[1], word.as_pointer())

        def read(kind: Any) -> Any:
            nonlocal count
            if isinstance(kind, _RECORDS):
                return context.make_tuple(builder, kind, [read(part) for part in kind.types])
            count += 1
            value = builder.load(builder.gep(start, [word(count - 1)]))
            if not isinstance(kind, types.Array):
                return builder.bitcast(value, context.get_value_type(kind))
            shape, strides = [read(types.int64) for _ in range(kind.ndim)], [word(8)]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            array = context.make_array(kind)(context, builder)
            first = builder.inttoptr(value, array.data.type)
            return populate_array(array, first, shape, strides, word(8), None)._getvalue()

        return read(signature.return_type)

    if isinstance(data, types.Integer | types.RawPointer):
        return _numba_type(record.instance_class)(record, data), generate
    return None


class _Unpack(Protocol):
    def __call__(self, kind: type[Record], data: Any, /) -> Record: ...


#: In a kernel, `unpack(Kind, data)` gives the record at a pointer or an integer address.
unpack = cast(_Unpack, _unpack)

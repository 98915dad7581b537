"""The digest that ties a checkpoint to its job."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.systems.base import BaseSystem

_PROBED_ENTRIES = 200_000


def digest(*parts: Any) -> str:
    """Of numbers, text, arrays, systems, and any containers and dataclasses of those."""
    total = hashlib.sha256(_own_code())
    for word in _words(parts):
        total.update(len(word).to_bytes(8) + word)
    return total.hexdigest()[:32]


def probed(system: BaseSystem, function: Callable[[Array], Any]) -> list[Any]:
    """What a function of stacked states gives over many sizes of motion.

    A callable is known by this, since its text does not show the values that it reads.
    """
    random, found = np.random.default_rng(0), []
    count = int(np.clip(_PROBED_ENTRIES // (32 * system.n_states), 2, 32))
    for size in 2.0 ** np.arange(-16, 16):
        x = size * system.field.scales * random.standard_normal((count, system.n_states))
        try:
            with np.errstate(all="ignore"):
                found.append(np.nan_to_num(function(system._equilibrium.x + x)))
        except Exception as error:  # a model need not be defined so far out
            found.append(type(error).__name__)
    return found


@cache
def _own_code() -> bytes:
    """Results of any other version of this package, released or not, are stale too."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _words(value: Any) -> Iterator[bytes]:
    if hasattr(value, "small"):  # the result of a projection
        value = [value.small, value.basis]
    elif isinstance(value, BaseSystem):
        value = _described(value)
    elif is_dataclass(value):
        value = {part.name: getattr(value, part.name) for part in fields(value)}
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    else:
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()


def _described(system: BaseSystem) -> list[Any]:
    if identity := getattr(system._definition.structure, "identity", None):
        # A solid knows its own, and its field is too costly to build and probe.
        return [identity, system.input_names, list(map(system.output, system.output_names))]
    field, random = system.field, np.random.default_rng(1)

    def forced(x: Array) -> Array:
        shape = len(x), system.n_inputs
        return field.values(x, random.standard_normal(shape) * 2 ** random.uniform(-20, 20, shape))

    functions: list[Any] = [field.values, forced, *map(system.output, system.output_names)]
    mass = None if field.mass is None else (field.mass.data, field.mass.indices, field.mass.indptr)
    return [
        (system.state_names, system.input_names, system.output_names),
        (system.recipe, system.parameters, system._equilibrium.x, mass),
        [probed(system, function) for function in functions],
        probed(system, lambda x: field.jacobians(x[:2])),
    ]

"""Finished pieces of a job, each in a file of its own: written whole, and read without pickle."""

import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.files import atomic_write

Result = TypeVar("Result")

# The pieces of the latest job that has no folder, so that Ctrl-C in a notebook loses nothing.
_unfinished: dict[str, dict[str, Any]] = {}


class Checkpoint:
    """Pieces by name. The name must say all that a piece depends on; see `identity.digest`.

    A piece is made of numbers, text, arrays, tuples, and this package's dataclasses, named tuples
    and enumerations. Without a folder, pieces stay in memory until the job finishes or another
    starts.
    """

    def __init__(self, folder: Any, job: str) -> None:
        self._folder = None if folder is None else _prepared(folder)
        self._job, self._memory = job, _unfinished.get(job, {}) if folder is None else {}
        _unfinished.clear()
        _unfinished[job] = self._memory

    def get(self, name: str) -> Any:
        """The piece, or None if it has yet to be found."""
        if self._folder is None:
            return self._memory.get(name)
        path = self._folder / f"{name}.npz"
        if not path.exists():
            return None
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
                stored, tree = json.loads(arrays["tree"].tobytes())
                if stored != name:
                    raise ValueError("it belongs to another job")
                return _unpacked(tree, arrays)
        except Exception as error:  # zipfile, zlib and NumPy each have their own kinds
            message = f"The checkpoint file {path} cannot be read ({error}), so its work is redone."
            warnings.warn(message, NlmodesWarning, stacklevel=2)
            return None

    def put(self, name: str, piece: Any) -> None:
        if self._folder is None:
            self._memory[name] = piece
            return
        arrays: dict[str, Any] = {}
        text = json.dumps([name, _packed(piece, arrays)])
        try:
            with atomic_write(self._folder / f"{name}.npz") as file:
                np.savez(file, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
        except NlmodesError as error:  # a full disk is no reason to drop the work in hand
            message = f"The job goes on without its checkpoint. {error}"
            warnings.warn(message, NlmodesWarning, stacklevel=2)
            self._folder = None

    def kept(self, name: str, find: Callable[[], Result]) -> Result:
        """The piece, found here and now if it is not stored."""
        piece = self.get(name)
        if piece is None:
            self.put(name, piece := find())
        return piece

    def finish(self) -> None:
        """Free the memory. Files stay, so that the same call returns at once."""
        _unfinished.pop(self._job, None)


def _packed(value: Any, arrays: dict[str, Array]) -> Any:
    """A tree for JSON, with the arrays set aside."""
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if (names := _field_names(kind := type(value))) is not None:
        parts = {name: _packed(getattr(value, name), arrays) for name in names}
        return {"kind": [kind.__module__, kind.__name__], "fields": parts}
    if isinstance(value, tuple | list):
        return [_packed(item, arrays) for item in value]
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(tree: Any, arrays: Any) -> Any:
    if isinstance(tree, list):
        return tuple(_unpacked(item, arrays) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    if "complex" in tree:
        return complex(*tree["complex"])
    module, name = tree["kind"]
    if _field_names(kind := vars(sys.modules[module])[name]) is None:
        raise ValueError(f"it names {name!r}, which is no kind of result")
    return kind(**{key: _unpacked(item, arrays) for key, item in tree["fields"].items()})


def _field_names(kind: Any) -> Sequence[str] | None:
    """The arguments that make one of this package's plain records; None for any other class."""
    if not isinstance(kind, type) or not kind.__module__.startswith("nlmodes."):
        return None
    if is_dataclass(kind):
        return [part.name for part in fields(kind) if part.init]
    return ["value"] if issubclass(kind, Enum) else getattr(kind, "_fields", None)


def _prepared(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise NlmodesError(f"checkpoint must be the path of a folder, not {folder!r}.")
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise OSError("it is not writable")
    except (OSError, ValueError) as error:
        raise NlmodesError(
            f"Cannot keep a checkpoint in {folder}: {error}. Give a folder that can be written."
        ) from error
    return path

"""Finished pieces of a job, each in a file of its own: written whole, and read without pickle."""

import json
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.tables import atomic_write

Result = TypeVar("Result")

# The pieces of the latest job that has no folder, so that Ctrl-C in a notebook loses nothing.
_unfinished: dict[str, dict[str, Any]] = {}


class Checkpoint:
    """Pieces by name. The name must say all that a piece depends on; see `identity.digest`.

    `kinds` are the dataclasses that pieces may hold. Without a folder, pieces stay in memory until
    the job finishes or another starts.
    """

    def __init__(self, folder: Any, job: str, kinds: Sequence[type]) -> None:
        self._kinds = {kind.__name__: kind for kind in kinds}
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
                return self._unpacked(tree, arrays)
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

    def _unpacked(self, tree: Any, arrays: Any) -> Any:
        if isinstance(tree, list):
            return tuple(self._unpacked(item, arrays) for item in tree)
        if not isinstance(tree, dict):
            return tree
        if "array" in tree:
            return arrays[tree["array"]]
        if "complex" in tree:
            return complex(*tree["complex"])
        values = {key: self._unpacked(item, arrays) for key, item in tree["fields"].items()}
        return self._kinds[tree["kind"]](**values)


def _packed(value: Any, arrays: dict[str, Array]) -> Any:
    """A tree for JSON, with the arrays set aside."""
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [_packed(item, arrays) for item in value]
    if is_dataclass(value):
        parts = {part.name: _packed(getattr(value, part.name), arrays) for part in fields(value)}
        return {"kind": type(value).__name__, "fields": parts}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    return value.item() if isinstance(value, np.generic) else value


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

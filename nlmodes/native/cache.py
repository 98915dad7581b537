"""A disk cache of machine code, in which neither a stale nor a damaged file can be used.

numba stamps each source file alone, and so misses a change to a kernel that another file's kernel
calls. Here a file is named by a digest of all that went into it, and starts with a checksum. A
cache that cannot be read or written only costs a compilation.
"""

import hashlib
import os
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from nlmodes.native import callees
from nlmodes.native.fingerprints import code_digest, signature_text

_SUFFIX = ".kernel"
_CHECKSUM_BYTES = 32
# Another installation may share the folder, so the code of other versions is kept this long.
_STALE_SECONDS = 30 * 24 * 3600


def folders() -> Iterator[Path]:
    """Where kernels are kept: the first of these that can be written to."""
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        yield Path(chosen, "nlmodes")
    else:
        yield Path(__file__).with_name("__pycache__")
    yield Path(AppDirs("nlmodes", appauthor=False).user_cache_dir)


class KernelCache(NullCache):
    """The cache of one function, with the two methods that numba calls."""

    def __init__(self, function: Callable[..., Any], form: str = "python") -> None:
        """`form` tells apart the ways in which one function is compiled."""
        self._function, self._form = function, form
        self._rebuild = callees.rebuild if form == "callee" else compiler.CompileResult._rebuild
        self._stem = f"{function.__module__}.{function.__name__}".replace("<", "").replace(">", "")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._file_name(sig, target_context.codegen())
        for folder in folders():
            with suppress(Exception):  # missing, or not what this version of numba can load
                raw = (folder / name).read_bytes()
                payload = raw[_CHECKSUM_BYTES:]
                if raw[:_CHECKSUM_BYTES] == hashlib.sha256(payload).digest():
                    # numba would first register all that it can compile, which takes as long as
                    # importing it. Code that is compiled already needs only the memory allocator.
                    rtsys.initialize(target_context)
                    return self._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        parts = result._replace(type_annotation="")._reduce()  # that listing is slow to make
        name, payload = self._file_name(sig, result.codegen), serialize.dumps(parts)
        for folder in folders():
            partial = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                os.replace(partial, folder / name)
            except OSError:
                with suppress(OSError):
                    partial.unlink()
            else:
                return self._remove_stale(folder)

    def _file_name(self, sig: Any, codegen: Any) -> str:
        target = f"{self._form} {signature_text(sig)} {codegen.magic_tuple()}"
        return f"{self._prefix()}{hashlib.sha256(target.encode()).hexdigest()[:16]}{_SUFFIX}"

    def _prefix(self) -> str:
        return f"{self._stem}-{code_digest(self._function)[:24]}-"

    def _remove_stale(self, folder: Path) -> None:
        with suppress(OSError):
            for path in folder.glob(f"{self._stem}-*{_SUFFIX}"):
                old = time.time() - path.stat().st_mtime > _STALE_SECONDS
                if old and not path.name.startswith(self._prefix()):
                    path.unlink()

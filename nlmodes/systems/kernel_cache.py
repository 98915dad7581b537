"""numba's disk cache, made quicker to start and unable to fail a computation."""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):
    """A cache that cannot be read or written only costs a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba first registers all that it can compile, which takes about as long as importing
        # NumPy and numba. Code that is compiled already needs no more than the memory allocator.
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except AttributeError:  # a version of numba that is built otherwise
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file; saving would trip over it too
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)

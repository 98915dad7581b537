"""Refusing a job that cannot fit, before the system ends the process for it."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from nlmodes.core.errors import NlmodesError

# A smaller request is not worth the look at the system's files.
_SMALL_BYTES = 50e6


def _entry(path: str, key: str) -> int:
    """The number that follows the word `key` in a file."""
    words = Path(path).read_text().split()
    return int(words[words.index(key) + 1])


def available_bytes() -> float:
    """The memory that this process can still take; infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError):
            limits.append(1024 * _entry("/proc/meminfo", "MemAvailable:"))
        with suppress(OSError, ValueError):  # a container's limit, which reads "max" if it has none
            most = int(Path("/sys/fs/cgroup/memory.max").read_text())
            limits.append(most - _entry("/sys/fs/cgroup/memory.stat", "anon"))
        with suppress(OSError, ValueError):
            if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
                limits.append(most - 1024 * _entry("/proc/self/status", "VmSize:"))
    return max(min(limits), 0)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise unless `needed` more bytes can be had for the work called `what`."""
    if needed > _SMALL_BYTES and needed > (free := available_bytes()):
        raise NlmodesError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free. "
            f"{remedy}"
        )

"""What the readers of meshes share: messages, and the numbering of nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError

#: Bounds the memory that a file can take. A mesh of a million unknowns has about 50 MB.
MAX_MEGABYTES = 1000


def truncated(where: str) -> NlmodesError:
    return NlmodesError(f"The file is truncated: it ends {where}. Export or copy it again.")


def listed(items: Sequence[Any]) -> str:
    """The first few items, for a message."""
    more = f" and {len(items) - 6:,} more" if len(items) > 6 else ""
    return ", ".join(map(str, items[:6])) + more


class Numbering:
    """Finds the rows of nodes or elements from their numbers, which may have gaps and any order."""

    def __init__(self, labels: Array, what: str) -> None:
        self.what, self._order = what, np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        if (twice := self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]).size:
            raise NlmodesError(f"The {what} {twice[0]} is defined twice. Renumber the mesh.")

    def has(self, labels: Array) -> Array:
        if not len(self._sorted):
            return np.zeros(np.shape(labels), bool)
        return self._sorted[np.searchsorted(self._sorted[:-1], labels)] == labels

    def rows(self, labels: Array, user: str) -> Array:
        if (missing := labels[~self.has(labels)]).size:
            raise NlmodesError(
                f"{user} uses the {self.what} {missing[0]}, which is not defined. The file may be "
                "truncated, or only a part of the mesh."
            )
        return self._order[np.searchsorted(self._sorted, labels)]

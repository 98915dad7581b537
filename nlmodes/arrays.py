"""Type aliases for arrays."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

#: The dtype is left open: most routines take real and complex arrays alike, and say which.
Array: TypeAlias = NDArray[Any]

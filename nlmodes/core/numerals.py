"""Numbers in files, read whole or not at all, as C and Fortran programs write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError

# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
_REAL = re.compile(
    r"([-+]?(?:[0-9]+\.?[0-9]*+|\.[0-9]+))(?:[eEdD]([-+]?[0-9]+))?|([-+]?[0-9]*\.[0-9]+)([-+][0-9]{3})"
)


def real(word: str) -> float | None:
    """The value of a numeral, or None if the word is not one or its value is not finite."""
    if (match := _REAL.fullmatch(word)) is None:
        return None
    value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return value if np.isfinite(value) else None


def numbers(words: Sequence[str], kind: Any, where: str) -> Array:
    """The words as finite floats, if `kind` is float, or else as integers."""
    with suppress(ValueError, OverflowError):
        array = np.array(words, dtype=kind)
        if np.isfinite(array).all() and "_" not in "".join(words):
            return array
    values = [real(word) for word in words]
    for word, value in zip(words, values, strict=True):
        if value is None or (kind is not float and (value % 1 or abs(value) > 2**53)):
            wanted = "a finite number with a decimal point" if kind is float else "a whole number"
            raise NlmodesError(f"{word[:40]!r} stands {where}, where {wanted} belongs.")
    return np.array(values, dtype=kind)

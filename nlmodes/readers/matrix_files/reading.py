"""`read_matrix_file`: tell the format from the content, and read the binary ones."""

import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.decoding import decode, plain_name, read_bytes
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.readers.matrix_files import declared
from nlmodes.readers.matrix_files.plain import read_plain
from nlmodes.readers.matrix_files.stored import (
    MAX_MEGABYTES,
    Stored,
    check_bytes,
    choose_variable,
    damaged,
)

# A long number with an exponent, and then one without that has no end of line after it.
_CUT_SHORT = re.compile(r"\.\d{6,}[eEdD][-+]\d+[\s\d,;]*[\s,;]-?\d*\.?\d+(?:[eEdD][-+]\d)?\Z")
_SAVE_AS_V7 = "SciPy cannot read MATLAB's v7.3 format, or Octave's binary ones. Save with -v7."


def read_matrix_file(
    path: Path, name: str, variable: str | None, form: str | None, decimal: str | None
) -> Stored:
    """The matrix `name`, or a `variable` of the file. See `read_plain` for the other two."""
    if path.exists() and not path.is_file():
        raise OSError("it is not an ordinary file")
    raw, ending = read_bytes(path, MAX_MEGABYTES), plain_name(path).suffix.lower()
    if raw.startswith((b"Octave-1-", b"\x89HDF")):
        raise NlmodesError(_SAVE_AS_V7)
    numpy = ending in (".npy", ".npz")
    # MATLAB's oldest format has no title, and begins with small integers.
    if numpy or raw.startswith(b"MATLAB") or (ending == ".mat" and b"\0\0" in raw[:20]):
        try:
            return Stored.of((_numpy if numpy else _matlab)(io.BytesIO(raw), name, variable))
        except NlmodesError:
            raise
        except Exception as error:  # these libraries raise many kinds on a damaged file
            raise damaged(f"{error!s:.200}") from None
    text = decode(raw).text
    if _CUT_SHORT.search(text[-200:]):
        warn(f"{path.name} ends in a number with fewer digits than the rest. Is it truncated?")
    if declared.OCTAVE.search(text, 0, 10_000):
        return declared.read_octave(text, name, variable)
    if variable is not None:
        raise NlmodesError(f"It holds no named variables. Leave out :{variable}.")
    if declared.MARKET.search(text, 0, 10_000):
        return declared.read_market(text)
    if declared.HARWELL_BOEING.match(text):
        return declared.read_harwell_boeing(text)
    return read_plain(text, path, name, form, decimal)


def _numpy(file: io.BytesIO, name: str, variable: str | None) -> Any:
    if file.getvalue().startswith(b"\x93NUMPY"):
        return np.load(file, allow_pickle=False)
    with zipfile.ZipFile(file) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        if not {"format", "shape", "data"} <= set(arrays.files):
            return arrays[choose_variable(arrays.files, name, variable)]
    file.seek(0)
    return sparse.load_npz(file)


def _matlab(file: io.BytesIO, name: str, variable: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    try:
        contents = {key: (shape, kind) for key, shape, kind in whosmat(file)}
    except NotImplementedError:
        raise NlmodesError(_SAVE_AS_V7) from None
    key = choose_variable(list(contents), name, variable)
    shape, kind = contents[key]
    if kind in ("struct", "cell", "char"):
        raise NlmodesError(f"{key} is a {kind}. Save the matrix as a variable of its own.")
    check_bytes(0 if kind == "sparse" else 8 * math.prod(shape))
    return loadmat(file, variable_names=[key])[key]

"""The matrices of a structure: written in the model file, or in files that SciPy reads."""

import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.errors import NlmodesError
from nlmodes.systems import checks
from nlmodes.systems.text.decoding import naming, read_text
from nlmodes.systems.text.equations import parameter_values
from nlmodes.systems.text.model import MAX_STATES
from nlmodes.systems.text.syntax import suggestion
from nlmodes.systems.text.toml_file import numbers

MAX_MEGABYTES = 500

NAMES = ("M", "C", "K", "B")
_VARIABLE = re.compile(r"(.+\.(?:mat|npz)):(\w+)", re.IGNORECASE)


def read_matrices(section: dict[str, Any], folder: Path) -> dict[str, sparse.coo_array]:
    """M, C, K and, if it is given, B. Names of files are relative to `folder`."""
    for name in section:
        if name not in NAMES:
            raise NlmodesError(f"Unknown matrix {name[:40]!r}. {suggestion(name, NAMES)}")
    if missing := [name for name in "MCK" if name not in section]:
        raise NlmodesError(
            f"[matrices] has no {missing[0]}. Give M, C and K, each as a file or a list of rows. "
            "For Rayleigh damping write C = {M = 0.01, K = 1e-4}."
        )
    rayleigh = section["C"] if isinstance(section["C"], dict) else None
    matrices = {
        name: _from_file(name, given, folder) if isinstance(given, str) else as_matrix(name, given)
        for name, given in section.items()
        if not (name == "C" and rayleigh is not None)
    }
    if rayleigh is not None:
        M, K = matrices["M"], matrices["K"]
        if not rayleigh.keys() <= {"M", "K"} or M.shape != K.shape:
            raise NlmodesError(
                "Rayleigh damping is written C = {M = 0.01, K = 1e-4}, with M and K of one shape; "
                f"theirs are {M.shape} and {K.shape}."
            )
        factors = parameter_values(numbers(rayleigh, "C"))
        matrices["C"] = as_matrix("C", factors.get("M", 0.0) * M + factors.get("K", 0.0) * K)
    # MATLAB stores a vector as a row.
    if "B" in matrices and matrices["B"].shape[0] == 1 < matrices["M"].shape[0]:
        matrices["B"] = matrices["B"].T
    return matrices


def as_matrix(name: str, given: Any) -> sparse.coo_array:
    """From a sparse matrix, rows of numbers, a column of numbers, or one number."""
    if not sparse.issparse(given):
        given = checks.real_array(given, f"The matrix {name}")
        given = given.reshape(-1, 1) if given.ndim < 2 and given.size else given
    if len(given.shape) != 2 or 0 in given.shape:
        raise NlmodesError(f"The matrix {name} has shape {given.shape}; give rows and columns.")
    _check_shape(*given.shape)
    if hasattr(given, "check_format"):
        given.check_format(full_check=True)  # indices out of range would be written through
    matrix = sparse.coo_array(given)
    values = checks.real_array(matrix.data, f"The matrix {name}")
    return sparse.coo_array((values, (matrix.row, matrix.col)), shape=matrix.shape)


def _check_shape(rows: int, columns: int) -> None:
    if max(rows, columns) > MAX_STATES // 2:
        raise NlmodesError(
            f"A matrix of {rows:,} by {columns:,} is over the limit of {MAX_STATES // 2:,} "
            "coordinates for a model file. Pass it to System.second_order."
        )


def _from_file(name: str, given: str, folder: Path) -> sparse.coo_array:
    match = _VARIABLE.fullmatch(given)
    file, variable = match.groups() if match else (given, None)
    path = folder / file.replace("\\", "/")
    readers = {".mtx": _market, ".mm": _market, ".npz": _numpy, ".npy": _numpy, ".mat": _matlab}
    with naming(path):
        if path.suffix.lower() not in readers:
            raise NlmodesError(f"The file for {name} must end in one of {', '.join(readers)}.")
        _check_bytes(path.stat().st_size)
        if not path.is_file():
            raise OSError("it is not an ordinary file")
        try:
            return as_matrix(name, readers[path.suffix.lower()](path, name, variable))
        except (NlmodesError, PermissionError):
            raise
        except Exception as error:  # SciPy's readers raise many kinds on a damaged file
            raise NlmodesError(
                f"It is damaged, or not of the format that its name says ({error!s:.200}). "
                "Export it again."
            ) from None


def _check_bytes(size: int) -> None:
    if size > MAX_MEGABYTES * 10**6:
        raise NlmodesError(
            f"The matrix is over the limit of {MAX_MEGABYTES} MB. Save it in sparse form."
        )


def _market(path: Path, name: str, variable: str | None) -> Any:
    from scipy.io import mminfo, mmread

    content = read_text(path, MAX_MEGABYTES).text.strip() + "\n"
    # SciPy reads each number as far as it can: 1,5 as 1, and Fortran's 1D+03 as 1.
    start = re.match(r"(?:\s*+%.*+)*+", content).end()  # type: ignore[union-attr]
    head, body = content[:start], re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", content[start:])
    if odd := re.search(r"[^-+.\deE\s]", body):
        line = content.count("\n", 0, start + odd.start()) + 1
        raise NlmodesError(f"Line {line} holds {odd[0]!r}. Give numbers, with a decimal point.")
    raw = (head + body).encode()
    rows, columns, entries, *_ = mminfo(io.BytesIO(raw))
    _check_shape(rows, columns)
    _check_bytes(8 * entries)
    return mmread(io.BytesIO(raw))


def _numpy(path: Path, name: str, variable: str | None) -> Any:
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False)
    with zipfile.ZipFile(path) as archive:
        _check_bytes(sum(member.file_size for member in archive.infolist()))
    with np.load(path, allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= set(arrays.files):
            return sparse.load_npz(path)
        return arrays[_variable(arrays.files, name, variable)]


def _matlab(path: Path, name: str, variable: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    try:
        contents = {key: (shape, kind) for key, shape, kind in whosmat(path)}
    except NotImplementedError:
        raise NlmodesError("SciPy cannot read MATLAB's v7.3 format. Save with -v7.") from None
    key = _variable(list(contents), name, variable)
    shape, kind = contents[key]
    if kind in ("struct", "cell", "char"):
        raise NlmodesError(f"{key} is a {kind}. Save the matrix as a variable of its own.")
    _check_bytes(0 if kind == "sparse" else 8 * math.prod(shape))
    return loadmat(path, variable_names=[key])[key]


def _variable(keys: list[str], name: str, variable: str | None) -> str:
    """The variable that was named, or the one called like the matrix, or the only one."""
    if (variable or name) in keys:
        return variable or name
    if variable is None and len(keys) == 1 and keys[0] not in NAMES:
        return keys[0]
    raise NlmodesError(
        f'It has no variable {variable or name!r}; name one as in {name} = "file.mat:name". '
        + suggestion(variable or name, keys)
    )

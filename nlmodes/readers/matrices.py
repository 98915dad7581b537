"""The [matrices] of a model file, put into one numbering and with both of their triangles."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.decoding import naming, plain_name, read_text
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.expressions.equations import name_list, parameter_values
from nlmodes.expressions.syntax import suggestion
from nlmodes.linalg.factors import LU
from nlmodes.readers.matrix_files.plain import CALCULIX
from nlmodes.readers.matrix_files.reading import read_matrix_file
from nlmodes.readers.matrix_files.stored import (
    MAX_MEGABYTES,
    NAMES,
    Stored,
    check_shape,
    strict_table,
)
from nlmodes.readers.toml_file import numbers
from nlmodes.structures.triangles import missing_triangle

_VARIABLE = re.compile(r"(.+\.\w+):(\w+)")
_OPTIONS = {"symmetric": (True, False), "form": ("rows", "entries"), "decimal": (".", ",")}
_HELD = 1e36  # what Abaqus puts on the diagonal of K for a coordinate that a support holds
_ADDED_MASS = 1e-7  # below the digits that anyone compares, and far above those that files lose
_ROUNDING = 1e-6  # how far, as a part of the largest entry, files leave two triangles apart


class _Given(NamedTuple):
    stored: Stored
    path: Path | None = None
    symmetric: bool | None = None  #: what the model file says


def read_matrices(
    section: dict[str, Any], coordinates: Any, folder: Path
) -> tuple[dict[str, sparse.coo_array], Any]:
    """M, C, K and, if it is given, B; and the names of the coordinates, or of all states.

    Names of files are relative to `folder`. `coordinates` is the model file's entry, or None.
    """
    for name in section:
        if name not in NAMES:
            raise NlmodesError(f"Unknown matrix {name[:40]!r}. {suggestion(name, NAMES)}")
    if missing := [name for name in "MCK" if name not in section]:
        raise NlmodesError(
            f"[matrices] has no {missing[0]}. Give M, C and K, each as a file or a list of rows. "
            "For Rayleigh damping write C = {M = 0.01, K = 1e-4}, and for none C = 0."
        )
    section, rayleigh = dict(section), None
    if section["C"] == 0 or (isinstance(section["C"], dict) and "file" not in section["C"]):
        rayleigh = section.pop("C") or {}
    given = {name: _read(name, entry, folder) for name, entry in section.items()}
    given, labels = _in_one_numbering(given)
    matrices = {name: _whole(name, each) for name, each in given.items()}
    # MATLAB stores a vector as a row.
    if "B" in matrices and matrices["B"].shape[0] == 1 < matrices["M"].shape[0]:
        matrices["B"] = matrices["B"].T
    if coordinates == "nodes":
        coordinates = _names_of_nodes(labels, given["K"].path)
    matrices, coordinates = _without_supports(matrices, coordinates)
    if given["M"].path is not None:
        matrices["M"] = _definite(matrices["M"], given["M"].path)
    if rayleigh is not None:
        M, K = matrices["M"], matrices["K"]
        if not rayleigh.keys() <= {"M", "K"} or M.shape != K.shape:
            raise NlmodesError(
                "Rayleigh damping is written C = {M = 0.01, K = 1e-4}, with M and K of one shape; "
                f"theirs are {M.shape} and {K.shape}."
            )
        factors = parameter_values(numbers(rayleigh, "C"))
        matrices["C"] = sparse.coo_array(factors.get("M", 0.0) * M + factors.get("K", 0.0) * K)
    return matrices, coordinates


def _read(name: str, entry: Any, folder: Path) -> _Given:
    if not isinstance(entry, str | dict):
        return _Given(Stored.of(entry, f"The matrix {name}"))
    options: dict[str, Any] = {"file": entry} if isinstance(entry, str) else dict(entry)
    file = options.pop("file", None)
    if not isinstance(file, str) or any(v not in _OPTIONS.get(k, ()) for k, v in options.items()):
        raise NlmodesError(
            f'With options, a matrix is written {name} = {{file = "name.csv", symmetric = true, '
            'form = "rows", decimal = ","}. The other form is "entries".'
        )
    file, variable = match.groups() if (match := _VARIABLE.fullmatch(file)) else (file, None)
    path = folder / Path(file.replace("\\", "/")).expanduser()
    with naming(path):
        stored = read_matrix_file(path, name, variable, options.get("form"), options.get("decimal"))
    return _Given(stored, path, options.get("symmetric"))


def _in_one_numbering(given: dict[str, _Given]) -> tuple[dict[str, _Given], Array | None]:
    """Give a size to the lists of entries. Also the node and direction (m, 2) of each row."""
    lists = {name: each.stored for name, each in given.items() if each.stored.shape is None}
    if not lists:
        return given, None
    if "B" in lists:
        raise NlmodesError("B needs its size: give its rows, or a Matrix Market file.")
    if len({each.rows.ndim for each in lists.values()}) > 1:
        raise NlmodesError("Some matrices are listed by nodes and some by rows. Export them alike.")
    every = np.concatenate([half for each in lists.values() for half in (each.rows, each.columns)])
    declared = [each.stored.shape[0] for n, each in given.items() if each.stored.shape and n != "B"]
    labels = None
    if every.ndim == 2:
        keys, first, places = np.unique(every @ [2**31, 1], return_index=True, return_inverse=True)
        labels, size = every[first], len(keys)
    elif every.min() < 0:
        raise NlmodesError(f"A list of entries has the row or column {every.min()}.")
    else:
        places = every - (every.min() > 0)  # counted from 1, unless there is a 0
        size = max([int(places.max()) + 1, *declared])
    check_shape(size, size)
    for name, stored in lists.items():
        rows, columns, places = np.split(places, [len(stored.values), 2 * len(stored.values)])
        if name != "C" and (empty := np.setdiff1d(np.arange(size), rows[rows == columns])).size:
            problem = (
                f"{given[name].path} has no diagonal entry in {len(empty):,} of the {size:,} rows, "
                f"first in row {empty[0] + 1}. Is it truncated, or from another model?"
            )
            if name == "K" or stored.symmetry:
                raise NlmodesError(f"{problem} If that entry is zero, list it.")
            warn(problem)
        numbered = Stored(rows, columns, stored.values, (size, size), stored.symmetry)
        if labels is not None and _is_half(numbered):  # as Abaqus lists a symmetric matrix
            numbered = replace(numbered, symmetry=1)
        given = given | {name: given[name]._replace(stored=numbered)}
    return given, labels


def _matrix(stored: Stored) -> sparse.csr_array:
    matrix = sparse.csr_array((stored.values, (stored.rows, stored.columns)), stored.shape)
    matrix.eliminate_zeros()
    return matrix


def _is_half(stored: Stored) -> bool:
    """Whether there are entries off the diagonal, and none of them has one opposite."""
    present = _matrix(stored) != 0
    return present.multiply(present.T).sum() == present.diagonal().sum() < present.sum()


def _whole(name: str, given: _Given) -> sparse.coo_array:
    matrix, sign = _matrix(given.stored), given.stored.symmetry
    where = name if given.path is None else f"{name} ({given.path.name})"
    if given.symmetric is False or matrix.shape[0] != matrix.shape[1]:
        return sparse.coo_array(matrix)
    if not sign and not given.symmetric:
        if name == "B" or not _is_half(given.stored):
            return sparse.coo_array(matrix)
        side = missing_triangle(matrix)
        if given.path is None or side is None:
            warn(
                f"{where} is used as it is, though no entry off its diagonal has one opposite. If "
                "it is half of a symmetric matrix, give it whole, or symmetric = true for a file."
            )
            return sparse.coo_array(matrix)
        warn(
            f"The {side} triangle of {where} is empty. The matrix is taken as symmetric, and "
            f'filled in. To settle it, write {name} = {{file = "{given.path.name}", symmetric = '
            "true}, or false."
        )
    mirror = (sign or 1) * sparse.csr_array(sparse.triu(matrix, 1) + sparse.tril(matrix, -1)).T
    paired = mirror.multiply(matrix != 0)
    if paired.count_nonzero():
        if abs(paired - matrix.multiply(mirror != 0)).max() > _ROUNDING * abs(matrix).max():
            raise NlmodesError(
                f"{where} is declared symmetric, but lists both triangles, and they disagree. "
                "Declare it general, or export one triangle."
            )
        if not given.symmetric:
            warn(f"{where} is declared symmetric, but lists both triangles. Each is taken once.")
    return sparse.coo_array(matrix + (mirror - paired))


def _definite(M: sparse.coo_array, path: Path) -> sparse.coo_array:
    """Reduced integration leaves motions without mass, though each coordinate has some."""
    diagonal = M.diagonal()
    if M.shape[0] != M.shape[1] or diagonal.min() <= 0:
        return M
    scales = sparse.diags_array(diagonal**-0.5)
    if LU(scales @ M @ scales).pivots().min() > _ADDED_MASS / 100:
        return M
    warn(
        f"M ({path.name}) is singular, as with reduced integration. {_ADDED_MASS:g} of its "
        "diagonal is added to it, which lowers the frequencies by about that part."
    )
    return sparse.coo_array(M + sparse.diags_array(_ADDED_MASS * diagonal))


def _names_of_nodes(labels: Array | None, path: Path | None) -> list[str]:
    """ux7 for the displacement of node 7 along x, and rx7 for its rotation."""
    if path is not None and plain_name(path).suffix.lower() in CALCULIX:
        with naming(path := path.parent / f"{plain_name(path).stem}.dof"):
            text = read_text(path, MAX_MEGABYTES).text
            labels = strict_table(text.replace(".", " "), 2).astype(np.int64)
    if labels is None:
        raise NlmodesError('coordinates = "nodes" needs matrices from Abaqus or CalculiX.')
    kinds = dict(enumerate(["ux", "uy", "uz", "rx", "ry", "rz"], 1))
    return [f"{kinds.get(k, f'd{k}_')}{node}".replace("-", "_") for node, k in labels.tolist()]


def _without_supports(
    matrices: Mapping[str, sparse.coo_array], coordinates: Any
) -> tuple[dict[str, sparse.coo_array], Any]:
    """The coordinates that remain keep their names."""
    size = matrices["K"].shape[0]
    free = np.flatnonzero(matrices["K"].diagonal() < _HELD * (1 - _ROUNDING))
    shapes = {matrix.shape[: 1 + (name != "B")] for name, matrix in matrices.items()}
    if not 0 < len(free) < size or shapes - {(size,), (size, size)}:
        return dict(matrices), coordinates
    warn(
        f"K holds {size - len(free):,} coordinates fixed by a stiffness of 1e36. They are removed."
    )
    kept = {name: sparse.csr_array(matrix)[free] for name, matrix in matrices.items()}
    kept = {name: (rows if name == "B" else rows[:, free]).tocoo() for name, rows in kept.items()}
    if coordinates is None:
        return kept, [f"{letter}{j}" for letter in "xv" for j in free]
    if len(names := name_list(coordinates, "coordinates")) != size:
        raise NlmodesError(f"coordinates has {len(names)} names, but M has {size} rows.")
    return kept, [names[j] for j in free]

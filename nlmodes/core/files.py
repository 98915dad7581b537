"""Writing files: whole or not at all, and tables that a spreadsheet opens safely."""

import csv
import io
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from nlmodes.core.errors import NlmodesError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` when the block ends. A failure leaves `path` as it was."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise NlmodesError(f"Give the name of a file, not {path!r:.80}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))  # a link is written through
    temporary = target.parent / f".nlmodes-{uuid.uuid4().hex}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not an ordinary file")
        with open(temporary, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise NlmodesError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Give a file name in a "
            "folder that exists, is writable and has room."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, ArrayLike]) -> None:
    """Write named 1-D columns as UTF-8 CSV. Numbers read back exactly; booleans are 0 and 1."""
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) != 1 or any(array.ndim != 1 for array in arrays.values()):
        raise NlmodesError(f"A table needs 1-D columns of one length, but the shapes are {shapes}.")
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, arrays))
    writer.writerows(zip(*(_cells(*item) for item in arrays.items()), strict=True))
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def _cells(name: str, column: np.ndarray) -> list[object]:
    if column.dtype.kind == "c":
        raise NlmodesError(f"Column {name!r} is complex. Write its real and imaginary parts apart.")
    if column.dtype.kind == "b":
        column = column.astype(int)
    return [_as_text(cell) if isinstance(cell, str) else cell for cell in column.tolist()]


def _as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell

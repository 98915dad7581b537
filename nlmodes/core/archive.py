"""The container: an .npz of plain arrays, one of which is a JSON header."""

import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.files import atomic_write

#: The newest format. 2 adds kinds of result, and entries, that version 0.1 would not understand.
#: Every older format stays readable.
VERSION = 2

MAX_HEADER_BYTES = 250 * 10**6
MAX_INFLATED_BYTES = 10**9

# Past this much, arrays are stored as they are. That is quicker, and keeps every file that we
# write within MAX_INFLATED_BYTES, however large it is.
_DEFLATED_BYTES = 64 * 10**6
_DTYPES = {"b": "|b1", "i": "<i8", "u": "|u1", "f": "<f8", "c": "<c16"}
_ZIP_MARK = b"PK\x03\x04"
_HEADER = "nlmodes"
_AGAIN = "Restore it from a copy, or compute and save it again."


def save(path: str | os.PathLike[str], contents: dict[str, Any], version: int = VERSION) -> None:
    """Write nested dicts and lists of plain values. Arrays may be the values of any dict.

    `version` is the oldest format that has all of the contents.
    """
    arrays: dict[str, Array] = {}
    write(path, {"format": version} | _without_arrays(contents, "", arrays), arrays)


def _without_arrays(value: Any, place: str, arrays: dict[str, Array]) -> Any:
    """`value` as JSON takes it. The arrays in its dicts move to `arrays`, named by their place."""
    if isinstance(value, dict):
        arrays |= {place + k: v for k, v in value.items() if isinstance(v, np.ndarray)}
        return {
            key: _without_arrays(item, f"{place}{key}/", arrays)
            for key, item in value.items()
            if not isinstance(item, np.ndarray)
        }
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_without_arrays(item, f"{place}{j}/", arrays) for j, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Equal contents give equal bytes: no entry carries a date."""
    text = json.dumps({"format": VERSION} | header, allow_nan=False).encode()
    if len(text) > MAX_HEADER_BYTES:
        raise NlmodesError(
            f"The description of the model is over the limit of {MAX_HEADER_BYTES // 10**6} MB "
            "for a saved file. Give the model as a Python callable, which is not stored."
        )
    compressible = _DEFLATED_BYTES
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in {_HEADER: np.frombuffer(text, np.uint8), **arrays}.items():
            small = array.nbytes <= compressible
            compressible -= small * array.nbytes
            archive.compression = zipfile.ZIP_DEFLATED if small else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=not small) as entry:
                plain = np.asarray(array, _DTYPES[array.dtype.kind], order="C")
                npy.write_array(entry, plain, version=(1, 0), allow_pickle=False)


def damaged(reason: str) -> NlmodesError:
    return NlmodesError(f"The file is damaged: {reason}. {_AGAIN}")


@dataclass(frozen=True)
class Section:
    """An object of the header, and the arrays whose names start with its place.

    Kernels read arrays by address, so nothing leaves here without a check of its type and shape.
    """

    _archive: zipfile.ZipFile
    _place: str
    entries: Mapping[str, Any]

    def __contains__(self, key: str) -> bool:
        """Whether there is an entry other than None, or an array. Older formats lack some."""
        is_array = f"{self._place}{key}.npy" in self._archive.NameToInfo
        return is_array or self.entries.get(key) is not None

    def value(self, key: str, kind: type | tuple[type, ...]) -> Any:
        value = self.entries.get(key)
        if type(value) not in (kind if isinstance(kind, tuple) else (kind,)):
            raise self.wrong(key)
        return value

    def integer(self, key: str, least: int, most: int) -> int:
        if not least <= self.value(key, int) <= most:
            raise self.wrong(key)
        return self.entries[key]

    def section(self, key: str) -> "Section":
        return Section(self._archive, f"{self._place}{key}/", self.value(key, dict))

    def sections(self, key: str) -> list["Section"]:
        items = {str(j): item for j, item in enumerate(self.value(key, list))}
        return list(map(Section(self._archive, f"{self._place}{key}/", items).section, items))

    def array(
        self, key: str, kinds: str, shape: tuple[int | None, ...] | None, *, finite: bool = True
    ) -> Array:
        """`kinds` holds NumPy's letters for the types allowed. None in `shape` is any length."""
        array = _read_array(self._archive, self._place + key, kinds, shape)
        if finite and not np.isfinite(array).all():
            raise damaged(f"its entry {self._place + key!r} holds NaN or an infinity")
        return array

    def wrong(self, key: str) -> NlmodesError:
        return _wrong(self._place + key)


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Section]:
    """The top of the header, once the file is known to be ours and of a format that we know."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise NlmodesError("This is not an ordinary file. Name a saved .npz file.")
    with open(path, "rb") as file, _open_zip(file) as archive:
        _check_contents(archive, os.fstat(file.fileno()).st_size)
        with _decoding("its header"):
            header = json.loads(_read_array(archive, _HEADER, "u", (None,)).tobytes())
        if not isinstance(header, dict):
            raise _wrong(_HEADER)
        top = Section(archive, "", header)
        if (version := top.integer("format", 1, 10**9)) > VERSION:
            raise NlmodesError(
                f"The file is from a newer version of nlmodes: it has format {version}, and this "
                f"version reads up to format {VERSION}. Upgrade nlmodes."
            )
        yield top


def _open_zip(file: BinaryIO) -> zipfile.ZipFile:
    start = file.read(30 + len(_HEADER))
    try:
        return zipfile.ZipFile(file)
    except Exception:  # zipfile has half a dozen ways to refuse
        if not start:
            raise NlmodesError(f"The file is empty, so it was truncated. {_AGAIN}") from None
        # The first entry's name starts at byte 30.
        if _ZIP_MARK.startswith(start[:4]) and _HEADER.encode().startswith(start[30:]):
            raise NlmodesError(f"The file is truncated, or damaged at its end. {_AGAIN}") from None
        raise _foreign("it is not a whole .npz archive") from None


def _check_contents(archive: zipfile.ZipFile, length: int) -> None:
    if f"{_HEADER}.npy" not in archive.namelist():
        raise _foreign(f"it has no entry {_HEADER!r}")
    inflated = 0
    for entry in archive.infolist():
        if entry.compress_type == zipfile.ZIP_DEFLATED:
            inflated += entry.file_size
        elif entry.compress_type != zipfile.ZIP_STORED or entry.file_size > length:
            raise _wrong(entry.filename.removesuffix(".npy")[:80])
    if inflated > MAX_INFLATED_BYTES:
        raise _oversized("compressed arrays unpack to", inflated, MAX_INFLATED_BYTES)
    if (size := archive.getinfo(f"{_HEADER}.npy").file_size) > MAX_HEADER_BYTES + 1000:
        raise _oversized("header takes", size, MAX_HEADER_BYTES)


def _read_array(
    archive: zipfile.ZipFile, name: str, kinds: str, shape: tuple[int | None, ...] | None
) -> Array:
    try:
        listed = archive.getinfo(f"{name}.npy")
    except KeyError:
        raise _wrong(name) from None
    with _decoding(f"its entry {name!r}"), archive.open(listed) as entry:
        # An array is allocated from what it says of itself, so that is checked first.
        if npy.read_magic(entry) != (1, 0):
            raise _wrong(name)
        found, _, dtype = npy.read_array_header_1_0(entry)
        fits = shape is None or (
            len(found) == len(shape)
            and all(b in (None, a) for a, b in zip(found, shape, strict=True))
        )
        whole = entry.tell() + math.prod(found) * dtype.itemsize == listed.file_size
        if not (fits and whole and dtype.str in map(_DTYPES.get, kinds)):
            raise _wrong(name)
        entry.seek(0)
        array = npy.read_array(entry, allow_pickle=False)  # at its last byte, zipfile checks a CRC
    return np.asarray(array, dtype.newbyteorder("="), order="C")


@contextmanager
def _decoding(what: str) -> Iterator[None]:
    """zipfile, zlib, NumPy and json each have their own errors for bytes that make no sense."""
    try:
        yield
    except NlmodesError:
        raise
    except MemoryError:
        raise NlmodesError(
            f"The file is too large: {what} does not fit in memory. Close other programs, or "
            "load it on a larger machine."
        ) from None
    except Exception as error:
        raise damaged(f"{what} cannot be read ({str(error)[:80]})") from None


def _wrong(name: str) -> NlmodesError:
    return damaged(f"its entry {name!r} is missing or of the wrong form")


def _foreign(reason: str) -> NlmodesError:
    return NlmodesError(
        f"This is not a file saved by nlmodes: {reason}. Give one that save() or `nlmodes run` "
        "wrote. A model file is read by load_model."
    )


def _oversized(what: str, size: int, limit: int) -> NlmodesError:
    return NlmodesError(
        f"The file is too large: its {what} {size // 10**6:,} MB, and the limit is "
        f"{limit // 10**6:,} MB. nlmodes writes no such file, so it is damaged or was packed again."
    )


def unknown(what: str, name: str) -> NlmodesError:
    """The error for a name that this version does not write."""
    return NlmodesError(
        f"The file holds an unknown {what}, {name[:40]!r}. It is from a newer version of nlmodes, "
        "or damaged. Upgrade nlmodes."
    )

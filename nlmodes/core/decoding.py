"""The one place where files become text, however an editor or a spreadsheet saved them."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, TypeAlias

from nlmodes.core.errors import NlmodesError

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# How compressed files begin, and the module that unpacks each.
_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}

# Characters that pasting brings in, and that look like plain ones or like nothing.
_PLAIN = {
    **dict.fromkeys("\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a", ""),
    **dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " "),
    "\u2212": "-",
    "\r\r\n": "\n",
    "\r\n": "\n",
    "\r": "\n",
}


class Decoded(NamedTuple):
    text: str  #: with \n between lines
    guessed: bool  #: the file is not Unicode, so letters beyond ASCII may have come out wrong


def read_bytes(path: PathLike, megabytes: int) -> bytes:
    """At most `megabytes`, unpacked if gzip, bzip2 or xz packed them. Call it inside `naming`."""
    with open(path, "rb") as file:
        start = file.peek(10)
        module = next((name for mark, name in _PACKED.items() if re.match(mark, start)), None)
        try:
            stream = import_module(module).open(file) if module else file
            raw = stream.read(megabytes * 10**6 + 1)
        except Exception as error:  # each format has errors of its own
            if module is None:
                raise
            raise NlmodesError(f"The compressed file is truncated or damaged ({error}).") from None
    if len(raw) > megabytes * 10**6:
        raise NlmodesError(f"The file is over the limit of {megabytes} MB for its kind.")
    return raw


def plain_name(path: Path) -> Path:
    """Without the ending of a compressed file, or the .txt that Windows editors add unseen."""
    return Path(path.stem) if path.suffix.lower() in (".gz", ".bz2", ".xz", ".txt") else path


def read_text(path: PathLike, megabytes: int) -> Decoded:
    """Read a file of at most `megabytes`. Call it inside `naming`."""
    return decode(read_bytes(path, megabytes))


def decode(raw: bytes) -> Decoded:
    """Text in any of the usual encodings."""
    encoding = _encoding(raw)
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise _not_text() from None
        # Code pages agree on ASCII, which is all that numbers and operators need.
        text, guessed = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    text = text.rstrip("\0")
    if "\0" in text:
        raise _not_text()
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return Decoded(text, guessed)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the name of the file into the errors of a block that reads it."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise NlmodesError(f"Give the name of a file, not {path!r:.80}.")
    try:
        yield
    except OSError as error:
        raise NlmodesError(
            f"Cannot read {os.fspath(path)}: {error.strerror or error}. Check the name and folder."
        ) from None
    except NlmodesError as error:
        raise NlmodesError(f"{os.fspath(path)}: {error}") from error.__cause__


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    even, odd = raw[:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def _not_text() -> NlmodesError:
    return NlmodesError(
        "This is not a text file, or it is damaged. Save it as plain text in UTF-8; from a "
        "spreadsheet, as CSV."
    )

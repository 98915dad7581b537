"""Where results go: the --out folder, pictures, and lines on the terminal."""

import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from nlmodes.core.errors import NlmodesError
from nlmodes.core.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Folder:
    """A folder that is seen at once to be writable, but is made only when there is a result."""

    def __init__(self, name: str | Path, files: Sequence[str] = ()) -> None:
        self.path = Path(os.path.expanduser(name))
        self._written: dict[str, None] = {}
        try:
            tempfile.TemporaryFile(dir=_nearest_existing(self.path)).close()
            for file in files:
                if (self.path / file).exists() and not (self.path / file).is_file():
                    raise OSError(f"{file} is there already, and is not an ordinary file")
        except OSError as error:
            raise self._unwritable(error) from None

    def file(self, name: str) -> Path:
        """The path of a file that is about to be written."""
        try:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unwritable(error) from None
        self._written[name] = None
        return self.path / name

    def picture(self, name: str, figure: "Figure") -> None:
        kind = Path(name).suffix[1:].lower()
        with atomic_write(self.file(name)) as file:
            figure.savefig(file, format=kind)

    def report(self) -> None:
        names = list(self._written)
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        say(f"Wrote {listed} in {self.path}")

    def _unwritable(self, error: OSError) -> NlmodesError:
        return NlmodesError(
            f"Cannot write in {self.path}: {error.strerror or error}. Give a folder that is "
            "writable, or that can be made."
        )


def _nearest_existing(path: Path) -> Path:
    for place in (path.absolute(), *path.absolute().parents):
        try:
            place.lstat()
        except FileNotFoundError:
            continue
        break
    return place


def blank_figure(size: tuple[float, float]) -> "Figure":
    """Without pyplot, which is slow to import and may look for a display."""
    from matplotlib.figure import Figure

    return Figure(figsize=size)


def say(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader has left, as `head` does; the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

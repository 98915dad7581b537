"""How a flag is declared, and how its value is read."""

import argparse
import math
from typing import Any


def group(command: argparse.ArgumentParser, title: str) -> Any:
    """Every flag that is not given is None, so that the library's defaults are the only ones."""
    flags = command.add_argument_group(title)

    def add(
        flag: str, metavar: Any, help: str, kind: Any = text, *, many: bool = False, **more: Any
    ) -> None:
        if kind is bool:
            action = more.get("action", "store_true")
            flags.add_argument(flag, action=action, default=None, help=help)
            return
        more |= {"nargs": "+", "action": "extend"} if many else {}
        flags.add_argument(flag, metavar=metavar, type=kind, help=help, **more)

    return add


def text(word: str) -> str:
    if not word.strip():
        raise argparse.ArgumentTypeError("it is empty")
    return word[1:] if word.startswith(" -") else word


def number(word: str) -> float:
    try:
        if math.isfinite(value := float(word)):
            return value
    except ValueError:
        pass
    hint = "; write a decimal point, and put spaces between values" if "," in word else ""
    raise argparse.ArgumentTypeError(f"{word.strip()!r} is not a finite number{hint}")


def named(word: str) -> tuple[str, str]:
    name, _, value = word.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(
            f"{word.strip()!r} is not of the form NAME=VALUE (and MODEL goes before the flags)"
        )
    return name.strip(), value


def assignment(word: str) -> tuple[str, float]:
    name, value = named(word)
    return name, number(value)


def weight(word: str) -> tuple[str, complex]:
    name, value = named(word)
    try:
        return name, complex(value)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{value!r} is not a number such as 1, -0.5 or 1j"
        ) from None


def swept(word: str) -> tuple[str, list[float]]:
    name, values = named(word)
    return name, [number(value) for value in values.split(",")]

"""Flags that choose the model."""

import argparse
import re
from typing import Any

from nlmodes.cli.flags.values import assignment, group, named, number

#: The flags that describe a solid, and all those that change a model.
SOLID = (
    "material", "fixed", "damping", "force", "acceleration", "pressure", "preload", "probe",
    "element_order",
)  # fmt: skip
CHANGES = ("set", "inputs", "dynamics", *SOLID)


def add_model(command: argparse.ArgumentParser) -> None:
    add = group(command, "the model")
    add("--set", "NAME=VALUE", "change a parameter", assignment, many=True)
    add("--inputs", "NAME", "parameters of a model file to treat as inputs", many=True)
    add("--dynamics", "FILE.dyr", "for the .raw file of a grid: its machines and their controls")
    add("--model", "FILE.py:NAME", "for a saved result of a Python model: that model")
    add = group(command, "a solid, from a mesh or a deck")
    for flag, metavar, help, kind in (
        ("--material", "[GROUP:]KEY=VALUE", "young, poisson and density", assignment),
        ("--fixed", "PLACE[:AXES]", "supports: a group or a plane, as in x=0 or base:z", _support),
        ("--damping", "VALUE", "the ratio of the lowest mode, or Rayleigh's M=A K=B", _damping),
        ("--force", "NAME=X,Y,Z@PLACE", "an input: a force at a point X,Y,Z or on a place", _force),
        ("--acceleration", "NAME=X,Y,Z", "an input: the load M a", _acceleration),
        ("--pressure", "NAME=PLACE", "an input: a pressure", _pressure),
        ("--preload", "INPUT=VALUE", "add the load of an input at a constant value", assignment),
        ("--probe", "NAME=AXIS@X,Y,Z", "an output: the displacement of a point", _probe),
    ):
        add(flag, metavar, help, kind, many=True)
    add("--element-order", "1|2", "1 keeps linear cells linear", int, choices=(1, 2))


def solid_changes(options: argparse.Namespace) -> dict[str, Any]:
    """What the flags of a solid say, as `readers.solids.load_solid` takes it."""
    material: dict[str, Any] = {}
    for name, value in options.material or ():
        part, _, key = name.rpartition(":")
        (material.setdefault(part, {}) if part else material)[key] = value
    inputs: dict[str, list[Any]] = {}
    for name, load in (
        *(options.force or ()),
        *(options.acceleration or ()),
        *(options.pressure or ()),
    ):
        inputs.setdefault(name, []).append(load)
    changes = {
        "material": material,
        "fixed": options.fixed,
        "damping": dict(options.damping or ()),
        "inputs": inputs,
        "levels": dict(options.preload or ()),
        "outputs": dict(options.probe or ()),
        "order": options.element_order,
    }
    return {key: value for key, value in changes.items() if value}


def _vector(text: str) -> list[float]:
    if len(words := text.strip(" ()[]").split(",")) != 3:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not three numbers, as in 0,0,1.5")
    return [number(word) for word in words]


def _place(text: str) -> dict[str, Any]:
    if plane := re.fullmatch(r"([xyz])=(.*)", text.strip(), re.IGNORECASE):
        return {plane[1].lower(): number(plane[2])}
    return {"at": _vector(text)} if "," in text else {"group": text.strip()}


def _support(word: str) -> dict[str, Any]:
    if match := re.fullmatch(r"(.+):([xyz]{1,3})", word, re.IGNORECASE):
        return {**_place(match[1]), "along": match[2]}
    return _place(word)


def _damping(word: str) -> tuple[str, float]:
    return assignment(word) if "=" in word else ("ratio", number(word))


def _located(word: str) -> tuple[str, str, str]:
    what, at, where = word.partition("@")
    if not at:
        raise argparse.ArgumentTypeError(f"{word.strip()!r} says not where; add @X,Y,Z")
    return *named(what), where


def _force(word: str) -> tuple[str, dict[str, Any]]:
    name, vector, where = _located(word)
    return name, {"force": _vector(vector), **_place(where)}


def _acceleration(word: str) -> tuple[str, dict[str, Any]]:
    name, vector = named(word)
    return name, {"acceleration": _vector(vector)}


def _pressure(word: str) -> tuple[str, dict[str, Any]]:
    named(word)
    name, _, where = word.partition("=")  # the place may hold an = too
    return name.strip(), {"pressure": _place(where)}


def _probe(word: str) -> tuple[str, dict[str, Any]]:
    name, along, where = _located(word)
    return name, {"at": _vector(where), "along": _vector(along) if "," in along else along}

"""`save` and `load`: which results go into a file, and under which names."""

import os
from typing import Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.family import Family, Orbits
from nlmodes.continuation.multi.family import MultiFamily
from nlmodes.errors import NlmodesError
from nlmodes.reduced.assembly import Extras
from nlmodes.reduced.model import ReducedModel
from nlmodes.storage import archive, identity, series
from nlmodes.storage.archive import Section
from nlmodes.systems.system import System
from nlmodes.systems.text.decoding import naming


def save(result: Orbits | ReducedModel, path: str | os.PathLike[str]) -> None:
    """Write a family or a reduced model to exactly `path`. A failure leaves any old file whole."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise NlmodesError(f"Give the name of a file, not {path!r:.80}.")
    family = result.family if isinstance(result, ReducedModel) else result
    if not isinstance(family, Orbits):
        raise NlmodesError(
            f"Only families and reduced models are saved, not a {type(result).__name__}. Runs and "
            "response curves have to_csv."
        )
    contents = {
        "kind": "family" if result is family else "reduced model",
        "model": identity.describe(family.system, family.atlas),
        "family": _describe_family(family),
    }
    if isinstance(result, ReducedModel):
        contents["reduced"] = _describe_reduced(result)
    arrays: dict[str, Array] = {}
    archive.write(os.path.expanduser(path), _without_arrays(contents, "", arrays), arrays)


def load(path: str | os.PathLike[str], system: System | None = None) -> Any:
    """The family or reduced model in a file that `save` wrote. No code in or named by it is run.

    system: needed only if the model was a Python callable. It is checked against samples of the
        model that was saved, and refused if it differs.
    """
    if system is not None and not isinstance(system, System):
        raise NlmodesError(
            f"system must be a System, not a {type(system).__name__}. Wrap a function as "
            "System(f, n_states), as it was when the result was computed."
        )
    with naming(path), archive.reading(os.path.expanduser(path)) as top:
        if (kind := top.value("kind", str)) not in ("family", "reduced model"):
            raise _unknown("kind of result", kind)
        family = _read_family(top.section("family"), top.section("model"), system)
        return family if kind == "family" else _read_reduced(top.section("reduced"), family)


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


def _describe_family(family: Orbits) -> dict[str, Any]:
    entries = {"stop_reason": family.stop_reason, "completed": bool(family.completed)}
    if isinstance(family, Family):
        entries["invariant"] = bool(family.invariant)
    return entries | series.describe_atlas(family.atlas)


def _read_family(entries: Section, model: Section, system: System | None) -> Orbits:
    atlas = series.read_atlas(entries, identity.count_states(model))
    common = {
        "atlas": atlas,
        "stop_reason": entries.value("stop_reason", str),
        "completed": entries.value("completed", bool),
        "system": identity.restore(model, atlas.rest, system),
    }
    if len(atlas.modes) == 1:
        return Family(invariant=entries.value("invariant", bool), **common)
    return MultiFamily(**common)


def _describe_reduced(model: ReducedModel) -> dict[str, Any]:
    none = np.zeros((0, model.system.n_states))
    basis, tests = model._extras or (none, none)
    return {
        "form": model.form,
        "coordinates": [series.describe_coordinate(pair) for pair in model._coordinates],
        "extra_basis": np.asarray(basis, float),
        "extra_tests": np.asarray(tests, float),
    }


def _read_reduced(entries: Section, family: Orbits) -> ReducedModel:
    if (form := entries.value("form", str)) not in ("projected", "paper"):
        raise _unknown("form of reduced model", form)
    pairs = [series.read_coordinate(part, family.atlas) for part in entries.sections("coordinates")]
    basis = entries.array("extra_basis", "f", (None, family.system.n_states))
    extras = Extras(basis, entries.array("extra_tests", "f", basis.shape))
    return ReducedModel(family, tuple(pairs), extras if len(basis) else None, form)


def _unknown(what: str, name: str) -> NlmodesError:
    return NlmodesError(
        f"The file holds an unknown {what}, {name[:40]!r}. It is from a newer version of nlmodes, "
        "or damaged. Upgrade nlmodes."
    )

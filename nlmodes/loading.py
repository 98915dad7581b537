"""`load`: from a saved file to the result in it. Each kind of result writes itself."""

import os
from typing import Any

from nlmodes.core import archive
from nlmodes.core.archive import Section, damaged
from nlmodes.core.decoding import naming
from nlmodes.core.errors import NlmodesError
from nlmodes.families import entries, identity
from nlmodes.families.family import Family, Orbits
from nlmodes.families.multi.family import MultiFamily
from nlmodes.models.recipes import from_recipe
from nlmodes.projected import storage
from nlmodes.projected.families import wrapped
from nlmodes.projected.models import ProjectedModel
from nlmodes.reduced.model import read_reduced
from nlmodes.response.curve import read_curve
from nlmodes.response.locus import read_locus, read_map
from nlmodes.simulation.runs import read_run
from nlmodes.system import System
from nlmodes.systems.drift import without_drift

#: The kinds of result that are plain data, and need no model.
_CURVES = {
    "response curve": lambda top: read_curve(top.section("curve")),
    "bifurcation curve": lambda top: read_locus(top.section("curve")),
    "bifurcation map": read_map,
}


def load(path: str | os.PathLike[str], system: System | None = None) -> Any:
    """Read a result from a file that its `save` wrote. No code in or named by the file is run.

    Parameters
    ----------
    path : str or path
        The .npz file, from this version or any earlier one.
    system : System, optional
        Needed only if the model was a Python callable. It is checked against samples of the model
        that was saved, and refused if it differs.

    Returns
    -------
    Family, MultiFamily, ReducedModel, ResponseCurve, Run or bifurcation curve
        Whichever was saved.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.continue_mode(nm.models.pendulum(), q_max=0.5).save("family.npz")
    >>> nm.load("family.npz").stop_reason
    'reached q_max'
    """
    if system is not None and not isinstance(system, System):
        raise NlmodesError(
            f"system must be a System, not a {type(system).__name__}. Wrap a function as "
            "System(f, n_states), as it was when the result was computed."
        )
    with naming(path), archive.reading(os.path.expanduser(path)) as top:
        if top.value("kind", str) == "run":
            return read_run(top, system)
        if (kind := top.value("kind", str)) in _CURVES:
            return _CURVES[kind](top)
        if kind not in ("family", "reduced model"):
            raise archive.unknown("kind of result", kind)
        if "projection" in top:
            return _read_projected(top, system)
        family = _read_family(top.section("family"), top.section("model"), system)
        return family if kind == "family" else read_reduced(top.section("reduced"), family)


def _read_projected(top: Section, system: System | None) -> Any:
    embedding, *rest = storage.read(top.section("projection"), system, _rebuilt)
    small = _read_family(top.section("family"), top.section("model"), embedding.small)
    family = wrapped(small, embedding, *rest)
    if top.value("kind", str) == "family":
        return family
    return ProjectedModel(read_reduced(top.section("reduced"), small), family)


def _rebuilt(model: Section) -> System:
    if model.value("recipe", (dict, type(None))) is None:
        raise NlmodesError(
            f"Its model, {model.value('name', str)[:80]!r}, is Python code, which a file never "
            "carries. Pass it: load(path, system=...), or --model file.py:name on the command."
        )
    recipe, names = model.section("recipe"), model.value("recipe_arrays", list)
    if not all(isinstance(name, str) for name in names):
        raise model.wrong("recipe_arrays")
    arrays = {name: recipe.array(name, "if", None) for name in names}
    try:
        return from_recipe({**recipe.entries, **arrays})
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise damaged(f"its model cannot be built ({str(error)[:80]})") from None


def _read_family(saved: Section, model: Section, system: System | None) -> Orbits:
    atlas = entries.read_atlas(saved, identity.count_states(model))
    removed = "drift_removed" in saved and saved.value("drift_removed", bool)
    given, system = bool(system), system or _rebuilt(model)
    system = without_drift(system) if removed else system
    common = {
        "_drift_removed": removed,
        "atlas": atlas,
        "_stop": entries.read_stop(saved),
        "completed": saved.value("completed", bool),
        "system": identity.checked(model, atlas.rest, system, given=given),
    }
    if len(atlas.modes) == 1:
        return Family(**entries.read_kind(saved), **common)
    return MultiFamily(**common)

"""The entries that a projected result adds to a saved file; see docs/files.md."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from nlmodes.core.archive import Section
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.rounds import Checked
from nlmodes.subspaces import seeds
from nlmodes.subspaces.small import SmallEquations
from nlmodes.subspaces.structure import times
from nlmodes.subspaces.subspace import Subspace
from nlmodes.system import System
from nlmodes.systems.definition import MAX_INPUTS, MAX_MESH_STATES, Definition, LazyField


def describe(embedding: Embedding, checked: Checked, wide: Embedding | None) -> dict[str, Any]:
    """The header's "projection", with arrays in it."""
    system, recipe = embedding.system, embedding.system.recipe
    linear = [each for each in map(system.output, system.output_names) if each.vector is not None]
    model = {
        "name": system.name,
        "n_states": system.n_states,
        "parameters": system.parameters,
        "recipe": recipe,
        "recipe_arrays": [k for k, v in (recipe or {}).items() if isinstance(v, np.ndarray)],
        "state_names": np.frombuffer(json.dumps(system.state_names).encode(), np.uint8),
        "input_names": list(system.input_names),
        "output_names": [each.name for each in linear],
        "outputs": np.array([each.vector for each in linear]).reshape(-1, system.n_states),
    }
    own = {"places": checked.places, "errors": checked.errors, "tolerance": checked.tolerance}
    if wide is not None and wide is not embedding:
        own["wide"] = _describe_embedding(wide)
    return own | _describe_embedding(embedding) | {"model": model}


def read(
    saved: Section, given: System | None, rebuilt: Callable[[Section], System]
) -> tuple[Embedding, Checked, Embedding | None]:
    """The inverse of `describe`. `rebuilt` makes a model from its recipe, or says why it cannot."""
    model = saved.section("model")
    m = model.integer("n_states", 2, MAX_MESH_STATES) // 2
    inputs = _names(model, "input_names", model.value("input_names", list), MAX_INPUTS)
    parts = _read_embedding(saved, m, len(inputs))
    if given is None and "recipe" not in model and parts[1].is_polynomial:
        embedding = Embedding(_stand_in(model, inputs, Embedding(given, *parts).rest), *parts)  # type: ignore[arg-type]
    else:
        embedding = Embedding(given or rebuilt(model), *parts)
        _require_same(model, embedding)
    errors = saved.array("errors", "f", (None,), finite=False)
    places = saved.array("places", "f", (len(errors), None))
    if not places.size:
        raise saved.wrong("places")
    wide = None
    if "wide" in saved:
        wide = Embedding(embedding.system, *_read_embedding(saved.section("wide"), m, len(inputs)))
    return embedding, Checked(places, errors, saved.value("tolerance", float)), wide


def _describe_embedding(embedding: Embedding) -> dict[str, Any]:
    own = {"equations": embedding.equations.describe(), "cutoff": float(embedding.cutoff)}
    return own | {"vectors": embedding.subspace.vectors, "duals": embedding.subspace.duals}


def _read_embedding(saved: Section, m: int, inputs: int) -> tuple[Subspace, SmallEquations, float]:
    vectors = saved.array("vectors", "f", (None, m))
    if not len(vectors):
        raise saved.wrong("vectors")
    subspace = Subspace(vectors, saved.array("duals", "f", vectors.shape))
    equations = SmallEquations.read(saved.section("equations"), len(vectors), m, inputs)
    return subspace, equations, saved.value("cutoff", float)


def _names(model: Section, key: str, names: Any, most: int) -> tuple[str, ...]:
    if not (isinstance(names, list) and len(names) <= most and set(map(type, names)) <= {str}):
        raise model.wrong(key)
    return tuple(names)


def _stand_in(model: Section, inputs: tuple[str, ...], rest: Array) -> System:
    """A system with the names and linear outputs of the one that was saved, and no equations."""
    try:
        listed = json.loads(model.array("state_names", "u", (None,)).tobytes())
    except (ValueError, RecursionError):
        raise model.wrong("state_names") from None
    if len(states := _names(model, "state_names", listed, len(rest))) != len(rest):
        raise model.wrong("state_names")
    vectors = model.array("outputs", "f", (None, len(rest)))
    names = _names(model, "output_names", model.value("output_names", list), len(vectors))
    outputs = dict(zip(names, vectors, strict=False))
    parts = model.value("name", str), states, inputs, outputs, rest, model.value("parameters", dict)
    return System._of(_define_stand_in(*parts, parts[-1]))


def _define_stand_in(
    name: str,
    states: tuple[str, ...],
    inputs: tuple[str, ...],
    outputs: dict[str, Array],
    rest: Array,
    saved: dict[str, float],
    parameters: dict[str, float],
) -> Definition:
    if parameters != saved:
        _absent(name)
    return Definition(
        field=LazyField(len(states), len(inputs), partial(_absent, name)),
        state_names=states,
        input_names=inputs,
        parameters=parameters,
        guess=rest,
        outputs=outputs,
        name=name,
        rebind=partial(_define_stand_in, name, states, inputs, outputs, rest, saved),
        compiled=False,
    )


def _absent(name: str) -> NoReturn:
    raise NlmodesError(
        f"The full equations of {name[:80]!r} were not saved with this result, which has only "
        "their names and outputs. Pass the model: load(path, system=...), or give --model."
    )


def _require_same(model: Section, embedding: Embedding) -> None:
    """The large system must still have the small equations as its projection."""
    system, equations, vectors = embedding.system, embedding.equations, embedding.subspace.vectors
    n, count, saved = 2 * vectors.shape[1], equations.B.shape[1], model.value("parameters", dict)
    if (system.n_states, system.n_inputs) != (n, count):
        cause = f"it has {system.n_states} states and {system.n_inputs} inputs, not {n} and {count}"
    elif changed := [k for k, v in system.parameters.items() if saved.get(k, v) != v]:
        cause = (
            f"{changed[0]} is {system.parameters[changed[0]]!r}, and was {saved[changed[0]]!r:.30}"
        )
    elif not _misfit(embedding) <= equations.noise:
        cause = "its mass, stiffness, damping or loads differ"
    else:
        return
    raise NlmodesError(
        f"The system given is not the one that was saved: {cause}. Pass the model as it was then, "
        "or compute the result again."
    )


def _misfit(embedding: Embedding) -> float:
    """Between the large forces on the subspace and the small ones, for each kind of term."""
    structure, equations = seeds.required_structure(embedding.system), embedding.equations
    vectors, random = embedding.subspace.vectors, np.random.default_rng(0)
    r, frequencies = len(vectors), np.sqrt(equations.K.diagonal() / equations.masses)
    mass = times(structure.M, vectors) @ vectors.T
    lengths = np.sqrt(mass.diagonal()) * frequencies
    move = equations.scales[0] * random.uniform(0.5, 1, r) * lengths[0] / lengths
    pushes = np.abs(equations.B / lengths[:, None]).max(axis=0, initial=0.0)
    u = np.abs(equations.K @ move / lengths).max() / np.where(pushes > 0, pushes, 1.0)
    states = np.array(
        [np.r_[move, 0 * move], np.r_[move, move * frequencies[0]], np.r_[move, 0 * move]]
    )
    inputs = np.outer([0, 0, 1], u * random.uniform(0.5, 1, len(u)))
    found = (
        structure.net_force(states[:, :r] @ vectors, states[:, r:] @ vectors, inputs) @ vectors.T
    )
    states[:, :r] += equations.rest
    expected = embedding.small.rhs(states, inputs)[:, r:] @ mass.T
    gaps, size = (np.linalg.norm(f / lengths, axis=-1) for f in (found - expected, expected[0]))
    return float(gaps.max() / size)

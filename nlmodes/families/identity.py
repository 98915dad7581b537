"""The model of a saved result: its recipe, and samples by which to recognise it."""

from typing import Any

import numpy as np

from nlmodes.core.archive import Section
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.families.atlas import Atlas
from nlmodes.system import System
from nlmodes.systems.definition import MAX_INPUTS, MAX_STATES
from nlmodes.systems.modes import describe_state, linear_modes
from nlmodes.systems.probing import try_jacobians, try_values

# Inputs have no scales to go by, so half of the samples try these sizes in turn.
_INPUT_SIZES = np.concatenate([np.zeros(7), 10.0 ** np.arange(-6, 7, 2)])
_AGREEMENT = 1e-8  # of the terms of f: more is a change of the model, and not rounding
_SAME_POINT = 1e-6  # in units of the scales: two searches for one fixed point agree to this


def describe(system: System, atlas: Atlas) -> dict[str, Any]:
    """The header's "model", with arrays in it."""
    recipe = system.recipe
    return {
        "name": system.name,
        "n_states": system.n_states,
        "n_inputs": system.n_inputs,
        "parameters": system.parameters,
        "recipe": recipe,
        "recipe_arrays": [k for k, v in (recipe or {}).items() if isinstance(v, np.ndarray)],
        "samples": _samples(system, atlas),
    }


def checked(model: Section, rest: Array, system: System, *, given: bool) -> System:
    """`system`, `given` by the user or else rebuilt, once it is seen to be the one saved."""
    if difference := _difference(model, rest, system):
        if not given:
            raise NlmodesError(
                f"The model in the file no longer behaves as it did when saved: {difference}. The "
                "file was edited, or the model has changed in nlmodes. Compute the result again."
            )
        raise NlmodesError(
            f"The system given is not the one that was saved: {difference}"
            f"{_changes(model, system)}. Pass the model as it was then, or compute the result "
            "again."
        )
    return system


def count_states(model: Section) -> int:
    return model.integer("n_states", 2, MAX_STATES)


def _samples(system: System, atlas: Atlas) -> dict[str, Array]:
    """f near orbits of every size, and off them, since a change may act across the family only."""
    field, count, random = system.field, len(_INPUT_SIZES), np.random.default_rng(0)
    shares = np.resize(np.linspace(1, 0.1, count // 2), count)
    ends = np.array([axis.breaks[[0, -1]] for axis in atlas.orbits.axes])
    q = np.column_stack([np.full(count, ends[0, 1]), *(random.choice(e, count) for e in ends[1:])])
    swing = atlas.orbits(random.uniform(0, 2 * np.pi, count), shares[:, None] * q)
    reach = np.abs(swing / field.scales).max(axis=1, keepdims=True) * field.scales
    swing += 0.05 * reach * random.uniform(-1, 1, swing.shape)
    x, u = (
        atlas.rest + swing,
        _INPUT_SIZES[:, None] * random.uniform(-1, 1, (count, field.n_inputs)),
    )
    with np.errstate(all="ignore"):
        f, slopes = try_values(field, x, u), np.nan_to_num(try_jacobians(field, x))
        # The size of the terms of f, not of their sum, says what is a change and what is rounding.
        lengths = np.abs(swing) + 0.05 * reach + 1e-5 * np.abs(atlas.rest)
        terms = np.array([field.matrix(abs(a)) @ b for a, b in zip(slopes, lengths, strict=True)])
    mass, mass_terms = _times_mass(system, swing[0])
    return {
        "x": x,
        "u": u,
        "f": f,
        "f_slack": _AGREEMENT * (terms + np.abs(f)),
        "v": swing[0],
        "Ev": mass,
        "Ev_slack": _AGREEMENT * mass_terms,
    }


def _times_mass(system: System, v: Array) -> tuple[Array, Array]:
    mass = system.field.mass
    return (v, np.abs(v)) if mass is None else (mass @ v, abs(mass) @ np.abs(v))


def _difference(model: Section, rest: Array, system: System) -> str:
    n, m = len(rest), model.integer("n_inputs", 0, MAX_INPUTS)
    if (system.n_states, system.n_inputs) != (n, m):
        return f"it has {system.n_states} states and {system.n_inputs} inputs, not {n} and {m}"
    samples = model.section("samples")
    x = samples.array("x", "f", (None, n))
    u = samples.array("u", "f", (len(x), m))
    f, slack = (samples.array(key, "f", x.shape, finite=False) for key in ("f", "f_slack"))
    v, mass, mass_slack = (samples.array(key, "f", (n,)) for key in ("v", "Ev", "Ev_slack"))
    if not len(x):
        raise samples.wrong("x")
    with np.errstate(all="ignore"):
        off = np.isfinite(f) & ~(np.abs(try_values(system.field, x, u) - f) <= slack)
    if off.any():
        name = system.state_names[int(off.any(axis=0).argmax())]
        unforced = off[~u.any(axis=1)].any()
        return f"the equation for {name!r} " + ("differs" if unforced else "takes another input")
    if (np.abs(_times_mass(system, v)[0] - mass) > mass_slack).any():
        return "its mass matrix differs"
    found = linear_modes(system).fixed_point
    if (np.abs(found - rest) > _SAME_POINT * system.field.scales + 1e-12 * np.abs(rest)).any():
        here, there = (describe_state(system.state_names, point) for point in (found, rest))
        return f"its guess leads to the fixed point ({here}), not to ({there})"
    return ""


def _changes(model: Section, system: System) -> str:
    saved = model.value("parameters", dict)
    changed = [
        f"{name} is {value!r}, and was {saved[name]!r:.30}"
        for name, value in system.parameters.items()
        if saved.get(name, value) != value
    ]
    return f" ({'; '.join(changed[:3])})" if changed else ""

"""A run in a file: plain numbers and names, so that it loads without its model."""

from functools import partial
from typing import Any, NoReturn

import numpy as np

from nlmodes.core.archive import Section
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.simulation.signals import Signal
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.definition import Definition, LazyField
from nlmodes.systems.outputs import Output

_NAMES = "state_names", "input_names", "output_names"
_FACTS: dict[str, Any] = {"label": str, "completed": bool, "stop_reason": str, "t_stop": float}


def contents(run: Any, states: bool) -> dict[str, Any]:
    """What `archive.save` takes."""
    system = run.system
    saved = {name: getattr(run, name) for name in (*_FACTS, "t", "u", "y", "reduced")}
    saved["output_names"] = list(run.output_names)
    if run.error_estimate is not None:  # as an array, since JSON has no infinity
        saved["error_estimate"] = np.array(run.error_estimate, float)
    if states:
        named = np.reshape([run[name] for name in system.output_names], (-1, len(run.t)))
        saved |= {"x": run.x, "named": named}
    model = {name: list(getattr(system, name)) for name in _NAMES}
    model |= {"name": system.name, "parameters": system.parameters}
    return {"kind": "run", "run": saved, "model": model}


def read_fields(top: Section, system: BaseSystem | None) -> dict[str, Any]:
    """The fields of the `Run` in a file. It gets `system`, if one is given and fits."""
    saved, names = top.section("run"), _Names(top.section("model"))
    t, columns = saved.array("t", "f", (None,)), _texts(saved, "output_names")
    if not len(t):
        raise saved.wrong("t")

    def optional(key: str, *shape: int | None) -> Any:
        return saved.array(key, "f", shape, finite=False) if key in saved else None

    if (x := optional("x", len(t), names.n_states)) is not None:
        named = saved.array("named", "f", (len(names.output_names), len(t)), finite=False)
        for name, values in zip(names.output_names, named, strict=True):
            names._outputs[name] = Output(name, None, partial(_recorded, x, values))
    for key in "state_names", "input_names", "parameters":
        if system is not None and getattr(system, key) != getattr(names, key):
            raise NlmodesError(
                f"The system given is not the one that was simulated: its {key} differ. A run "
                "loads without one."
            )
    estimate = optional("error_estimate")
    return {name: saved.value(name, kind) for name, kind in _FACTS.items()} | {
        "system": system or names,
        "t": t,
        "y": optional("y", len(t), len(columns)),
        "output_names": columns,
        "error_estimate": None if estimate is None else float(estimate),
        "reduced": optional("reduced", len(t), None),
        "_signal": Signal(t, saved.array("u", "f", (len(t), names.n_inputs))),
        "_states": _no_states if x is None else x,
    }


class _Names(BaseSystem):
    """Stands in for the model of a loaded run."""

    def __init__(self, model: Section) -> None:
        self.state_names, self.input_names, self.output_names = (_texts(model, k) for k in _NAMES)
        self.n_states, self.n_inputs = len(self.state_names), len(self.input_names)
        self.name, self._parameters = model.value("name", str), model.value("parameters", dict)
        self.guess = np.zeros(self.n_states)
        self._outputs = {name: Output(name, None, _no_states) for name in self.output_names}
        field = LazyField(self.n_states, self.n_inputs, _no_model)
        self._definition = Definition(
            field=field, state_names=self.state_names, input_names=self.input_names, guess=None,
            parameters=self._parameters, outputs=None, name=self.name, rebind=_no_model,
        )  # fmt: skip

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (_Names,), vars(self)


def _texts(section: Section, key: str) -> tuple[str, ...]:
    if not all(isinstance(name, str) for name in section.value(key, list)):
        raise section.wrong(key)
    return tuple(section.entries[key])


def _recorded(states: Array, values: Array, x: Array) -> Array:
    if not np.array_equal(x, states):
        _no_model()
    return values


def _no_model(*_: Any) -> NoReturn:
    raise NlmodesError("A saved run holds no model. Pass it too: load(path, system=...).")


def _no_states(*_: Any) -> Array:
    raise NlmodesError("This run was saved with states=False, so it holds only its outputs `y`.")

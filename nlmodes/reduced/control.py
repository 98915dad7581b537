"""A reduced model as a system of python-control."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.outputs import Output

if TYPE_CHECKING:
    from nlmodes.reduced.model import ReducedModel

# A solver's trial step may stray outside the model's range, and the NaN there shortens it. Only a
# state within this share of the edge shows that the motion itself is leaving.
_AT_THE_EDGE = 1e-7


def as_control(model: "ReducedModel", outputs: Sequence[Output], name: str | None) -> Any:
    try:
        import control
    except ImportError as error:
        raise NlmodesError(
            "to_control needs python-control. Install it with: pip install 'nlmodes[control]'"
        ) from error
    field, made = model.field, model._projection
    vectors = [np.zeros(len(made.rest)) if each.vector is None else each.vector for each in outputs]
    weights = np.array(vectors).T
    at_rest, by_place, by_input = (
        part @ weights for part in (made.rest, made.lift, model._feedthrough.T)
    )
    curved = [(j, output) for j, output in enumerate(outputs) if output.vector is None]

    def rows(y: Any, u: Any) -> tuple[Array, Array]:
        return np.array(y, float).reshape(1, -1), np.array(u, float).reshape(1, model.n_inputs)

    def update(t: float, y: Any, u: Any, params: Any) -> Array:
        state, inputs = rows(y, u)
        rates = field.values(state, inputs)[0]
        if (
            np.isnan(rates[0])
            and np.isfinite(field.values(state * (1 - _AT_THE_EDGE), inputs)).all()
        ):
            raise NlmodesError(f"The simulation cannot go on: {model._exit(t, state[0])}.")
        return rates

    def observe(t: float, y: Any, u: Any, params: Any) -> Array:
        state, inputs = rows(y, u)
        # At the edge, since NaN would keep a feedback loop from being closed on a trial step.
        state = made.clipped(np.nan_to_num(state))
        values = (at_rest + made.places(state) @ by_place + inputs @ by_input)[0]
        for j, output in curved:
            values[j] = model._observe(output, state, inputs)[0]
        return values

    return control.nlsys(
        update,
        observe,
        inputs=_labels(model.system.input_names),
        outputs=_labels([output.name for output in outputs]),
        states=list(model.state_names),
        name=name,
    )


def _labels(names: Sequence[str]) -> list[str]:
    """Unique, and without the dot that python-control puts between a system and its signal."""
    labels: dict[str, None] = {}
    for name in names:
        label = name.replace(".", "_")
        while label in labels:
            label += "_"
        labels[label] = None
    return list(labels)

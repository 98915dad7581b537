"""Scalar functions of the state and, if need be, of the input."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError


@dataclass(frozen=True, eq=False)
class Output:
    """y = vector @ x, or a function when `vector` is None. Only a function can hold an input."""

    name: str
    vector: Array | None
    #: Takes x (m, n), and then u (m, n_inputs) if `n_inputs` is not 0. Gives (m,).
    function: Callable[..., Array] | None = None
    n_inputs: int = 0  #: that of the system if the output holds an input, and otherwise 0

    @property
    def uses_input(self) -> bool:
        return self.n_inputs > 0

    def __call__(self, x: Array, u: Array | None = None) -> Array:
        """The output (...) for states (..., n) and inputs (..., n_inputs), by default zero."""
        x = np.asarray(x)
        if self.function is None:
            return x @ self.vector
        arguments = [x.reshape(-1, x.shape[-1])]
        if self.n_inputs:
            inputs = np.broadcast_to(0.0 if u is None else u, (*x.shape[:-1], self.n_inputs))
            arguments.append(inputs.reshape(-1, self.n_inputs))
        return np.asarray(self.function(*arguments)).reshape(x.shape[:-1])


def make_output(name: str, definition: Any, n_states: int) -> Output:
    """From a vector, or from a function of a stack of states."""
    if isinstance(definition, Output):
        return definition
    if callable(definition):
        return Output(name, None, definition)
    return Output(name, checks.real_array(definition, f"Output {name!r}", (n_states,)))


def stacked(name: str, definition: Any, guess: Array, n_inputs: int = 0) -> Any:
    """Let a user's output be written for one state, as `x[0]`, or for a stack, as `x[:, 0]`.

    A function of two arguments takes the input too.
    """
    if isinstance(definition, Output) or not callable(definition):
        return definition
    forced = _required_arguments(definition) == 2
    if forced and not n_inputs:
        raise NlmodesError(f"Output {name!r} takes (x, u), but the model has no input.")
    # With a number of rows that no other axis has, the result's shape tells the two kinds apart.
    rows = min({2, 3, 4} - {len(guess), n_inputs})
    stacks = [np.tile(guess, (rows, 1)), np.zeros((rows, n_inputs))][: 1 + forced]

    def by_rows(*stacks: Array) -> Array:
        return np.array([definition(*row) for row in zip(*stacks, strict=True)], dtype=float)

    failure: Exception | None = None
    for function in definition, by_rows:
        try:
            if np.shape(function(*stacks)) == (rows,):
                return Output(name, None, function, n_inputs) if forced else function
        except Exception as error:
            failure = error
    raise NlmodesError(f"Output {name!r} must give one number for each state vector.") from failure


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)

"""Scalar functions of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems import checks


@dataclass(frozen=True, eq=False)
class Output:
    """y = vector @ x, or y = function(x) when `vector` is None."""

    name: str
    vector: Array | None
    function: Callable[[Array], Array] | None = None  #: takes (m, n) and gives (m,)

    def __call__(self, x: Array) -> Array:
        """The output for states of shape (..., n), with shape (...)."""
        x = np.asarray(x)
        if self.function is None:
            return x @ self.vector
        return np.asarray(self.function(x.reshape(-1, x.shape[-1]))).reshape(x.shape[:-1])


def make_output(name: str, definition: Any, n_states: int) -> Output:
    """From a vector, or from a function of a stack of states."""
    if isinstance(definition, Output):
        return definition
    if callable(definition):
        return Output(name, None, definition)
    return Output(name, checks.real_array(definition, f"Output {name!r}", (n_states,)))


def stacked(name: str, definition: Any, guess: Array) -> Any:
    """Let a user's output be written for one state, as `x[0]`, or for a stack, as `x[:, 0]`."""
    if isinstance(definition, Output) or not callable(definition):
        return definition
    # With more rows than states, the shape of the result tells the two kinds apart.
    stack = np.tile(guess, (len(guess) + 1 if len(guess) < 8 else 2, 1))
    failure: Exception | None = None
    for function in (definition, lambda x: np.array([definition(row) for row in x], dtype=float)):
        try:
            if np.shape(function(stack)) == (len(stack),):
                return function
        except Exception as error:
            failure = error
    raise NlmodesError(f"Output {name!r} must give one number for each state vector.") from failure

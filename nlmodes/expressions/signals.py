"""Input signals given as an expression in t."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.graph import Graph, Program
from nlmodes.expressions.scope import Scope
from nlmodes.expressions.syntax import MAX_CHARACTERS, parse


@dataclass(frozen=True, repr=False)
class TextSignal:
    """u(t), with the shape of t; with several inputs, they run along one more axis."""

    text: str
    program: Program

    def __call__(self, t: Any) -> Any:
        t = np.asarray(t, dtype=float)[()]
        values = self.program.evaluate(time=[t])
        if np.ndim(t) > 0:
            values = [np.full(t.shape, value) for value in values]
        return values[0] if len(values) == 1 else np.stack(values, axis=-1)

    def __repr__(self) -> str:
        return f"parse_signal({self.text!r})"


def parse_signal(text: str) -> TextSignal:
    """A function of t from text such as "0.2*sin(2*pi*t/12)". Semicolons separate inputs."""
    if not isinstance(text, str) or len(text) > MAX_CHARACTERS:
        raise NlmodesError(
            f'A signal is text of at most {MAX_CHARACTERS:,} characters, such as "0.1*sin(t)".'
        )
    graph = Graph()
    scope = Scope(graph)
    scope.declare("t", "the time", graph.leaf("time", 0))
    roots = [scope.build(parse(part, "the input signal")) for part in text.split(";")]
    return TextSignal(text, graph.extract(roots))

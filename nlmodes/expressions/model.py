"""From the text of a model to compiled functions and outputs. Parameter values come later."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NoReturn, TypeAlias

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.derivatives import jacobian
from nlmodes.expressions.graph import Graph, Program
from nlmodes.expressions.machine_code import compile_programs
from nlmodes.expressions.overflow import Coefficients
from nlmodes.expressions.scope import Scope
from nlmodes.expressions.syntax import DIALECTS, MAX_CHARACTERS, Expression, parse
from nlmodes.systems.field import VectorField
from nlmodes.systems.outputs import Output

# These bound the time that a model in text takes to load.
MAX_STATES = 50_000
MAX_NAMES = 100_000

Pairs: TypeAlias = tuple[tuple[str, str], ...]

_HOW_TO_FORCE = {
    "standard": "Declare an input in place of the term: for a*cos(w*t), write a*u and "
    'inputs = ["u"]. Then give the signal to simulate, as u, or use forced_response.',
    "xppaut": "Switch the term off, and name a parameter as the input: for I+a*cos(w*t), load the "
    'file with parameters={"a": 0}, inputs=["I"]. Or hold the clock at one time, with '
    'parameters={"t": 0}. Then give the signal to simulate, as u, or use forced_response.',
}


@dataclass(frozen=True)
class Text:
    """All that decides the machine code. An input that is also a parameter is added to it."""

    states: tuple[str, ...]
    formulas: Pairs  #: the components of the function, each with a name
    definitions: Pairs
    outputs: Pairs
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    dialect: str = "standard"
    role: str = "equation"  #: what a formula is called in messages
    algebraic: int = 0  #: how many of the last formulas are held at zero, and are no derivatives
    #: Where each (role, name) stands in its file, as in "line 7".
    lines: Mapping[tuple[str, str], str] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, eq=False)
class Compiled:
    """The formulas and their Jacobian by the states as C functions, and the outputs."""

    text: Text
    function: Program
    uses_of_time: dict[int, tuple[Expression, int]]
    coefficients: Coefficients
    addresses: list[int]
    engine: Any
    indptr: Array
    indices: Array
    outputs: dict[str, Program]
    #: For each output that is linear: the states in it, and the program for their coefficients.
    linear: dict[str, tuple[Array, Program]]

    def __reduce__(self) -> tuple[Any, ...]:
        return compile_text, (self.text,)  # addresses mean nothing in another process

    def data(self, parameters: Mapping[str, float]) -> Array:
        """The parameters as the C functions read them, if they leave the model autonomous."""
        data = np.array([parameters[name] for name in self.text.parameters], dtype=float)
        if self.uses_of_time and (leaf := self.function.acting_time(data)) is not None:
            _refuse_time(self.text, self.uses_of_time[leaf])
        self.coefficients.check(data)
        return data

    def field(self, parameters: Mapping[str, float]) -> VectorField:
        """For a text with a formula for each state."""
        n = len(self.text.states)
        field = VectorField(
            n_states=n,
            n_inputs=len(self.text.inputs),
            rhs=self.addresses[0],
            jacobian=self.addresses[1],
            data=self.data(parameters),
            indptr=self.indptr,
            indices=self.indices,
            colours=np.arange(n, dtype=np.int64),
            scales=np.ones(n),
            owners=(self.engine,),
        )
        if not self.text.algebraic:
            return field
        return field.with_mass(sparse.diags_array(1.0 * (np.arange(n) < n - self.text.algebraic)))

    def bound_outputs(self, parameters: Mapping[str, float]) -> dict[str, Any]:
        """A vector for each linear output, which solvers can use cheaply, and else a function."""
        data, n = self.data(parameters), len(self.text.states)
        bound: dict[str, Any] = {}
        for name, program in self.outputs.items():
            bound[name] = partial(_output, program, data)
            if program.uses("input"):
                bound[name] = Output(name, None, bound[name], n_inputs=len(self.text.inputs))
        for name, (states, program) in self.linear.items():
            vector = np.zeros(n)
            vector[states] = program.evaluate(parameter=data)
            if np.isfinite(vector).all() and bound[name](np.zeros((1, n)))[0] == 0:
                bound[name] = vector
        return bound


@lru_cache(maxsize=16)
def compile_text(text: Text) -> Compiled:
    """Cached, so that making one model again with other parameter values compiles nothing."""
    _check_size(text)
    scope = _scope(text)
    graph = scope.graph
    roles = [text.role] * (len(text.formulas) - text.algebraic) + ["constraint"] * text.algebraic
    roots = [
        scope.build(_parsed(text, role, *pair))
        for role, pair in zip(roles, text.formulas, strict=True)
    ]
    coefficients = Coefficients.of(scope, roots)
    function = graph.extract(roots)
    times = [node.value for node in function.nodes if node.operation == "time"]
    # XPPAUT has no inputs, so its files carry a stimulus in t, often with an amplitude of zero.
    if times and text.dialect != "xppaut":
        _refuse_time(text, scope.uses_of_time[times[0]])
    uses_of_time = {leaf: scope.uses_of_time[leaf] for leaf in times}
    indptr, indices, entries = jacobian(graph, roots)
    outputs, linear = _outputs(text, scope)
    addresses, engine = compile_programs([function, graph.extract(entries)])
    return Compiled(
        text,
        function,
        uses_of_time,
        coefficients,
        addresses,
        engine,
        indptr,
        indices,
        outputs,
        linear,
    )


def _check_size(text: Text) -> None:
    pairs = text.formulas + text.definitions + text.outputs
    sizes: Sequence[tuple[str, int, int]] = (
        ("states", len(text.states), MAX_STATES),
        ("names", len(pairs) + len(text.parameters) + len(text.inputs), MAX_NAMES),
        ("characters", sum(len(formula) for _, formula in pairs), MAX_CHARACTERS),
    )
    for what, size, limit in sizes:
        if size > limit:
            raise NlmodesError(
                f"The model has {size:,} {what}, and the limit for text is {limit:,}. Give a "
                "model of this size as a Python function (nlmodes.System) or by its matrices."
            )


def _scope(text: Text) -> Scope:
    graph = Graph()
    scope = Scope(graph, DIALECTS[text.dialect])
    for j, name in enumerate(text.states):
        role = "a state" if j < len(text.states) - text.algebraic else "an algebraic variable"
        scope.declare(name, role, graph.leaf("state", j))
    inputs = {name: graph.leaf("input", j) for j, name in enumerate(text.inputs)}
    for j, name in enumerate(text.parameters):
        value = graph.apply("+", graph.leaf("parameter", j), inputs.pop(name, graph.zero))
        scope.declare(name, "a parameter", value)
    for name, node in inputs.items():
        scope.declare(name, "an input", node)
    scope.define({pair[0]: _parsed(text, "definition", *pair) for pair in text.definitions})
    return scope


def _parsed(text: Text, role: str, name: str, formula: str) -> Expression:
    place = f"the {role} {'on' if role == 'force' else 'of'} {name[:60]}"
    if line := text.lines.get((role, name)):
        place += f" ({line})"
    return parse(formula, place, DIALECTS[text.dialect])


def _refuse_time(text: Text, use: tuple[Expression, int]) -> NoReturn:
    expression, column = use
    expression.fail(column, f"the model depends on time. {_HOW_TO_FORCE[text.dialect]}")


def _outputs(
    text: Text, scope: Scope
) -> tuple[dict[str, Program], dict[str, tuple[Array, Program]]]:
    graph, outputs, linear = scope.graph, {}, {}
    for name, formula in text.outputs:
        expression = _parsed(text, "output", name, formula)
        root = scope.build(expression)
        program = graph.extract([root])
        if program.uses("time"):
            if text.dialect == "xppaut":
                continue  # such files list the time and the stimulus for the sake of plotting
            expression.fail(0, "an output can use states, inputs and parameters, but no t.")
        outputs[name] = program
        if not program.uses("input") and graph.is_affine(root):
            _, states, coefficients = jacobian(graph, [root])
            linear[name] = states, graph.extract(coefficients)
    return outputs, linear


def _output(program: Program, parameters: Array, x: Array, u: Any = ()) -> Array:
    states, inputs = np.asarray(x, dtype=float).T, np.asarray(u, dtype=float).T
    (y,) = program.evaluate(state=states, input=inputs, parameter=parameters)
    return np.full(len(x), y)

"""The full model, E x' = f(x, u), with its names, parameters and outputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numba import cloudpickle  # unlike pickle, it carries lambdas and closures
from scipy.sparse.linalg import splu

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.systems import checks
from nlmodes.systems.field import VectorField
from nlmodes.systems.outputs import Output, make_output, stacked

if TYPE_CHECKING:
    from nlmodes.simulation import Run
    from nlmodes.systems.equilibrium import Equilibrium
    from nlmodes.systems.modes import LinearModes

MAX_STATES = 1_000_000
MAX_INPUTS = 10_000

Rebind: TypeAlias = Callable[[dict[str, float]], "System"]


class System:
    """An ODE with inputs, x' = f(x, u). It never changes once made.

    `f(x, u)` takes 1-D arrays and returns dx/dt as an array, list or tuple. numba compiles it
    where it can, and `compiled` says whether it did. Numbers and arrays that `f` reads from
    outside are copied now, so make a new System after changing one; that compiles nothing.

    jacobian: `jacobian(x, u)` gives df/dx, dense or SciPy sparse. Default: differences.
    guess: where to look for the fixed point, as an array or a dict of state names. Default: 0.
    sparsity: an (n, n) matrix that is nonzero wherever df/dx can be. Default: found by probing.
    parameters: names and values. The callables then take a third argument, the array of values.
    outputs: names, each with a vector c (y = c @ x) or a function of the state.
    """

    name: str
    n_states: int
    n_inputs: int
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    guess: Array
    #: Plain data from which `nlmodes.models.recipes.from_recipe` rebuilds it; None for a callable.
    recipe: dict[str, Any] | None
    compiled: bool  #: False when solvers have to call back into Python for f
    is_linear: bool = False
    _modes: "LinearModes | None" = None

    def __init__(
        self,
        f: Callable[..., Any],
        n_states: int,
        *,
        n_inputs: int = 1,
        jacobian: Callable[..., Any] | None = None,
        guess: Any = None,
        sparsity: Any = None,
        parameters: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        outputs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        from nlmodes.systems.callables import Callables

        n = checks.count(n_states, "n_states", 1, MAX_STATES)
        n_inputs = checks.count(n_inputs, "n_inputs", 0, MAX_INPUTS)
        states = checks.names(state_names, [f"x{j}" for j in range(n)], "state_names")
        start = checks.state(guess, states, "The guess")
        values = checks.parameter_values(parameters)
        model = Callables.of(f, jacobian, sparsity, start, n_inputs, parameters is not None)
        defined = {key: stacked(key, output, start) for key, output in (outputs or {}).items()}
        label = name or getattr(f, "__name__", "system").replace("<lambda>", "system")

        def bind(values: dict[str, float], system: System | None = None) -> System:
            system = system or System.__new__(System)
            field, compiled = model.field(values)
            system._fill(field, states, input_names, values, start, defined, label, None, bind)
            system.compiled = compiled
            return system

        bind(values, self)

    @classmethod
    def _from_field(
        cls,
        field: VectorField,
        *,
        state_names: Sequence[str],
        input_names: Sequence[str] | None,
        parameters: Mapping[str, float] | None,
        guess: Any,
        outputs: Mapping[str, Any] | None,
        name: str | None,
        recipe: dict[str, Any] | None,
        rebind: Rebind,
    ) -> "System":
        """How other constructors make a System. `field.scales` may be ones.

        `rebind` gets every parameter. It is pickled when there is no recipe.
        """
        system = cls.__new__(cls)
        system._fill(
            field, state_names, input_names, parameters, guess, outputs, name, recipe, rebind
        )
        return system

    def _fill(
        self,
        field: VectorField,
        state_names: Sequence[str],
        input_names: Sequence[str] | None,
        parameters: Mapping[str, float] | None,
        guess: Any,
        outputs: Mapping[str, Any] | None,
        name: str | None,
        recipe: dict[str, Any] | None,
        rebind: Rebind,
    ) -> None:
        self.n_states, self.n_inputs = field.n_states, field.n_inputs
        self.state_names = tuple(state_names)
        inputs = ["u"] if field.n_inputs == 1 else [f"u{j}" for j in range(field.n_inputs)]
        self.input_names = checks.names(input_names, inputs, "input_names")
        self.guess = checks.state(guess, self.state_names, "The guess")
        self.guess.flags.writeable = False
        self._outputs = {k: make_output(k, v, field.n_states) for k, v in (outputs or {}).items()}
        self.output_names = tuple(self._outputs)
        if shared := set(self.output_names) & set(self.state_names):
            raise NlmodesError(f"{min(shared)!r} names both a state and an output; rename one.")
        self._parameters = checks.parameter_values(parameters)
        self.name, self.recipe, self.compiled = name or "system", recipe, True
        self._unscaled, self._rebind = field, rebind

    @staticmethod
    def from_equations(
        equations: Mapping[str, str],
        *,
        parameters: Mapping[str, float] | None = None,
        inputs: Sequence[str] = (),
        guess: Any = None,
        definitions: Mapping[str, str] | None = None,
        outputs: Mapping[str, str] | None = None,
        name: str | None = None,
    ) -> "System":
        """From the text of each state's derivative. The Jacobian is exact; no text is ever run."""
        from nlmodes.systems.text import equations_system

        return equations_system(
            equations,
            parameters=parameters,
            inputs=inputs,
            guess=guess,
            definitions=definitions,
            outputs=outputs,
            name=name,
        )

    @staticmethod
    def second_order(
        M: Any,
        C: Any,
        K: Any,
        *,
        force: Callable[..., Any] | None = None,
        tangent: Callable[..., Any] | None = None,
        input_matrix: Any = None,
        guess: Any = None,
        parameters: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        outputs: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> "System":
        """M x'' + C x' + K x + force(x, v) = input_matrix @ u, with the state (x, v).

        The matrices are dense or sparse, and M is never inverted. `tangent(x, v)` gives
        d force/dx, or the pair (d force/dx, d force/dv). With `parameters`, both callables take
        the array of values as a third argument. Without `input_matrix`, one input pushes on the
        first coordinate. `guess`, `state_names` and output vectors cover x alone or all of (x, v).
        """
        from nlmodes.systems.second_order import Structure, callable_structure

        structure = Structure.of(M, C, K, input_matrix)
        return callable_structure(
            structure, force, tangent, guess, parameters, state_names, input_names, outputs, name
        )

    @property
    def parameters(self) -> dict[str, float]:
        """A copy of the parameter values; see `with_parameters`."""
        return dict(self._parameters)

    def with_parameters(self, changes: Mapping[str, float]) -> "System":
        """The same model with some parameters changed. Nothing is compiled again."""
        values = checks.parameter_values(changes)
        for key in values:
            if key not in self._parameters:
                raise checks.unknown_name("parameter", key, self._parameters)
        return self._rebind(self._parameters | values)

    @cached_property
    def field(self) -> VectorField:
        """The model as solvers see it, scaled at the fixed point, or failing that the guess."""
        return replace(self._unscaled, scales=self._equilibrium.scales)

    @cached_property
    def _equilibrium(self) -> "Equilibrium":
        from nlmodes.systems.equilibrium import find_equilibrium

        return find_equilibrium(self._unscaled, self.guess)

    def rhs(self, x: Any, u: Any = None) -> Array:
        """dx/dt at a state, or at each state of a stack (..., n_states). u defaults to zero."""
        x = checks.real_array(x, "x")
        if x.shape[-1:] != (self.n_states,):
            raise NlmodesError(
                f"x has shape {x.shape}; its last axis must be {self.n_states} long."
            )
        inputs = np.zeros((*x.shape[:-1], self.n_inputs))
        if u is not None:
            u = checks.real_array(u, "u")
            try:
                inputs[...] = u
            except ValueError:
                raise NlmodesError(f"u has shape {u.shape}; expected {inputs.shape}.") from None
        rows = x.reshape(-1, self.n_states)
        rates = self._unscaled.values(rows, inputs.reshape(len(rows), self.n_inputs))
        if self._unscaled.mass is not None:
            rates = self._mass_factors.solve(rates.T).T
        return rates.reshape(x.shape)

    @cached_property
    def _mass_factors(self) -> Any:
        return splu(self._unscaled.mass.tocsc())  # type: ignore[union-attr]

    def input_matrix(self, x: Array) -> Array:
        """df/du at x and u = 0, shape (n_states, n_inputs), for f in E x' = f(x, u)."""
        from nlmodes.systems.scaling import input_jacobian

        return input_jacobian(self.field, checks.state(x, self.state_names, "x"))

    def output(self, spec: Any) -> Output:
        """The output given by a name (of a state or an output), a state's index or a vector c."""
        if isinstance(spec, str):
            if spec in self._outputs:
                return self._outputs[spec]
            if spec not in self.state_names:
                known = self.output_names + self.state_names
                raise checks.unknown_name("state or output", spec, known)
            spec = self.state_names.index(spec)
        if isinstance(spec, int | np.integer):
            n = self.n_states
            index = checks.count(spec, "The index of a state", -n, n - 1) % n
            return Output(self.state_names[index], np.eye(1, n, index)[0])
        return make_output("y", stacked("y", spec, self.guess), self.n_states)

    def linearize(self) -> "System":
        """The linear model about the fixed point, in the same absolute coordinates."""
        from nlmodes.systems.linear import linearized

        return self if self.is_linear else linearized(self)

    def simulate(
        self, t: Any, x0: Any = None, u: Any = None, *, rtol: float = 1e-8, outputs: Any = None
    ) -> "Run":
        """Integrate from x0 (default: the fixed point) under u, a callable of t or samples."""
        from nlmodes.simulation import simulate_system

        return simulate_system(self, t, x0, u, rtol=rtol, outputs=outputs)

    def __repr__(self) -> str:
        return f"<System {self.name!r}: n_states={self.n_states}, n_inputs={self.n_inputs}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing in another process, so the model is made again there.
        if self.recipe is not None:
            from nlmodes.models.recipes import from_recipe

            return from_recipe, (self.recipe,)
        return _restore, (cloudpickle.dumps(self._rebind), self._parameters)


def _restore(rebind: bytes, parameters: dict[str, float]) -> System:
    return cloudpickle.loads(rebind)(parameters)

"""A model, E x' = f(x, u), with its names, parameters and outputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import cloudpickle  # unlike pickle, it carries lambdas and closures
import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.linalg.factors import LU
from nlmodes.systems.constraints import require_matching
from nlmodes.systems.definition import Definition, LazyField, built
from nlmodes.systems.equilibrium import Equilibrium, find_equilibrium
from nlmodes.systems.field import VectorField
from nlmodes.systems.modal import is_modal
from nlmodes.systems.outputs import Output, make_output, stacked
from nlmodes.systems.scaling import input_jacobian


class BaseSystem:
    """All of `System` that does not depend on where a model came from."""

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
    is_linear: bool
    _modes: Any = None  #: what `linear_modes` found
    _without_drift: Any = None  #: what `without_drift` made; False if there is no drift

    @staticmethod
    def _of(definition: Definition) -> Any:
        """The system with this definition. `System` makes one of its own class."""
        system = BaseSystem()
        system._define(definition)
        return system

    def _define(self, given: Definition) -> None:
        self._definition, n, m = given, given.field.n_states, given.field.n_inputs
        self.n_states, self.n_inputs, self.state_names = n, m, tuple(given.state_names)
        inputs = ["u"] if m == 1 else [f"u{j}" for j in range(m)]
        self.input_names = checks.names(given.input_names, inputs, "input_names")
        if not isinstance(given.field, LazyField):
            require_matching(given.field, self.state_names)
        self.guess = checks.state(given.guess, self.state_names, "The guess")
        self.guess.flags.writeable = False
        self._outputs = {k: make_output(k, v, n) for k, v in (given.outputs or {}).items()}
        self.output_names = tuple(self._outputs)
        if shared := set(self.output_names).intersection(self.state_names):
            raise NlmodesError(f"{min(shared)!r} names both a state and an output; rename one.")
        self._parameters = checks.parameter_values(given.parameters)
        self.name, self.recipe = given.name, given.recipe
        self.compiled, self.is_linear = given.compiled, given.is_linear

    @property
    def parameters(self) -> dict[str, float]:
        """A copy of the parameter values, by name; see `with_parameters`."""
        return dict(self._parameters)

    @property
    def algebraic_names(self) -> tuple[str, ...]:
        """Those of `state_names` that constraints determine; none for an ODE."""
        field = self._definition.field
        algebraic = None if isinstance(field, LazyField) else field.algebraic
        return () if algebraic is None else tuple(self.state_names[j] for j in algebraic.determined)

    def with_parameters(self, changes: Mapping[str, float]) -> Self:
        """The same model with some parameters changed. Nothing is compiled again.

        Parameters
        ----------
        changes : dict
            New values, by name. Other parameters keep theirs.

        Returns
        -------
        System
            A new model; this one stays as it is.
        """
        values = checks.parameter_values(changes)
        for key in values:
            if key not in self._parameters:
                raise checks.unknown_name("parameter", key, self._parameters)
        return self._of(self._definition.rebind(self._parameters | values))

    @cached_property
    def field(self) -> VectorField:
        """The model as solvers see it, scaled at the fixed point, or failing that the guess."""
        return replace(self._unscaled, scales=self._equilibrium.scales)

    @cached_property
    def _unscaled(self) -> VectorField:
        return built(self._definition.field)

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        if is_modal(structure := self._definition.structure):
            return Equilibrium(self.guess, structure.scales, True, 0.0, "at the guess", None)
        known = self._definition.equilibrium
        return known() if known else find_equilibrium(self._unscaled, self.guess)

    def rhs(self, x: Any, u: Any = None) -> Array:
        """The rate of change of a state, or of each of a stack of states.

        Parameters
        ----------
        x : array_like, shape (..., n_states)
            The states.
        u : array_like, shape (..., n_inputs), optional
            The inputs. Default: zero.

        Returns
        -------
        ndarray, shape (..., n_states)
            dx/dt. In the place of an algebraic variable stands the residual of its constraint.
        """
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
    def _mass_factors(self) -> LU:
        mass, algebraic = self._unscaled.mass, self._unscaled.algebraic
        return LU(mass if algebraic is None else mass + algebraic.left @ algebraic.right.T)

    def input_matrix(self, x: Array) -> Array:
        """How small inputs enter the equations E x' = f(x, u), where E is any mass matrix.

        Parameters
        ----------
        x : array_like, shape (n_states,), or dict
            The state.

        Returns
        -------
        ndarray, shape (n_states, n_inputs)
            df/du at x and u = 0.
        """
        x = checks.state(x, self.state_names, "x")
        if is_modal(structure := self._definition.structure):
            loads = structure.B.toarray() if sparse.issparse(structure.B) else structure.B
            return np.vstack([np.zeros(loads.shape), loads])
        return input_jacobian(self.field, x)

    def output(self, spec: Any) -> Output:
        """A scalar quantity of the model, as a function.

        Parameters
        ----------
        spec : str, int, array_like or callable
            The name of a state or an output, the index of a state, a vector c of shape
            (n_states,) for y = c @ x, or a function of x or of (x, u).

        Returns
        -------
        callable
            ``y(x, u=None)`` gives shape (...) for states (..., n_states) and inputs
            (..., n_inputs), which default to zero.
        """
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
        return make_output("y", stacked("y", spec, self.guess, self.n_inputs), self.n_states)

    def __repr__(self) -> str:
        return f"<System {self.name!r}: n_states={self.n_states}, n_inputs={self.n_inputs}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing in another process, so the model is made again there.
        return _restore, (self._of, cloudpickle.dumps(self._definition.rebind), self._parameters)


def _restore(make: Callable[[Definition], Any], rebind: bytes, values: dict[str, float]) -> Any:
    return make(cloudpickle.loads(rebind)(values))

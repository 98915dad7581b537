"""What every source of models produces: a field with its names, from which a system is made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.equilibrium import Equilibrium
from nlmodes.systems.field import VectorField
from nlmodes.systems.limits import Limits

# These bound the memory that a damaged or hostile file can make us allocate.
MAX_STATES = 1_000_000
MAX_MESH_STATES = 100_000_000  #: for a solid, which checks the memory that it needs itself
MAX_INPUTS = 10_000


class LazyField(NamedTuple):
    """A field with a regular E that is too large to build unless it is needed."""

    n_states: int
    n_inputs: int
    build: Callable[[], VectorField]


class Drift(NamedTuple):
    """What `drift.without_drift` has factored out of a model."""

    shifts: Array  #: (n, k): the directions in which it was free
    velocity: Array  #: (n,): its steady drift, most often zero
    rates: Array  #: (k,): the decay rates that have taken the place of its zero eigenvalues


@dataclass(frozen=True, eq=False, kw_only=True)
class Definition:
    """A model at one set of parameter values."""

    field: VectorField | LazyField  #: its `scales` may be ones
    state_names: Sequence[str]
    input_names: Sequence[str] | None
    parameters: Mapping[str, float]
    guess: Any  #: for the fixed point: None, an array, or a dict of state names
    outputs: Mapping[str, Any] | None  #: for each name a vector, a function or an `Output`
    name: str
    #: The same model at other values of all parameters. It is pickled in place of the system.
    rebind: Callable[[dict[str, float]], "Definition"]
    #: Plain data from which `models.recipes.from_recipe` rebuilds it; None for a callable.
    recipe: dict[str, Any] | None = None
    compiled: bool = True  #: False when solvers have to call back into Python for f
    is_linear: bool = False
    #: The `structures.second_order.Structure` of a model whose state is (x, x'); otherwise None.
    #: A `modal.ModalStructure` gives its own modes, and its fixed point is the guess.
    structure: Any = None
    #: Beside a `LazyField`: f of a structure, with a Jacobian that leaves out the force.
    bare: VectorField | None = None
    projected: bool = False  #: a large structure on a basis, whose upper modes are artefacts
    limits: Limits | None = None  #: where the model ceases to hold
    drift: Drift | None = None
    #: For a model whose fastest modes no run should follow: from the start (n,) and samples of
    #: the input (k, n_inputs), the sizes (n,) against which a run's errors are measured.
    motion_sizes: Callable[[Array, Array], Array] | None = None
    origin: Any = None  #: what the source of the model keeps for itself, as a grid its case files
    #: Gives the fixed point, its scales and its spectrum, where the general search is not needed.
    equilibrium: Callable[[], Equilibrium] | None = None


def built(field: VectorField | LazyField) -> VectorField:
    return field.build() if isinstance(field, LazyField) else field


def with_mass(definition: Definition, mass: Any) -> Definition:
    """The model E x' = f(x, u) with the same f. `mass` is E, dense or sparse, or its diagonal."""
    n = definition.field.n_states
    if not sparse.issparse(mass):
        mass = np.atleast_1d(checks.real_array(mass, "mass"))
    if mass.shape not in ((n,), (n, n)):
        raise NlmodesError(
            f"mass has shape {mass.shape}; it must have shape {(n, n)}, or {(n,)} for a diagonal."
        )
    matrix = sparse.csr_array(sparse.diags_array(mass) if mass.ndim == 1 else mass, copy=True)
    matrix.data = checks.real_array(matrix.data, "mass")
    matrix.sum_duplicates()
    rebind = definition.rebind
    return replace(
        definition,
        field=built(definition.field).with_mass(matrix),
        rebind=lambda values: with_mass(rebind(values), matrix),
    )

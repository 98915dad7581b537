"""Whether a model of more than two states is tabulated, over what range and how accurately."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.reduced import direct
from nlmodes.reduced.fitting import Plan, fit
from nlmodes.reduced.model import ReducedModel
from nlmodes.reduced.table import MOST_INPUTS

# For whole modes: the accuracy of a table, and its reach in psi as a share of the largest orbit.
# Where the first is out of reach or too slow, a coarser and narrower one is tried.
_MODAL_PLANS = (1e-6, 0.2), (1e-5, 0.15), (1e-4, 0.1)
_CHEAP = 150_000  # products: a direct form below this is about as quick as so accurate a table
_GAIN = 3.0  # a table must be this many times as quick as the direct form, to be worth its error


def of_modes(model: ReducedModel) -> ReducedModel:
    """`model`, which has no extra states, with a table if it is to have one."""
    units = model._units[len(model._projection.bounds) + 1 :]
    plans = [Plan(share * units, accuracy) for accuracy, share in _MODAL_PLANS]
    cheap = direct.cost(model._projection, model.system.compiled) < _CHEAP
    # With every state kept, the direct form is exact, and it is no larger than the model itself.
    whole = model.n_states >= model.system.n_states
    return tabulated(model, [] if (cheap or whole) and not model.table else plans)


def tabulated(
    model: ReducedModel,
    plans: Iterable[Plan],
    accept: Callable[[ReducedModel], bool] = lambda _: True,
) -> ReducedModel:
    """`model` with the first plan whose table is quicker than the direct form, and is accepted."""
    if model.table is False:
        return model
    found = model.table and model.n_states == 2 and model.tabulated
    most = np.inf if model.table else direct.cost(model._projection, model.system.compiled) / _GAIN
    for plan in plans if model.n_states > 2 and model.n_inputs <= MOST_INPUTS else ():
        if not (equations := model._equations(plan)).affine:
            break
        if (fitted := fit(equations, most, model._beyond)) is not None:
            candidate = replace(model, _plan=plan)._sharing(model)
            vars(candidate)["_table"] = fitted
            if accept(candidate):
                return candidate
    if model.table and not found:
        raise NlmodesError(
            "This reduced model cannot be tabulated. That takes a smooth model of the form "
            f"f(x) + B(x) u, few states, and at most {MOST_INPUTS} inputs (for a grid, choose them "
            "with inputs=). Leave out table=True, and it calls f at each step."
        )
    return model


def enclosing(psi: Array) -> Array:
    """The half-axes of an ellipsoid that holds the rows of psi."""
    axes = np.abs(psi).max(axis=0)
    axes = np.maximum(axes, 1e-3 * axes.max()) + 1e-300
    return axes * np.linalg.norm(psi / axes, axis=1).max(initial=1.0)

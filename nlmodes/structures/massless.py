"""Coordinates without mass, whose velocities are no states.

With x' = v kept for such a coordinate, the model would have index 2. So its velocity is left out,
and its column of C moves into E. The coordinate then obeys an equation of first order if it is
damped, and a constraint if it is not.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.native.kernels import c_function, call, kernel
from nlmodes.native.records import Address, Indices, pack, unpack
from nlmodes.structures.second_order import Structure
from nlmodes.systems.definition import Definition
from nlmodes.systems.field import VectorField
from nlmodes.systems.outputs import Output, make_output
from nlmodes.systems.probing import pattern_of


def without_massless(definition: Definition, forced_by: Array) -> Definition:
    """A structure's definition without those velocities; or as it is, if M is regular.

    `forced_by` lists the states of (x, v) on which the force depends. They all stay.
    """
    structure: Structure = definition.structure
    if not structure.singular:
        return definition
    m, names, mass = structure.size, definition.state_names, abs(structure.M)
    massless = np.flatnonzero(mass.sum(axis=0) + mass.sum(axis=1) == 0)
    dropped = np.setdiff1d(m + massless, forced_by)
    kept, guess = np.setdiff1d(np.arange(2 * m), dropped), np.asarray(definition.guess)
    rows = np.where(np.isin(kept + m, dropped), kept + m, kept)  # its forces, in place of x' = v
    dampers = structure.C @ sparse.diags_array(np.isin(np.arange(m) + m, dropped) * 1.0)
    whole = sparse.block_array([[sparse.eye_array(m), None], [dampers, structure.M]], format="csr")
    assert isinstance(definition.field, VectorField)
    return replace(
        definition,
        field=_selected(definition.field, rows, kept).with_mass(whole[rows][:, kept]),
        state_names=[names[j] for j in kept],
        guess=guess[kept],
        outputs={
            name: _restricted(make_output(name, output, 2 * m), guess, kept)
            for name, output in (definition.outputs or {}).items()
        },
        structure=None,  # which tells solvers that the state is all of (x, v)
    )


def _restricted(output: Output, guess: Array, kept: Array) -> Output:
    def whole(x: Array, rest: float = 0.0) -> Array:
        states = np.full((len(x), len(guess)), rest)
        states[:, kept] = x
        return states

    near = guess[kept] + 1e-3 * np.random.default_rng(0).random((4, len(kept)))
    if not np.array_equal(output(whole(near)), output(whole(near, 1.0)), equal_nan=True):
        raise NlmodesError(
            f"Output {output.name!r} uses the velocity of a coordinate without mass, which is not "
            "a state. Give the coordinate a little mass, or leave the output out."
        )
    if output.vector is not None:
        return replace(output, vector=output.vector[kept])
    return replace(output, function=lambda x, *u: output(whole(x), *u))


class _Part(NamedTuple):
    """Some results of a C function of the whole state."""

    function: Address
    size: int  #: of all its results
    wanted: Indices


class _Selection(NamedTuple):
    rhs: _Part
    jacobian: _Part
    data: Address
    n_states: int  #: of the whole field
    columns: Indices


def _selected(field: VectorField, rows: Array, columns: Array) -> VectorField:
    """These equations in these states, with the other states at zero."""
    count = len(field.indices)
    places = field.matrix(np.arange(1.0, count + 1))[rows][:, columns]
    places.sort_indices()
    parts = _Part(field.rhs, field.n_states, rows), _Part(field.jacobian, count, places.data - 1)
    data = pack(_Selection(*parts, field.data, field.n_states, columns))
    functions = c_function(_rhs).address, c_function(_jacobian).address
    return VectorField(
        len(rows), field.n_inputs, *functions, data, *pattern_of(places),
        scales=field.scales[columns], owners=(field,), raised=field.raised,
    )  # fmt: skip


@kernel
def _evaluate(selection: _Selection, part: _Part, x: Any, u: Any, out: Any) -> int:
    state, results = np.zeros(selection.n_states), np.zeros(part.size)
    for i in range(len(selection.columns)):
        state[selection.columns[i]] = x[i]
    status = call(part.function, state, numba.carray(u, 0), selection.data, results)
    for i in range(len(part.wanted)):
        out[i] = results[part.wanted[i]]
    return status


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    selection = unpack(_Selection, data)
    return _evaluate(selection, selection.rhs, x, u, out)


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    selection = unpack(_Selection, data)
    return _evaluate(selection, selection.jacobian, x, u, out)

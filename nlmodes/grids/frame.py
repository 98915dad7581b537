"""Factoring out the common angle: a grid is unchanged when all of its angles turn together."""

from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.grids.assembly import Equations, in_service
from nlmodes.grids.case import unsupported
from nlmodes.grids.devices import addresses
from nlmodes.grids.terms import ZERO, number, variable
from nlmodes.linalg.factors import LU

# The largest change of an equation under a turn, as a share of its slopes, that is rounding.
_UNCHANGED = 1e-7


def measure_from_centre(case: Any, equations: Equations) -> tuple[list[int], list[int]]:
    """Hold the machines' centre of inertia at rest, in place of the equation of one angle.

    Each other angle gets the equation of its difference from that one. Gives the places of those
    differential angles, that one first, and of all angles; none if a source fixes the angle.
    """
    turn = _turn(equations, addresses(case, case.Bus.a))
    angles = [j for j in equations.rates if turn.get(j)]
    if odd := [equations.names[j] for j in angles if turn[j] != 1]:
        devices = list(dict.fromkeys(name.partition(" ")[2] for name in odd))
        raise unsupported(
            devices, "its states are measured in fixed axes, so they turn with the grid"
        )
    if not angles:
        return [], []
    inertias = {
        int(m.delta.a[j]): m.M.v[j] for m, j in in_service(case, "SynGen") if "M" in m.params
    }
    inertias = {j: inertias[j] for j in angles if j in inertias} or {angles[0]: 1.0}
    first = max(inertias, key=inertias.__getitem__)
    rate, centre = equations.rates.pop(first), ZERO
    angles.remove(first)
    for j in angles:
        equations.rates[j] -= rate
    shares = {j: inertia / sum(inertias.values()) for j, inertia in inertias.items()}
    for j, share in shares.items():
        centre += number(share) * (number(equations.rest[j]) - variable(j, equations.rest[j]))
    equations.constraints[first] = centre
    return [first, *angles], [j for j in turn if turn[j] == 1]


def _turn(equations: Equations, buses: Array) -> dict[int, float]:
    """How far each variable moves when all bus angles do by 1; empty if the grid then changes."""
    places = {j: k for k, j in enumerate(equations.names)}
    rows = equations.rates | equations.constraints
    entries = [(places[i], places[j], s) for i in rows for j, s in rows[i].slopes.items() if j >= 0]
    down, across, slopes = zip(*entries, strict=True)
    jacobian = sparse.csr_array((slopes, (down, across)), (len(places),) * 2)
    jacobian = sparse.diags_array(1 / np.maximum(abs(jacobian).sum(axis=1), 1e-300)) @ jacobian
    turn = np.zeros(len(places))
    # A bus with nothing in service is held, and so is its own only variable.
    turn[[places[j] for j in buses if len(rows[j].slopes) > 1]] = 1
    others = sparse.csc_array(jacobian)[:, np.flatnonzero(turn == 0)]
    height, width = others.shape
    # Least squares, with the least move of any variable that the equations leave free.
    blocks = [
        [1e-6 * sparse.eye_array(height), others],
        [others.T, -1e-14 * sparse.eye_array(width)],
    ]
    solved = LU(sparse.block_array(blocks)).solve(np.r_[-jacobian @ turn, np.zeros(width)])
    turn[turn == 0] = solved[height:]
    if not np.abs(jacobian @ turn).max() < _UNCHANGED:
        return {}
    return dict(zip(places, turn.round(4).tolist(), strict=True))

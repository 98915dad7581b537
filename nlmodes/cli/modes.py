"""`nlmodes modes`: the fixed point and the linear modes."""

import math
from argparse import Namespace

from nlmodes.cli.results import say
from nlmodes.cli.sources import open_source
from nlmodes.core.errors import NlmodesError
from nlmodes.grids.model import is_grid
from nlmodes.grids.swings import swing_modes
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.drift import without_drift
from nlmodes.systems.modes import describe, growing_modes, linear_modes, table

_MOST_LISTED = 16


def perform(options: Namespace) -> None:
    system = open_source(options).system
    if not system._equilibrium.found:
        system = without_drift(system)
    modes, algebraic = linear_modes(system), len(system.algebraic_names)
    of_which = f", {algebraic} of them algebraic" if algebraic else ""
    say(f"{system.name}: {system.n_states} states{of_which}")
    values = [f"{name} = {value:g}" for name, value in system.parameters.items()]
    lists = {"Inputs": system.input_names, "Outputs": system.output_names, "Parameters": values}
    for title, names in lists.items():
        if names:
            more = f", ... ({len(names)} in all)" if len(names) > _MOST_LISTED else ""
            say(f"{title}: {', '.join(names[:_MOST_LISTED])}{more}")
    if (drift := system._definition.drift) is not None:
        rates = ", ".join(f"{-rate:.6g}" for rate in drift.rates)
        say(f"The model drifts steadily. That is factored out: {rates} stands for a zero below.")
    near = _frequency(options, system)
    if is_grid(system) and not options.all:
        say(repr(swing_modes(system, near)))
        if len(growing := growing_modes(modes)):
            say(f"The operating point is unstable: {', '.join(map(describe, growing[:6]))}.")
    elif near is None:
        say(repr(modes))
    else:
        say(f"Linear modes nearest to {near:g} rad per unit time:")
        say(table(modes, modes.near(near)))


def _frequency(options: Namespace, system: BaseSystem) -> float | None:
    if options.all and not is_grid(system):
        raise NlmodesError("--all is for a grid. Other models list all of their modes anyway.")
    if options.near is not None and options.near_hz is not None:
        raise NlmodesError("Give --near or --near-hz, not both.")
    return options.near if options.near_hz is None else math.tau * options.near_hz

"""`nlmodes modes`: the fixed point and the linear modes."""

from argparse import Namespace

from nlmodes.cli.results import say
from nlmodes.cli.sources import open_source
from nlmodes.systems.modes import linear_modes

_MOST_LISTED = 16


def perform(options: Namespace) -> None:
    system = open_source(options).system
    modes = linear_modes(system)
    say(f"{system.name}: {system.n_states} states")
    values = [f"{name} = {value:g}" for name, value in system.parameters.items()]
    lists = {"Inputs": system.input_names, "Outputs": system.output_names, "Parameters": values}
    for title, names in lists.items():
        if names:
            more = f", ... ({len(names)} in all)" if len(names) > _MOST_LISTED else ""
            say(f"{title}: {', '.join(names[:_MOST_LISTED])}{more}")
    say(repr(modes))

"""`nlmodes plot`: the diagnostic picture of a family."""

from argparse import Namespace
from pathlib import Path

from nlmodes.cli import building
from nlmodes.cli.results import Folder, blank_figure
from nlmodes.cli.sources import open_source, refuse
from nlmodes.core.errors import NlmodesError
from nlmodes.families.family import Orbits

PICTURE = "diagnostics.png"

_KINDS = (".png", ".pdf", ".svg")
_OTHER_KINDS = (".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".eps", ".webp", ".npz", ".csv")


def perform(options: Namespace) -> None:
    path = Path(options.out)
    if path.suffix.lower() in _OTHER_KINDS:
        raise NlmodesError(f"--out must be a folder, or end in one of {', '.join(_KINDS)}.")
    place, name = (path.parent, path.name) if path.suffix.lower() in _KINDS else (path, PICTURE)
    folder, source = Folder(place, [name]), open_source(options)
    if not building.has_several_modes(options):
        refuse(options, building.PARALLEL, building.ONLY_IN_PARALLEL)
    if options.output is not None:
        source.system.output(options.output)
    family = building.family_of(options, source, folder, "family.npz")
    draw(family, options.output, folder, name)
    folder.report()


def draw(family: Orbits, output: str | None, folder: Folder, name: str) -> None:
    from nlmodes.plots.family import SIZE, plot_family

    folder.picture(name, plot_family(family, output=output, figure=blank_figure(SIZE)))

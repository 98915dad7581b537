"""`nlmodes bifurcations`: where the forced response jumps or goes unstable."""

from argparse import Namespace
from typing import Any

import nlmodes
from nlmodes.cli import building
from nlmodes.cli.response import band_of, common_keywords
from nlmodes.cli.results import Folder, blank_figure, say
from nlmodes.cli.sources import given, open_source, refuse
from nlmodes.response import BifurcationMap, arguments

_STEM, _FAMILY = "bifurcations", "bifurcations-family.npz"


def perform(options: Namespace) -> None:
    folder = Folder(options.out, [f"{_STEM}.csv", f"{_STEM}.npz", f"{_STEM}.png", _FAMILY])
    source = open_source(options)
    refuse(options, ["compare", "no_estimate"], "is for `nlmodes response` and `nlmodes simulate`")
    keywords = common_keywords(options, source, bool(options.sweep)) | given(options, ["kinds"])
    ranges = arguments.amplitude_range(options.amplitude), band_of(options, source)
    model: Any = source.system
    if options.sweep:
        from nlmodes.cli.sweeps import sweep_maps

        sweep_maps(options, model, keywords, ranges, folder, write)
        return
    if building.wants_reduced(options, source):
        model = building.reduced_of(options, source, folder, _FAMILY)
    write(nlmodes.bifurcation_curves(model, *ranges, **keywords), folder, _STEM)
    folder.report()


def write(found: BifurcationMap, folder: Folder, stem: str) -> None:
    """Its table, its file and its picture, and a summary on the terminal."""
    from nlmodes.plots.response import BOX, SIZE

    found.to_csv(table := folder.file(f"{stem}.csv"))
    found.save(folder.file(f"{stem}.npz"))
    if found._interrupted:
        raise KeyboardInterrupt(f"The curves so far are in {table}.")
    say(f"Bifurcation curves: {len(found)}; {found.stop_reason}.")
    for curve in found:
        omega, size = curve.frequency, curve.input_amplitude
        say(
            f"  {curve.kind.replace('_', ' ').capitalize()}: frequency {omega.min():.7g} to "
            f"{omega.max():.7g}, amplitude {size.min():.7g} to {size.max():.7g}."
        )
        for i in (curve.special != "").nonzero()[0]:
            say(f"    {curve.special[i]} at frequency {omega[i]:.7g}, amplitude {size[i]:.7g}")
    say(f"  {found.searched}")
    figure = blank_figure(SIZE)
    found.plot(figure.add_axes(BOX))
    folder.picture(f"{stem}.png", figure)

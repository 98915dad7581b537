"""`nlmodes run`: a family, its backbone and its picture."""

from argparse import Namespace

from nlmodes.cli import building
from nlmodes.cli.plot import PICTURE, draw
from nlmodes.cli.results import Folder, say
from nlmodes.cli.sources import given, open_source, refuse
from nlmodes.families.family import Family, Orbits
from nlmodes.projected import reduce

_FAMILY, _REDUCED, _BACKBONE, _ORBITS = "family.npz", "reduced.npz", "backbone.csv", "orbits.csv"


def perform(options: Namespace) -> None:
    folder = Folder(options.out, [_FAMILY, _REDUCED, _BACKBONE, _ORBITS, PICTURE])
    source = open_source(options)
    if options.output is not None:
        source.system.output(options.output)
    if options.sweep or options.separately:
        from nlmodes.cli.sweeps import sweep_families

        sweep_families(options, source, folder, write_family)
        return
    if not building.has_several_modes(options):
        refuse(options, building.PARALLEL, building.ONLY_IN_PARALLEL)
    write_family(building.family_of(options, source, folder, _FAMILY), options, folder)
    folder.report()


def write_family(family: Orbits, options: Namespace, folder: Folder, prefix: str = "") -> None:
    family.save(folder.file(prefix + _FAMILY))
    table = _BACKBONE if isinstance(family, Family) else _ORBITS
    family.to_csv(folder.file(prefix + table))  # type: ignore[attr-defined]
    say(building.summary(family, options.output))
    draw(family, options.output, folder, prefix + PICTURE)
    if keywords := given(options, building.REDUCTION):
        model = reduce(family, **keywords)
        model.save(folder.file(prefix + _REDUCED))
        say(f"  The reduced model has {model.n_states} states, and holds to q = {model.q_max:.6g}.")

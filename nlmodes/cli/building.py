"""From flags to a family and a reduced model. Finished work is saved before more can fail."""

from argparse import Namespace
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, cast

import nlmodes
from nlmodes.cli.results import Folder, say
from nlmodes.cli.sources import Source, given, read_state, refuse
from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import Reason
from nlmodes.families.family import Family, Orbits
from nlmodes.reduced.model import ReducedModel
from nlmodes.system import System

ONE_MODE = ("until", "period", "shape", "detuning")
SEVERAL_MODES = ("cover", "max_seconds", "max_memory")
CONTINUATION = ("frequency", "q_max", "tolerance", "projection", *ONE_MODE, *SEVERAL_MODES)
REDUCTION = ("floquet", "extra_states", "form")
PARALLEL = ("workers", "scheduler", "checkpoint")

ONLY_IN_PARALLEL = "is for a family of several modes or a sweep, and this job is neither"


def wants_reduced(options: Namespace, source: Source) -> bool:
    flags = {"reduced", "refine", "invariant", *CONTINUATION, *REDUCTION} - {"projection"}
    return source.family is not None or bool(given(options, sorted(flags)))


def has_several_modes(options: Namespace) -> bool:
    return len(options.frequency or ()) > 1


def executor_of(options: Namespace) -> AbstractContextManager[Any]:
    return nlmodes.workers(options.workers, scheduler=options.scheduler)


def family_of(options: Namespace, source: Source, folder: Folder, name: str) -> Orbits:
    """The family that the flags ask for. Work that is cut short is saved, under or near `name`."""
    family = source.family
    if family is not None:
        refuse(options, CONTINUATION, "cannot change a saved family. Start from the model")
    elif has_several_modes(options):
        family = _several_modes(options, source.system)
    else:
        frequency = options.frequency[0] if options.frequency else None
        family = nlmodes.continue_mode(source.system, frequency, **one_mode_options(options))
        if family._stop.reason is Reason.INTERRUPTED:
            # Part of a family must not take the place of a whole one.
            taken = (folder.path / name).exists()
            path = _keep(family, folder, name, "-interrupted" if taken else "")
            raise KeyboardInterrupt(f"The orbits so far are in {path}.")
    if not options.invariant or getattr(family, "invariant", False):
        return family
    try:
        return nlmodes.make_invariant(cast(Family, family))  # it refuses several modes
    except (NlmodesError, KeyboardInterrupt) as error:
        if family is source.family:
            raise
        path = _keep(family, folder, name, "-uncorrected")
        raise type(error)(f"{error} The uncorrected family is in {path}.".strip()) from None


def one_mode_options(options: Namespace) -> dict[str, Any]:
    """The keywords of `continue_mode`."""
    refuse(options, SEVERAL_MODES, "is for a family of several modes. Give two or more frequencies")
    keywords = given(options, ("period", "detuning", "tolerance", "projection"))
    if options.q_max:
        if len(options.q_max) > 1:
            raise NlmodesError("--q-max takes one number for a family of one mode.")
        keywords["q_max"] = options.q_max[0]
    return keywords | {
        name: dict(pairs) for name, pairs in given(options, ("until", "shape")).items()
    }


def reduced_of(options: Namespace, source: Source, folder: Folder, name: str) -> ReducedModel:
    """The reduced model that the flags ask for. A newly built family is saved as `name`."""
    family = family_of(options, source, folder, name)
    if family is not source.family:
        family.save(folder.file(name))
        say(summary(family))
    if source.reduced is None:
        return nlmodes.reduce(family, **given(options, REDUCTION))
    refuse(options, (*REDUCTION, "invariant"), "cannot change a saved reduced model. Give a family")
    return source.reduced


def chosen_for(options: Namespace, source: Source, run: dict[str, Any]) -> ReducedModel:
    """The smallest reduced model that is found to follow `run` within --max-error."""
    refuse(options, (*CONTINUATION, "invariant", "floquet", "form"), "is chosen by --max-error")
    if source.family is not None:
        raise NlmodesError("--max-error chooses its own family. Start from the model.")
    most = given(options, ["extra_states"])
    model = nlmodes.reduce(source.system, tolerance=options.max_error, **run, **most)
    say(repr(model.report))
    return model


def summary(family: Orbits, output: str | None = None) -> str:
    frequencies = ", ".join(f"{pair.mode.eigenvalue.imag:.6g}" for pair in family.atlas.modes)
    count = family.atlas.modes[0].kappa.size
    lines = [
        f"Family of {family.system.name} at frequency {frequencies}: {count} orbits to "
        f"q = {family.atlas.axis.breaks[-1]:.6g}, with an accuracy of {family.accuracy:.0e}."
    ]
    if isinstance(family, Family):
        name, backbone = output or family.main_output, family.effective_frequency
        lines.append(
            f"  The amplitude of {name} reaches {family.amplitude(name).max():.6g}, and the "
            f"effective frequency goes from {backbone[0]:.6g} to {backbone[-1]:.6g}."
        )
        for q in family.limit_cycles:
            swing = family.atlas.axis.interpolate(family.amplitude(name), q[None])[0]
            lines.append(f"  A limit cycle lies at q = {q:.6g}, with {name} of about {swing:.5g}.")
        lines += [
            f"  A {r.ratio}:1 resonance with the mode at {r.frequency:.6g} lies at q = {r.q:.4g}."
            for r in family.resonances
        ]
    return "\n".join([*lines, f"  Why it ends: {family.stop_reason}."])


def _several_modes(options: Namespace, system: System) -> Orbits:
    refuse(options, ONE_MODE, "is for a family of one mode. With several, use --cover or --q-max")
    if getattr(options, "invariant", None):
        raise NlmodesError("--invariant is for a family of one mode. Give one frequency.")
    cover = read_state(system, options.cover, "--cover")
    if cover is None and options.q_max is None:
        cover = read_state(system, getattr(options, "x0", None), "--x0")
        if cover is None:
            raise NlmodesError(
                "A family of several modes needs a size: --cover STATE, or --q-max with a number "
                "for each mode."
            )
    keywords = given(
        options, ("tolerance", "projection", "checkpoint", "max_seconds", "max_memory")
    )
    with executor_of(options) as executor:
        try:
            return nlmodes.continue_modes(
                system, options.frequency, cover=cover, ranges=options.q_max, executor=executor,
                **keywords,
            )  # fmt: skip
        except KeyboardInterrupt:
            raise KeyboardInterrupt(how_to_resume(options)) from None


def how_to_resume(options: Namespace) -> str:
    if options.checkpoint:
        return f"The finished work is in {options.checkpoint}; the same command resumes it."
    return "With --checkpoint DIR, such a job can be resumed."


def _keep(family: Orbits, folder: Folder, name: str, suffix: str) -> Path:
    path = folder.file(f"{Path(name).stem}{suffix}.npz")
    family.save(path)
    return path

"""Having ANDES read a case, solve its power flow and initialise its dynamics."""

import logging
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.decoding import naming, read_text
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.grids import psse
from nlmodes.grids.devices import label

_MEGABYTES = 100  # the largest case file; that of a whole interconnection has about 50
_MISMATCH = 1e-9  # of the power flow, in per unit: rounding leaves less, even beside a short line
_COLLAPSED = 0.5  # per unit: no load works at a lower voltage
_MOST_NAMED = 6
_EVENT_MODELS = ("Toggle", "Fault", "Alter", "TimeSeries")


@dataclass(frozen=True)
class Files:
    """The contents of a case's files, so that it can be read again whatever becomes of them."""

    path: Path
    contents: bytes
    records: tuple[psse.Record, ...]  #: of the .dyr file


def few(names: Sequence[Any]) -> str:
    """The first of some names, as text."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(str, names[:_MOST_NAMED])) + more


def unsupported(devices: Sequence[Any], why: str) -> NlmodesError:
    return NlmodesError(
        f"Not supported: {few(devices)}; {why}. Replace it by a model that is, or remove it from "
        "the case if its effect is small."
    )


def read_files(file: Path, dynamics: Path | None) -> Files:
    suffix, records = file.suffix.lower(), []
    if suffix == ".xlsx":
        contents = file.read_bytes()
    else:
        text = read_text(file, _MEGABYTES).text
        if suffix == ".raw":
            text, unread = psse.tidy_raw(text)
            if unread:
                raise unsupported(unread, "ANDES does not read that part of a .raw file")
        contents = text.encode("ascii", "replace")  # so that ANDES need not guess the encoding
    if dynamics is not None:
        with naming(dynamics):
            records = psse.read_dyr(read_text(dynamics, _MEGABYTES).text)
    return Files(file.absolute(), contents, tuple(records))


@contextmanager
def calling_andes() -> Iterator[list[str]]:
    """Collect ANDES's warnings, which it would print, and undo its change to NumPy's settings."""
    said: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            said.append(" ".join(record.getMessage().split()))

    logger = logging.getLogger("andes")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Collector(logging.WARNING)], False
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield said
    finally:
        logger.handlers, logger.propagate = before


def open_case(
    files: Files,
    parameters: Mapping[str, float],
    fault: Mapping[str, Any] | None = None,
) -> tuple[Any, list[str]]:
    """ANDES's system at its operating point, with no event but `fault`; and notes for the user."""
    notes: list[str] = []
    with calling_andes() as said:
        case = _parse(files, said, notes)
        events = [str(record) for record in files.records if record.is_event]
        for model in (case.models[name] for name in _EVENT_MODELS):
            events += [label(model, j) for j in range(model.n) if model.u.v[j]]
            model.u.v[:] = [0] * model.n
        if events:
            notes.append(f"The events in the case are ignored: {few(events)}.")
        _change(case, parameters)
        if fault is not None:
            buses = {str(bus): bus for bus in case.Bus.idx.v}
            if (bus := str(fault["bus"])) not in buses:
                raise NlmodesError(f"The grid has no bus {bus!r}. Its buses are {few([*buses])}.")
            case.add("Fault", {**fault, "bus": buses[bus]})
        with _step("set up the case", said):
            if not case.setup():
                raise ValueError("its devices refer to ones that do not exist")
        _require_connected(case)
        notes += _quoted(said)
        _solve_power_flow(case, said)
        with _step("initialise the dynamics", said):
            case.TDS.init()
    _require_dynamics(case, notes)
    return case, notes


def _quoted(said: list[str]) -> list[str]:
    return [f"ANDES says: {text:.400}" for text in list(dict.fromkeys(said))[:_MOST_NAMED]]


def warn_of(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, NlmodesWarning, stacklevel=4)


@contextmanager
def _step(what: str, said: list[str]) -> Iterator[None]:
    """ANDES meets bad data with any exception, and often logs the cause just before."""
    said.clear()
    try:
        yield
    except NlmodesError:
        raise
    except Exception as error:
        causes = "; ".join([*said[-2:], f"{type(error).__name__}: {error}"])
        raise NlmodesError(f"ANDES could not {what} ({causes:.600}). Check the file.") from error


def _parse(files: Files, said: list[str], notes: list[str]) -> Any:
    try:
        andes = import_module("andes")
    except ImportError as error:
        raise NlmodesError(
            f"Reading a grid's case file needs ANDES, which is under the GPL ({error}). Install "
            "the extra `grids`: pip install 'nlmodes[grids]'."
        ) from None
    with tempfile.TemporaryDirectory() as folder, _step("read the case", said):
        (path := Path(folder, "case" + files.path.suffix.lower())).write_bytes(files.contents)
        case = andes.System(str(path), default_config=True, no_output=True)
        case.files.case_path = str(files.path.parent)  # where it looks for time series
        said.clear()
        if not andes.io.parse(case) or not case.Bus.n:
            raise ValueError("it holds no buses, or is not in a format of ANDES's")
        # ANDES only logs a table that it does not know, once for each device in it.
        if unknown := sorted({text for text in said if "not an existing model" in text}):
            raise unsupported(
                [text.partition(">")[0][1:] for text in unknown], "ANDES has no such model"
            )
        notes += _quoted(said)
        if devices := [record for record in files.records if not record.is_event]:
            _check_records(devices, case, notes)
            (path := Path(folder, "case.dyr")).write_text(
                "".join(r.text() for r in devices), "ascii", "replace"
            )
            if not import_module("andes.io.psse").read_add(case, str(path)):
                raise ValueError("the .dyr file does not match it")
    return case


def _check_records(records: list[psse.Record], case: Any, notes: list[str]) -> None:
    table = resources.files("andes.io").joinpath("psse-dyr.yaml").read_text("utf-8")
    yaml = import_module("yaml")  # which ANDES needs itself
    layouts = yaml.load(table, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    if unknown := {r.model: r for r in reversed(records) if r.model not in layouts}:
        raise unsupported(list(unknown.values())[::-1], "ANDES has no such model")
    if wrong := list(psse.mismatches(records, layouts, case)):
        more = f" (and {len(wrong) - 3} more)" if len(wrong) > 3 else ""
        raise NlmodesError(
            f"The .dyr file does not match: {'; '.join(wrong[:3])}{more}. Check that both files "
            "are of the same case."
        )
    for model, count in Counter(record.model for record in records).items():
        if (other := layouts[model]["destination"]) != model:
            notes.append(f"ANDES has no {model} ({count} here), and approximates it by {other}.")


def _change(case: Any, parameters: Mapping[str, float]) -> None:
    """Set parameters, named as in "D GENROU 1", in the units of the case file."""
    if not parameters:
        return
    places = {
        f"{name} {label(model, j)}": (values.v, j)
        for model in case.models.values()
        for name, values in model.num_params.items()
        if name not in model.params_ext
        for j in range(model.n)
    }
    for name, value in parameters.items():
        if name not in places:
            raise checks.unknown_name("parameter", name, places)
        values, j = places[name]
        values[j] = value


def _require_connected(case: Any) -> None:
    buses = case.Bus.idx.v
    used = {
        bus
        for group in (case.StaticGen, case.StaticLoad)
        for model in group.models.values()
        for bus, on in zip(model.bus.v, model.ue.v, strict=True)
        if on
    }
    islands = [*case.Bus.island_sets, *([j] for j in case.Bus.islanded_buses if buses[j] in used)]
    if len(islands) > 1:
        islands.sort(key=len)
        cut = [buses[j] for j in sorted(islands[0])]
        raise NlmodesError(
            f"The grid falls into {len(islands)} islands: no line in service joins bus {few(cut)} "
            "to the main one. Put the line back in service, or give each island its own case."
        )
    if not np.any(case.Slack.ue.v):
        raise NlmodesError(
            "The case has no slack generator in service. Make one bus the swing bus."
        )


def _solve_power_flow(case: Any, said: list[str]) -> None:
    flow = case.PFlow
    flow.config.tol = _MISMATCH
    with _step("solve the power flow", said):
        try:
            if flow.run():
                return _require_normal(case)
        except IndexError:  # ANDES's own report of a failure in the first step
            pass
    worst = case.dae.y_name[int(np.nan_to_num(np.abs(case.dae.g), nan=np.inf).argmax())]
    raise NlmodesError(
        f"The power flow does not converge: after {flow.niter} iterations the largest mismatch is "
        f"{flow.mis[-1]:.3g} per unit, in the equation of {worst}. The load may be more than the "
        "network can carry. Lower it, or save the case with solved voltages."
    )


def _require_normal(case: Any) -> None:
    """ANDES turns a load into an impedance at a low voltage, and so solves even a collapse."""
    loaded = [case.Bus.idx2uid(b) for b, on in zip(case.PQ.bus.v, case.PQ.ue.v, strict=True) if on]
    lowest = min(loaded, key=case.Bus.v.v.__getitem__, default=None)
    if lowest is not None and (voltage := case.Bus.v.v[lowest]) < _COLLAPSED:
        raise NlmodesError(
            f"The power flow does not converge to a working state: the voltage of "
            f"{label(case.Bus, lowest)} collapses to {voltage:.3g} per unit. The load may be more "
            "than the network can carry. Lower it, or save the case with solved voltages."
        )


def _require_dynamics(case: Any, notes: list[str]) -> None:
    if not case.dae.n:
        raise NlmodesError(
            "The case holds a power flow but no machine models. Give its .dyr file as dynamics=, "
            "or --dynamics."
        )
    static = [
        f"{label(model, j)} at bus {model.bus.v[j]}"
        for model in case.StaticGen.models.values()
        for j in range(model.n)
        if model.ue.v[j]
    ]
    if static:
        notes.append(
            f"These generators have no dynamic model: {few(static)}. Each keeps its voltage and "
            "its power, and a slack generator acts as an infinite bus. If that is not meant, the "
            "dynamic data do not match the power flow."
        )

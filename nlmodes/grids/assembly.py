"""The equations of a whole grid, T x' = f(x, u), from those of its devices."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesWarning
from nlmodes.grids.case import few, unsupported
from nlmodes.grids.devices import ON_LIMIT, Device, Margin, Obstacle, addresses, is_a, label
from nlmodes.grids.terms import ZERO, Phasor, Term, Untranslatable, number, variable


@dataclass
class Equations:
    """Each dict is by the place of a variable in ANDES, and leaves out those that are removed."""

    names: dict[int, str]
    rest: dict[int, float]
    rates: dict[int, Term]  #: x' for the differential variables
    constraints: dict[int, Term]  #: held at zero, for the others
    inputs: tuple[str, ...]
    outputs: dict[str, Term]
    margins: list[Margin]


@dataclass(frozen=True)
class _Input:
    """Added to a set point of a device, or else to the equation of one of its variables."""

    model: str
    index: int
    target: str
    usual: bool = True  #: whether a grid has it unasked


def assemble(case: Any, chosen: Sequence[str] | None) -> Equations:
    """From an ANDES system whose dynamics are initialised, with these inputs or the usual ones."""
    dae, offered = case.dae, dict(_inputs(case))
    inputs = tuple(k for k, v in offered.items() if v.usual) if chosen is None else tuple(chosen)
    devices = _Devices(case)
    rows = [ZERO] * (dae.n + dae.m)
    for j, name in enumerate(inputs):
        if name not in offered:
            raise checks.unknown_name("input", name, offered)
        given, u = offered[name], variable(-1 - j, 0.0)
        device = devices.at(case.models[given.model], given.index)
        if var := device.model.cache.all_vars.get(given.target):
            rows[addresses(case, var)[given.index]] += u
        else:
            device.known[given.target] = device.meaning(given.target) + Phasor(u)

    lags = np.r_[dae.Tf, np.zeros(dae.m)]
    idle = {j for j, name in enumerate(dae.xy_name) if not name}
    for model in devices.models:
        _add_equations(devices, model, rows)
        for var in model.cache.vars_int.values():
            idle.update(addresses(case, var)[_status(model) == 0].tolist())
    margins = [margin for model in devices.models for margin in _limit(devices, model, rows, lags)]
    idle |= _counters(dae, rows, lags)
    # What is out of service, or has no equation left, stays as it is.
    for j, row in enumerate(rows):
        if j in idle or not (row.slopes or abs(row.value) > ON_LIMIT):
            held = variable(j, dae.xy[j]) - number(dae.xy[j])
            rows[j], lags[j] = held if j in idle else held.needing(row.switches), 0

    places = range(len(rows))
    found = Equations(
        names={j: name or f"unused {j}" for j, name in enumerate(dae.xy_name)},
        rest=dict(enumerate(dae.xy.tolist())),
        rates={j: rows[j] / number(lags[j]) for j in places if lags[j]},
        constraints={j: rows[j] for j in places if not lags[j]},
        inputs=inputs,
        outputs=dict(_outputs(case, devices)),
        margins=_watched(margins, rows, idle),
    )
    _drop_unused_derivatives(found)
    return found


class _Devices:
    """The models that have equations, and each `Device` once."""

    def __init__(self, case: Any) -> None:
        self.models = [m for m in case.exist.pflow_tds.values() if m.n and not m._all_replaced]
        self._made: dict[tuple[str, int], Device] = {}

    def at(self, model: Any, index: int) -> Device:
        if (key := (model.class_name, index)) not in self._made:
            self._made[key] = Device(model, index)
        return self._made[key]


def in_service(case: Any, group: str) -> Iterator[tuple[Any, int]]:
    """The model and the row of each device of one of ANDES's groups that is in service."""
    for model in case.groups[group].models.values():
        yield from ((model, index) for index in range(model.n) if model.ue.v[index])


def _status(model: Any) -> Array:
    """1 for each device in service. ANDES leaves `ue` short in a model that it adds by itself."""
    return np.r_[model.ue.v, model.u.v[len(model.ue.v) :]]


def _inputs(case: Any) -> Iterator[tuple[str, _Input]]:
    for model, j in in_service(case, "SynGen"):
        if "tm" in model.algebs:
            yield f"Pm {label(model, j)}", _Input(model.class_name, j, "tm")
    for group in "Exciter", "TurbineGov", "RenGen", "RenExciter", "DG":
        for model, j in in_service(case, group):
            for kind, target in getattr(model, "_setpoints", {}).items():
                if kind.endswith("ref") and target not in model.cache.all_vars:
                    given = _Input(model.class_name, j, target, group != "TurbineGov")
                    yield f"{kind.capitalize()} {label(model, j)}", given
    for group in "StaticLoad", "DynLoad":
        for model, j in in_service(case, group):
            yield f"Pload {label(model, j)}", _Input(model.class_name, j, "a")
            yield f"Qload {label(model, j)}", _Input(model.class_name, j, "v", usual=False)


def _outputs(case: Any, devices: _Devices) -> Iterator[tuple[str, Term]]:
    machines = [devices.at(*machine) for machine in in_service(case, "SynGen")]
    for machine in machines[1:]:
        yield f"angle {machine.label}", machine.term("delta") - machines[0].term("delta")
    yield from ((f"speed {machine.label}", machine.term("omega")) for machine in machines)
    for model, j in in_service(case, "ACNode"):
        yield f"voltage {label(model, j)}", devices.at(model, j).term("v")
    for model, j in in_service(case, "ACLine"):
        for kind, end in ("P", model.a1), ("Q", model.v1):
            yield f"{kind} {label(model, j)}", devices.at(model, j).term(end.e_str)


def _add_equations(devices: _Devices, model: Any, rows: list[Term]) -> None:
    parts = [model, *model.blocks.values()]
    if any(part.flags.f_num or part.flags.g_num for part in parts) or model.flags.sv_num:
        raise unsupported([label(model, 0)], "its equations are a program, and not formulas")
    for var in model.cache.all_vars.values():
        for index, place in enumerate(addresses(model.system, var) if var.e_str else ()):
            device = devices.at(model, index)
            try:
                rows[place] += device.term(var.e_str)
            except Untranslatable as error:
                raise unsupported([device.label], f"its equations hold {error}") from None


def _limit(devices: _Devices, model: Any, rows: list[Term], lags: Array) -> Iterator[Any]:
    """The margins of the limiters that act on a state itself. One pressed on a limit stays."""
    for part in model.discrete.values():
        if not is_a(part, "AntiWindup", "RateLimiter", "ShuntAdjust") or not part.enable:
            continue
        for index in np.flatnonzero(_status(model)):
            device = devices.at(model, int(index))
            if is_a(part, "ShuntAdjust"):
                if part.bsw.maxsel[index]:
                    yield from device.margins(part)
                continue
            state = part.state if is_a(part, "AntiWindup") else part.u
            place = addresses(model.system, state)[index]
            if not rows[place].slopes:
                continue
            x = device.term(state.name)
            for side, bound in device.bounds(part).items() if is_a(part, "AntiWindup") else ():
                push = rows[place] if side == "upper" else -rows[place]
                if abs(bound.value - x.value) < ON_LIMIT < push.value:
                    name = device.limit_name(side, "limit", state, getattr(part, side))
                    yield Margin(name, push)
                    rows[place], lags[place] = bound - x, 0
                    break
            else:
                yield from device.margins(part)
                if is_a(part, "RateLimiter"):
                    yield from device.rate_margins(part, rows[place])


def _counters(dae: Any, rows: list[Term], lags: Array) -> set[int]:
    """States that change at the operating point and affect nothing, as a battery's charge."""
    used = {index for row in rows for index in row.slopes}
    found = [j for j in range(dae.n) if lags[j] and j not in used and abs(rows[j].value) > ON_LIMIT]
    if found:
        warnings.warn(
            f"{few([dae.x_name[j] for j in found])} would change steadily at the operating point, "
            "and affect nothing else. They are held at their initial values.",
            NlmodesWarning,
            stacklevel=2,
        )
    return set(found)


def _watched(margins: list[Any], rows: list[Term], idle: set[int]) -> list[Margin]:
    """The margins on which any equation relies, less those that are already zero."""
    switches = set(margins).union(*(row.switches for row in rows))
    switches |= {more for s in switches if isinstance(s, Margin) for more in s.term.switches}
    if obstacles := sorted((s.what, s.device) for s in switches if isinstance(s, Obstacle)):
        what = obstacles[0][0]
        raise unsupported([device for other, device in obstacles if other == what], f"it {what}")
    moving = sorted(
        (
            s
            for s in switches
            if isinstance(s, Margin) and any(j >= 0 and j not in idle for j in s.term.slopes)
        ),
        key=lambda margin: margin.name,
    )
    if touching := [margin.name for margin in moving if margin.term.value < ON_LIMIT]:
        warnings.warn(
            f"The operating point lies exactly on {few(touching)}. Such a limit is treated as in "
            "ANDES's linearisation, and is not watched, though the real grid meets it in half of "
            "each swing. Move the limit or the dispatch, in the case or with parameters=.",
            NlmodesWarning,
            stacklevel=2,
        )
    return [margin for margin in moving if margin.term.value >= ON_LIMIT]


def _drop_unused_derivatives(found: Equations) -> None:
    """Remove each w that only z' = w holds, as in a second-order filter with zero time constants.

    Its constraint then determines z. Left in, w would raise the index to 2, and affect nothing.
    """
    users: dict[int, list[int]] = {}
    for j, row in (found.rates | found.constraints).items():
        for index in row.slopes:
            users.setdefault(index, []).append(j)
    watched = {index for margin in found.margins for index in margin.term.slopes}
    for w in list(found.constraints):
        match users.get(w):
            case [z] if z in found.rates and z in found.constraints[w].slopes and w not in watched:
                found.constraints[z] = found.constraints.pop(w)
                del found.rates[z], found.names[w], found.rest[w]

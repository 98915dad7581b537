"""The quantities of one of ANDES's devices as terms, with its limiters as they are at rest."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmodes.grids.terms import (
    ONE,
    ZERO,
    Phasor,
    Term,
    Untranslatable,
    compare,
    constant,
    number,
    translate,
    variable,
)

#: The largest distance from a limit, in per unit, at which a quantity rests on it.
ON_LIMIT = 1e-8


@dataclass(frozen=True, eq=False)
class Margin:
    """A quantity that is positive for as long as a switch stays as it is."""

    name: str
    term: Term


@dataclass(frozen=True)
class Obstacle:
    """In place of a margin: a part that has no form as an equation, should it be in use."""

    device: str
    what: str


def label(model: Any, index: int) -> str:
    """The name of a device, as it ends the names of ANDES's variables: "GENROU 1"."""
    own = str(model.idx.v[index])
    return (own if model.class_name in own else f"{model.class_name} {own}").replace("_", " ")


def is_a(part: Any, *classes: str) -> bool:
    """`isinstance` by name, since ANDES need not be installed when this module is imported."""
    return any(base.__name__ in classes for base in type(part).__mro__)


def addresses(case: Any, var: Any) -> Any:
    """The place of each instance of a variable among ANDES's states and then its algebraics."""
    return var.a + (case.dae.n if var.v_code == "y" else 0)


def _watch(name: str, gap: Term) -> frozenset[Any]:
    """The margins that keep a quantity on its side of zero."""
    moves = gap.slopes and math.isfinite(gap.value)
    return gap.switches | ({Margin(name, gap if gap.value >= 0 else -gap)} if moves else set())


class Device:
    """Row `index` of one of ANDES's models, after the dynamics have been initialised."""

    def __init__(self, model: Any, index: int) -> None:
        self.model, self.index = model, index
        self.known: dict[str, Phasor] = {"pi": constant(math.pi)}
        self._flags = {flag: part for part in model.discrete.values() for flag in part.get_names()}
        self._margins: dict[str, frozenset[Any]] = {}

    @property
    def label(self) -> str:
        return label(self.model, min(self.index, self.model.n - 1))

    def term(self, formula: Any) -> Term:
        return self._translate(formula).real

    def _translate(self, formula: Any) -> Phasor:
        def watch(test: str, gap: Term) -> frozenset[Any]:
            return _watch(f"the switch at {test} of {self.label}", gap)

        return translate(formula, self.meaning, watch)

    def meaning(self, name: str) -> Phasor:
        if name not in self.known:
            self.known[name] = self._find(name)
        return self.known[name]

    def _find(self, name: str) -> Phasor:
        model = self.model
        if name in model.observables:
            return self._translate(model.observables[name].e_str)
        if name in model.cache.all_vars:
            var = model.cache.all_vars[name]
            place = int(addresses(model.system, var)[self.index])
            return Phasor(variable(place, float(var.v[self.index])))
        if name in model.services_var:
            return self._service(model.services_var[name])
        if name in self._flags:
            return Phasor(self._flag(self._flags[name], name))
        if name not in model.get_inputs():
            raise Untranslatable(f"the name {name}")
        if name == "dae_t" and not is_a(model, "PQ"):  # a load only asks if the dynamics have begun
            return Phasor(self._obstacle("depends on time"))
        return constant(self._own(model.get_inputs()[name]))

    def _own(self, values: Any) -> Any:
        values = np.ravel(values)
        return values[self.index if len(values) > 1 else 0]

    def _obstacle(self, what: str) -> Term:
        return ONE.needing(frozenset([Obstacle(self.label, what)]))

    def _operand(self, part: Any) -> Term:
        """A variable, a parameter, a plain number or a formula that a limiter was given."""
        if is_a(part, "DummyValue"):
            return self.term(part.v) if isinstance(part.v, str) else number(part.v)
        if self.model.__dict__.get(part.name) is part and is_a(part, "BaseVar", "VarService"):
            return self.meaning(part.name).real
        if is_a(part, "ApplyFunc") and np.array_equal(part.v, -part.u.v):
            return -self._operand(part.u)  # as in a lower bound that mirrors the upper one
        return number(self._own(part.v))

    def _service(self, service: Any) -> Phasor:
        if service.v_numeric is None:
            return self._translate(service.v_str)
        if is_a(service, "VarHold") and (hold := self._operand(service.hold)).equals(0):
            return Phasor(self._operand(service.u).needing(hold.switches))
        if is_a(service, "EventFlag", "ExtendedEvent"):
            cause = self._operand(service.u)  # 0 or 1, and changed only by a switch
            return Phasor(number(self._own(service.v)).needing(cause.switches))
        return Phasor(self._obstacle(f"computes {service.name} by a program"))

    def _flag(self, part: Any, name: str) -> Term:
        if is_a(part, "Delay", "Sampling"):
            return self._obstacle(f"delays, samples or differentiates {part.u.name}")
        flag = name.removeprefix(f"{part.name}_")
        if is_a(part, "LessThan") and part.bound.name == "SAT_A" and part.enable:
            # Magnetic saturation sets in smoothly. It is no limiter, and stays in the equations.
            below = compare("<", self._operand(part.u), self._operand(part.bound))
            return below if flag == "z1" else ONE - below
        band = is_a(part, "DeadBand") and part.enable
        if band and (self._operand(part.upper) - self._operand(part.lower)).equals(0):
            return ONE if flag == "zu" else ZERO  # a band of no width lets all through
        return number(self._own(getattr(part, flag))).needing(self.margins(part))

    def margins(self, part: Any) -> frozenset[Any]:
        """What must stay positive for a limiter or a comparison to stay as it is."""
        if part.name not in self._margins:
            gaps = self._gaps(part) if getattr(part, "enable", False) else []
            self._margins[part.name] = frozenset().union(*(_watch(*gap) for gap in gaps))
        return self._margins[part.name]

    def _gaps(self, part: Any) -> list[tuple[str, Term]]:
        if is_a(part, "LessThan", "IsEqual"):
            gap = self._operand(part.u) - self._operand(part.bound)
            return [(f"the switch {part.name} of {self.label}", gap)]
        if not is_a(part, "Limiter", "ShuntAdjust"):
            return []
        limited = part.v if is_a(part, "ShuntAdjust") else part.u
        kind = "dead band" if is_a(part, "DeadBand", "ShuntAdjust") else "limit"
        return [
            (
                self.limit_name(side, kind, limited, getattr(part, side)),
                bound - self._operand(limited),
            )
            for side, bound in self.bounds(part).items()
        ]

    def bounds(self, part: Any) -> dict[str, Term]:
        """The "lower" and the "upper" bound of a limiter, if it has them."""
        return {
            side: self._operand(getattr(part, side))
            * (self._operand(part.__dict__[f"sign_{side}"]) if is_a(part, "Limiter") else ONE)
            for side in ("lower", "upper")
            if not getattr(part, f"no_{side}", False)
        }

    def rate_margins(self, part: Any, rate: Term) -> list[Margin]:
        """For a rate limiter, on a state whose equation is `rate`."""
        found = []
        for side in "lower", "upper":
            bound, applies = (getattr(part, f"rate_{side}{end}") for end in ("", "_cond"))
            if getattr(part, f"rate_no_{side}") or (
                applies is not None and not self._own(applies.v)
            ):
                continue
            gap = self._operand(bound) - rate
            if gap.slopes and math.isfinite(gap.value):
                name = self.limit_name(side, "rate limit", part.u, bound)
                found.append(Margin(name, gap if side == "upper" else -gap))
        return found

    def limit_name(self, side: str, kind: str, limited: Any, bound: Any) -> str:
        called = f" {bound.name}" if str(bound.name).isidentifier() else ""
        return f"the {side} {kind}{called} of {limited.name} {self.label}"

"""What the steps of a deck say about its vibration: supports, preload, inputs and damping.

The solid is the one that the first step of vibration sees, or the last step if there is none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.meshes.decks.cards import Card, key
from nlmodes.meshes.decks.geometry import Geometry
from nlmodes.meshes.decks.loads import (
    LOADS,
    Load,
    Supports,
    as_argument,
    initial_stresses,
    loads_after,
)
from nlmodes.meshes.decks.materials import rayleigh
from nlmodes.meshes.text import listed, truncated
from nlmodes.solids.mesh import Group

_VIBRATIONS = {"FREQUENCY", "COMPLEXFREQUENCY", "DYNAMIC", "MODALDYNAMIC", "STEADYSTATEDYNAMICS"}
_PROCEDURES = _VIBRATIONS | {"STATIC", "BUCKLE", "NOANALYSIS"}
_DAMPINGS = ("MODALDAMPING", "GLOBALDAMPING")
KEYWORDS = frozenset({*_PROCEDURES, *LOADS, *_DAMPINGS, "BOUNDARY", "INITIALCONDITIONS"})


@dataclass(eq=False)
class Step:
    """The cards between *STEP and *END STEP."""

    head: Card
    cards: list[Card] = field(default_factory=list)

    @property
    def procedure(self) -> str:
        return next((card.keyword for card in self.cards if card.keyword in _PROCEDURES), "")

    @property
    def lasts(self) -> bool:
        """Whether later steps start from the state that it leaves."""
        return self.procedure == "STATIC" and "PERTURBATION" not in self.head.options


def split_steps(cards: Sequence[Card]) -> tuple[list[Card], list[Step]]:
    """The cards outside all steps, and the steps that bear on the vibration."""
    model: list[Card] = []
    steps: list[Step] = []
    inside = False
    for card in cards:
        if card.keyword in ("STEP", "ENDSTEP"):
            if inside == (card.keyword == "STEP"):
                card.fail("each *STEP needs one *END STEP.")
            inside = not inside
            steps += [Step(card)] * inside
        elif inside and card.keyword not in ("NSET", "ELSET", "SURFACE"):
            steps[-1].cards.append(card)
        else:
            model.append(card)
    if inside:
        raise truncated(f"inside {steps[-1].head}")
    first = next((i for i, s in enumerate(steps) if s.procedure in _VIBRATIONS), len(steps) - 1)
    kept = [s for s in steps[:first] if s.lasts or not s.procedure] + steps[first : first + 1]
    for step in steps[first + 1 :]:  # the next steps may load and damp the modes
        loaded = any(card.keyword in LOADS and not card.only_clears for card in kept[-1].cards)
        if loaded or step.procedure not in _VIBRATIONS:
            break
        kept.append(step)
    if left := [step.head.place for step in steps if step not in kept]:
        warn(f"The steps at {listed(left)} are left out: the model is that of {steps[first].head}.")
    return model, kept


class History:
    """The supports and loads of a deck, as the arguments of a solid."""

    def __init__(
        self, geometry: Geometry, steps: Sequence[Step], groups: dict[str | int, Group]
    ) -> None:
        self.geometry, self.groups, self.model = geometry, groups, geometry.top.cards
        first = next((i for i, s in enumerate(steps) if s.procedure in _VIBRATIONS), len(steps))
        self.static, self.dynamic = steps[:first], steps[first:]
        for scope in geometry.scopes.values():
            for card in scope.cards:
                if card.keyword in KEYWORDS and (scope.prefix or card.keyword in LOADS):
                    card.fail("it belongs outside the parts, and a load within a *STEP.")

    @cached_property
    def _supports(self) -> tuple[Supports, Supports, Supports]:
        """Before all steps, after the static ones, and in the first step of vibration."""
        shape = self.geometry.points.shape
        start = Supports(np.zeros(shape, bool), np.zeros(shape)).after(self.model, self.geometry)
        loaded = start
        for step in self.static:
            loaded = loaded.after(step.cards, self.geometry)
        cards = self.dynamic[0].cards if self.dynamic else []
        return start, loaded, loaded.after(cards, self.geometry)

    @cached_property
    def _static_loads(self) -> list[Load]:
        loads: list[Load] = []
        for step in self.static:
            loads = loads_after(loads, step.cards, self.geometry)
        return loads

    @cached_property
    def _preloaded(self) -> bool:
        """Abaqus feels static loads with NLGEOM; CalculiX, with PERTURBATION on the next step."""
        if not self.static or not self.dynamic:
            return False
        nonlinear = {step.head.choice("NLGEOM", "unsaid") for step in self.static}
        if self.dynamic[0].procedure == "DYNAMIC" or nonlinear & {"", "YES"}:
            return True
        return "PERTURBATION" in self.dynamic[0].head.options and "NO" not in nonlinear

    def fixed(self) -> list[dict[str, Any]]:
        _, loaded, last = self._supports
        for step in self.dynamic[1:]:
            if not np.array_equal((later := last.after(step.cards, self.geometry)).held, last.held):
                warn(f"{step.head} changes the supports. Those of the step before it are used.")
            elif later.values.any():
                warn(f"{step.head} moves the supports. They are held still here.")
        if (last.values != (loaded.values if self._preloaded else 0))[last.values != 0].any():
            warn("The deck moves its supports by *BOUNDARY. They are held still here.")
        return last.fixed()

    def preload(self) -> list[dict[str, Any]]:
        items = []
        for card in self.model:
            if card.keyword == "INITIALCONDITIONS" and card.choice("TYPE") == "STRESS":
                if any(scope.having("ORIENTATION") for scope in self.geometry.scopes.values()):
                    card.fail("a stress in local axes is not supported. Give it as a preload.")
                items += initial_stresses(card, self.geometry, self.groups)
                warn(f"The stresses of {card} are a constant preload.")
            elif card.keyword == "INITIALCONDITIONS":
                if card.choice("TYPE") not in ("TEMPERATURE", "VELOCITY", "DISPLACEMENT"):
                    card.fail("this TYPE is not supported, and would change the answer.")
                warn(f"{card} is left out: a vibration is about the state of rest.")
        if not self._preloaded:
            if self.dynamic and self._static_loads:
                warn(
                    f"The loads of {self.static[-1].head} are no preload, since the deck asks for "
                    "none by NLGEOM there or PERTURBATION on the next step."
                )
            return items
        _, loaded, last = self._supports
        loads, step = self._static_loads, self.dynamic[0]
        if step.procedure == "DYNAMIC":  # it may let go of a load or a support
            lasting = {load.card for load in loads}
            loads = [x for x in loads_after(loads, step.cards, self.geometry) if x.card in lasting]
            loaded = Supports(loaded.held & last.held, np.where(last.held, loaded.values, 0))
        for card in {load.card for load in loads if "AMPLITUDE" in load.card.options}:
            card.fail("a preload with an AMPLITUDE is not supported. Give its final size instead.")
        static = as_argument(loads, self.geometry, self.groups, "preload") + loaded.displacements()
        if static and not np.array_equal(loaded.held, last.held):
            raise NlmodesError(
                f"{step.head} changes the supports of a preloaded body, which is not supported. "
                "Use the same in both steps, or give `fixed` and `preload` as arguments."
            )
        if static:
            dead = any("pressure" in item for item in static)
            unasked = step.procedure != "DYNAMIC" and "PERTURBATION" not in step.head.options
            warn(
                f"The loads up to {self.static[-1].head} are a constant preload."
                + " That is so in Abaqus; CalculiX needs PERTURBATION on the next step." * unasked
                + " A pressure keeps its direction, and does not follow the surface." * dead
            )
        return items + static

    def inputs(self) -> dict[str, Any]:
        """One for each *AMPLITUDE that a load names, and "load" for the others."""
        loads = self._static_loads
        if self.dynamic:
            loads = loads_after([], self.dynamic[-1].cards, self.geometry)
        by_name: dict[str, list[Load]] = {}
        names: dict[Card, str] = {}
        for card in dict.fromkeys(load.card for load in loads):
            name = card.options.get("AMPLITUDE") or "load"
            name += " imaginary" * (card.choice("LOADCASE") == "2" or "IMAGINARY" in card.options)
            name += f" after {card.choice('TIMEDELAY')}" * ("TIMEDELAY" in card.options)
            names[card] = next((other for other in names.values() if key(other) == key(name)), name)
        for load in loads:
            by_name.setdefault(names[load.card], []).append(load)
        inputs = {
            name: items
            for name, own in by_name.items()
            if (items := as_argument(own, self.geometry, self.groups, "inputs"))
        }
        if inputs:
            warn(
                f"The deck's loads are the inputs {listed(list(map(repr, inputs)))}, at their full "
                "size for u = 1. They act only through u, and their history in time is not used."
            )
        return inputs

    def damping(self, of_materials: dict[str, float] | None) -> dict[str, float] | None:
        """That of a step, or else that of the materials."""
        cards = [card for step in self.dynamic for card in step.cards if card.keyword in _DAMPINGS]
        if not cards:
            return of_materials
        card, advice = cards[-1], "Give the damping as an argument."
        if of_materials or len(cards) > 1:
            card.fail(f"the deck gives its damping more than once. {advice}")
        if card.keyword == "GLOBALDAMPING":
            return dict(zip("MK", rayleigh(card), strict=True))
        kind = {card.choice(name) or name for name in card.options} - {"MODENUMBERS"}
        rows = {(card.number(row[2]), card.number(row[3])) for row in card.rows(3, 4)}
        if len(rows) != 1 or kind - {"RAYLEIGH", "DIRECT", "FRACTIONOFCRITICALDAMPING"}:
            card.fail(f"only one ratio, or one pair of Rayleigh constants, is supported. {advice}")
        if "RAYLEIGH" in kind:
            return dict(zip("MK", rows.pop(), strict=True))
        warn(f"The ratio of {card} holds for the lowest mode; that of the others falls as 1/ω.")
        return {"ratio": rows.pop()[0]}

"""`read_deck`: every keyword is used, or has no bearing on the answer, or is refused."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.meshes.decks import geometry, materials, steps
from nlmodes.meshes.decks.cards import Card, keys, read_cards
from nlmodes.meshes.pieces import SOLIDS_ONLY
from nlmodes.meshes.text import listed
from nlmodes.solids.mesh import Mesh

# These tell the other program what to print and how to solve. They are no part of the model.
_REQUESTS = keys(
    "HEADING PREPRINT PRINT MONITOR OUTPUT NODEPRINT NODEFILE NODEOUTPUT ELPRINT ELFILE "
    "ELEMENTOUTPUT ENERGYOUTPUT ENERGYPRINT ENERGYFILE MODALOUTPUT MODALPRINT MODALFILE "
    "SECTIONPRINT SECTIONFILE FACEPRINT CONTACTPRINT CONTACTFILE CONTACTOUTPUT FILEFORMAT RESTART "
    "TIMEPOINTS CONTROLS SOLVERCONTROLS SELECTEIGENMODES AMPLITUDE"
)
# These describe the model, but nothing that its vibration depends on.
_UNUSED = materials.UNUSED | keys(
    "PHYSICALCONSTANTS SECTIONCONTROLS BULKVISCOSITY SURFACEINTERACTION SURFACEBEHAVIOR FRICTION "
    "GAPCONDUCTANCE DESIGNVARIABLES"
)
_KNOWN = _REQUESTS | _UNUSED | geometry.KEYWORDS | materials.KEYWORDS | steps.KEYWORDS
_THIN = ("SHELL", "BEAM", "MEMBRANE", "FRAME")


def read_deck(path: Path, given: Collection[str] = ()) -> Mesh:
    """The mesh, with the deck's own `arguments` but for those that the caller has `given`."""
    every = read_cards(path)
    for card in every:
        if card.keyword.startswith(_THIN) and card.keyword.endswith("SECTION"):
            card.fail(f"shells, membranes and beams are not supported. {SOLIDS_ONLY}")
    model, used_steps = steps.split_steps(every)
    scopes = geometry.split_scopes(model)
    parts = [scope.cards for scope in scopes] + [step.cards for step in used_steps]
    _check_keywords([card for cards in parts for card in cards])
    body = geometry.Geometry(scopes)
    mesh, sections = body.mesh(), materials.Sections(body)
    groups = dict(mesh.groups)
    history = steps.History(body, used_steps, groups)
    readers: dict[str, Callable[[], Any]] = {
        "material": lambda: sections.material(groups),
        "fixed": history.fixed,
        "damping": lambda: history.damping(sections.damping()),
        "preload": history.preload,
        "inputs": history.inputs,
        "order": lambda: 1 if sections.sections else None,  # without sections it is only a mesh
    }
    arguments = {name: read() for name, read in readers.items() if name not in given}
    return replace(mesh, groups=groups, arguments=arguments)


def _check_keywords(cards: Sequence[Card]) -> None:
    refused: dict[str, Card] = {}
    for card in cards:
        restarts = card.keyword == "RESTART" and "READ" in card.options
        global_axes = card.keyword == "SYSTEM" and not card.lines
        if restarts or not (card.keyword in _KNOWN or global_axes):
            refused.setdefault(card.keyword, card)
    if refused:
        cause = "The deck is truncated, or has" if cards[-1] in refused.values() else "The deck has"
        raise NlmodesError(
            f"{cause} keywords that are not supported: {listed(list(refused.values()))}. Leaving "
            "them out could change the answer. If it would not, turn them into comments with **."
        )
    if unused := {f"*{card.title.upper()}" for card in cards if card.keyword in _UNUSED}:
        warn(f"{listed(sorted(unused))} have no part in the vibration, and are left out.")

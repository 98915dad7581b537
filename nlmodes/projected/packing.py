"""Any family of one mode as plain data, for a worker to send back and a checkpoint to keep."""

from typing import Any

from nlmodes.core.stops import Reason, Stop
from nlmodes.families.family import Family
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.families import ProjectedFamily
from nlmodes.system import System
from nlmodes.systems.drift import without_drift


def without_model(family: Family) -> tuple[Any, ...]:
    """Tuples, numbers, text, arrays and dataclasses of those."""
    projection = None
    if isinstance(family, ProjectedFamily):
        projection = family._embedding.subspace, family._embedding.equations, family._checked
    flags = family.completed, family.free, family._drift_removed
    stop = int(family._stop.reason), family.stop_reason
    return family.atlas, stop, flags, family.resonances, projection


def with_model(data: tuple[Any, ...], system: System) -> Family:
    """The inverse of `without_model`, given the system that was passed to `continue_mode`."""
    atlas, (reason, text), (completed, free, drift_removed), resonances, projection = data
    embedding = projection and Embedding(system, *projection[:2])
    family = Family(
        system=embedding.small if embedding else without_drift(system) if drift_removed else system,
        atlas=atlas,
        _stop=Stop(Reason(reason), text),
        completed=completed,
        free=free,
        resonances=resonances,
        _drift_removed=drift_removed,
    )
    return ProjectedFamily(family, embedding, projection[2]) if embedding else family

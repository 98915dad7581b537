"""The solvers as users call them: with the keyword `projection`, and projecting where that says."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from nlmodes import response
from nlmodes.families import invariant, single
from nlmodes.families.multi import several
from nlmodes.projected import continuation, curves, models
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.families import ProjectedFamily, ProjectedOrbits, wrapped
from nlmodes.projected.rounds import TOLERANCE, Outcome
from nlmodes.projected.single import one_mode
from nlmodes.reduced import reduction
from nlmodes.subspaces.seeds import MOST_DIRECT, TooManyModes, large_structure
from nlmodes.system import System

Result = TypeVar("Result")
#: Takes the first argument, the others by name, and `projection`. None means: solve it directly.
Projecting = Callable[[Any, dict[str, Any], bool | None], Any]

# A structure up to this size is solved directly after all if its projection errs by this factor
# more than was asked. That may take minutes, and a larger one hours.
_MOST_FOR_FALLBACK, _FAR_OFF = 5000, 10.0

_KEYWORD = f"""\
projection : bool, optional
    Whether to solve a structure on a small basis, which grows until the residual in the full
    equations is within `tolerance`; that then defaults to 1e-4. The result reports the error
    as `projection_error`. Default: for a mesh, and for any other structure of more than
    {MOST_DIRECT} coordinates.
"""


def _extending(
    direct: Callable[..., Result], *, keyword: bool
) -> Callable[[Projecting], Callable[..., Result]]:
    """Give a projecting solver the name, signature and docstring of the direct one."""
    signature = inspect.signature(direct)

    def decorate(projecting: Projecting) -> Callable[..., Result]:
        @functools.wraps(direct)
        def public(*args: Any, **kwargs: Any) -> Result:
            wanted = kwargs.pop("projection", None) if keyword else None
            try:
                given = dict(signature.bind(*args, **kwargs).arguments)
            except TypeError as error:
                raise TypeError(f"{direct.__name__}() {error}") from None
            result = projecting(given.pop(next(iter(signature.parameters))), given, wanted)
            return direct(*args, **kwargs) if result is None else result

        public.__module__ = __name__  # where pickle looks for it
        if keyword:
            kind = inspect.Parameter.KEYWORD_ONLY
            added = inspect.Parameter("projection", kind, default=None, annotation=bool | None)
            parameters = [*signature.parameters.values(), added]
            vars(public)["__signature__"] = signature.replace(parameters=parameters)
            head, *tail = (inspect.getdoc(direct) or "").partition("\nReturns\n")
            public.__doc__ = textwrap.indent("".join([head, _KEYWORD, *tail]), "    ").lstrip()
        return public

    return decorate


def _projected(
    grow: Callable[..., Outcome],
    finish: Callable[[Outcome], Any],
    system: Any,
    options: dict[str, Any],
    wanted: bool | None,
) -> Any:
    structure = large_structure(system, wanted) if isinstance(system, System) else None
    if structure is None:
        return None
    optional = wanted is None and not structure.exact
    try:
        outcome = grow(system, structure, options)
    except TooManyModes:
        if optional:
            return None
        raise
    optional = optional and system.n_states <= 2 * _MOST_FOR_FALLBACK
    if (
        optional
        and not outcome.interrupted
        and outcome.checked.error > _FAR_OFF * max(outcome.checked.tolerance, TOLERANCE)
    ):
        return None
    outcome.warn()
    return finish(outcome)


def _curves(trace: curves.Tracer, model: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    if not isinstance(model, models.ProjectedModel):
        grow = functools.partial(curves.of_structure, trace)
        return _projected(grow, curves.finished, model, options, wanted)
    if not options.get("refine") or model._embedding.is_detached:
        return curves.of_reduced(trace, model, options)
    outcome = curves.refined(model, options)
    outcome.warn()
    return curves.finished(outcome)


@_extending(single.continue_mode, keyword=True)
def continue_mode(system: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    return _projected(one_mode, continuation.finished, system, options, wanted)


@_extending(several.continue_modes, keyword=True)
def continue_modes(system: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    return _projected(continuation.several_modes, continuation.finished, system, options, wanted)


@_extending(several.estimate_cost, keyword=False)
def estimate_cost(system: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    structure = large_structure(system, wanted) if isinstance(system, System) else None
    if structure is None:
        return None
    first = Embedding.of(continuation.first_basis(system, structure, options["frequencies"]))
    return several.estimate_cost(first.small, **first.translated(options))


@_extending(invariant.make_invariant, keyword=False)
def make_invariant(family: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    if not isinstance(family, ProjectedFamily):
        return None
    if family._embedding.is_detached:
        wide = family._widened
        return wrapped(
            invariant.make_invariant(wide.small, **options), wide._embedding, wide._checked
        )
    outcome = continuation.invariant(family, options)
    outcome.warn()
    return continuation.finished(outcome)


@_extending(reduction.reduce, keyword=False)
def reduce(family: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    return models.reduced(family, options) if isinstance(family, ProjectedOrbits) else None


@_extending(response.forced_response, keyword=True)
def forced_response(model: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    return _curves(response.forced_response, model, options, wanted)


@_extending(response.bifurcation_curves, keyword=True)
def bifurcation_curves(model: Any, options: dict[str, Any], wanted: bool | None) -> Any:
    return _curves(response.bifurcation_curves, model, options, wanted)

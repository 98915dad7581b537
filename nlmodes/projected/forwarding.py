"""A result of a small system, made to pass for that of the large one."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from nlmodes.core.arrays import Array
from nlmodes.projected.embedding import Embedding


class Projected:
    """Put it before a class of results, among the bases of a subclass.

    Whatever the subclass does not define or list in `_inherited` is then taken from `small`.
    Methods get their states and outputs translated on the way; see `Embedding.translated`.
    """

    small: Any  #: the same kind of result, of the small system
    _embedding: Embedding
    #: Members of the result's class that work as they are, through those that are defined here.
    _inherited: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        result = cls.__bases__[-1]
        if not dataclasses.is_dataclass(result):
            return
        own = {*cls._inherited, *(name for base in cls.__bases__[:-1] for name in dir(base))}
        names = {*dir(result), *(field.name for field in dataclasses.fields(result))}
        for name in names - own - set(vars(cls)):
            member = inspect.getattr_static(result, name, None)
            if inspect.isfunction(member) and not name.startswith("__"):
                setattr(cls, name, _method(member))
            elif not name.startswith("__"):
                setattr(cls, name, property(_attribute(name), doc=getattr(member, "__doc__", "")))

    def _hold(self, **attributes: Any) -> None:
        vars(self).update(attributes)  # results are frozen

    @property
    def system(self) -> Any:
        """The full model."""
        return self._embedding.system

    @property
    def basis(self) -> Array:
        """The displacement shapes on which the model was projected, (r, n_states / 2)."""
        return self._embedding.subspace.vectors


def _attribute(name: str) -> Callable[[Projected], Any]:
    return lambda self: getattr(self.small, name)


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    names = list(inspect.signature(function).parameters)[1:]

    @functools.wraps(function)
    def forwarded(self: Projected, *args: Any, **kwargs: Any) -> Any:
        given = self._embedding.translated(dict(zip(names, args, strict=False)))
        args = (*given.values(), *args[len(given) :])
        return function(self.small, *args, **self._embedding.translated(kwargs))

    return forwarded

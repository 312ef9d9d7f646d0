"""Lets a third party's subclass keep its own attributes under names that a later release has taken."""

import functools
import inspect
import numbers
from collections.abc import Callable, Set
from typing import Any, Generic, TypeVar, cast

import numpy as np

Value = TypeVar("Value")

#: The packages whose classes keep nothing of their own under a base's name.
BUNDLED = ("compopt", "compopt_solvers", "compopt_survival", "compopt_dask")
#: The modules of the losses and proxes whose formulas the certificate may trust.
FORMULAS = ("compopt.loss._", "compopt.prox._", "compopt.problem._")
#: What may stand for a declaration of each type.
KINDS: dict[type, Any] = {bool: bool | np.bool_, frozenset: Set, float: numbers.Real, tuple: tuple | list}


class attribute(Generic[Value]):
    """Like `property`, but a subclass may assign its own value. `declared` always gives the computed one."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return self if instance is None else self.function(instance)  # type: ignore[return-value]

    def __repr__(self) -> str:
        return "<read-only attribute>"


class declaration(attribute[Value]):
    """An `attribute` that a subclass may also override, with a value of the same type."""


def declared(part: Value) -> Value:
    """View a problem, loss, prox or solver through the members that compopt defines.

    A subclass that was written before `traits` or `rounding` existed may keep something else under such a
    name. The view gives an override that has the documented type, or takes the documented arguments, and
    otherwise the member that the subclass would have inherited.

    Parameters
    ----------
    part : object

    Returns
    -------
    object
        The part itself if its class is a bundled one. Otherwise a view, which serves only to read members.
    """
    return part if _bundled_base(kind := cast(Any, type(part))) is kind else cast(Value, _View(part))


def is_bundled(function: object) -> bool:
    """Whether a loss or a prox is a bundled one, or a subclass that has replaced none of its methods."""
    methods = _inherited_methods(cast(Any, type(function)))
    return methods is not None and methods.isdisjoint(getattr(function, "__dict__", ()))


@functools.lru_cache(maxsize=1024)
def _inherited_methods(kind: type) -> frozenset[str] | None:
    base = _bundled_base(kind)
    if not base.__module__.startswith(FORMULAS):
        return None
    names = frozenset(name for name in dir(base) if name[0] != "_" and callable(getattr(base, name)))
    own = set().union(*(vars(one) for one in kind.__mro__[: kind.__mro__.index(base)]))
    return None if own & (names | {"__call__", "strong_convexity"}) else names


def overrides(part: object, *names: str) -> bool:
    """Whether a third party's class has replaced any of these members of the bundled class under it."""
    base = _bundled_base(kind := cast(Any, type(part)))
    return base is not kind and any(
        name in getattr(part, "__dict__", ()) or getattr(kind, name) is not getattr(base, name)
        for name in names
    )


@functools.lru_cache(maxsize=1024)
def _bundled_base(kind: type) -> type:
    return next((base for base in kind.__mro__ if base.__module__.partition(".")[0] in BUNDLED), kind)


class _View:
    __slots__ = ("__part",)

    def __init__(self, part: object) -> None:
        self.__part = part

    def __getattr__(self, name: str) -> Any:
        part, base = self.__part, _bundled_base(cast(Any, type(self.__part)))
        if not (hasattr(base, name) and overrides(part, name)):
            return getattr(part, name)
        member = inspect.getattr_static(base, name)
        inherited = member.__get__(part, type(part)) if hasattr(member, "__get__") else member
        if type(member) is attribute:
            return inherited
        own = getattr(part, name)
        if callable(inherited) and name in getattr(part, "__dict__", ()) and not _required(inherited):
            return inherited  # no signature can tell a subclass's own function from an override of this one
        return own if _can_replace(own, inherited) else inherited


def _can_replace(own: object, inherited: Any) -> bool:
    if not callable(inherited):
        is_alike = isinstance(own, KINDS.get(type(inherited), object))
        return is_alike and not (isinstance(own, Set | tuple | list) and set(map(type, own)) - {str})
    if not callable(own):
        return False
    try:
        signature = inspect.signature(own)
    except ValueError:  # a compiled method may have none
        return True
    try:
        signature.bind(*_required(inherited))
    except TypeError:
        return False
    return True


def _required(method: Any) -> list[inspect.Parameter]:
    return [one for one in inspect.signature(method).parameters.values() if one.default is one.empty]

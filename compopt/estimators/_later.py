"""Parameters that a release lacked, told apart from whatever a subclass keeps under their names.

Its subclasses were free to use those names. Where one may have, ours is kept aside under another.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from compopt._members import attribute

Constructor = TypeVar("Constructor", bound=Callable[..., None])
#: With their defaults.
LATER = {"standardize": False, "formula": None, "refit": "best", "relax": False}
#: An attribute of each estimator that has been made or pickled since the last three existed.
CURRENT = "_compopt_current"


def aside(name: str) -> str:
    return f"_compopt_{name}"


def later_parameter(name: str) -> Any:
    def value(self: object) -> Any:
        """The parameter of that name, for an estimator that has no such attribute of its own."""
        return vars(self).get(aside(name), LATER[name])

    return attribute(value)


def sparing_later(constructor: Constructor) -> Constructor:
    """Let a constructor notice which of them it was handed, which their defaults would hide."""
    names = [name for name in inspect.signature(constructor).parameters if name in LATER]

    @functools.wraps(constructor)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        kind, vars(self)[CURRENT] = type(self), True
        for name in names:
            if not (name in kwargs if _has_own_constructor(kind) else not _defines(kind, name)):
                setattr(self, aside(name), LATER[name])
        constructor(self, *args, **kwargs)

    return cast(Constructor, construct)


def ours(model: object, name: str) -> Any:
    """The value of our parameter."""
    return getattr(model, aside(name) if aside(name) in vars(model) else name)


def spare_older(model: object) -> None:
    """In an estimator that was pickled before a parameter existed, whatever has its name is not ours."""
    for name in LATER.keys() - {"standardize"}:
        is_taken = name in vars(model) or (hasattr(type(model), name) and _defines(type(model), name))
        if is_taken and aside(name) not in vars(model):
            setattr(model, aside(name), LATER[name])


def keep(model: object, **values: Any) -> None:
    """Store a constructor's arguments."""
    for name, value in values.items():
        setattr(model, aside(name) if aside(name) in vars(model) else name, value)


def is_aside(model: object, name: str) -> bool:
    """Whether a parameter of that name would be ours, while the attribute is not."""
    kind = type(model)
    is_theirs = _has_own_constructor(kind) and name in inspect.signature(kind.__init__).parameters
    return aside(name) in vars(model) and not is_theirs


def _has_own_constructor(kind: Any) -> bool:
    return not str(kind.__init__.__module__).startswith("compopt.estimators.")


def _defines(kind: Any, name: str) -> bool:
    """As a method, a property or a constant."""
    return not isinstance(getattr(kind, name), attribute)

"""The parameter `standardize`, told apart from whatever a subclass keeps under that name.

The first release had no such parameter, so its subclasses were free to use the name. Where one may have,
ours is kept aside under another.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from compopt._members import attribute

Constructor = TypeVar("Constructor", bound=Callable[..., None])
ASIDE = "_compopt_standardize"


def sparing_standardize(constructor: Constructor) -> Constructor:
    """Let a constructor notice whether it was handed `standardize`, which its default would hide."""

    @functools.wraps(constructor)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        kind = type(self)
        is_ours = "standardize" in kwargs if _has_own_constructor(kind) else not _defines_it(kind)
        if not is_ours:
            setattr(self, ASIDE, False)
        constructor(self, *args, **kwargs)

    return cast(Constructor, construct)


def our_name(model: object) -> str:
    """The attribute that holds our `standardize`."""
    return ASIDE if ASIDE in vars(model) else "standardize"


def parameter_is_aside(model: object) -> bool:
    """Whether a parameter called `standardize` would be ours, while the attribute is not."""
    kind = type(model)
    is_theirs = _has_own_constructor(kind) and "standardize" in inspect.signature(kind.__init__).parameters
    return ASIDE in vars(model) and not is_theirs


def _has_own_constructor(kind: Any) -> bool:
    return not str(kind.__init__.__module__).startswith("compopt.estimators.")


def _defines_it(kind: Any) -> bool:
    """As a method, a property or a constant."""
    return not isinstance(kind.standardize, attribute)

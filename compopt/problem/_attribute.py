"""A computed attribute that a subclass may still assign."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class attribute(Generic[Value]):
    """Like `property`, but a subclass that already keeps its own `self.X` can go on doing so.

    The core therefore reads the private fields, and not these.
    """

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return self if instance is None else self.function(instance)  # type: ignore[return-value]

    def __repr__(self) -> str:
        return "<read-only attribute>"

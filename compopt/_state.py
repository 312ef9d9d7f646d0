"""Turns a solver's state into plain values that a file can hold, and back."""

import dataclasses
import typing
from typing import Any, TypeVar

import numpy as np

from compopt.solver import Reserved

Typed = TypeVar("Typed")


def flatten(value: Any, arrays: dict[str, Any], where: str = "state", *, typed: bool = False) -> Any:
    """`value` as something that JSON can hold, without its caches. Its arrays are moved to `arrays`.

    Only the core's own parts may be `typed`, as dataclasses, since only the core knows how to restore them.
    """
    if isinstance(value, np.ndarray):
        arrays[name := f"state.{len(arrays)}"] = value
        return {"array": name}
    if typed and dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        tree: dict[str, dict[str, Any]] = {"own": {}, "reserved": {}}
        for key, item in value.items():
            if isinstance(key, Reserved):
                tree["reserved"][key.value] = flatten(item, arrays, where, typed=True)
            elif not isinstance(key, str):
                raise TypeError(f"a checkpoint cannot hold {where}, whose key {key!r} is not a string")
            elif not key.startswith("_"):
                tree["own"][key] = flatten(item, arrays, f"{where}[{key!r}]", typed=typed)
        return tree
    if value is None or isinstance(value, np.generic | int | float | str | list | tuple):
        return value
    raise TypeError(f"a checkpoint cannot hold {where}, a {type(value).__name__}")


def unflatten(tree: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `flatten`, but that a dataclass comes back as a dict."""
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    items = [*tree["own"].items(), *((Reserved(key), item) for key, item in tree["reserved"].items())]
    return {key: unflatten(item, arrays) for key, item in items}


def restore(kind: type[Typed], saved: dict[str, Any]) -> Typed:
    """The dataclass that a checkpoint has turned into a dict. A field that it lacks takes its default."""
    hints, fields = typing.get_type_hints(kind), dict(saved)
    for name, value in saved.items():
        if isinstance(value, dict):
            (inner,) = filter(dataclasses.is_dataclass, typing.get_args(hints[name]) or [hints[name]])
            fields[name] = restore(inner, value)  # type: ignore[arg-type]
    return kind(**fields)

"""The parameters of a loss or a prox, which never changes: to set one is to build another."""

import ast
import functools
import inspect
import sys
from pathlib import Path
from typing import Any

from compopt import registry
from compopt.errors import unknown_name
from compopt.prox import Composed, Prox


def parameters_of(part: Any) -> dict[str, Any]:
    """The arguments that would build `part` again; none if it does not keep them all as attributes."""
    names = _argument_names(part.__class__)
    if isinstance(part, Composed):  # `prox` is also the name of its method
        return {"prox": part.inner, "L": part.L}
    if not all(hasattr(part, name) for name in names):
        return {}
    return {name: getattr(part, name) for name in names}


def rebuilt(kind: str, part: object, changes: dict[str, Any]) -> Any:
    """A new "loss" or "prox", like `part` or of that name, with some other arguments."""
    if isinstance(part, str):
        return registry.create(kind, part, **changes)
    current = parameters_of(part)
    for name in changes:
        if not current:
            raise ValueError(
                f"cannot set {kind}__{name}, since {kind} is {part!r}: it must be an object that keeps each "
                "argument of its constructor as an attribute of the same name"
            )
        if name not in current:
            raise ValueError(unknown_name(f"parameter of {type(part).__name__}", name, current))
    return type(part)(**{**current, **changes})


def prox_named(name: str, **arguments: float) -> Prox:
    """The prox of that name, or an error that says what else it takes."""
    try:
        return registry.create("prox", name, **arguments)
    except TypeError as error:
        if (kind := _prox_class(name)) is None:
            raise
        wanted = ", ".join(_argument_names(kind)) or "..."
        raise ValueError(
            f"prox={name!r} needs more than its name: give an object, {kind.__name__}({wanted})"
        ) from error


def unit_strength(name: str) -> dict[str, float]:
    """A strength of 1 as an argument for the prox of that name, if it takes one and has no default."""
    try:
        registry.create("prox", name)
    except TypeError:
        kind = _prox_class(name)
        if kind is None or "strength" in _argument_names(kind):
            return {"strength": 1.0}
    return {}


def _prox_class(name: str) -> type | None:
    """None in a worker that was sent the class, and has no plugin for it."""
    offers = (record.provides.get("prox", {}) for record in registry.report())
    return next((offer[name] for offer in offers if name in offer), None)


@functools.cache
def _argument_names(kind: type) -> tuple[str, ...]:
    owner = next(base for base in kind.__mro__ if "__init__" in vars(base))
    constructor = vars(owner)["__init__"]
    if inspect.ismethoddescriptor(constructor) and not hasattr(constructor, "__code__"):
        return _names_in_stub(owner)
    _, *parameters = inspect.signature(constructor).parameters.values()
    by_name = all(one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY) for one in parameters)
    return tuple(one.name for one in parameters) if by_name else ()


def _names_in_stub(kind: type) -> tuple[str, ...]:
    """An extension type's constructor has no signature at run time, but its module's .pyi file has."""
    module = getattr(sys.modules.get(kind.__module__), "__file__", None)
    stub = module and Path(module).with_name(kind.__module__.rpartition(".")[2] + ".pyi")
    if not (stub and stub.is_file()):
        return ()
    for node in ast.parse(stub.read_bytes()).body:
        if isinstance(node, ast.ClassDef) and node.name == kind.__name__:
            for method in node.body:
                if isinstance(method, ast.FunctionDef) and method.name == "__init__":
                    return tuple(one.arg for one in method.args.args[1:] + method.args.kwonlyargs)
    return ()

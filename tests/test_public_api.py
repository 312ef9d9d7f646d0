"""Whatever is public is a promise. public_api.txt records it, so that no change to it is an accident.

A line may be added, or gain an optional argument; none may go. To record an addition:

    python -m tests.test_public_api
"""

import ast
import importlib
import inspect
import re
from pathlib import Path

import compopt
from compopt.cli._arguments import build_parser

PACKAGE = Path(compopt.__file__).parent
RECORD = Path(__file__).with_name("public_api.txt")
MODULES = [
    "compopt",
    *(f"compopt.{name}" for name in ("datasets", "errors", "estimators", "hookspecs", "io", "loss", "plot")),
    *(f"compopt.{name}" for name in ("problem", "prox", "registry", "solver", "testing", "theory", "tuning")),
    "compopt.typing",
    "compopt_dask",
    *(f"compopt.{name}" for name in ("curvature", "partitioned", "reduction", "rule", "driver", "selection")),
    "compopt_survival",
    "compopt.matrix",
    "compopt.newton",
]
HEADERS = ["loss/base.pxd", "prox/base.pxd", "problem/terms.pxd", "simd.pxd", "rule.pxd", "matrix/lines.pxd"]


def signature(function):
    """Names, kinds and defaults. Annotations are left out, since they print differently between versions."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    return str(
        inspect.Signature([one.replace(annotation=one.empty) for one in parameters if one.name != "self"])
    )


def constructor(cls):
    """A compiled constructor has no signature to inspect, so it is read from the stub."""
    owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
    stub = (PACKAGE.parent / owner.__module__.replace(".", "/")).with_suffix(".pyi")
    if not stub.exists():
        return signature(cls.__init__).replace("(*args, **kwargs)", "()")
    (body,) = [
        n.body for n in ast.parse(stub.read_text("utf-8")).body if getattr(n, "name", "") == owner.__name__
    ]
    (arguments,) = [node.args for node in body if getattr(node, "name", "") == "__init__"]
    del arguments.args[0]
    for argument in arguments.args:
        argument.annotation = None
    return f"({ast.unparse(arguments)})"


def describe(name, thing):
    if not inspect.isclass(thing) or not thing.__module__.startswith("compopt"):
        yield name + (signature(thing) if inspect.isroutine(thing) else "")
        return
    yield name + constructor(thing)
    # A member is listed under the public class that brings it in, and stays listed if it moves to a base.
    listed = {
        found[1]
        for line in RECORD.read_text("utf-8").splitlines()
        if (found := re.match(rf"{name}\.(\w+)", line))
    }
    private = [
        base for base in thing.__mro__[1:] if base.__module__.startswith("compopt") and base not in PUBLIC
    ]
    for member in sorted(
        {key for owner in (thing, *private) for key in vars(owner) if key[0] != "_"}
        | (listed & set(dir(thing)))
    ):
        inherited = member not in listed and any(
            hasattr(base, member) for base in thing.__mro__[1:] if base in PUBLIC
        )
        if not inherited and not re.fullmatch(r"set_\w+_request", member):
            value = getattr(thing, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isroutine(value) else ''}"


EXPORTS = {
    f"{module}.{name}": getattr(importlib.import_module(module), name)
    for module in MODULES
    for name in sorted(importlib.import_module(module).__all__)
}
PUBLIC = {thing for thing in EXPORTS.values() if inspect.isclass(thing)}


def public_api():
    seen = {}
    for name, thing in EXPORTS.items():
        first = seen.setdefault(id(thing), name)
        yield from describe(name, thing) if first == name else [f"{name} is {first}"]
    for record in compopt.registry.report():
        for kind, classes in record.provides.items() if record.source.startswith("compopt (") else ():
            for name, offered in sorted(classes.items()):
                yield f"{kind} {name}{signature(offered.__init__) if kind == 'solver' else ''}"
    (commands,) = [action.choices for action in build_parser()._actions if isinstance(action.choices, dict)]
    for name, parser in commands.items():
        yield f"compopt {name} " + " ".join(
            "|".join(one.option_strings) or one.dest for one in parser._actions
        )
    for header in HEADERS:
        code = re.sub(r"#.*", "", (PACKAGE / header).read_text(encoding="utf-8"))
        yield from (
            f"{header}: {' '.join(part.split())}"
            for part in re.split(r"\s(?=cdef |from )", code)
            if part.strip()
        )


def test_the_public_names_and_signatures_are_those_on_record():
    recorded = RECORD.read_text(encoding="utf-8").splitlines()
    assert list(public_api()) == recorded


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in list(public_api())), encoding="utf-8")

"""Imports run one way: down this list, and never in a circle. Plugins reach only what is public."""

import functools
import graphlib
import importlib
import re

import pytest

from tests.sources import IMPORT, ROOT, code_of, files_under, imports_of, module_of

LAYERS = [
    ["errors", "typing", "_members", "_memory", "hookspecs", "_archive", "datasets", "_costs"],
    ["_simd", "_registers"],
    ["registry", "theory", "simd", "_frames", "_levels", "_parallel", "_vectors"],
    ["_checks", "_operators"],
    ["loss", "prox", "matrix"],
    ["_kernels"],
    ["_build", "run"],
    ["problem"],
    ["newton"],
    ["curvature", "solver", "result", "rule"],
    ["splitting"],
    ["_duality", "_state", "_inference"],
    ["reduction"],
    ["_direct"],
    ["tuning"],
    ["driver", "partitioned"],
    ["selection"],
    ["estimators", "io", "testing", "plot"],
    ["cli"],
    ["__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
CORE, PLUGINS = files_under(ROOT / "compopt"), files_under(ROOT / "plugins")
TEXT = {path: path.read_text(encoding="utf-8") for path in CORE + PLUGINS}
MODULES = {module_of(path) for path in TEXT}
PRIVATE = r"(?<!\w)_[A-Za-z]\w*"
#: Every private name in the core, those of its modules too.
CORE_PRIVATE = {name for path in CORE for name in re.findall(PRIVATE, code_of(TEXT[path]))}
CORE_PRIVATE -= {"_replace", "_asdict", "_fields"}  # the public interface of a named tuple


def label(path):
    return path.relative_to(ROOT).as_posix()


def target(module, name):
    return f"{module}.{name}" if f"{module}.{name}" in MODULES else module


def imported_by(text):
    return [target(module, name) for module, name, _, _ in imports_of(text)]


def from_below(module, text):
    """What a module of the core imports, and should not."""
    own = module.split(".")[1]
    for name in imported_by(text):
        if name.startswith("compopt_") or (name == "compopt" and RANK[own] <= RANK["selection"]):
            yield name
        elif name.startswith("compopt."):
            other = name.split(".")[1]
            if other != own and RANK[other] >= max(RANK[own], 1):
                yield name


@pytest.mark.parametrize("path", [path for path in CORE if module_of(path) != "compopt"], ids=label)
def test_a_module_imports_only_from_above(path):
    assert list(from_below(module_of(path), TEXT[path])) == []


def test_there_are_no_cycles():
    """A header is a node of its own, since the code behind it may use a header that builds on it."""
    graph = {}
    for path, text in TEXT.items():
        node = module_of(path), path.suffix == ".pxd"
        needs = {(target(module, name), is_cimport) for module, name, _, is_cimport in imports_of(text)}
        graph[node] = (needs | {(module_of(path), True)}) - {node}
    assert set(graph) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_only_problems_use_the_private_members_of_a_problem():
    """`partitioned` defines subclasses. The rest of the core asks the functions of `problem._parts`."""
    kinds = ("LinearProblem", "MarginProblem", "FiniteSumProblem")
    members = set().union(*(private_members(f"compopt.problem.{kind}") for kind in kinds))
    assert {"_design", "_term", "_over_rows", "_flat"} <= members
    pattern = re.compile(rf"(?<!self)(?<!state)(?<!compopt)\.({'|'.join(members)})\b")
    outside = [path for path in CORE if path.parent.name not in ("problem", "partitioned", "matrix")]
    found = {label(path): pattern.findall(IMPORT.sub("", code_of(TEXT[path]))) for path in outside}
    assert {name: uses for name, uses in found.items() if uses} == {}


@functools.cache
def exports(module, is_cimport=False):
    """The names in the `__all__` of a public module, or in a public header. Nothing for any other."""
    header = ROOT / f"{module.replace('.', '/')}.pxd"
    if "._" in module or module not in MODULES:
        return set()
    if is_cimport:
        return set(re.findall(r"\b[A-Za-z]\w*", code_of(TEXT.get(header, ""))))
    return set(getattr(importlib.import_module(module), "__all__", ()))


def is_public(dotted, is_cimport=False):
    """Whether a name that starts with compopt leads to a public module, or to something that one exports."""
    module, *rest = dotted.split(".")
    while rest and f"{module}.{rest[0]}" in MODULES and rest[0] not in exports(module, is_cimport):
        module = f"{module}.{rest.pop(0)}"
    return rest[0] in exports(module, is_cimport) if rest else bool(exports(module, is_cimport))


def private_members(dotted):
    """Those that a subclass of this class of the core inherits."""
    module, name = dotted.rsplit(".", 1)
    owners = getattr(getattr(importlib.import_module(module), name), "__mro__", ())
    members = set()
    for owner in owners:
        members |= set(vars(owner))
        for path in CORE:
            if module_of(path) == owner.__module__:
                members |= set(re.findall(rf"self\.({PRIVATE})", TEXT[path]))
    return members & CORE_PRIVATE


@functools.cache
def members_of_public_classes():
    modules = [module_of(path) for path in CORE if path.suffix != ".pxd"]
    return set().union(
        *(private_members(f"{module}.{name}") for module in modules for name in exports(module))
    )


def private_uses(text):
    """What a plugin's file takes from the core that is not public."""
    code, inherited = IMPORT.sub("", code_of(text)), set()
    for module, name, bound, is_cimport in imports_of(text):
        whole = module if name is None else f"{module}.{name}"
        if whole.split(".")[0] != "compopt":
            continue
        if not is_public(whole, is_cimport):
            yield whole
            continue
        start, stands_for = (bound, whole) if bound else ("compopt", "compopt")
        for tail in re.findall(rf"(?<![\w.\"']){start}((?:\.\w+)+)", code):
            if tail != ".__file__" and not is_public(stands_for + tail, is_cimport) and stands_for in MODULES:
                yield stands_for + tail
        for bases in re.findall(r"\bclass \w+\(([^)]*)\)", code):
            for tail in re.findall(rf"(?<![\w.]){start}((?:\.\w+)*)\b", bases):
                inherited |= private_members(stands_for + tail)
    yield from (
        name for name in re.findall(r"import_module\([\"'](compopt\.[\w.]+)", code) if not is_public(name)
    )
    # A class may use a private name of its own that the core also has, unless it inherits it, or
    # reads it from an object that may be the core's.
    own = (
        set(re.findall(rf"(?:def |self\.(?=\w+ *(?:[:,]|=[^=]))|^ +cdef .*?)({PRIVATE})", code, re.M))
        - inherited
    )
    for receiver, name in re.findall(rf"(\w*)\.({PRIVATE})(?![\w.]*[\"'])", code):
        is_own = name in own and (receiver in ("self", "cls") or name not in members_of_public_classes())
        if name in CORE_PRIVATE and not is_own:
            yield name
    yield from set(re.findall(rf"attr\([^\n]*?[\"']({PRIVATE})[\"']", code)) & CORE_PRIVATE
    yield from set(re.findall(rf"^ +(?:c|cp)?def [^(\n]*?({PRIVATE})\(", code, re.M)) & inherited


@pytest.mark.parametrize("path", PLUGINS, ids=label)
def test_a_plugin_uses_only_public_names(path):
    assert list(private_uses(TEXT[path])) == []


def test_every_kind_of_file_is_read():
    wanted = {"compopt_dask._problem", "compopt_solvers.ms2gd", "compopt_example._sarah"}
    assert wanted <= set(map(module_of, PLUGINS))
    assert "compopt.matrix.lines" in imported_by(TEXT[ROOT / "compopt/_kernels/model.pxd"])
    assert "compopt._kernels.model" in imported_by(TEXT[ROOT / "compopt/rule.pyx"])


@pytest.mark.parametrize(
    ("planted", "found"),
    [
        ("import compopt._costs", "compopt._costs"),
        ("from compopt import _costs as costs", "compopt._costs"),
        ("def f():\n    from compopt.problem._base import Problem", "compopt.problem._base.Problem"),
        ("from compopt.errors import (\n    check_count,  # ok)\n    difflib,\n)", "compopt.errors.difflib"),
        ("from compopt.solver import Reserved", "compopt.solver.Reserved"),
        ("import compopt\ncompopt.solver.Reserved", "compopt.solver.Reserved"),
        ("from compopt import partitioned as p\np.plan_epoch", "compopt.partitioned.plan_epoch"),
        ("importlib.import_module('compopt._costs')", "compopt._costs"),
        ("from compopt.matrix._stored cimport Stored", "compopt.matrix._stored.Stored"),
        ("cimport compopt._simd", "compopt._simd"),
        ("from compopt.loss.base cimport _Interpreted", "compopt.loss.base._Interpreted"),
        ("from compopt.rule cimport Model", "compopt.rule.Model"),
        ("rows = problem._design.rows", "_design"),
        ("f'{problem._design}'", "_design"),
        ("getattr(problem, '_design')", "_design"),
        ("cdef int step(self) noexcept nogil:\n    return self._handle == NULL", "_handle"),
        (
            "from compopt import LinearProblem\nclass A(LinearProblem):\n  def f(self): self._term = 0",
            "_term",
        ),
        ("import compopt\nclass A(compopt.Problem):\n    def _flat(self): pass", "_flat"),
        ("class A:\n    def f(self, problem): self._design = problem._design", "_design"),
    ],
)
def test_a_planted_private_use_is_caught(planted, found):
    assert found in private_uses(planted)


def test_a_plugin_may_have_private_names_of_its_own():
    text = """
from compopt import Solver, theory  # not problem._design
from compopt.simd cimport vectorised
from compopt_dask._problem import DaskProblem
class Mine(Solver):
    "Unlike problem._flat."
    def _flat(self, other):
        self._rows = other._rows
        self._y = theory.optimal_parameters
        return self._flat, self._y
"""
    assert list(private_uses(text)) == []


@pytest.mark.parametrize(
    "planted",
    [
        "from compopt._kernels.model cimport Model",
        "cimport compopt.rule",
        "cdef class A:\n    def f(self):\n        from compopt.problem import Problem",
        "from compopt import tuning",
        "import compopt_solvers",
    ],
)
def test_a_planted_import_from_below_is_caught(planted):
    assert len(list(from_below("compopt.loss.base", planted))) == 1

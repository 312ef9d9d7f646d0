"""Imports run one way: down this list, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "compopt"
LAYERS = [
    ["errors", "typing", "_memory", "hookspecs", "_archive", "datasets", "_costs"],
    ["registry", "theory"],
    ["loss", "prox"],
    ["_kernels"],
    ["_build", "run"],
    ["problem"],
    ["curvature", "solver", "result"],
    ["_duality", "_state", "reduction"],
    ["tuning"],
    ["driver", "partitioned"],
    ["selection"],
    ["estimators", "io", "testing", "plot"],
    ["cli"],
    ["__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imported_by(path):
    """Every module that a file imports, also inside functions and for type checking."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                is_module = (
                    list(PACKAGE.parent.glob(whole.replace(".", "/") + ".pyx"))
                    or whole in MODULES
                    or any(PACKAGE.parent.glob("plugins/" + whole.replace(".", "/") + ".py"))
                )
                yield whole if is_module else node.module


@pytest.mark.parametrize("module", [name for name in MODULES if name != "compopt"])
def test_a_module_imports_only_from_above(module):
    own = module.split(".")[1]
    for name in imported_by(MODULES[module]):
        assert not name.startswith("compopt_"), "the core must not import a plugin"
        if name == "compopt":
            assert RANK[own] > RANK["selection"]
        elif name.startswith("compopt.") and (other := name.split(".")[1]) != own:
            assert RANK[other] < RANK[own] or RANK[other] == 0, name


def test_there_are_no_cycles():
    plugins = {
        f"{path.parent.name}.{path.stem}": path for path in PACKAGE.parent.glob("plugins/compopt_*/*.py")
    }
    modules = MODULES | plugins
    graph = {module: set(imported_by(path)) & set(modules) for module, path in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)

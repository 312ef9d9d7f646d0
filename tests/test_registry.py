import hashlib
import itertools
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import compopt
from compopt import registry
from tests import compiled
from tests.reference import random_twin

PACKAGE = Path(compopt.__file__).parent
GOOD = """
import compopt
class Idle(compopt.Solver):
    def epoch(self, problem, snapshot, state, run):
        return snapshot
@compopt.hookimpl
def compopt_solvers():
    return {"idle": Idle}
"""
_serials = itertools.count()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes a distribution with one entry point, for a registry that has discovered nothing yet."""
    monkeypatch.setattr(registry, "_state", registry._Registry())

    def install(name, source, module=None):
        module = module or f"plugin_{next(_serials)}"
        if source is not None:
            (tmp_path / f"{module}.py").write_text(source)
        info = tmp_path / f"{name}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[compopt]\n{name} = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)
        return info

    return install


def record(name):
    return next(one for one in registry.report() if one.name == name)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "No module named"),
        ("def (", "SyntaxError"),
        ("raise SystemExit('goodbye')", "goodbye"),
        ("", "implements none of the hooks"),
        (GOOD.replace("compopt_solvers", "compopt_solver"), "Did you mean 'compopt_solvers'"),
        (GOOD.replace("@compopt.hookimpl", ""), "compopt_solvers is not marked"),
        (GOOD.replace("compopt_solvers()", "compopt_solvers(extra)"), "extra"),
        (GOOD.replace('return {"idle": Idle}', "1 / 0"), "ZeroDivisionError"),
        (GOOD.replace('return {"idle": Idle}', "pass"), "must return a dict of names and classes, not None"),
        (GOOD.replace(": Idle}", ": Idle()}"), "must return a dict of names and classes"),
        (GOOD + "@compopt.hookimpl\ndef compopt_losses(): return []", "compopt_losses must return a dict"),
    ],
)
def test_a_bad_plugin_is_explained_and_harms_no_other(install, source, message):
    install("bad", source)
    install("good", GOOD.replace("idle", "other"))
    assert {"ms2gd", "other"} <= set(compopt.solvers()) and "idle" not in compopt.solvers()
    assert message in record("bad").error and record("good").error is None
    with pytest.raises(ValueError, match=f"(?s)unknown solver 'idle'.*'bad'.*{message}"):
        compopt.solve(random_twin(0).problem(), "idle")


def test_damaged_metadata_harms_no_other(install):
    (install("damaged", GOOD) / "entry_points.txt").write_text("[compopt]\nno equals sign\n")
    assert "ms2gd" in compopt.solvers()


def test_discovery_goes_on_after_ctrl_c(install, tmp_path):
    install("slow", "raise KeyboardInterrupt", "interrupted")
    with pytest.raises(KeyboardInterrupt):
        compopt.solvers()
    (tmp_path / "interrupted.py").write_text(GOOD)
    assert {"ms2gd", "idle"} <= set(compopt.solvers())
    assert [one.name for one in registry.report()].count("ms2gd") == 1


def test_a_plugin_may_look_names_up_while_it_is_imported(install):
    install("curious", GOOD + "assert 'ms2gd' in compopt.solvers()")
    assert "idle" in compopt.solvers()


def test_a_built_in_name_cannot_be_taken(install):
    install("aaa", GOOD.replace("idle", "ms2gd"))
    assert "'ms2gd' is already provided by compopt" in record("aaa").clashes[0]
    with pytest.warns(UserWarning, match="aaa .* also offers the solver 'ms2gd'"):
        assert type(registry.create("solver", "ms2gd")).__name__ == "MS2GD"


def offering(**solvers):
    class Plugin:
        @compopt.hookimpl
        def compopt_solvers(self):
            return solvers

    return Plugin()


def test_registration_at_run_time(install):
    fista = type(registry.create("solver", "fista"))
    plugin = offering(mine=fista)
    for _ in range(2):
        compopt.register(plugin, "ours")
    assert compopt.solve(random_twin(0, l2=0.1).problem(), "mine").converged
    assert [one.name for one in registry.report()].count("ours") == 1
    with pytest.raises(ValueError, match="'mine' is already provided by run time"):
        compopt.register(offering(mine=dict, spare=fista))
    assert "spare" not in compopt.solvers()
    registry.unregister(plugin)
    assert "mine" not in compopt.solvers()
    with pytest.raises(ValueError, match="not a registered plugin"):
        registry.unregister(plugin)
    for wrong in (None, "module.name", {"mine": fista}):
        with pytest.raises(TypeError, match="plugin must be"):
            compopt.register(wrong)


def test_misspelt_names_and_options_get_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'logistic'"):
        registry.create("loss", "logistc")
    with pytest.raises(TypeError, match="Did you mean 'step_size'"):
        registry.create("solver", "fista", stepsize=1)


def test_importing_compopt_loads_no_extra_and_no_plugin():
    program = "import sys, compopt; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    unwanted = {"sklearn", "matplotlib", "pandas", "dask", "distributed", "compopt_solvers", "compopt_dask"}
    assert "compopt" in loaded and not loaded & unwanted


INTERFACES = {
    "loss/base.pxd": ("Loss", "fcef94774e54"),
    "prox/base.pxd": ("Prox", "702dc7c7e9ca"),
    "problem/terms.pxd": ("Terms", "d9033743860c"),
    "rule.pxd": ("Steps", "56d5ba970928"),
}


@pytest.mark.parametrize("path", INTERFACES)
def test_an_interface_does_not_change_unnoticed(path):
    declarations = re.sub(r"#.*|\s", "", (PACKAGE / path).read_text())
    digest = hashlib.sha256(declarations.encode()).hexdigest()[:12]
    assert digest == INTERFACES[path][1], (
        "raise the number of the file's compopt_*_abi_* variable, then update this"
    )


@pytest.mark.parametrize("path", INTERFACES)
def test_a_plugin_built_against_other_declarations_gets_a_message(install, tmp_path, path):
    other = tmp_path / "other" / "compopt"
    shutil.copytree(PACKAGE, other, ignore=shutil.ignore_patterns("*.so", "*.pyx", "__pycache__"))
    # Another version, whose table of methods is longer and in another order.
    base, extra = INTERFACES[path][0], "    cdef int newer(self) noexcept nogil\n"
    text = re.sub(r"_abi_\d+", "_abi_0", (other / path).read_text())
    (other / path).write_text(text.replace(f"class {base}:\n", f"class {base}:\n{extra}"))
    module = f"stale_{base.lower()}"
    source = f"from compopt.{path[:-4].replace('/', '.')} cimport {base}\ncdef class Mine({base}): pass\n"
    compiled.build(tmp_path, module, source, other.parent)
    install("stale", None, module)
    assert "incompatible version of compopt and must be rebuilt" in record("stale").error
    assert "ms2gd" in compopt.solvers()

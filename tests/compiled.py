"""Builds a small Cython module against compopt's .pxd files, as a plugin would."""

import functools
import importlib.util
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import compopt

EXAMPLE = Path(__file__).parents[1] / "plugins/example/src/compopt_example"
SETUP = """
from Cython.Build import cythonize
from setuptools import Extension, setup

extension = Extension({name!r}, [{name!r} + ".pyx"], extra_compile_args=["-O0", "-g0"])
setup(ext_modules=cythonize([extension], include_path=[{include!r}], language_level=3), packages=[])
"""


def build(folder, name, source, include=None):
    """The path of the built module. `include` holds the compopt/ whose .pxd files it is built against."""
    include = include or Path(compopt.__file__).parents[1]
    (folder / f"{name}.pyx").write_text(source, encoding="utf-8")
    program = SETUP.format(name=name, include=str(include))
    command = [sys.executable, "-c", program, "build_ext", "--inplace"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))


def load(path):
    spec = importlib.util.spec_from_file_location(path.name.split(".")[0], path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def example(name):
    """A module of the example plugin, which is neither installed nor registered."""
    if name != "sarah":
        return load(EXAMPLE / f"{name}.py")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        steps = load(build(Path(folder), "_sarah", (EXAMPLE / "_sarah.pyx").read_text(encoding="utf-8")))
    sys.modules["compopt_example._sarah"] = steps
    return load(EXAMPLE / "sarah.py")

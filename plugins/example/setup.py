"""Compiles the loss and SARAH's steps against the .pxd files of the installed compopt."""

import importlib.util
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

compopt = importlib.util.find_spec("compopt")
if compopt is None or compopt.origin is None:
    sys.exit("install compopt and pyproject.toml's requirements, then use pip install --no-build-isolation")

# Without the two -fno flags, neither of which changes a result, the loops are not vectorised.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O3", "-fno-math-errno", "-fno-trapping-math"]

setup(
    ext_modules=cythonize(
        [
            Extension(
                "compopt_example._logistic", ["src/compopt_example/_logistic.pyx"], extra_compile_args=FLAGS
            ),
            Extension("compopt_example._sarah", ["src/compopt_example/_sarah.pyx"], extra_compile_args=FLAGS),
        ],
        include_path=[str(Path(compopt.origin).parents[1])],
        build_dir="build/cython",
    )
)

"""Builds the Cython extensions; everything else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Neither -fno flag changes a result. They let the compiler vectorise loops that hold a comparison.
COMPILE = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
}

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        extra_compile_args=COMPILE,
        extra_link_args=["-fopenmp"],
    )
    for source in sorted(Path("compopt").rglob("*.pyx"))
]
setup(
    ext_modules=cythonize(extensions, compiler_directives=DIRECTIVES, build_dir="build/cython"),
    options={"build_ext": {"parallel": os.cpu_count()}},
)

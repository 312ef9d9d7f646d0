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
# Cython's memoryview support goes into one module, which halves the build time and the size.
SHARED = "compopt._cython"
extensions.append(Extension(SHARED, ["build/cython/_cython.c"], extra_compile_args=["-O1", "-g0"]))
Path("build/cython").mkdir(parents=True, exist_ok=True)
setup(
    ext_modules=cythonize(
        extensions,
        compiler_directives=DIRECTIVES,
        build_dir="build/cython",
        shared_utility_qualified_name=SHARED,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)

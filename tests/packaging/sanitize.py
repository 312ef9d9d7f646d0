"""`make sanitize`: runs pytest, with these arguments, on kernels built with bounds checks, ASan and UBSan.

It needs GCC on Linux. The build has a tree of its own, build/sanitize.
"""

import os
import shlex
import shutil
import subprocess
import sys

from tests.packaging.tools import ROOT, copy_source, run


def main():
    tree = ROOT / "build" / "sanitize"
    for folder in ("compopt", "plugins", "tests"):  # or a file that has been removed would linger
        shutil.rmtree(tree / folder, ignore_errors=True)
    copy_source(tree)
    build = ["setup.py", "egg_info", "--egg-base", ".", "build_ext", "--inplace"]
    run(sys.executable, *build, cwd=tree, COMPOPT_BUILD="sanitize")

    # Python itself is not instrumented, so ASan has to be loaded first, and would report its leaks. It needs
    # the C++ library to be there too, for SciPy's exceptions.
    compiler = shlex.split(os.environ.get("CC") or "gcc")
    libraries = [
        run(*compiler, f"-print-file-name={name}", cwd=tree).strip()
        for name in ("libasan.so", "libstdc++.so.6")
    ]
    variables = {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1",
        "UBSAN_OPTIONS": "print_stacktrace=1",
        "PYTHONMALLOC": "malloc",
        "PYTHONPATH": os.pathsep.join([str(tree), str(tree / "plugins")]),
    }
    options = [
        "--capture=sys",  # a sanitizer's report goes straight to the file descriptor
        "--ignore=tests/packaging",
        # A failed bounds check in a nogil kernel cannot be raised.
        "-Werror::pytest.PytestUnraisableExceptionWarning",
    ]
    command = [sys.executable, "-m", "pytest", "-q", *options, *sys.argv[1:]]
    return subprocess.run(command, cwd=tree, env=os.environ | variables).returncode


if __name__ == "__main__":
    sys.exit(main())

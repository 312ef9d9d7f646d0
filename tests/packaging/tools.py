"""Copies of the source and clean environments, for the tests that install compopt."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]
PRODUCTS = ("build", "dist", "__pycache__", "*.egg-info", "*.so", "*.pyd", ".*")


def copy_source(target):
    """The checkout as it would be before any build. Files keep their times, for the next build."""
    shutil.copytree(ROOT, target, ignore=shutil.ignore_patterns(*PRODUCTS), dirs_exist_ok=True)
    return target


def run(*command, cwd, check=True, **variables):
    """The output of a command that cannot see the checkout."""
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | variables
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    if check and done.returncode:
        print(done.stdout)  # all of it: in a parallel build, the error is far from the end
        raise RuntimeError(f"{' '.join(done.args)} failed")
    return done.stdout


def build_distributions(folder, *options, **variables):
    """The sdist, and the wheel that is built from it."""
    source = copy_source(folder / "source")
    run(sys.executable, "-m", "build", "--outdir", folder / "dist", *options, cwd=source, **variables)
    shutil.rmtree(source)
    return next(folder.glob("dist/*.tar.gz")), next(folder.glob("dist/*.whl"), None)


class Environment:
    """A virtual environment with nothing in it."""

    def __init__(self, folder):
        venv.create(folder / "env")
        self.folder, self.scripts = folder, folder / "env" / ("Scripts" if os.name == "nt" else "bin")

    def install(self, *arguments, **variables):
        pip = [sys.executable, "-m", "pip", "--python", self.scripts.parent]
        return run(*pip, "install", "--no-compile", *arguments, cwd=self.folder, **variables)

    def run(self, script, *arguments):
        return run(self.scripts / script, *arguments, cwd=self.folder)

import os
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.packaging.tools import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize(("name", "version"), [("pyarrow", "14.0.0"), ("threadpoolctl", "3.4.0")])
def test_unfit_versions_are_excluded(name, version):
    requirements = map(Requirement, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["parquet"])
    (found,) = (requirement for requirement in requirements if requirement.name == name)
    assert version not in found.specifier


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")
@pytest.mark.parametrize(("platform", "target"), [("linux", None), ("macos", "14.0"), ("windows", None)])
def test_cibuildwheel_evaluates_the_environment(platform, target, tmp_path, monkeypatch):
    options = pytest.importorskip("cibuildwheel.options")
    (tmp_path / "sw_vers").write_text("#!/bin/sh\necho 14.6.1\n")
    (tmp_path / "sw_vers").chmod(0o755)
    monkeypatch.chdir(ROOT)
    build = options.Options(platform, options.CommandLineArguments.defaults(), {}).build_options(None)
    environment = build.environment.as_dictionary({"PATH": f"{tmp_path}:{os.defpath}"})
    assert environment.get("MACOSX_DEPLOYMENT_TARGET") == target

"""Runs the examples of each page in order, and follows its links."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_the_commands_run_in_bash(tmp_path):
    """A builtin of the shell comes before any script of the same name."""
    for name in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]:
        (tmp_path / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" -m compopt "$@"\n')
        (tmp_path / name).chmod(0o755)
    (tmp_path / "train.csv").write_text("a,b,label\n1,0,yes\n2,1,yes\n0,2,no\n1,3,no\n")
    (tmp_path / "new.csv").write_text("a,b\n3,0\n0,5\n")
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    lines = re.findall(r"^compopt.*", "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)), re.MULTILINE)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    script = "\n".join(dict.fromkeys(lines))
    assert "yes\nno\n" in subprocess.check_output(
        ["bash", "-ec", script], cwd=tmp_path, env=environment, text=True
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []

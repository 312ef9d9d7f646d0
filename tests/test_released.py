"""What was written for version 0.1.0 still runs, unchanged: the docs' examples and the example plugin."""

import hashlib
import re
from pathlib import Path

import matplotlib
import pytest

import compopt
from tests import compiled

ROOT = Path(__file__).parents[1]
_, *PARTS = re.split(
    r"^==> (.*)\n", (ROOT / "tests/stored/examples-0.1.0.txt").read_text("utf-8"), flags=re.M
)
PAGES = {
    name: re.findall(r"^```python\n.*?^```\n", text, re.S | re.M)
    for name, text in zip(PARTS[::2], PARTS[1::2], strict=True)
}
#: These take seconds, and so are left to test_docs for as long as today's page has the very same examples.
SLOW = {"docs/dask.md"}
#: The digests of the example plugin's released sources. tests/packaging builds them, and runs them all.
SOURCES = {
    "__init__.py": "7da0b8b332f4",
    "_logistic.pyi": "3b19a0eca984",
    "_logistic.pyx": "e11d032f85d0",
    "loopless_svrg.py": "34199496bf06",
    "losses.py": "fb78e745db8f",
}


@pytest.mark.parametrize("page", PAGES)
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    if page in SLOW and all(example in (ROOT / page).read_text("utf-8") for example in PAGES[page]):
        pytest.skip("test_docs runs the same examples")
    assert PAGES[page]
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    program = re.sub(r"^```.*", "", "".join(PAGES[page]), flags=re.M)
    exec(compile(program, page, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("name", SOURCES)
def test_the_example_plugin_keeps_its_released_sources(name):
    text = (compiled.EXAMPLE / name).read_text(encoding="utf-8")
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == SOURCES[name]


def test_the_released_solver_passes_its_check():
    compopt.testing.check_solver(compiled.example("loopless_svrg").LooplessSVRG())


@pytest.mark.parametrize("solver", ["auto", "ms2gd", "fista"])
def test_a_subclass_may_override_prox_step_without_a_metric(solver):
    class Own(compopt.LinearProblem):
        def prox_step(self, point, slope, step_size):
            return super().prox_step(point, slope, step_size)

    arguments = *compopt.datasets.make_rcv1_like(200, 30), "logistic", compopt.prox.L2Ball(1.0)
    own, plain = (compopt.solve(kind(*arguments), solver, seed=0) for kind in (Own, compopt.LinearProblem))
    assert own.converged and own.objective == pytest.approx(plain.objective, rel=1e-6)

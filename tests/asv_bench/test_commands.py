"""Every benchmark still runs, on tiny generated data and with scikit-learn as the only peer."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
from asv_runner.discovery import disc_benchmarks
from threadpoolctl import threadpool_limits

from asv_bench import composite, composite_jobs, figures, levers, routing
from asv_bench.suites import _common

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def tiny_data(monkeypatch):
    monkeypatch.delenv("COMPOPT_DATA", raising=False)
    monkeypatch.setenv("COMPOPT_SCALE", "0.001")
    # One thread, here and in the race: two would spin against the other tests' workers.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    with threadpool_limits(1):
        yield


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("benchmark", list(disc_benchmarks(str(ROOT / "asv_bench"))), ids=lambda b: b.name)
def test_an_asv_benchmark_runs(benchmark):
    suite, ran = benchmark.func.__self__, 0
    for i in range(max(map(len, suite.params))):  # each value of each parameter, not each combination
        params = [values[i % len(values)] for values in suite.params]
        try:
            suite.setup(*params)
        except NotImplementedError:
            continue
        value = benchmark.func(*params)
        getattr(suite, "teardown", lambda *params: None)(*params)
        assert value is None if benchmark.type == "time" else math.isfinite(value)
        ran += 1
    if not ran:
        pytest.skip("it needs a plugin that is not installed")


def test_an_unconverged_solve_is_not_timed(monkeypatch):
    solve = _common.compopt.solve
    monkeypatch.setattr("compopt.solve", lambda *args, **options: solve(*args, tol=0, max_epochs=0))
    with pytest.raises(RuntimeError, match="did not converge"):
        _common.solved(_common.load("rcv1-l2"))


def race(folder, *arguments):
    # In a new process, because the race forks, and this one may have started OpenMP threads.
    command = [sys.executable, "-m", "asv_bench.race", "--output", folder, "--calibration", folder / "kept"]
    return subprocess.run([*command, *arguments], cwd=ROOT, capture_output=True, text=True, timeout=300)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the race forks")
def test_the_race_reaches_the_target_and_reuses_its_calibration(tmp_path):
    arguments = ["rcv1-l2", "rcv1-lasso-path", "--seeds", "1", "--peers", "lbfgs", "coordinate"]
    arguments += ["--solver", "coordinate"]
    calibrating, timing = race(tmp_path, *arguments, "--calibrate-only"), race(tmp_path, *arguments)
    assert calibrating.returncode == timing.returncode == 0, calibrating.stderr + timing.stderr
    assert "L-BFGS:" in calibrating.stderr and "L-BFGS:" not in timing.stderr
    assert "generated look-alikes" in timing.stdout and "not tried" in timing.stdout
    assert 'solver="coordinate"' in timing.stdout
    rows = json.loads((tmp_path / "race.json").read_text())["problems"]
    assert len(rows) == 2
    for row in rows:
        for run in row["peers"][0], row["compopt"]:
            assert run["seconds"] > 0 and abs(run["error"]) <= 1e-6
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


def test_a_composite_job_is_raced(monkeypatch):
    monkeypatch.setitem(composite.JOBS, "trend", lambda: composite_jobs.trend(100))
    monkeypatch.setattr(composite, "PEERS", {"cvxpy": composite.cvxpy_methods})
    monkeypatch.setattr(composite, "MOST_LAG", math.inf)
    row = composite.race("trend", 60, 1, None)
    assert row["compopt"]["seconds"] > 0 and row["peers"][0]["label"] == "cvxpy"


def test_the_routes_are_compared(monkeypatch, capsys):
    monkeypatch.setattr(routing, "ENTRIES", (3e3, 4e3))
    routing.main(["--count", "2", "--levers"])
    assert "named solver, on 2 problems" in capsys.readouterr().out


def test_the_levers_are_weighed(capsys):
    levers.main(["rcv1-l2", "--seeds", "1"])
    header, _, row = capsys.readouterr().out.splitlines()[-3:]
    assert "momentum" in header and row.startswith("| rcv1-l2 |") and row.count("|") == header.count("|")


def test_the_figures_are_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(figures, "BATCH_SIZES", [1, 8])
    figures.main(["--output", str(tmp_path), "--seeds", "3"])
    assert {path.name for path in tmp_path.iterdir()} == {
        "convergence.png",
        "theorem2.png",
        "batch-sizes.png",
    }
    assert "generated look-alikes" in capsys.readouterr().out

import dataclasses
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import compopt
from compopt import _archive
from compopt.driver import _checkpoint
from tests.reference import STORAGES, Twin, random_twin

TWIN = random_twin(0, 400, 250, 0.05, l1=4e-3, l2=1e-4, intercept=True)
STEPPED = ["ms2gd", "s2gd", "prox-svrg", "svrg", "saga", "sgd", "prox-gradient", "fista"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def stop_at(epoch):
    return lambda so_far: so_far.n_epochs == epoch


def without_times(result):
    return [{**record, "seconds": 0} for record in result.history]


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in compopt.solvers()),
        *({"solver": name, "step_size": 0.1} for name in STEPPED),
        {"working_set": False},
        {"working_set": False, "batch_size": 50},
        {"working_set": False, "preconditioning": False},
    ],
    ids=str,
)
def test_a_resumed_run_ends_on_the_same_bits(path, options):
    problem, options = TWIN.problem(STORAGES["csr"]), {"tol": 0, "max_epochs": 9, "seed": 3, **options}
    for epoch in (1, 4, 7):
        compopt.solve(problem, checkpoint=path, callback=stop_at(epoch), **options)
    epochs = []
    resumed = compopt.solve(
        problem, checkpoint=path, callback=lambda now: epochs.append(now.n_epochs), **options
    )
    unbroken = compopt.solve(problem, **options)
    assert epochs == [8, 9]
    assert resumed.x.tobytes() == unbroken.x.tobytes()
    if resumed.options["solver"] in ("coordinate", "sdca"):  # each resumption prepares the data again
        assert resumed.passes == pytest.approx(unbroken.passes + 3)
        for record in (*resumed.history, *unbroken.history):
            del record["passes"]
    assert (without_times(resumed), resumed.options) == (without_times(unbroken), unbroken.options)


def test_a_finished_run_is_not_repeated_but_can_be_tightened(path):
    problem = TWIN.problem()
    first, again = (compopt.solve(problem, checkpoint=path, tol=1e-2, working_set=False) for _ in range(2))
    assert (again.converged, again.history) == (True, first.history)
    tighter = compopt.solve(problem, checkpoint=path, tol=1e-9, working_set=False)
    assert tighter.history[: first.n_epochs] == first.history and tighter.gap < 1e-9


def test_the_first_epoch_is_saved_at_once(path):
    seen = []
    compopt.solve(TWIN.problem(), checkpoint=path, callback=lambda _: seen.append(path.exists()))
    assert all(seen)


def changed(**fields):
    return dataclasses.replace(TWIN, **fields).problem()


def nudged():
    X = TWIN.X.copy()
    X[7, 7] += 1e-3
    return changed(X=X)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (nudged, {}),
        (lambda: changed(y=np.where(np.arange(400) == 9, -TWIN.y, TWIN.y)), {}),
        (lambda: changed(X=TWIN.X[::-1], y=TWIN.y[::-1]), {}),
        (lambda: changed(X=TWIN.X[:, :-1]), {}),
        (lambda: changed(l2=1.001e-4), {}),
        (lambda: changed(upper=100.0), {}),
        (lambda: changed(loss="squared"), {}),
        (lambda: changed(intercept=False), {}),
        (lambda: changed(sample_weight=1 + (np.arange(400) == 3)), {}),
        (TWIN.problem, {"solver": "saga"}),
        (TWIN.problem, {"batch_size": 3}),
        (TWIN.problem, {"seed": 1}),
        (TWIN.problem, {"x0": np.ones(250)}),
    ],
)
def test_another_runs_file_is_refused_and_kept(path, make, options):
    compopt.solve(TWIN.problem(), checkpoint=path, callback=stop_at(1))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="is a checkpoint of"):
        compopt.solve(make(), checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda good: b"",
        lambda good: good[:-30],
        lambda good: good[:900] + bytes([good[900] ^ 1]) + good[901:],
    ],
)
def test_a_damaged_file_is_refused_and_kept(path, damage):
    compopt.solve(TWIN.problem(), checkpoint=path, callback=stop_at(1))
    path.write_bytes(bad := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        compopt.solve(TWIN.problem(), checkpoint=path)
    assert path.read_bytes() == bad


def test_a_newer_file_is_refused(path):
    _archive.save(path, "checkpoint", _checkpoint.VERSION + 1, {})
    with pytest.raises(ValueError, match="upgrade compopt"):
        compopt.solve(TWIN.problem(), checkpoint=path)


def test_a_missing_folder_is_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="folder does not exist"):
        compopt.solve(TWIN.problem(), checkpoint=tmp_path / "no" / "run.npz")


def test_a_full_disk_costs_neither_the_file_nor_the_run(path, monkeypatch):
    compopt.solve(TWIN.problem(), checkpoint=path, working_set=False, callback=stop_at(1))
    before = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert compopt.solve(TWIN.problem(), checkpoint=path, working_set=False).converged
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_kill_9_changes_no_result():
    done = subprocess.run(
        [sys.executable, "-m", "tests.kills", "12"],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[1],
    )
    assert "all ended on the same bits" in done.stdout, done.stderr


def stored_problem():
    X = np.cos(np.arange(240.0) ** 2).reshape(40, 6)
    return Twin(X, np.sign(X.sum(axis=1) + np.sin(np.arange(40))), l1=0.01, l2=0.01, intercept=True).problem()


@pytest.mark.parametrize(("name", "options"), [("full", {}), ("diagonal", {"preconditioning": False})])
def test_a_version_1_file_still_resumes(path, name, options):
    shutil.copy(Path(__file__).parent / "stored" / f"checkpoint-1-{name}.npz", path)
    saved = _archive.load(path, "checkpoint", 1)["history"]
    result = compopt.solve(stored_problem(), checkpoint=path, seed=0, **options)
    assert result.history[:2] == saved and result.n_epochs > 2
    assert result.objective == pytest.approx(compopt.solve(stored_problem(), "fista").objective, rel=1e-6)


@pytest.mark.parametrize(("name", "solver"), [("tuned", "ms2gd"), ("auto", "auto")])
def test_a_version_2_file_still_resumes(path, name, solver):
    shutil.copy(Path(__file__).parent / "stored" / f"checkpoint-2-{name}.npz", path)
    saved = _archive.load(path, "checkpoint", 2)["history"]
    result = compopt.solve(stored_problem(), solver, checkpoint=path, seed=0, tol=1e-10)
    assert result.history[: len(saved)] == saved and result.converged
    assert result.objective == pytest.approx(compopt.solve(stored_problem(), "fista").objective, rel=1e-6)

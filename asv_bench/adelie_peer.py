"""adelie needs NumPy 1, so it runs this file under the Python that `COMPOPT_ADELIE_PYTHON` names.

`python adelie_peer.py FOLDER` reads FOLDER/job.npz and writes FOLDER/answer.npz. It imports no compopt.
"""

import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np


def interpreter() -> str | None:
    return os.environ.get("COMPOPT_ADELIE_PYTHON")


def fit(case: Any, tol: float, threads: int) -> tuple[float, float, tuple[Any, Any]]:
    """The seconds, the processor seconds and the solution. The caller's limit on the second is passed on."""
    limit = signal.getitimer(signal.ITIMER_PROF)[0]
    job = {"X": case.X, "y": case.y, "loss": case.loss, "l1": case.l1, "group_size": case.group_size or 1}
    if not isinstance(case.X, np.ndarray):
        columns = case.X.tocsc()
        job |= {"X": columns.data, "rows": columns.indices, "starts": columns.indptr}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "job.npz"), intercept=case.intercept, tol=tol, threads=threads, limit=limit, **job
        )
        done = subprocess.run([str(interpreter()), "-I", __file__, folder], capture_output=True, text=True)
        if done.returncode == 0:
            with np.load(Path(folder, "answer.npz")) as answer:
                return float(answer["seconds"]), float(answer["cpu"]), (answer["x"], answer["intercept"])
    if done.returncode == -signal.SIGPROF:
        signal.raise_signal(signal.SIGPROF)
    raise RuntimeError(done.stderr.strip().rpartition("\n")[2])


def _solve(job: dict[str, Any], rows: slice) -> tuple[Any, Any]:
    import adelie
    import scipy.sparse

    if "rows" in job:
        shape = len(job["y"]), len(job["starts"]) - 1
        X = scipy.sparse.csc_matrix((job["X"], job["rows"], job["starts"]), shape)
        X = adelie.matrix.sparse(X[rows] if rows.step else X, n_threads=int(job["threads"]))
    else:
        X = np.asfortranarray(job["X"][rows])
    y = job["y"][rows]
    groups, tol = np.arange(0, X.shape[1], job["group_size"]), float(job["tol"]) ** 2
    families = {
        "squared": adelie.glm.gaussian,
        "logistic": lambda y: adelie.glm.binomial((y > 0).astype(float)),
        "tasks": adelie.glm.multigaussian,
        "cox": lambda y: adelie.glm.cox(np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy()),
    }
    k = y.shape[1] if job["loss"] == "tasks" else 1  # its loss is the mean over the tasks
    state = adelie.grpnet(
        X,
        families[str(job["loss"])](y),
        groups=groups,
        penalty=np.ones(len(groups)),
        lmda_path=np.atleast_1d(job["l1"]) / k,
        tol=tol,
        irls_tol=tol,
        intercept=bool(job["intercept"]),
        n_threads=int(job["threads"]),
        early_exit=False,
        progress_bar=False,
    )
    return state.betas, state.intercepts


def _cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_SELF)[:2])


def _serve(folder: Path) -> None:
    from threadpoolctl import threadpool_limits

    job = dict(np.load(folder / "job.npz"))
    _solve(job | {"tol": 1.0, "l1": job["l1"].max()}, slice(None, None, 4))
    threadpool_limits(1, "blas")
    time.sleep(0.25)  # for BLAS's threads to stop spinning
    signal.setitimer(signal.ITIMER_PROF, float(job["limit"]))
    start, cpu_start = time.perf_counter(), _cpu_seconds()
    x, intercept = _solve(job, slice(None))
    seconds, cpu = time.perf_counter() - start, _cpu_seconds() - cpu_start
    signal.setitimer(signal.ITIMER_PROF, 0)
    points, tasks = job["l1"].shape, job["y"].shape[1:] if job["loss"] == "tasks" else ()
    x, intercept = x.toarray().reshape(*points, -1, *tasks), intercept.reshape(points + tasks)
    np.savez(folder / "answer.npz", seconds=seconds, cpu=cpu, x=x, intercept=intercept)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))

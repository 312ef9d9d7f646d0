"""glmnet and quantreg, in an R process that runs r_peers.R. It times each fit itself."""

import functools
import os
import select
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from asv_bench.problems import Case

FAMILIES = {"squared": "gaussian", "logistic": "binomial", "poisson": "poisson", "multinomial": "multinomial"}


@functools.cache
def has(package: str) -> bool:
    check = ["Rscript", "-e", f"quit(status = !requireNamespace('{package}', quietly = TRUE))"]
    return shutil.which("Rscript") is not None and not subprocess.run(check, capture_output=True).returncode


@functools.cache
def _session(pid: int) -> subprocess.Popen:
    """One for each worker. It ends when its input does."""
    command = ["Rscript", str(Path(__file__).with_suffix(".R"))]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _fit(method: str, case: Case, tol: float) -> tuple[float, float, tuple[Any, Any]]:
    r, limit, (n, d) = _session(os.getpid()), signal.getitimer(signal.ITIMER_PROF)[0], case.X.shape
    arrays = {"y": case.y, "strengths": np.atleast_1d(case.l1)}
    if sp.issparse(case.X):
        X = case.X.tocsc()
        arrays |= {"values": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        arrays["values"] = case.X.T
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.ascontiguousarray(values, np.float64).tofile(Path(folder, name))
        print(folder, method, n, d, int(case.intercept), tol, file=r.stdin, flush=True)
        # R needs some seconds to start and to read, which are not part of the fit.
        if not select.select([r.stdout], [], [], limit + 5 if limit else None)[0]:
            r.kill()
            signal.raise_signal(signal.SIGPROF)
        if (reply := r.stdout.readline()).startswith("error") or not reply:
            raise RuntimeError(reply.strip() or "R has ended")
        table = np.fromfile(Path(folder, "answer")).reshape(-1, np.size(case.l1), d + 1)
    if limit and float(reply) > limit:
        signal.raise_signal(signal.SIGPROF)
    # Each class has a row for each strength, which starts with the intercept.
    table, seconds = table[0] if len(table) == 1 else table.transpose(1, 2, 0), float(reply)
    x, intercept = (table[:, 1:], table[:, 0]) if case.is_path else (table[0, 1:], table[0, 0])
    return seconds, seconds, (x, intercept)


def glmnet(case: Case, tol: float, threads: int) -> tuple[float, float, tuple[Any, Any]]:
    """Its threshold is on a squared change."""
    return _fit(FAMILIES[case.loss], case, tol**2)


def quantreg(case: Case, tol: float, threads: int) -> tuple[float, float, tuple[Any, Any]]:
    return _fit("decile", case, tol)

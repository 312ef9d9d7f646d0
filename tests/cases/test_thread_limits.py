"""Limits on threads, other users of OpenMP and BLAS, and process workers."""

import contextlib
import ctypes
import os
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from sklearn.model_selection import cross_val_score

import compopt
from compopt import registry
from compopt._parallel import team, threads
from compopt.estimators import LinearRegressor
from compopt.loss import Huber
from compopt.prox import L1
from tests.cases.test_processes import PROBLEM, run_python

pytestmark = pytest.mark.filterwarnings("ignore:the best strength")
gnu_threads = pytest.mark.skipif(
    sys.platform != "linux" or compopt.build_info()["threads"] < 2, reason="needs two threads on Linux"
)
X = np.random.default_rng(0).normal(size=(60, 4))
LASSO = compopt.LinearProblem(X, X[:, 0], "squared", L1(1))
LLVM = hasattr(ctypes.CDLL(team.__file__), "__kmpc_fork_call")  # its idle threads cannot be ended
# It shares compopt's runtime, GNU's or LLVM's, which is found through a kernel without importing it.
OTHER_LIBRARY = f"""
import ctypes, os, signal
gomp = ctypes.CDLL({team.__file__!r})
def other_loop():
    gomp.GOMP_parallel(ctypes.CDLL(None).getpid, None, 2, 0)
"""


@gnu_threads
@pytest.mark.parametrize(("before", "expected"), [("import compopt", "1" if LLVM else "2"), ("", "1")])
def test_a_fork_after_another_library_used_openmp(before, expected):
    code = f"""
        {before}
        other_loop()
        if (child := os.fork()) == 0:
            signal.alarm(60)
            exec({PROBLEM!r})
            result = compopt.solve(problem, n_threads=2)
            print(result.converged, result.options["n_threads"], flush=True)
            os._exit(0)
        other_loop()
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(code, OTHER_LIBRARY, KMP_INIT_AT_FORK="FALSE") == ["True", expected, "0"]


@gnu_threads
@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"OMP_PROC_BIND": "true"}, "2"),
        ({"OMP_PLACES": "threads"}, "2"),
        ({"OMP_PLACES": "threads(1)"}, "1"),
        ({"OMP_PROC_BIND": "true", "LOKY_MAX_CPU_COUNT": "1"}, "1"),
    ],
)
def test_bound_threads(environment, expected):
    code = "print(compopt.solve(problem, n_threads=2).options['n_threads'], len(os.sched_getaffinity(0)))"
    assert run_python(code, **environment) == [expected, "1"]


@gnu_threads
def test_a_limit_holds_in_set_up_and_in_folds():
    code = """
        import numpy as np, threadpoolctl, compopt
        from compopt._parallel import team
        from compopt.estimators import LinearClassifier, LinearClassifierCV
        X = np.random.default_rng(0).normal(size=(8000, 100))
        y, short = X[:, 0] + X[:, 1] ** 2 > 1, {"n_strengths": 2, "min_ratio": 0.1, "cv": 2, "n_jobs": 2}
        LinearClassifier(n_threads=1).fit(X, y)
        LinearClassifierCV(n_threads=1, **short).fit(X, y)
        with threadpoolctl.threadpool_limits(1):
            problem = compopt.LinearProblem(X, y, "logistic", compopt.prox.L2(1))
            found = compopt.cross_validate(problem, scoring=lambda r, _: r.options["n_threads"], **short)
        compopt.cross_validate(problem, n_threads=1, **short)
        print(found.scores.max(), team.has_started())
        compopt.LinearProblem(X, y, "logistic")
        print(team.has_started())
    """
    assert run_python(code, "") == ["1.0", "False", "True"]


class SharedBlas:
    """Like FlexiBLAS, it names no threading layer."""

    size = 4
    num_threads = property(lambda self: self.size)

    def get_num_threads(self):
        return self.size

    def set_num_threads(self, size):
        self.size = size


class PerThreadBlas(SharedBlas, threading.local):
    """Like MKL, it has a count for each thread."""

    threading_layer = "intel"


@pytest.mark.parametrize("kind", [SharedBlas, PerThreadBlas, None])
def test_any_blas_is_held_until_the_last_solve_leaves(kind, monkeypatch):
    if kind:
        fake = types.SimpleNamespace(lib_controllers=[kind()], limit=lambda limits: contextlib.nullcontext())
        monkeypatch.setattr(threads, "_blas", lambda: fake)

    def sizes():
        return {library.num_threads for library in threads._blas().lib_controllers}

    before, theirs = sizes(), threads.hold_cores()
    with ThreadPoolExecutor(1) as other:
        with threads.hold_cores():
            other.submit(theirs.__enter__).result()
            assert sizes() == {1}
        assert other.submit(sizes).result() == {1}
        other.submit(theirs.__exit__, None, None, None).result()
        assert sizes() == other.submit(sizes).result() == before
        with threadpoolctl.threadpool_limits(1):  # the other thread has kept no control
            assert kind or sizes() == {1}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_progress_under_multiprocessing(capsys):
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        found = compopt.cross_validate(LASSO, [1, 0.1], cv=2, progress=True)
    assert "2/2" in capsys.readouterr().err
    np.testing.assert_allclose(found.scores, compopt.cross_validate(LASSO, [1, 0.1], cv=2).scores)


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_a_registered_plugin_reaches_process_workers(backend):
    class Mine(type(registry.create("solver", "fista"))):
        pass

    class Plugin:
        @compopt.hookimpl
        def compopt_solvers(self):
            return {"mine": Mine}

        @compopt.hookimpl
        def compopt_losses(self):
            return {"my_loss": Huber}

    def scores():
        folds = compopt.cross_validate(LASSO, [1, 0.1], cv=2, solver="mine").scores
        model = LinearRegressor("my_loss", solver="mine")
        return [*folds.flat, *cross_val_score(model, X, X[:, 0], cv=2, error_score="raise")]

    compopt.register(plugin := Plugin())
    try:
        with joblib.parallel_config(backend, n_jobs=2):
            in_workers = scores()
        np.testing.assert_allclose(in_workers, scores())
    finally:
        registry.unregister(plugin)

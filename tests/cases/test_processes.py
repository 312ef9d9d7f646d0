"""Threads, forks and signals."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl

import compopt
from compopt.prox import ElasticNet
from tests.reference import random_twin

PROBLEM = """
import os, signal, sys, threading, time
import numpy as np
import compopt
rng = np.random.default_rng(0)
X = rng.standard_normal((3000, 100))
problem = compopt.LinearProblem(X, X[:, 0] + X[:, 1] ** 2 > 1, "logistic", compopt.prox.L2(0.01))
"""
posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")


def run_python(code, preamble=PROBLEM, **environment):
    command = [sys.executable, "-c", preamble + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.fixture(scope="module")
def problem():
    return random_twin(0, 1500, 120, l1=1e-3, l2=1e-3, intercept=True).problem()


@pytest.mark.parametrize("options", [{}, {"preconditioning": False, "batch_size": 300}, {"solver": "fista"}])
def test_a_seed_gives_the_same_bits(problem, options):
    runs = {
        compopt.solve(problem, seed=1, n_threads=2, tol=0, max_epochs=3, **options).x.tobytes()
        for _ in range(20)
    }
    assert len(runs) == 1


@pytest.mark.parametrize("solver", ["ms2gd", "prox-svrg", "sgd", "saga"])
def test_the_thread_count_does_not_change_the_batches(problem, solver):
    one, two = (
        compopt.solve(
            problem, solver, step_size=0.2, batch_size=400, tol=0, max_epochs=4, seed=1, n_threads=n
        )
        for n in (1, 2)
    )
    np.testing.assert_allclose(one.x, two.x, rtol=0, atol=1e-10)
    assert one.passes == two.passes


def test_solves_can_share_a_problem(problem):
    def solve(seed):
        return compopt.solve(problem, seed=seed, preconditioning=seed % 2 == 0).x

    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(solve, range(6)))
    np.testing.assert_array_equal(together, [solve(seed) for seed in range(6)])
    assert threadpoolctl.threadpool_info() == before


@posix
def test_a_forked_child_can_solve():
    code = """
        expected = compopt.solve(problem, n_threads=2).objective
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(int(abs(compopt.solve(problem, n_threads=2).objective - expected) > 1e-6))
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(code) == ["0"]


def threads_used():
    problem = compopt.LinearProblem(np.eye(3), np.ones(3), "squared", ElasticNet(0.1, 0.1))
    return compopt.solve(problem).options["n_threads"]


def test_threads_stay_within_the_allowance():
    cores = joblib.cpu_count()
    assert threads_used() <= cores
    with threadpoolctl.threadpool_limits(1):
        assert threads_used() == 1
    assert (
        max(joblib.Parallel(cores)(joblib.delayed(compopt.build_info)() for _ in range(2)), key=str)[
            "threads"
        ]
        == 1
    )


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
@pytest.mark.parametrize("limit", ["OMP_NUM_THREADS", "LOKY_MAX_CPU_COUNT", "affinity"])
def test_no_thread_is_started_under_a_limit_of_one(limit):
    # joblib's count is where a container's quota comes from too, and LOKY_MAX_CPU_COUNT stands in for one.
    preamble = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])" * (limit == "affinity") + PROBLEM
    )
    code = "print(compopt.solve(problem).options['n_threads'], len(os.listdir('/proc/self/task')))"
    assert run_python(code, preamble, OPENBLAS_NUM_THREADS="1", **{limit: "1"}) == ["1", "1"]


@posix
@pytest.mark.parametrize("options", ["step_size=0.01", "batch_size=1, preconditioning=False"])
def test_ctrl_c_ends_an_endless_epoch(options):
    code = f"""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        compopt.solve(problem)
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            compopt.solve(problem, "svrg", inner_steps=10**13, {options})
        except KeyboardInterrupt as interrupt:
            print(interrupt.result.status, interrupt.result.x.shape[0], compopt.solve(problem).converged)
    """
    assert run_python(code) == ["interrupted", "100", "True"]


def test_importing_leaves_floating_point_alone():
    code = """
        compopt.solve(problem)
        tiny = float("1e-310")
        print(tiny / 2 > 0, (np.full(9, tiny) * 0.5 > 0).all())
        print(np.isnan(compopt.prox.L1(1).prox([np.nan], 1)[0]))
    """
    assert run_python(code) == ["True"] * 3

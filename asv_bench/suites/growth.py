"""How the cost of a solve follows the size and the type of X."""

import functools
from dataclasses import replace

import numpy as np

import compopt
from asv_bench import data, everyday_data
from asv_bench.problems import Case
from asv_bench.suites import _common
from asv_bench.suites._common import bytes_of, load, peak_bytes, solved, unit
from compopt.datasets import make_rcv1_like


@functools.lru_cache(maxsize=1)
def _generated(storage, multiple):
    """More rows from the same law under the same l2, so that the conditioning stays as it is."""
    n = data.scaled(20000)
    if storage == "sparse":
        X, y = make_rcv1_like(n * multiple, data.scaled(47236))
    else:
        rng = np.random.default_rng(0)
        truth, X = rng.standard_normal(100), rng.standard_normal((n * multiple, 100)) / 10
        y = np.sign(X @ truth + rng.logistic(size=len(X)))
    return Case(storage, X, y, "logistic", 0.0, 1 / n, False)


class Rows(_common.Slow):
    """Target: ten times the rows cost at most twelve times the time and the memory."""

    params = (["sparse", "dense"], [1, 10])
    param_names = ("storage", "multiple")

    def setup(self, storage, multiple):
        self.case = _generated(storage, multiple)
        compopt.solvers()

    def time_solve(self, storage, multiple):
        solved(self.case)

    @unit("bytes")
    def track_peak_extra_memory(self, storage, multiple):
        return peak_bytes(lambda: solved(self.case))


class PathColumns(_common.Slow):
    """Targets: ten times the columns cost at most twelve times the time, and the memory is at most 100%."""

    params = ([1, 10],)
    param_names = ("multiple",)

    def setup(self, multiple):
        d = data.scaled(4000) * multiple
        X, y = everyday_data.chain(data.scaled(500), d, every=d // 20)
        self.problem, self.size = compopt.LinearProblem(X, y, "squared", compopt.prox.L1(1.0)), X.nbytes
        self.strengths = np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 0.02, 100)
        compopt.solvers()

    def time_path(self, multiple):
        if not compopt.path(self.problem, self.strengths).converged:
            raise RuntimeError("the path did not converge")

    @unit("% of X and the results")
    def track_peak_extra_memory(self, multiple):
        results = self.strengths.nbytes * self.problem.size
        return 100 * peak_bytes(lambda: self.time_path(multiple)) / (self.size + results)


class Precision(_common.Slow):
    """Target: float32 is no slower, and is not copied, which would show as 100% or more."""

    params = (["rcv1-l2", "covtype-l2", "mnist-l2"], ["float64", "float32"])
    param_names = ("problem", "dtype")

    def setup(self, problem, dtype):
        case = load(problem)
        self.case = replace(case, X=case.X.astype(dtype, copy=False))
        compopt.solvers()

    def time_solve(self, problem, dtype):
        solved(self.case)

    @unit("% of X")
    def track_peak_extra_memory(self, problem, dtype):
        return 100 * peak_bytes(lambda: solved(self.case)) / bytes_of(self.case.X)

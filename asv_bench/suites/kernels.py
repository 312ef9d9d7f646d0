"""The operations that a solver asks of a problem, one at a time."""

from dataclasses import replace

import joblib
import numpy as np
import scipy.sparse as sp

import compopt
from asv_bench.suites._common import load, peak_bytes, unit

_PROBLEMS = ["rcv1-l2", "rcv1-l1", "a9a-l2", "covtype-l2", "mnist-l2", "news20-multinomial"]


class _Kernel:
    rounds = 1
    timeout = 300

    def _start(self, case, n_threads=None):
        """Take a snapshot one epoch from the origin, where a sparse x already has its zeros."""
        self.problem = case.problem()
        self.run = compopt.Run(rng=np.random.default_rng(0), n_threads=n_threads or joblib.cpu_count())
        self.step_size = 0.25 / self.problem.row_smoothness().max()
        self.snapshot = self.problem.snapshot(np.zeros(self.problem.size), self.run)
        self.snapshot = self.problem.snapshot(self._steps(8), self.run)

    def _steps(self, batch_size, passes=1, **options):
        batch_size = min(batch_size, self.problem.n_samples)
        count = passes * self.problem.n_samples // batch_size
        plan = compopt.Plan(self.step_size, batch_size, count)
        return self.problem.inner_steps(self.snapshot, plan, count, self.run, **options)


class OnePass(_Kernel):
    """Each operation over n rows."""

    params = (_PROBLEMS, ["set-up", "snapshot", "batch gradient", "svrg", "averaged svrg", "saga", "sgd"])
    param_names = ("problem", "operation")

    def setup(self, problem, operation):
        case = load(problem)
        self._start(case)
        point, rows = self.snapshot.point, self.run.rng.permutation(len(case.y))
        self.operate = {
            "set-up": case.problem,
            "snapshot": lambda: self.problem.snapshot(point, self.run),
            "batch gradient": lambda: self.problem.batch_gradient(point, rows, self.run),
            "averaged svrg": lambda: self._steps(8, average=True),
        }.get(operation, lambda: self._steps(8, estimator=operation))

    def time_pass(self, problem, operation):
        self.operate()

    @unit("bytes")
    def track_peak_extra_memory(self, problem, operation):
        return peak_bytes(self.operate)


class Snapshot(_Kernel):
    """On rcv1. Target: loss, gradient and all in at most 0.6 of the time of SciPy's two products."""

    params = (["compopt", "scipy"],)
    param_names = ("library",)

    def setup(self, library):
        self.X = load("rcv1-l2").X
        self._start(load("rcv1-l2"))

    def time_snapshot(self, library):
        if library == "compopt":
            self.problem.snapshot(self.snapshot.point, self.run)
        else:
            self.X.T @ (self.X @ self.snapshot.point)


class Threads(_Kernel):
    """Targets: two threads are 1.5 times as fast on mnist, and at most 10% slower on small sparse batches."""

    params = ([("mnist-l2", 256), ("rcv1-l2", 1), ("rcv1-l2", 8), ("rcv1-l1", 8), ("a9a-l1", 8)], [1, 2])
    param_names = ("problem and batch size", "threads")

    def setup(self, setting, threads):
        self._start(load(setting[0]), threads)

    def time_epoch(self, setting, threads):
        self.problem.snapshot(self._steps(setting[1]), self.run)


class Columns(_Kernel):
    """Target: ten times the columns, with the same non-zeros, make a step at most 1.5 times as expensive."""

    params = (["rcv1-l2", "rcv1-l1"], [1, 10])
    param_names = ("problem", "multiple")

    def setup(self, problem, multiple):
        case = load(problem)
        n, d = case.X.shape
        spread = sp.csr_matrix(
            (case.X.data, case.X.indices * multiple, case.X.indptr), shape=(n, d * multiple)
        )
        self._start(replace(case, X=spread))

    def time_inner_steps(self, problem, multiple):
        # Long enough that the steps, and not the O(d) work before and after them, are what is timed.
        self._steps(8, passes=10)

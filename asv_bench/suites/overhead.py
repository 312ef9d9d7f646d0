"""What the framework costs beside the arithmetic."""

import timeit

import numpy as np

import compopt
from asv_bench import data
from asv_bench.suites import _common
from asv_bench.suites._common import load, peak_bytes, unit


def _ratio(work, yardstick, number):
    """Of their least times, which are taken in turn so that both see the same machine."""
    times = [
        [timeit.timeit(one, number=number) for one in (work, yardstick)]
        for _ in range(data.scaled(15, least=1))
    ]
    own, other = np.min(times, axis=0)
    return float(own / other)


def _genotypes(n, d):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (n, d), dtype=np.int8)
    signal = X[:, : d // 400 + 1] @ rng.standard_normal(d // 400 + 1)
    return X, signal - signal.mean() + 3 * rng.standard_normal(n)


def _lasso_path(X, y):
    compopt.path(compopt.LinearProblem(X, y, "squared", compopt.prox.L1(1.0), intercept=True))


class SmallSolve:
    """Target: the diabetes lasso, problem included, takes at most four times `numpy.linalg.lstsq`."""

    params = (["diabetes-lasso", "wine-lasso"],)
    param_names = ("problem",)

    def setup(self, problem):
        self.case = load(problem)

    @unit("times lstsq")
    def track_solve(self, problem):
        case = self.case
        return _ratio(lambda: compopt.solve(case.problem()), lambda: np.linalg.lstsq(case.X, case.y), 20)


class EmptySubclass(_common.Slow):
    """Target: an empty subclass makes a path take at most 1.3 times as long."""

    params = (["problem", "loss", "prox"],)
    param_names = ("part",)

    def setup(self, part):
        X, y = _genotypes(data.scaled(300), data.scaled(2000))
        self.X, self.y = X.astype(float), y > 0

    @unit("times the base class")
    def track_path(self, part):
        X, y = self.X, self.y
        bases = {"problem": compopt.LinearProblem, "loss": compopt.loss.Logistic, "prox": compopt.prox.L1}

        def path(kinds):
            return compopt.path(kinds["problem"](X, y, kinds["loss"](), kinds["prox"](1.0), intercept=True))

        changed = bases | {part: type("Empty", (bases[part],), {})}
        return _ratio(lambda: path(changed), lambda: path(bases), 1)


class NarrowIntegers(_common.Slow):
    """Target: a path on an int8 matrix needs less extra memory than the matrix."""

    params = (["C", "F"],)
    param_names = ("order",)

    def setup(self, order):
        X, self.y = _genotypes(data.scaled(2000), data.scaled(20000))
        self.X = np.asarray(X, order=order)
        _lasso_path(X[:50, :200], self.y[:50])  # imports would be traced too

    @unit("% of X")
    def track_peak_extra_memory(self, order):
        return 100 * peak_bytes(lambda: _lasso_path(self.X, self.y)) / self.X.nbytes

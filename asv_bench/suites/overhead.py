"""What the framework costs beside the arithmetic."""

import timeit

import numpy as np

import compopt
from asv_bench import data
from asv_bench.suites import _common
from asv_bench.suites._common import load, peak_bytes, unit


def _ratio(work, yardstick, number):
    """Of their least times, which are taken in turn so that both see the same machine."""
    times = [[timeit.timeit(one, number=number) for one in (work, yardstick)] for _ in range(data.scaled(15))]
    own, other = np.min(times, axis=0)
    return float(own / other)


def _genotypes(n, d):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (n, d), dtype=np.int8)
    signal = X[:, : d // 400 + 1] @ rng.standard_normal(d // 400 + 1)
    return X, signal - signal.mean() + 3 * rng.standard_normal(n)


class SmallSolve:
    """Target: the diabetes lasso, problem included, takes at most four times `numpy.linalg.lstsq`."""

    @unit("times lstsq")
    def track_diabetes(self):
        case = load("diabetes-lasso")
        return _ratio(lambda: compopt.solve(case.problem()), lambda: np.linalg.lstsq(case.X, case.y), 20)


class EmptySubclass(_common.Slow):
    """Target: an empty subclass makes a path take at most 1.3 times as long."""

    params = (["problem", "loss", "prox"],)
    param_names = ("part",)

    @unit("times the base class")
    def track_path(self, part):
        X, y = _genotypes(data.scaled(300), data.scaled(2000))
        X, y = X.astype(float), y > 0
        bases = {"problem": compopt.LinearProblem, "loss": compopt.loss.Logistic, "prox": compopt.prox.L1}

        def path(kinds):
            return compopt.path(kinds["problem"](X, y, kinds["loss"](), kinds["prox"](1.0), intercept=True))

        changed = bases | {part: type("Empty", (bases[part],), {})}
        return _ratio(lambda: path(changed), lambda: path(bases), 1)


class NarrowIntegers(_common.Slow):
    """Target: a path on an int8 matrix needs less extra memory than the matrix."""

    params = (["C", "F"],)
    param_names = ("order",)

    @unit("% of X")
    def track_peak_extra_memory(self, order):
        X, y = _genotypes(data.scaled(2000), data.scaled(20000))
        X = np.asarray(X, order=order)

        def path(X, y):
            compopt.path(compopt.LinearProblem(X, y, "squared", compopt.prox.L1(1.0), intercept=True))

        path(X[:50, :200], y[:50])  # imports are traced too
        peak = peak_bytes(lambda: path(X, y))
        return 100 * peak / X.nbytes

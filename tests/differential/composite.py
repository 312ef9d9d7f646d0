"""Random sums and compositions of penalties, each stated a second time for cvxpy."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse

import compopt
from compopt.prox import (
    L1,
    L2,
    Box,
    Composed,
    GroupLasso,
    Monotone,
    NonNegative,
    NuclearNorm,
    Simplex,
    TotalVariation,
    differences,
)

#: How far cvxpy's objective may be below the optimum, relatively, since its point is not quite feasible.
ORACLE = 2e-8


@dataclass(repr=False)
class Model:
    statement: compopt.Problem
    x: cp.Variable
    objective: cp.Expression
    constraints: list = field(default_factory=list)
    intercept: cp.Variable | None = None

    partitions, exact, unbounded = 0, False, None

    def __repr__(self):
        return repr(self.statement)

    def problem(self):
        return contextlib.nullcontext(self.statement)

    @functools.cached_property
    def optimum(self):
        """The objective at cvxpy's point, which meets the constraints to about 1e-10."""
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        cp.Problem(cp.Minimize(self.objective), self.constraints).solve(cp.CLARABEL, **accuracy)
        return float(self.objective.value)

    def at(self, result):
        """The objective at a result, and the most by which it misses a constraint."""
        self.x.value = result.x
        if self.intercept is not None:
            self.intercept.value = result.intercept
        missed = [np.max(constraint.violation()) for constraint in self.constraints]
        return float(self.objective.value), max(missed, default=0.0)

    def faults(self, result, tol=1e-6):
        """The claims of a result that cvxpy shows to be false."""
        optimum, (value, missed) = self.optimum, self.at(result)
        slack = ORACLE * abs(optimum)
        checks = {
            "the objective is misreported": abs(value - result.objective) > 1e-9 * abs(value),
            "the gap is too small": result.gap is not None and value - optimum > result.gap + slack,
            "it has not converged": result.converged and value - optimum > tol * abs(optimum) + slack,
            "a constraint is missed": result.converged and missed > 1e-10 * np.abs(result.x).max(),
            "it is feasible": result.status == "infeasible",
        }
        return [fault for fault, found in checks.items() if found]


def linear(rng, X, prox, penalty, constraints=lambda x: [], *, loss="squared", truth=None, intercept=None):
    n, d = X.shape
    truth = np.repeat(rng.normal(size=4) * [1, 0, 1, 0], -(-d // 4))[:d] if truth is None else truth
    z = X @ truth
    y = z + rng.choice([0.1, 0.5]) * (z.std() or 1) * rng.normal(size=n)
    x, c = cp.Variable(d), cp.Variable() if (rng.random() < 0.5 if intercept is None else intercept) else None
    margins = X @ x + (0 if c is None else c)
    if loss == "logistic":
        y = np.sign(y + z.std() * rng.normal(size=n))
        f = cp.sum(cp.logistic(-cp.multiply(y, margins))) / n
    else:
        f = cp.sum_squares(margins - y) / (2 * n)
    problem = compopt.LinearProblem(X, y, loss, prox, intercept=c is not None)
    return Model(problem, x, f + penalty(x), constraints(x), c)


def columns(rng, n, d):
    """Plain, collinear, or unscaled and off centre."""
    X, kind = rng.normal(size=(n, d)), rng.integers(3)
    if kind == 1:
        X = 0.2 * X + rng.normal(size=(n, 1))
    return (X + 1) * 10 ** rng.uniform(-1, 1, d) if kind == 2 else X


def strength(rng):
    return 10 ** rng.uniform(-2.5, -0.5)


def fused(rng, n=80, d=20):
    a, b = strength(rng), strength(rng)
    return linear(
        rng, columns(rng, n, d), L1(a) + TotalVariation(b), lambda x: a * cp.norm1(x) + b * cp.tv(x)
    )


def fused_wide(rng):
    return fused(rng, 20, 60)


def graph_logistic(rng, d=16):
    edges = np.array([(j, j + step) for step in (1, 3) for j in range(d - step)])
    a, b = strength(rng) / 10, strength(rng) / 10
    prox = L1(a) + Composed(L1(b), differences(d, edges=edges))

    def penalty(x):
        return a * cp.norm1(x) + b * cp.norm1(x[edges[:, 0]] - x[edges[:, 1]])

    return linear(rng, columns(rng, 150, d), prox, penalty, loss="logistic")


def image(rng, shape=(7, 8)):
    d, a = shape[0] * shape[1], strength(rng) / 10
    X = scipy.sparse.eye_array(d, format="csr") if rng.random() < 0.5 else rng.random((d // 2, d)) ** 8

    def penalty(x):
        picture = cp.reshape(x, shape, order="C")
        return a * sum(cp.sum(cp.abs(cp.diff(picture, axis=axis))) for axis in (0, 1))

    prox = NonNegative() + Composed(L1(a), differences(shape))
    return linear(rng, X, prox, penalty, lambda x: [x >= 0], intercept=False)


def _curve(rng, d, prox, penalty, constraints=lambda x: []):
    X, truth = scipy.sparse.eye_array(d, format="csr"), np.sin(np.linspace(0, 8, d)) + np.linspace(0, 3, d)
    return linear(rng, X, prox, penalty, constraints, truth=truth, intercept=False)


def trend(rng, d=150):
    a, order = 10 * strength(rng), int(rng.integers(2, 4))
    return _curve(rng, d, Composed(L1(a), differences(d, order)), lambda x: a * cp.norm1(cp.diff(x, order)))


def spline(rng, d=25):
    a, knots = strength(rng), np.linspace(0, d - 1, 100)
    X = np.maximum(1 - np.abs(knots[:, None] - np.arange(d)), 0)
    return linear(rng, X, Composed(L2(a), differences(d, 2)), lambda x: a / 2 * cp.sum_squares(cp.diff(x, 2)))


def overlapping(rng, d=20):
    a, groups = strength(rng), [list(range(j, j + 5)) for j in range(0, d - 4, 3)]
    X = columns(rng, rng.choice([15, 60]), d)
    return linear(rng, X, GroupLasso(a, groups), lambda x: a * sum(cp.norm(x[group]) for group in groups))


def monotone(rng):
    if rng.random() < 0.5:
        return _curve(rng, 60, Monotone(), lambda x: 0, lambda x: [cp.diff(x) >= 0])
    return linear(rng, columns(rng, 50, 15), Monotone(False), lambda x: 0, lambda x: [cp.diff(x) <= 0])


def zero_sum(rng, d=24):
    a, X = strength(rng), columns(rng, rng.choice([15, 60]), d)
    prox = L1(a) + Composed(Box(0, 0), np.ones((1, d)))
    return linear(rng, X, prox, lambda x: a * cp.norm1(x), lambda x: [cp.sum(x) == 0])


def portfolio(rng, d=20):
    factors, means = rng.normal(size=(d + 5, d)) / d**0.5, rng.normal(0.1, 0.2, d)
    covariance, sectors = factors.T @ factors, np.arange(d) % 4 == np.arange(4)[:, None]
    problem = compopt.SmoothProblem(
        lambda x: (x @ covariance @ x / 2 - means @ x, covariance @ x - means),
        d,
        Simplex() + Composed(Box(0.15, 0.3), sectors),
    )
    x = cp.Variable(d)
    limits = [x >= 0, cp.sum(x) == 1, sectors @ x >= 0.15, sectors @ x <= 0.3]
    return Model(problem, x, cp.sum_squares(factors @ x) / 2 - means @ x, limits)


def completion(rng, shape=(8, 6)):
    full, seen = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])), rng.random(shape) < 0.6
    a, x = 10 * strength(rng), cp.Variable(shape)
    problem = compopt.SmoothProblem(
        lambda x: (np.square(seen * (x - full)).sum() / 2, seen * (x - full)), shape, NuclearNorm(a)
    )
    return Model(problem, x, cp.sum_squares(cp.multiply(seen, x - full)) / 2 + a * cp.normNuc(x))


KINDS: list[Callable] = [
    fused,
    fused_wide,
    graph_logistic,
    image,
    trend,
    spline,
    overlapping,
    monotone,
    zero_sum,
    portfolio,
    completion,
]


def sums(rng):
    return KINDS[rng.integers(len(KINDS))](rng)

"""The problems that a solver is checked on, and their optima."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from compopt._costs import LARGEST_HESSIAN
from compopt._members import declared
from compopt.driver import solve
from compopt.problem import LinearProblem, Problem
from compopt.prox import L1, Box, ElasticNet, GroupLasso, Prox
from compopt.typing import Array, Matrix

#: Proximal gradient steps that take each standard problem to rounding.
STEPS = 1000
#: The tolerance to which an author's own problem is solved.
REFERENCE_TOL = 1e-11


class Case(NamedTuple):
    title: str
    problem: Problem
    #: None where the penalty is not convex, so that a solver may rightly end anywhere stationary.
    optimum: float | None


@functools.cache
def standard_cases() -> list[Case]:
    """Well-conditioned problems. A tuned solver takes Newton steps on the small ones, so two are large."""
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((120, 6))
    sparse = scipy.sparse.csr_array(3 * rng.standard_normal((120, 30)) * (rng.random((120, 30)) < 0.1))
    signal = dense[:, 0] - dense[:, 1] + 2 * rng.standard_normal(120)
    classes, groups = np.digitize(signal, [-1, 1]), GroupLasso(0.05, [[0, 1], [2, 3], [4, 5]])
    wide = 0.4 * np.column_stack([dense, rng.standard_normal((120, 394))])
    shape = 120, LARGEST_HESSIAN + 1
    vast = scipy.sparse.csr_array(0.3 * rng.standard_normal(shape) * (rng.random(shape) < 0.04))
    bounded = ElasticNet(0, 0.1, lower=-0.05)
    return [
        _case("a dense logistic regression", dense, signal > 1, "logistic", ElasticNet(0.02, 0.05), True),
        _case("a sparse lasso", sparse, signal, "squared", L1(0.1), False),
        _case("least squares in a box that excludes zero", dense, signal, "squared", Box(0.1, 0.5), False),
        _case("a multinomial group lasso", dense, classes, "multinomial", groups, True),
        _case("a lasso wide enough for a working set", wide, signal, "squared", L1(0.28), False),
        _case("a ridge with too many columns for a Hessian", vast, signal > 1, "logistic", bounded, False),
    ]


def _case(title: str, X: Matrix, y: Array, loss: str, prox: Prox, intercept: bool) -> Case:
    problem = LinearProblem(X, y, loss, prox, intercept=intercept)
    return Case(title, problem, _optimum(problem, X, y))


def _optimum(problem: LinearProblem, X: Matrix, y: Array) -> float:
    """P*, by a plain proximal gradient loop that shares nothing with the kernels."""
    loss, n, products = problem.loss, len(y), X @ X.T
    targets, _ = loss.encode(y)
    largest = np.linalg.eigvalsh(products.toarray() if scipy.sparse.issparse(X) else products)[-1]
    step = n / ((loss.smoothness or 1) * (largest + n))
    x, intercept = np.zeros(problem.shape), np.zeros(problem.shape[1:])
    for _ in range(STEPS):
        slopes = loss.derivative(X @ x + intercept, targets)
        x = problem.prox.prox(x - step / n * (X.T @ slopes), step)
        intercept -= step * slopes.mean(axis=0) * problem.has_intercept
    return float(loss.value(X @ x + intercept, targets).mean()) + problem.prox(x)


def own_case(title: str, problem: Problem) -> Case:
    """An author's problem, with the optimum that the default solver finds at a tight tolerance."""
    if "nonconvex" in declared(problem).traits:
        return Case(title, problem, None)
    result = solve(problem, tol=REFERENCE_TOL, seed=0, n_threads=1)
    if result.status not in ("converged", "stalled"):
        raise ValueError(f"{title} has no known optimum: the default solver ends with {result.status!r}")
    return Case(title, problem, result.objective)

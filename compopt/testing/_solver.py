import copy
import functools
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from compopt._state import flatten, unflatten
from compopt.driver import create_solver, solve
from compopt.errors import ConvergenceWarning, check_number
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.prox import L1, Box, ElasticNet, GroupLasso, Prox
from compopt.run import Run
from compopt.solver import Solver, State
from compopt.testing._require import close, require
from compopt.typing import Array, Matrix

#: A title, a problem and its optimum.
_Case = tuple[str, LinearProblem, float]


def check_solver(solver: str | Solver, *, tol: float = 1e-6, max_epochs: int = 1000, **options: Any) -> None:
    """Check that a solver finds the optima of small, easy problems, and keeps the interface's rules.

    `solver` is a name, made with `options`, or an instance. It must come within `tol` of each optimum,
    relatively, in `max_epochs`: raise `tol` for a method that converges sublinearly.
    """
    algorithm = create_solver(solver, options)
    check_number("tol", tol, positive=True)
    cases = [case for case in _cases() if set(algorithm.needs) <= case[1].abilities]
    if not cases:
        raise ValueError(f"{solver!r} needs {sorted(algorithm.needs)}, which a LinearProblem does not offer")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for title, problem, optimum in cases:
            name = solver if isinstance(solver, str) else type(solver).__name__
            _check_rules(algorithm, problem, f"{name} on {title}")
            _check_optimum(algorithm, problem, optimum, tol, max_epochs, f"{name} on {title}")


@functools.cache
def _cases() -> list[_Case]:
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((120, 6))
    sparse = scipy.sparse.csr_array(3 * rng.standard_normal((120, 30)) * (rng.random((120, 30)) < 0.1))
    signal = dense[:, 0] - dense[:, 1] + 2 * rng.standard_normal(120)
    classes, groups = np.digitize(signal, [-1, 1]), GroupLasso(0.05, [[0, 1], [2, 3], [4, 5]])
    return [
        _case("a dense logistic regression", dense, signal > 1, "logistic", ElasticNet(0.02, 0.05), True),
        _case("a sparse lasso", sparse, signal, "squared", L1(0.1), False),
        _case("least squares in a box that excludes zero", dense, signal, "squared", Box(0.1, 0.5), False),
        _case("a multinomial group lasso", dense, classes, "multinomial", groups, True),
    ]


def _case(title: str, X: Matrix, y: Array, loss: str, prox: Prox, intercept: bool) -> _Case:
    problem = LinearProblem(X, y, loss, prox, intercept=intercept)
    return title, problem, _optimum(problem, X.toarray() if scipy.sparse.issparse(X) else X, y)


def _optimum(problem: LinearProblem, X: Matrix, y: Array) -> float:
    """P*, by a plain proximal gradient loop that shares nothing with the kernels."""
    loss, n = problem.loss, len(X)
    targets, _ = loss.encode(y)
    step = n / ((loss.smoothness or 1) * (np.linalg.norm(X, 2) ** 2 + n))
    x, intercept = np.zeros(problem.shape), np.zeros(problem.shape[1:])
    for _ in range(600):
        slopes = loss.derivative(X @ x + intercept, targets)
        x = problem.prox.prox(x - step * X.T @ slopes / n, step)
        intercept -= step * slopes.mean(axis=0) * problem.has_intercept
    return float(loss.value(X @ x + intercept, targets).mean()) + problem.prox(x)


def _check_optimum(
    solver: Solver, problem: Problem, optimum: float, tol: float, max_epochs: int, subject: str
) -> None:
    result = solve(problem, solver, tol=tol, max_epochs=max_epochs, seed=0, n_threads=1)
    honest = close(result.objective, problem.objective(result.x, result.intercept), optimum)
    require(honest, subject, "the objective that it reports is not that of its x")
    for record in result.history:
        bounded = record["gap"] is None or record["gap"] >= record["objective"] - optimum * (1 + 1e-12)
        require(bounded, subject, f"the gap is below the true error at epoch {record['epoch']}")
    error = result.objective / optimum - 1
    require(
        error <= 1.01 * tol, subject, f"it is {error:.1e} from the optimum after {result.n_epochs} epochs"
    )


def _check_rules(solver: Solver, problem: Problem, subject: str) -> None:
    def trace(algorithm: Solver) -> list[float]:
        result = solve(problem, algorithm, tol=0, max_epochs=4, seed=1, n_threads=1)
        return [record["objective"] for record in result.history]

    first = trace(_Watched(solver, subject, forgetful=False))
    require(
        trace(solver) == first, subject, "one seed gives two runs: use only run.rng, and keep nothing on self"
    )
    resumed = trace(_Watched(solver, subject, forgetful=True))
    agrees = len(resumed) == len(first) and close(resumed, first, np.abs(first))
    require(agrees, subject, "it could not resume from a checkpoint: it needs more than its saved state")


class _Watched(Solver):
    """Runs a solver and checks each epoch. If `forgetful`, each runs as though from a checkpoint."""

    def __init__(self, solver: Solver, subject: str, *, forgetful: bool) -> None:
        self.solver, self.subject, self.forgetful = copy.deepcopy(solver), subject, forgetful

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        state = self._instance().start(problem, snapshot, run)
        require(isinstance(state, dict), self.subject, "start does not return a dict")
        return state

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        arrays: dict[str, Any] = {}
        try:
            saved = flatten(state, arrays)
        except TypeError as error:
            raise AssertionError(f"{self.subject!r}: {error}") from None
        if self.forgetful:
            state.clear()
            state.update(unflatten(saved, arrays))
        before = snapshot.point.copy(), snapshot.gradient.copy()
        try:
            result = self._instance().epoch(problem, snapshot, state, run)
        except (KeyError, AttributeError) as error:
            if not self.forgetful:
                raise
            raise AssertionError(
                f"{self.subject!r}: it could not resume from a checkpoint: {error!r}"
            ) from error
        require(isinstance(result, Snapshot), self.subject, "epoch does not return a Snapshot")
        untouched = np.array_equal(before, (snapshot.point, snapshot.gradient))
        require(untouched, self.subject, "epoch modifies the snapshot that it was given")
        return result

    def _instance(self) -> Solver:
        return copy.deepcopy(self.solver) if self.forgetful else self.solver

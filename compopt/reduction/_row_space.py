"""Solves a wide problem under a plain ridge in the span of its rows, where the solution lies.

With X Xᵀ = L Lᵀ, the problem on the n or fewer columns of L has the same margins and the same penalty. One
factor serves a whole path. X Xᵀ holds squares, so the answer may be too rough where the columns' scales
differ greatly. The certificate sees that, and the run goes on with the whole problem.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from compopt import _costs
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._iterates import ridge_strength
from compopt.problem._linear import with_columns
from compopt.problem._parts import design_of, term_of
from compopt.reduction._subproblem import Reduction, Subproblem
from compopt.run import Run
from compopt.solver import State
from compopt.typing import Floats, Indices

#: The fewest columns for each row at which the problem shrinks enough.
WIDTH = 2
#: What a run on the whole problem is expected to cost, beyond what it has so far. Fitted to wide data.
PASSES_AHEAD, EPOCHS_AHEAD = 40, 10
#: A second visit finishes what the first left. Then rounding is to blame, or the solver.
MOST_VISITS = 2
#: Rows within this share of the span of the others, in squares, add nothing to it.
RANK = 1e-14


@dataclass(frozen=True)
class _Factor:
    #: The problem on L, the rows that span the rest, and their triangle of L.
    problem: LinearProblem
    rows: Indices
    triangle: Floats

    def combinations(self, coefficients: Floats) -> Floats:
        """α such that Xᵀα has the margins and the norm of these coefficients of L, column by column."""
        found = np.zeros((self.problem.n_samples, coefficients.shape[1]))
        found[self.rows] = _solve_triangle(self.triangle, coefficients, transposed=True)
        return found


@dataclass(frozen=True)
class _Span(Subproblem):
    factor: _Factor
    n_threads: int

    def widen(self, point: Floats) -> Floats:
        assert isinstance(self.whole, LinearProblem)
        rank, table = len(self.factor.rows), point.reshape(-1, self.whole.n_outputs)
        combinations = self.factor.combinations(table[:rank])
        x = design_of(self.whole).matrix.multiply_transposed(combinations, self.n_threads)
        return np.concatenate([x.ravel(), table[rank:].ravel()])


def is_wide(problem: Problem) -> bool:
    """Whether a problem has a row space that is smaller than it is."""
    if not isinstance(problem, LinearProblem) or not ridge_strength(problem.prox):
        return False
    return WIDTH * problem.n_samples <= problem.shape[0] and problem.n_samples <= _costs.LARGEST_HESSIAN


def pays(problem: Problem, run: Run) -> bool:
    """Whether the row space costs no more than the run has, and is expected to."""
    if not isinstance(problem, LinearProblem) or not is_wide(problem):
        return False
    X, k = design_of(problem).matrix, problem.n_outputs
    if (
        _costs.linear_hessian(X, k, problem.size, X.n) <= _costs.EPOCH
    ):  # its own Newton steps are as good as free
        return False
    budget = (PASSES_AHEAD + run.passes) * _costs.linear_pass(X, k) + EPOCHS_AHEAD * _costs.EPOCH
    return (
        run._shared.row_space is not None
        or _costs.row_space(X, k, quadratic=term_of(problem).is_quadratic) <= budget
    )


def row_space(problem: Problem, snapshot: Snapshot, run: Run) -> Subproblem | None:
    """The problem in the span of the rows, or None if they are all zero."""
    assert isinstance(problem, LinearProblem)
    if (factor := run._shared.row_space or factorise(problem, run)) is None:
        return None
    run._shared.row_space = factor
    run.options["row_space"], k = True, problem.n_outputs
    x, part = problem.coefficients(snapshot.point).reshape(-1, k), factor.problem.with_prox(problem.prox)
    own = np.zeros((len(factor.rows), k))
    if x.any():
        own = _solve_triangle(
            factor.triangle, design_of(problem).matrix.multiply(x, run.n_threads)[factor.rows]
        )
    start = part.snapshot(np.concatenate([own.ravel(), snapshot.point[x.size :]]), run)
    return _Span(problem, part, start, True, factor, run.n_threads)


def factorise(problem: LinearProblem, run: Run) -> _Factor | None:
    run.passes += 1
    kernel = design_of(problem).matrix._row_products(
        np.ones(problem.shape[0]), run.n_threads, run._check_time
    )
    if not 0 < (largest := kernel.diagonal().max()) < np.inf:
        return None
    lower, order, rank, _ = lapack.dpstrf(kernel.T, tol=RANK * largest, lower=True, overwrite_a=True)
    lower = np.tril(lower[:, :rank])
    part = with_columns(problem, np.ascontiguousarray(lower[np.argsort(order)]), run)
    return _Factor(part, order[:rank] - 1, np.asfortranarray(lower[:rank]))


def _solve_triangle(triangle: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    return lapack.dtrtrs(triangle, right, lower=True, trans=transposed)[0]


class RowSpace(Reduction):
    """Runs any solver in the span of the rows, for a `LinearProblem` with many more columns under `L2`.

    On any other problem, the solver runs as it is.

    Parameters
    ----------
    solver : str or Solver
        A name from `compopt.solvers()`, or an instance.
    **options
        Those of a solver that is given by name.
    """

    _option = "row_space"

    def _subproblem(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Subproblem | None:
        if not is_wide(problem) or state.get("stuck"):
            return None
        # A slow solver may need many visits. One that gained nothing shows the limit of the factor.
        state["stuck"] = not snapshot.objective < state.get("objective", np.inf) * (1 - run.tol / 100)
        state["objective"] = snapshot.objective
        return None if state["stuck"] else row_space(problem, snapshot, run)

"""Solves on the features that matter, where the solution is sparse.

A subproblem holds the non-zero features and those that the gradient pulls hardest. A solver runs epochs on a
copy of their columns, and a snapshot of the whole problem follows. The driver sees all that as one epoch.
Without a sparse solution, the features that matter are those whose columns are not empty.
"""

from dataclasses import dataclass, replace

import numpy as np

from compopt._members import declared
from compopt.curvature._dispatch import curvature_of
from compopt.newton._working_set import likeliest
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.reduction._restriction import Restriction
from compopt.reduction._subproblem import Reduction, Subproblem
from compopt.run import Run
from compopt.solver import State
from compopt.typing import Array, Indices


@dataclass(frozen=True)
class Policy:
    """Which features to take. All the constants are fitted, to the race."""

    #: With fewer features than this, a copy saves nothing.
    fewest: int = 200
    #: A set holds up to this many features, or twice the non-zero ones if that is more.
    capacity: int = 800
    #: With many sparse rows, a pass over a set costs far more than its features do, and the rare ones add few
    #: entries. So it may hold one for this many rows.
    rows_per_feature: int = 64
    #: Without a ridge, a solution needs at most one feature for each margin, and a set this many.
    per_row: int = 2
    #: A feature whose score is this near to 1 may enter before the subproblem is solved.
    near: float = 0.85
    #: A set looks like the last when the features that wait to enter are at most this share of those in use.
    waiting: float = 0.1

    def restrict(self, problem: Problem, snapshot: Snapshot, run: Run) -> Restriction | None:
        """The next subproblem, or None where one would not help."""
        if problem.shape[0] <= self.fewest or (choice := self.choose(problem, snapshot)) is None:
            return None
        if (part := declared(problem).restrict(choice[0], run)) is None:
            return None
        run.options["working_set"] = True
        return Restriction(
            problem, part, _narrow(problem, snapshot, choice[0]), is_last=choice[1], features=choice[0]
        )

    def choose(self, problem: Problem, snapshot: Snapshot) -> tuple[Indices, bool] | None:
        """The features, in order, and whether they look like the last set; None if there are none."""
        scores = problem.prox.entry_scores(problem.coefficients(snapshot.gradient))
        if scores is None:
            filled = curvature_of(problem).filled_features()
            if filled is None or not filled.any():
                return None
            return np.flatnonzero(filled | _used(problem, snapshot)), True
        used = _used(problem, snapshot)
        scores = np.where(used, np.inf, scores)
        is_sparse = isinstance(problem, LinearProblem) and declared(problem).is_sparse
        capacity = max(self.capacity, is_sparse * problem.n_samples // self.rows_per_feature)
        if not problem.prox.strong_convexity:
            capacity = min(capacity, self.per_row * problem.n_samples * problem.n_outputs)
        capacity = max(capacity, 2 * int(np.count_nonzero(scores == np.inf)))
        features = likeliest(scores, self.near, capacity)[0]
        waiting = np.count_nonzero((scores > 1) & (scores < np.inf))
        return (features, bool(waiting <= self.waiting * np.count_nonzero(used))) if len(features) else None


POLICY = Policy()


class WorkingSet(Reduction):
    """Runs any solver on the features that matter, and checks its answer on all of them.

    The solver is started afresh on each subproblem. Where no subproblem would help, as under a penalty with
    no `entry_scores`, it runs on the whole problem.

    Parameters
    ----------
    solver : str or Solver
        A name from `compopt.solvers()`, or an instance.
    **options
        Those of a solver that is given by name.
    """

    _option = "working_set"

    def _subproblem(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Subproblem | None:
        return POLICY.restrict(problem, snapshot, run)


def _used(problem: Problem, snapshot: Snapshot) -> Array:
    used = problem.coefficients(snapshot.point) != 0
    return used if used.ndim == 1 else used.any(axis=1)


def _narrow(problem: Problem, snapshot: Snapshot, features: Indices) -> Snapshot:
    """The snapshot of the problem in these features, outside which its point is zero."""
    kept, k = np.append(features, -1) if problem.has_intercept else features, problem.n_outputs
    point, gradient = (flat.reshape(-1, k)[kept].ravel() for flat in (snapshot.point, snapshot.gradient))
    return replace(snapshot, point=point, gradient=gradient, dual=None)

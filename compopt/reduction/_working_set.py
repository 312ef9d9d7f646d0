"""Solves on the features that matter, where the solution is sparse.

A subproblem holds the non-zero features and those that the gradient pulls hardest. A solver runs epochs on a
copy of their columns, and a snapshot of the whole problem follows. The driver sees all that as one epoch.
Without a sparse solution, the features that matter are those whose columns are not empty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from compopt import registry
from compopt.curvature._dispatch import curvature_of
from compopt.problem import Problem, Snapshot
from compopt.reduction._restriction import Restriction
from compopt.run import Run
from compopt.solver import Solver, State
from compopt.typing import Array, Indices


class Outcome(NamedTuple):
    #: Of the whole problem.
    snapshot: Snapshot
    #: Whether any epoch moved, and whether the epochs ran out.
    moved: bool
    slow: bool


@dataclass(frozen=True)
class Policy:
    """Which features to take, and when to leave them. All the constants are fitted, to the race."""

    #: With fewer features than this, a copy saves nothing.
    fewest: int = 200
    #: A set holds up to this many features, or twice the non-zero ones if that is more.
    room: int = 800
    #: Without a ridge, a solution needs at most one feature for each margin, and a set this many.
    per_row: int = 2
    #: A feature whose score is this near to 1 may enter before the subproblem is solved.
    near: float = 0.85
    #: A set looks like the last when the features that wait to enter are at most this share of those in use.
    waiting: float = 0.1
    #: Any other is left once an epoch gains no more than this share of what the set has gained.
    rough: float = 0.12
    #: The subproblem's share of the tolerance.
    tolerance: float = 0.7
    most_epochs: int = 40

    def restrict(self, problem: Problem, snapshot: Snapshot, run: Run) -> Restriction | None:
        """The next subproblem, or None where one would not help."""
        if problem.shape[0] <= self.fewest or (choice := self.choose(problem, snapshot)) is None:
            return None
        if (restricted := problem._restrict(choice[0], snapshot, run)) is None:
            return None
        run.options["working_set"] = True
        return Restriction(problem, choice[0], *restricted, is_last=choice[1])

    def choose(self, problem: Problem, snapshot: Snapshot) -> tuple[Indices, bool] | None:
        """The features, in order, and whether they look like the last set; None if there are none."""
        scores = problem.prox.entry_scores(problem.coefficients(snapshot.gradient))
        if scores is None:
            filled = curvature_of(problem).filled_features()
            if filled is None or not filled.any():
                return None
            return np.flatnonzero(filled | _used(problem, snapshot)), True
        used = _used(problem, snapshot)
        near = np.flatnonzero(used | (scores >= self.near))
        scores = np.where(used[near], np.inf, scores[near])
        room = (
            self.room
            if problem.prox.strong_convexity
            else min(self.room, self.per_row * problem.n_samples * problem.n_outputs)
        )
        room = max(room, 2 * int(np.count_nonzero(scores == np.inf)))
        features = near[scores >= np.partition(scores, -room)[-room]] if len(near) > room else near
        waiting = np.count_nonzero((scores > 1) & (scores < np.inf))
        return (features, bool(waiting <= self.waiting * np.count_nonzero(used))) if len(features) else None

    def solve(self, restriction: Restriction, epoch: Callable[[Snapshot], Snapshot], run: Run) -> Outcome:
        """Run epochs on a subproblem for as long as they pay."""
        current, slow = restriction.start, False
        try:
            for _ in range(self.most_epochs):
                before, current = current, epoch(current)
                gain = before.objective - current.objective
                total = restriction.start.objective - current.objective
                enough = not restriction.is_last and 0 < gain <= self.rough * total
                solved = (
                    current is not before
                    and not enough
                    and self._solved(restriction.part, current, gain, run)
                )
                if enough or solved or run.expired():
                    break
            else:
                slow = True
        except BaseException:  # after Ctrl-C: a subproblem may be most of the solve
            run._reached = restriction.widen(current.point), current.objective
            raise
        whole = restriction.whole.snapshot(restriction.widen(current.point), run)
        return Outcome(whole, current is not restriction.start, slow)

    def _solved(self, part: Problem, snapshot: Snapshot, gain: float, run: Run) -> bool:
        size, rounding = abs(snapshot.objective), part.rounding(snapshot)
        gaps = part._penalty_gaps(snapshot.point, snapshot.gradient).values()
        if not gaps:  # a residual will decide, and the objective moves as its square
            return gain <= max(0.01 * run.tol**2 * size, rounding)
        # These gaps are R's share alone, which says nothing of the intercept, or at zero.
        partial = part.has_intercept or not snapshot.point.any()
        closed = min(gaps) <= max(self.tolerance * run.tol * size, rounding)
        return closed and not (partial and gain > run.tol * size)


POLICY = Policy()


class WorkingSet(Solver):
    """Runs any solver on the features that matter, and checks its answer on all of them.

    The solver is started afresh on each subproblem. Where no subproblem would help, as under a penalty with
    no `entry_scores`, it runs on the whole problem.

    Parameters
    ----------
    solver : str or Solver
        A name from `compopt.solvers()`, or an instance.
    **options
        Those of a solver that is given by name.

    Examples
    --------
    >>> result = compopt.solve(problem, WorkingSet("fista"))  # doctest: +SKIP
    """

    def __init__(self, solver: str | Solver, **options: Any) -> None:
        self.solver = registry.create("solver", solver, **options) if isinstance(solver, str) else solver
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be a name or a compopt.Solver instance, not {solver!r}")
        if options and self.solver is solver:
            raise TypeError(
                f"options ({', '.join(options)}) go with a solver's name; give them to the instance"
            )
        self.needs = self.solver.needs  # type: ignore[misc]

    def objection(self, problem: Problem) -> str | None:
        return self.solver.objection(problem)

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        whole = self.solver.start(problem, snapshot, run)
        run.options["working_set"] = False
        return {"whole": whole}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        feasible = snapshot.objective < np.inf
        restriction = POLICY.restrict(problem, snapshot, run) if feasible else None
        if restriction is None:
            if state["whole"] is None:
                state["whole"] = self._start(problem, snapshot, run)
            return self.solver.epoch(problem, snapshot, state["whole"], run)
        part = restriction.part
        inner = self._start(part, restriction.start, run)
        state["whole"] = None  # it knows nothing of the point to come
        return POLICY.solve(restriction, lambda now: self.solver.epoch(part, now, inner, run), run).snapshot

    def _start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        """Start the solver again, which must not wipe the record of what has run."""
        record = dict(run.options)
        state = self.solver.start(problem, snapshot, run)
        run.options.update(record)
        return state


def _used(problem: Problem, snapshot: Snapshot) -> Array:
    used = problem.coefficients(snapshot.point) != 0
    return used if used.ndim == 1 else used.any(axis=1)

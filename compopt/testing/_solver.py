import copy
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from compopt._members import declared
from compopt._state import flatten, unflatten
from compopt.driver import create_solver, refusal, solve
from compopt.errors import ConvergenceWarning, check_number
from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.solver import Solver, State
from compopt.testing._cases import Case, own_case, standard_cases
from compopt.testing._require import close, require

#: The rounding error of an objective, as a share of the optimum, and of the start where the fit is exact.
ROUNDING, EXACT_FIT = 1e-12, 1e-15


def check_solver(
    solver: str | Solver,
    *,
    tol: float = 1e-6,
    max_epochs: int = 1000,
    problems: Iterable[Problem] = (),
    **options: Any,
) -> None:
    """Check that a solver finds the optima of easy problems, and keeps the interface's rules.

    The problems lead a tuned solver through Newton steps, small batches and a working set. Any that the
    solver declines, by its `needs`, `takes` or `objection`, is skipped.

    Parameters
    ----------
    solver : str or Solver
        A name from `compopt.solvers()`, or an instance.
    tol : float
        How near it must come to each optimum, relatively. Raise it for a method that converges sublinearly.
    max_epochs : int
    problems : iterable of Problem
        More problems to check it on. The default solver finds their optima. Under a penalty that is not
        convex, only the rules are checked.
    **options
        Those of a solver that is given by name.

    Raises
    ------
    AssertionError
        At the first fault, which it names.
    ValueError
        If the solver declines every problem.
    """
    algorithm = create_solver(solver, options)
    check_number("tol", tol, positive=True)
    name = solver if isinstance(solver, str) else type(solver).__name__
    own = [problems] if isinstance(problems, Problem) else list(problems)
    if strays := [type(each).__name__ for each in own if not isinstance(each, Problem)]:
        raise TypeError(f"problems must hold instances of compopt.Problem, not {strays[0]}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        cases = [case for case in standard_cases() if refusal(algorithm, case.problem) is None]
        cases += [
            own_case(f"problems[{i}]", each) for i, each in enumerate(own) if refusal(algorithm, each) is None
        ]
        if not cases:
            reason = refusal(algorithm, own[0] if own else standard_cases()[0].problem)
            raise ValueError(f"{name} takes none of the problems ({reason}): pass problems that it does take")
        for case in cases:
            _check_rules(algorithm, case.problem, f"{name} on {case.title}")
            _check_optimum(algorithm, case, tol, max_epochs, f"{name} on {case.title}")


def _check_optimum(solver: Solver, case: Case, tol: float, max_epochs: int, subject: str) -> None:
    _, problem, optimum = case
    result = solve(problem, solver, tol=tol, max_epochs=max_epochs, seed=0, n_threads=1)
    objective = problem.objective(result.x, result.intercept)
    start = np.nan_to_num(result.history[0]["objective"], posinf=0)
    floor = EXACT_FIT * abs(start)
    honest = close(result.objective, objective, abs(objective) + floor / ROUNDING)
    require(honest, subject, "the objective that it reports is not that of its x")
    if optimum is None:
        return
    ceiling = optimum + ROUNDING * abs(optimum) + floor
    for record in result.history:
        bounded = record["gap"] is None or record["gap"] >= record["objective"] - ceiling
        require(bounded, subject, f"the gap is below the true error at epoch {record['epoch']}")
    error = (result.objective - ceiling) / (abs(optimum) or 1)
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
        self.takes = declared(solver).takes  # type: ignore[misc]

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

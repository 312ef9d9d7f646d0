"""Before any epoch, "auto" tries to solve and prove a problem whose Hessian is small, with no epochs."""

import contextlib
import time
from typing import Any, TypeAlias

import numpy as np

from compopt import _costs
from compopt._direct._centred import GAP, OBJECTIVE, PASSES, Centred
from compopt._direct._in_rows import solve_in_rows
from compopt._direct._in_sets import InSets, SparseRows
from compopt._direct._problem import entries_of, method_for, weakest_ridge
from compopt._parallel.threads import hold_cores
from compopt.problem import LinearProblem, Problem
from compopt.problem._linear_base import LinearBase
from compopt.problem._margin import MatrixProblem
from compopt.problem._parts import data_term_of, design_of, term_of
from compopt.prox import ElasticNet
from compopt.result import Result
from compopt.run import Run
from compopt.typing import Floats

#: What `Result.options` says of such a solve.
OPTIONS = {
    "solver": "newton",
    "route": "the Hessian is small enough to form, so Newton steps solved and proved it with no epochs",
    **dict.fromkeys(("sampling", "scaling", "momentum"), False),
    "preconditioning": True,
    "tuned": True,
    "step_size": 1.0,
    "inner_steps": 1,
}
#: Least squares with a gap within this share of its objective needs no second pass over X to state that.
EXACT = 1e-11
Solutions: TypeAlias = Floats | SparseRows
ONCE, IDLE = np.ones(1), contextlib.nullcontext()


def is_wanted(solver: object, solver_options: dict[str, Any], tol: float, max_epochs: int) -> bool:
    """Whether these arguments of `solve` allow it."""
    return isinstance(solver, str) and solver == "auto" and not solver_options and bool(tol and max_epochs)


def prepared(problem: Problem, strengths: Floats) -> tuple[str, Floats, Floats] | None:
    """The method, the penalty's form, and those of these falling multiples of R that are worth trying."""
    if (method := method_for(problem, len(strengths))) is None:
        return None
    assert isinstance(problem, MatrixProblem) and isinstance(problem.prox, ElasticNet)
    if (form := entries_of(problem, problem.prox)) is None:
        return None
    if problem.prox.l2 and not problem.prox.l1 and method == "whole":
        strengths = strengths[strengths >= weakest_ridge(problem, form)]
    if len(strengths) and not strengths[-1]:
        strengths = strengths[strengths > 0]
    return (method, form, strengths) if len(strengths) else None


def first_try(problem: Problem, strengths: Floats, start: Floats | None, run: Run) -> Solutions | None:
    """The rows of `Descent.solutions` under the first few of these multiples of R, if there are any."""
    if (parts := prepared(problem, strengths)) is None:
        return None
    assert isinstance(problem, MatrixProblem)
    method, form, strengths = parts
    with cores_for(problem):
        if method == "set" or not isinstance(problem, LinearProblem):
            found: Solutions = InSets(problem, form, strengths, run).solve(start)
        elif method == "whole":
            found = Centred(design_of(problem), term_of(problem)).solve(form, strengths, start, run)
        else:
            found = solve_in_rows(problem, strengths, run)
    if method == "set" and len(found):
        run.options["working_set"] = True
    return found if len(found) else None


def result_of(problem: Problem, solution: Floats, seconds: float, run: Run) -> Result:
    """From one of those rows. All its steps count as one epoch."""
    objective, gap, _, passes, steps, _ = solution[OBJECTIVE:].tolist()
    epoch = {"epoch": 1, "passes": passes, "seconds": seconds, "objective": objective, "gap": gap}
    history = [epoch] if steps else []
    options = {**OPTIONS, "working_set": run.options.get("working_set", False), "n_threads": run.n_threads}
    options.update(batch_size=problem.n_samples, newton_steps=int(steps))
    x, intercept = problem.split(solution[:OBJECTIVE])
    return Result(x, intercept, objective, gap, "converged", len(history), passes, seconds, history, options)


def solve_at_once(
    problem: Problem, start: Floats | None, run: Run, began: float
) -> tuple[Floats, Result] | None:
    """The flat solution under R itself, and its result."""
    if (found := first_try(problem, ONCE, start, run)) is None:
        return None
    assert isinstance(problem, MatrixProblem)
    point = (solution := found[0])[:OBJECTIVE]
    objective, gap = solution.item(OBJECTIVE), solution.item(GAP)
    if not (data_term_of(problem).is_quadratic and gap <= EXACT * objective):
        with cores_for(problem):  # so that the objective is that of `Problem.objective`
            solution[OBJECTIVE] = reached = problem.snapshot(point, run).objective
        solution[GAP] = gap = gap + max(reached - objective, 0.0)
        if not gap <= run.tol * abs(reached):
            run.passes += solution[PASSES]
            return None
    solution[PASSES] += run.passes
    return point, result_of(problem, solution, time.perf_counter() - began, run)


def cores_for(problem: Problem) -> contextlib.AbstractContextManager[None]:
    """`hold_cores`, unless no library would use threads on this problem."""
    return (
        IDLE
        if isinstance(problem, LinearBase) and _costs.is_tiny(problem.n_samples, problem.size)
        else hold_cores()
    )

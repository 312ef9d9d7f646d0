"""Chooses a solver from a problem's shape and costs."""

import numpy as np

from compopt import LinearProblem, Problem, Run, Snapshot, Solver, curvature, declared, hookimpl, registry
from compopt.driver import refusal
from compopt.loss import Huber, SmoothHinge, Squared, SquaredHinge
from compopt.reduction import Linearisation, Smoothing
from compopt.solver import State

#: Dual ascent needs about 1 + L/(l2 n) sweeps for each digit, for rows of curvature L. Up to this ratio it
#: beats a method with snapshots, and under a kink up to the second. Fitted to the race, as are the rest.
DUAL_CONDITION, KINKED_DUAL_CONDITION = 4.0, 100.0
#: Where the Hessian costs less than this many passes, steps in its norm beat dual ascent anyway.
CHEAP_HESSIAN = 30
#: Sampling gains nothing if a pass takes under this many nanoseconds, or on fewer rows than this.
SMALL_PASS, FEW_ROWS = 1e5, 1000
#: Without a closed form for its step, dual ascent loses to the threads of mS2GD from so many rows on, until
#: X has so many entries that both mostly wait for memory.
MANY_ROWS, MANY_ENTRIES = 5000, 5e6
#: With no more entries than this in a row, coordinate descent beats dual ascent at least squares.
FEW_ENTRIES = 4
#: An engine that has not finished after this many epochs hands over to the most general one, before the
#: certificate would call it stalled.
PATIENCE = {"sdca": 4, "coordinate": 40}
#: The solvers that assume least of a problem, the best first.
GENERAL = ["ms2gd", "newton", "fista"]
#: What `Result.options` always holds, whichever solver fills it in.
LEVERS = ("sampling", "scaling", "preconditioning", "momentum", "working_set")


def suited(problem: Problem, along_path: bool) -> list[str]:
    """The solvers for a problem, the best first. The first that can take it runs."""
    if not isinstance(problem, LinearProblem) and "columns" in problem.abilities:
        is_sparse = problem.prox.entry_scores(np.zeros(problem.shape)) is not None
        is_wide = problem.n_samples < problem.shape[0]
        return ["coordinate", *GENERAL] if is_sparse and (along_path or is_wide) else GENERAL
    if type(problem) is not LinearProblem:  # a subclass may be more than its data
        return GENERAL
    if _suits_dual_ascent(problem):
        return ["coordinate" if _is_one_hot_least_squares(problem) else "sdca", *GENERAL]
    if "nonconvex" in declared(problem).traits or _suits_coordinate_descent(problem, along_path):
        return ["coordinate", *GENERAL]
    return GENERAL


def _suits_dual_ascent(problem: LinearProblem) -> bool:
    """A strong enough ridge, on rows that are sparse or whose loss has a kink."""
    ridge, kinked = problem.prox.strong_convexity, "nonsmooth" in declared(problem).traits
    if not ridge or problem.standardize:  # it would need a scaled copy of X
        return False
    condition = (problem.loss.smoothness or 1.0) * problem.mean_square_norm / (ridge * problem.n_samples)
    if kinked:
        return condition <= KINKED_DUAL_CONDITION
    dear_hessian = curvature.hessian_cost(problem) > CHEAP_HESSIAN * curvature.pass_cost(problem)
    if not (problem.is_sparse and problem.loss.smoothness and dear_hessian and condition <= DUAL_CONDITION):
        return False
    has_closed_form = type(problem.loss) in (Squared, Huber, SquaredHinge, SmoothHinge)
    return has_closed_form or problem.n_samples < MANY_ROWS or problem.X.nnz > MANY_ENTRIES


def _is_one_hot_least_squares(problem: LinearProblem) -> bool:
    """Columns that share few rows are nearly orthogonal, so a sweep of exact steps gains much."""
    is_tall = problem.n_samples > problem.shape[0]
    return type(problem.loss) is Squared and is_tall and problem.X.nnz <= FEW_ENTRIES * problem.n_samples


def _suits_coordinate_descent(problem: LinearProblem, along_path: bool) -> bool:
    """A sparse solution, where a path can carry its set along or there are few rows to sample."""
    if declared(problem).traits or problem.prox.entry_scores(np.zeros(problem.shape)) is None:
        return False
    if not along_path and curvature.hessian_cost(problem) < SMALL_PASS:  # one Newton step needs less set-up
        return False
    few_rows = problem.n_samples < FEW_ROWS or (
        problem.n_samples < problem.shape[0] and not problem.is_sparse
    )
    return along_path or few_rows or curvature.pass_cost(problem) < SMALL_PASS


class Auto(Solver):
    """Runs the solver that suits the problem: see `suited`. `Result.options["solver"]` names it.

    The choice goes by sizes and never by a clock, so a seed still repeats a run.
    """

    takes = frozenset({"nonsmooth", "nonconvex"})

    def objection(self, problem: Problem) -> str | None:
        # Only a hard problem can be beyond them all.
        if declared(problem).traits and _first_able(suited(problem, False), problem) is None:
            return "no bundled solver takes it"
        return None

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options.update(dict.fromkeys(LEVERS, False), tuned=True, newton_steps=0)
        run.options.update(step_size=1.0, batch_size=problem.n_samples, inner_steps=1)
        return _begin(suited(problem, "path" in run.carried), problem, snapshot, run)

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if state["epochs"] == PATIENCE.get(state["name"]) and _first_able(GENERAL, problem):
            run.carried.pop("follower", None)
            state.update(_begin(GENERAL, problem, snapshot, run))
        if "_solver" not in state:
            state["_solver"] = _create(state["name"], problem)
        state["epochs"] += 1
        return state["_solver"].epoch(problem, snapshot, state["own"], run)


def _begin(names: list[str], problem: Problem, snapshot: Snapshot, run: Run) -> State:
    found = _first_able(names, problem)
    assert found is not None
    run.options["solver"], solver = found
    return {"name": found[0], "epochs": 0, "own": solver.start(problem, snapshot, run), "_solver": solver}


def _first_able(names: list[str], problem: Problem) -> tuple[str, Solver] | None:
    return next(((name, solver) for name in names if (solver := _create(name, problem))), None)


def _create(name: str, problem: Problem) -> Solver | None:
    """That solver, on smooth or convex problems if it needs them; None if it cannot take the problem."""
    solver = registry.create("solver", name)
    if "nonsmooth" in declared(problem).traits - solver.takes:
        solver = Smoothing(solver)
    if "nonconvex" in declared(problem).traits - solver.takes and "nonsmooth" not in declared(problem).traits:
        solver = Linearisation(solver)
    return solver if refusal(solver, problem) is None else None


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"auto": Auto}

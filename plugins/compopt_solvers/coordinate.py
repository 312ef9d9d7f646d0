"""Block coordinate descent on a growing set of features."""

from dataclasses import dataclass

import numpy as np

from compopt import LinearProblem, Problem, Run, Snapshot, Solver, hookimpl
from compopt.loss import Squared
from compopt.solver import State
from compopt_solvers._descent.newton import Newton, least_squares_hessian
from compopt_solvers._descent.penalties import Penalty, is_known, recognise
from compopt_solvers._descent.workspace import Workspace

#: The first epoch aims at this share of the tolerance. An epoch that lets in no feature aims lower than the
#: last by the second factor, down to the third share of the objective, which is its rounding error.
AIM, TIGHTEN, ROUNDING = 0.3, 0.03, 1e-16
#: A feature may join if it would move under this share of the penalty: a spare one costs less than an epoch.
#: Along a path the share is that of the strong rule (Tibshirani and others, 2012), within these bounds.
SHARE, LEAST_SHARE, MOST_SHARE = 0.9, 0.5, 0.98


@dataclass(kw_only=True)
class Coordinate(Solver):
    """Proximal Newton steps whose models are minimised by block coordinate descent.

    It takes a `LinearProblem` with any loss, under an elastic net within bounds, a group lasso, a sparse
    group lasso or SLOPE. An epoch lets features into a set, solves the problem in that set, and takes one
    snapshot. It has no options and draws no random numbers.
    """

    needs = frozenset({"data"})

    def objection(self, problem: Problem) -> str | None:
        if problem.n_samples > np.iinfo(np.intc).max:
            return "it has too many rows"
        return None if is_known(problem) else "its prox is not an elastic net, a group lasso or SLOPE"

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        return {"aim": AIM, "features": np.empty(0, dtype=np.intp)}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        assert isinstance(problem, LinearProblem)
        if snapshot.objective == np.inf:
            snapshot = problem.snapshot(problem.project(snapshot.point), run)
        first = "_space" not in state
        if first:
            _set_up(problem, state, run)
        space, penalty = state["_space"], state["_penalty"]
        if not state["_carried"]:
            _restore_hessian(problem, space, state, run)

        share = SHARE
        if space.trail and space.trail[-1][0] > penalty.level > 0:
            share = min(max(2 - space.trail[-1][0] / penalty.level, LEAST_SHARE), MOST_SHARE)
        x, gradient = (
            flat.reshape(-1, problem.n_outputs)[: problem.shape[0]] for flat in (snapshot.point, snapshot.gradient)
        )
        entrants, waiting = space.entrants(penalty.excess(gradient, share), x)
        space.admit(problem, entrants, run)
        if not len(entrants) and len(state["features"]):
            state["aim"] *= TIGHTEN

        newton = Newton(problem, snapshot, space, penalty, run)
        target = max(state["aim"] * run.tol, ROUNDING) * abs(snapshot.objective)
        point = newton.descend(target, waiting, space.forecast(penalty.level) if first else None)
        space.trail = [*(space.trail[-1:] if first else space.trail[:-1]), (penalty.level, newton.x, newton.intercept)]
        state["features"] = space.features
        if (hessian := space.hessian) is not None and type(problem.loss) is Squared:
            state.update(gram_sizes=np.array(hessian.gram_sizes), rent=hessian.rent, credit=hessian.credit)
        run.options.update(columns=len(space.features), follows_path=True)
        return problem.snapshot(point, run)


def _set_up(problem: LinearProblem, state: State, run: Run) -> None:
    """Take over the set of the last solve along a path, or else copy the columns that the state lists."""
    penalty: Penalty = recognise(problem)
    space = run.carried.get("coordinate")
    state["_carried"] = space is not None and space.suits(penalty)
    if not state["_carried"]:
        space = run.carried["coordinate"] = Workspace(problem, penalty)
        space.admit(problem, state["features"], run)
    state.update(_space=space, _penalty=penalty)


def _restore_hessian(problem: LinearProblem, space: Workspace, state: State, run: Run) -> None:
    """Leave just what the saved state determines, so that a run resumes from a checkpoint on the same bits."""
    if "gram_sizes" not in state:
        space.hessian = None
        return
    hessian = least_squares_hessian(problem, space)
    hessian.cache, hessian.rent, hessian.credit = {}, state["rent"], state["credit"]
    for size in state["gram_sizes"][len(hessian.gram_sizes) :].tolist():
        hessian.grow_gram(size, run)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"coordinate": Coordinate}

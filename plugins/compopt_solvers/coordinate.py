"""Block coordinate descent on a growing set of features."""

from dataclasses import dataclass

import numpy as np

from compopt import LinearProblem, Problem, Run, Snapshot, Solver, hookimpl
from compopt.solver import State
from compopt_solvers._descent.engine import Engine
from compopt_solvers._descent.newton import LeastSquares, least_squares_hessian
from compopt_solvers._descent.penalties import is_known, recognise
from compopt_solvers._descent.workspace import Workspace

#: The first epoch aims at this share of the tolerance. An epoch that lets in no feature aims lower than the
#: last by the second factor, down to the third share of the objective, which is its rounding error.
AIM, TIGHTEN, ROUNDING = 0.3, 0.03, 1e-16
#: A rise in the objective by this share is no mere rounding of it.
SPOILT = 1e-6
#: R is taken to be at least this share of P.
LEAST_SHARE = 1e-3


@dataclass(kw_only=True)
class Coordinate(Solver):
    """Proximal Newton steps whose models are minimised by block coordinate descent.

    It takes a `LinearProblem` with any smooth loss, or a problem with a `margin_form` on dense data. R may be
    an elastic net within bounds, a group lasso, a sparse group lasso, SLOPE, MCP or SCAD. An epoch lets
    features into a set, solves the problem in that set, and takes one snapshot. It has no options and draws
    no random numbers.
    """

    needs = frozenset({"columns"})
    takes = frozenset({"nonconvex"})

    def objection(self, problem: Problem) -> str | None:
        if problem.n_samples > np.iinfo(np.intc).max:
            return "it has too many rows"
        if not isinstance(problem, LinearProblem) and problem.margin_form().data.is_sparse:
            return "its Hessian would make the sparse columns dense"
        return (
            None if is_known(problem) else "its prox is not an elastic net, a group lasso, SLOPE, MCP or SCAD"
        )

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options["tuned"] = True
        return {"aim": AIM, "features": np.empty(0, dtype=np.intp)}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if snapshot.objective == np.inf:
            snapshot = problem.snapshot(problem.project(snapshot.point), run)
        if "_engine" not in state:
            _set_up(problem, state, run)
        engine: Engine = state["_engine"]
        space = engine.space
        if not state["_is_carried"]:
            _restore_hessian(engine.problem, space, state, run)

        waiting = engine.admit(snapshot, run)
        if len(space.features) == len(state["features"]):
            state["aim"] *= TIGHTEN
        target = max(state["aim"] * run.tol, ROUNDING) * abs(snapshot.objective)
        if space.form and problem.least_value > -np.inf:
            # Without a conjugate, the gap charges a shortfall in the gradient to all of P, not to R alone.
            whole = max(snapshot.objective - problem.least_value, np.finfo(float).tiny)
            target *= max((snapshot.objective - snapshot.value) / whole, LEAST_SHARE)
        point = engine.solve(snapshot, target, waiting, run)

        state["features"] = space.features
        if (hessian := space.hessian) is not None and engine.descent is LeastSquares:
            state.update(gram_sizes=np.array(hessian.gram_sizes), rent=hessian.rent, credit=hessian.credit)
        reached = problem.snapshot(point, run)
        # Every step descends, unless the columns are so nearly collinear that rounding has spoilt the model.
        return (
            reached
            if reached.objective <= snapshot.objective + SPOILT * abs(snapshot.objective)
            else snapshot
        )


def _set_up(problem: Problem, state: State, run: Run) -> None:
    """Take over the set of the last solve along a path, or else copy the columns that the state lists."""
    penalty, last = recognise(problem), run.carried.get("follower")
    form = None if isinstance(problem, LinearProblem) else problem.margin_form()
    data = problem if form is None else form.data
    assert isinstance(data, LinearProblem)
    if isinstance(last, Engine) and last.space.suits(problem, penalty):
        space, is_carried = last.space, True
    else:
        space, is_carried = Workspace(data, form, penalty, run), False
        space.add(data, state["features"], run)
    run.carried["follower"] = Engine(data, penalty, space)
    state.update(_engine=run.carried["follower"], _is_carried=is_carried)


def _restore_hessian(problem: LinearProblem, space: Workspace, state: State, run: Run) -> None:
    """Leave just what the saved state determines, so that a checkpoint resumes on the same bits."""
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

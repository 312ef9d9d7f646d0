"""A primal-dual interior-point method for the losses with a kink."""

import dataclasses
import math

import numpy as np

from compopt import LinearProblem, Problem, Run, Snapshot, Solver, curvature, declared, hookimpl
from compopt.solver import State
from compopt_solvers._kinks.band import Band

#: The first epoch aims at this share of the tolerance: near the end a step gains several digits, and those
#: settle the zeros. A later one aims at the second share of the objective, all that there is to gain.
AIM, ROUNDING = 1e-6, 1e-15


@dataclasses.dataclass(kw_only=True)
class InteriorPoint(Solver):
    """An interior-point method for the hinge and the quantile loss, under an elastic net with no bounds.

    It takes some tens of steps whatever the units and the strength of the penalty, and each forms a Hessian.
    On tall data it works on the rows near the kink. An epoch usually ends the run, and hands its dual
    point to the certificate. It has no options.
    """

    needs = frozenset({"data"})
    takes = frozenset({"nonsmooth"})

    def objection(self, problem: Problem) -> str | None:
        assert isinstance(problem, LinearProblem)
        kink = declared(problem.loss).conjugate_form()
        if kink is None or kink.softness or not math.isfinite(kink.upper - kink.lower):
            return "its loss is neither the hinge nor the quantile loss"
        form = declared(problem.prox).separable_form(problem.shape)
        if form is None or np.isfinite(form.lower).any() or np.isfinite(form.upper).any():
            return "its prox is not an elastic net with no bounds"
        if curvature.hessian_cost(problem) == math.inf:
            return f"the Hessian of its {problem.size} unknowns is too large to form"
        return None

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options.update(tuned=True, newton_steps=0)
        return {}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        assert isinstance(problem, LinearProblem)
        state["epochs"] = state.get("epochs", 0) + 1
        # The certificate often needs a second look at the same point, so that comes before more digits.
        if state["epochs"] in (1, 3):
            accuracy = max(AIM * run.tol * (state["epochs"] == 1), ROUNDING)
            point, state["dual"] = Band(problem, run).solve(snapshot, accuracy)
            reached = problem.snapshot(point, run)
            snapshot = reached if reached.objective <= snapshot.objective else snapshot
        return dataclasses.replace(snapshot, dual=state["dual"][:, None])


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"interior-point": InteriorPoint}

"""Interior-point methods, for the losses with a kink and for penalties of L x."""

import dataclasses
import math

import numpy as np

from compopt import LinearProblem, Problem, Run, Snapshot, Solver, curvature, declared, hookimpl
from compopt.solver import State
from compopt.splitting import Splitting, factor_cost
from compopt_solvers._central_path import CentralPath
from compopt_solvers._kinks.band import Band

#: Under a kink the first epoch aims at this share of the tolerance: near the end a step gains several digits,
#: and those settle the zeros. A later one aims at the second share of the objective, all that can be gained.
AIM, ROUNDING = 1e-6, 1e-15


@dataclasses.dataclass(kw_only=True)
class InteriorPoint(Solver):
    """Newton steps toward the central path, with Mehrotra's predictor and corrector.

    It needs some tens of them whatever the units and the conditioning, and each factors a Hessian. It has no
    options, and takes two kinds of problem.

    - The hinge or the quantile loss, under an elastic net with no bounds. On tall data it works on the rows
      near the kink. An epoch usually ends the run, and hands its dual point to the certificate.
    - A smooth loss under L1 terms, ridges and bounds, on x and on L x. The factor is dense or, where X has
      few entries to a row, banded or sparse.
    """

    takes = frozenset({"nonsmooth", "composite"})

    def objection(self, problem: Problem) -> str | None:
        return _against_kink(problem) if _has_kink(problem) else _against_terms(problem)

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options.update(tuned=True, newton_steps=0)
        return {}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if _has_kink(problem):
            return _kinked_epoch(problem, snapshot, state, run)
        if "_path" not in state:
            state["_path"] = CentralPath(problem, snapshot, state, run)
        path = state["_path"]
        path.state = state
        try:
            return path.epoch()
        finally:
            del path.state  # a cycle would keep the Hessian until the next garbage collection


def _has_kink(problem: Problem) -> bool:
    return "nonsmooth" in declared(problem).traits


def _against_terms(problem: Problem) -> str | None:
    splitting = Splitting(problem)
    if (reason := splitting.objection()) is not None:
        return reason
    if not splitting.is_separable:
        return "it takes only L1 terms, ridges and bounds, on x or on L x"
    return "its equations are too large to factor" if factor_cost(splitting) == math.inf else None


def _against_kink(problem: Problem) -> str | None:
    if not isinstance(problem, LinearProblem) or "data" not in problem.abilities:
        return "under a kink it needs the rows of a LinearProblem in memory"
    kink = declared(problem.loss).conjugate_form()
    if kink is None or kink.softness or not math.isfinite(kink.upper - kink.lower):
        return "its loss is neither the hinge nor the quantile loss"
    form = declared(problem.prox).separable_form(problem.shape)
    if form is None or np.isfinite(form.lower).any() or np.isfinite(form.upper).any():
        return "its prox is not an elastic net with no bounds"
    if curvature.hessian_cost(problem) == math.inf:
        return f"the Hessian of its {problem.size} unknowns is too large to form"
    return None


def _kinked_epoch(problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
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

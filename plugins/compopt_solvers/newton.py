"""The proximal Newton method."""

import math
from dataclasses import dataclass

from compopt import Plan, Problem, Run, Snapshot, Solver, curvature, hookimpl
from compopt.errors import check_flag
from compopt.reduction import can_reduce
from compopt.solver import State
from compopt.tuning import Tuner
from compopt.typing import Floats


@dataclass(kw_only=True)
class Newton(Solver):
    """x <- the minimiser over u of ∇f(x)·u + ‖u - x‖²_H / 2 + R(u), for the Hessian H.

    These are the steps that a tuned solver takes where they are cheap, taken whatever they cost. A step that
    does harm is undone, and the next is shorter. On many rows H comes from a sample, and it is kept, with
    secant corrections, while it is good enough.

    Parameters
    ----------
    working_set : bool
        Let it work on the features that matter or, under a ridge, in the span of a few rows.
    """

    working_set: bool = True

    def __post_init__(self) -> None:
        check_flag("working_set", self.working_set)

    def objection(self, problem: Problem) -> str | None:
        if not problem.abilities & {"inner_steps", "hessian"}:
            return "it has neither batches nor a Hessian"
        if curvature.hessian_cost(problem) < math.inf or (self.working_set and can_reduce(problem)):
            return None
        return f"the Hessian of its {problem.size} unknowns is too large to form"

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options.update(tuned=True, working_set=False, newton_steps=0)
        return {}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        supports = {"preconditioning", "scaling", "sampling", "momentum", "working_set"}
        # A working set may outgrow the largest Hessian. Without batches, the steps are then on all the rows.
        whole = (
            {} if "inner_steps" in problem.abilities else {"batch_size": problem.n_samples, "inner_steps": 1}
        )
        tuner = Tuner(supports, off=() if self.working_set else ["working_set"], newton=True, **whole)
        return tuner.epoch(_steps, problem, snapshot, state, run)


def _steps(problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
    return problem.inner_steps(snapshot, plan, plan.inner_steps, run)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"newton": Newton}

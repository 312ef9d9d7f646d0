"""SVRG, of Johnson and Zhang, with a proximal step."""

from compopt import Plan, Problem, Run, Snapshot, hookimpl
from compopt.solver import State
from compopt.tuning import VarianceReduced
from compopt.typing import Floats


class SVRG(VarianceReduced):
    """Exactly m steps on uniform batches; ends on the last iterate."""

    def inner_loop(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        return problem.inner_steps(snapshot, plan, plan.inner_steps, run)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"svrg": SVRG}

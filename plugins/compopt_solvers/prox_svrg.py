"""Prox-SVRG, of Xiao and Zhang."""

from compopt import Plan, Problem, Run, Snapshot, hookimpl
from compopt.solver import State
from compopt.tuning import VarianceReduced
from compopt.typing import Floats


class ProxSVRG(VarianceReduced):
    """Exactly m steps, on rows drawn in proportion to their Lipschitz constants; ends on their average."""

    lipschitz_sampling = True

    def inner_loop(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        return problem.inner_steps(snapshot, plan, plan.inner_steps, run, average=True)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"prox-svrg": ProxSVRG}

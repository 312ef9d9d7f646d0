"""SARAH, of Nguyen, Liu, Scheinberg and Takáč (2017), with mini-batches and a prox."""

from compopt import Plan, Problem, Run, Snapshot, State, hookimpl
from compopt.tuning import Rule
from compopt.typing import Floats
from compopt_example._sarah import SarahSteps


class SARAH(Rule):
    """The stochastic recursive gradient method. From the snapshot x, with its gradient v:

    m times:
        x' <- prox(x - h v)
        v <- v + mean over a batch of ∇f_i(x') - ∇f_i(x)
        x <- x'
    """

    needs = frozenset({"data"})
    # Not momentum, since v must start as the true gradient, nor preconditioning, which `Steps` cannot follow.
    supports = frozenset({"sampling", "scaling", "working_set"})

    def inner_loop(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        steps = SarahSteps(problem, snapshot, plan, run)
        steps.take(plan.inner_steps - 1)
        point, slope = steps.result()
        return problem.prox_step(point, slope, plan.step_size, plan.metric)  # the last step needs no batch


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"sarah": SARAH}

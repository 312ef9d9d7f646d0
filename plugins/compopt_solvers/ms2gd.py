"""mS2GD: Algorithm 1 of Konečný, Liu, Richtárik and Takáč."""

from compopt import Plan, Problem, Run, Snapshot, hookimpl, theory
from compopt.solver import State
from compopt.tuning import VarianceReduced
from compopt.typing import Floats


class MS2GD(VarianceReduced):
    """Mini-batch semi-stochastic gradient descent. From the snapshot x_k, with its gradient g_k::

        y <- x_k
        draw t from 1..m, from the distribution q_t
        t times:
            draw a batch A of b rows
            v <- g_k + mean over A of ∇f_i(y) - ∇f_i(x_k)
            y <- prox(y - h v)
        x_{k+1} <- y

    Its options are those of `compopt.tuning.Rule`.

    Under step_size="auto", `compopt.tuning.Tuner` chooses h, b, m, the sampling and the metric of each epoch.
    On a small problem that is b = n in the Hessian's norm, a proximal Newton step, and `Result.options` then
    says so under "newton_steps" and "last_step".
    """

    needs = frozenset({"inner_steps"})

    def inner_loop(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        m, h, nu_R = plan.inner_steps, plan.step_size, problem.prox.strong_convexity
        # The tuning picks each epoch's length itself: a short draw would waste its snapshot.
        t = m if self.tuned else theory.draw_inner_length(run.rng, m, h, self.nu_f, nu_R)
        return problem.inner_steps(snapshot, plan, t, run)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"ms2gd": MS2GD}

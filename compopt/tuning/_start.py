"""Where a tuned run takes its first steps from."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from compopt.curvature._dispatch import curvature_of
from compopt.problem import Plan, Problem, Snapshot
from compopt.run import Run
from compopt.tuning._preconditioning import PRECONDITIONING


@dataclass
class StartState:
    #: Whether an epoch has begun, and whether one has in a diagonal metric.
    started: bool = False
    stepped: bool = False


@dataclass(frozen=True)
class Start:
    #: A better intercept is worth its pass if it promises this share of f. Fitted to the race.
    worthwhile: float = 0.03
    #: About what is left of the derivatives at x = 0 once a model has been fitted. Fitted to the race.
    shrinkage: float = 0.5
    #: A step so short that the prox only projects.
    null_step: float = 1e-30

    def with_intercept(self, state: StartState, problem: Problem, snapshot: Snapshot, run: Run) -> Snapshot:
        """Move a run that starts at zero to about the best intercept, which spares it long, noisy steps."""
        first, state.started = not state.started, True
        if not first or not problem.has_intercept or snapshot.point.any():
            return snapshot
        curvature = curvature_of(problem)
        if curvature.is_quadratic and PRECONDITIONING.is_cheap(curvature):  # one Newton step will find it
            return snapshot
        if (intercept := curvature.null_intercept()) is None:
            return snapshot
        point = np.append(snapshot.point[: -len(intercept)], intercept)
        if not -0.5 * snapshot.gradient @ point > self.worthwhile * abs(snapshot.value):
            return snapshot
        moved = problem.snapshot(point, run)
        return moved if moved.value < snapshot.value else snapshot

    def feasible(self, problem: Problem, snapshot: Snapshot, run: Run) -> Snapshot:
        """This snapshot or, if it is outside the domain of R, one at a nearby point inside."""
        if snapshot.objective < math.inf:
            return snapshot
        # Nearby as the margins see it, so that a constraint does not put its weight on a huge column.
        metric = curvature_of(problem).diagonal_metric(snapshot, run, thorough=True)
        step = self.null_step / float(np.max(metric.scales))
        nearest = metric.descend(problem.prox, problem.shape, snapshot.point, np.zeros(problem.size), step)
        inside = problem.snapshot(nearest, run)
        if not math.isfinite(inside.objective):
            raise ValueError("f overflows at the feasible point nearest x0: give an x0 at which it is finite")
        return inside

    def shrink_control(self, state: StartState, problem: Problem, snapshot: Snapshot, plan: Plan) -> Snapshot:
        """Shrink the control variate of a first inner loop that will go far from x = 0.

        There the derivatives are much smaller, and so a fraction of these cancels more noise than the whole.
        The estimate stays unbiased, since the gradient is scaled with them.
        """
        first, state.stepped = not state.stepped, True
        if not first or "derivatives" not in problem.abilities or problem.coefficients(snapshot.point).any():
            return snapshot
        length = plan.step_size * plan.inner_steps
        end = plan.metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, length)
        if not snapshot.gradient @ (snapshot.point - end) - problem.penalty(end) > abs(snapshot.value):
            return snapshot
        assert snapshot.derivatives is not None
        gradient, derivatives = self.shrinkage * snapshot.gradient, self.shrinkage * snapshot.derivatives
        return dataclasses.replace(snapshot, gradient=gradient, derivatives=derivatives)


START = Start()

"""Where a tuned run takes its first steps from."""

import dataclasses
import math

import numpy as np

from compopt._geometry import geometry_of
from compopt.problem import Plan, Problem, Snapshot
from compopt.run import Run
from compopt.solver import State
from compopt.tuning import _preconditioning

#: A better intercept is worth its pass if it promises this share of f.
WORTHWHILE = 0.03
#: About what is left of the derivatives at x = 0, once a model has been fitted.
FADE = 0.5


def with_intercept(problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
    """Moves a run that starts at zero to about the best intercept, which spares it long, noisy steps."""
    first, state["started"] = "started" not in state, True
    if not first or not problem.has_intercept or snapshot.point.any():
        return snapshot
    geometry = geometry_of(problem)
    if geometry.is_quadratic and _preconditioning.is_cheap(geometry):  # one Newton step will find it
        return snapshot
    if (intercept := geometry.null_intercept()) is None:
        return snapshot
    point = np.append(snapshot.point[: -len(intercept)], intercept)
    if not -0.5 * snapshot.gradient @ point > WORTHWHILE * abs(snapshot.value):
        return snapshot
    moved = problem.snapshot(point, run)
    return moved if moved.value < snapshot.value else snapshot


def feasible(problem: Problem, snapshot: Snapshot, run: Run) -> Snapshot:
    """This snapshot or, if it is outside the domain of R, one at a nearby point inside."""
    if snapshot.objective < math.inf:
        return snapshot
    # Nearby as the margins see it, so that a constraint does not put its weight on a huge column.
    metric = geometry_of(problem).diagonal_metric(snapshot, run, insist=True)
    step = 1e-30 / float(np.max(metric.scales))
    point = metric.descend(problem.prox, problem.shape, snapshot.point, np.zeros(problem.size), step)
    inside = problem.snapshot(point, run)
    if not math.isfinite(inside.objective):
        raise ValueError("f overflows at the feasible point nearest x0: give an x0 at which it is finite")
    return inside


def faded(problem: Problem, snapshot: Snapshot, plan: Plan, state: State) -> Snapshot:
    """The snapshot for a first inner loop that will go far from x = 0.

    There the derivatives are much smaller, and so a fraction of these cancels more noise than the whole.
    The estimate stays unbiased, since the gradient is scaled with them.
    """
    first, state["moved"] = "moved" not in state, True
    if not first or "derivatives" not in problem.abilities or problem.coefficients(snapshot.point).any():
        return snapshot
    length = plan.step_size * plan.inner_steps
    end = plan.metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, length)
    if not snapshot.gradient @ (snapshot.point - end) - problem.penalty(end) > abs(snapshot.value):
        return snapshot
    assert snapshot.derivatives is not None
    gradient, derivatives = FADE * snapshot.gradient, FADE * snapshot.derivatives
    return dataclasses.replace(snapshot, gradient=gradient, derivatives=derivatives)

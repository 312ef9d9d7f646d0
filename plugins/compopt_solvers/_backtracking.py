"""The proximal step of the full-gradient solvers under step_size="auto": its norm, and its length."""

import math

import numpy as np

from compopt import Problem, Run, Snapshot
from compopt._geometry import geometry_of
from compopt.problem._full_metric import full_metric
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.solver import State
from compopt.tuning._scaling import kept_metric

#: A step may be this much longer than 1/curvature. Descent needs under 2, and stable momentum under 4/3.
SLACK = 1.25
#: How much longer than the last a step may be, once the right size has been found.
GROWTH = 1.2
MOST_TRIALS = 100


def start(problem: Problem, snapshot: Snapshot, run: Run, *, scaling: bool) -> State:
    geometry = geometry_of(problem)
    metric = geometry.diagonal_metric(snapshot, run, insist=True) if scaling else DiagonalMetric()
    run.options.update(scaling=not metric.is_uniform)
    # A linear problem's metric uses the sums from that problem's own pass.
    run.passes += run.options["scaling"]
    slope = metric.centred_slope(snapshot.gradient)
    # The step at which the tangent has fallen by f: only a guess, but one in the problem's own units.
    guess = abs(snapshot.value) / (slope @ (metric.flat_scales(problem.shape, problem.size) * slope))
    return {
        **vars(metric),
        "step": float(guess) if 1e-250 < guess < 1e250 else 1.0,
        "settled": False,
        "credit": 3 * geometry.pass_cost() + 1e6,
        "damping": 1e-3,
    }


def precondition(problem: Problem, snapshot: Snapshot, state: State, run: Run) -> bool:
    """Take the Hessian as the metric, if the epochs since the last have cost as much. Says if it did."""
    geometry, n = geometry_of(problem), problem.n_samples
    state["credit"] += 2 * geometry.pass_cost() + 2e5
    if geometry.hessian_cost(n) > state["credit"]:
        return False
    state["credit"] = 0.0
    if "hessian" in state:
        # Short steps show that the curvature at one point was a poor guide.
        state["damping"] = min(max(state["damping"] * (10 if state["step"] < 0.3 else 0.1), 1e-12), 1e30)
    hessian = geometry.full_hessian(snapshot, state["damping"], run)
    if not np.isfinite(hessian).all():
        return False
    state.update(hessian=hessian, step=1.0)
    state.pop("_metric", None)
    run.options["preconditioning"] = True
    return True


def metric_of(problem: Problem, state: State) -> Metric:
    if "hessian" not in state:
        return kept_metric(state)
    if "_metric" not in state:
        centres = geometry_of(problem).centres
        state["_metric"] = full_metric(state["hessian"], centres, problem.prox, problem.shape)
    return state["_metric"]


def descend(problem: Problem, origin: Snapshot, state: State, run: Run) -> Snapshot | None:
    """A proximal step that is short enough for the curvature along it, or None if none was found.

    Leaves its size in state["taken"], and the size to try next in state["step"].
    """
    metric, step = metric_of(problem, state), state["step"]
    for _ in range(MOST_TRIALS):
        point = metric.descend(problem.prox, problem.shape, origin.point, origin.gradient, step)
        landed = problem.snapshot(point, run) if np.isfinite(point).all() else None
        longest = 0.0 if landed is None else _longest_step(problem, metric, origin, landed)
        if step <= SLACK * longest:
            growth = GROWTH if state["settled"] and longest < math.inf else 10.0
            state["settled"] |= longest < 10 * step
            state.update(taken=step, step=min(growth * step, longest, 1.0 if "hessian" in state else 1e250))
            run.options["step_size"] = step
            return landed
        # Far away, the curvature can be vastly greater than it is here.
        step = state["step"] = max(min(step / 2, longest), step / 100, 1e-280)
        if run.expired():
            break
    return None


def _longest_step(problem: Problem, metric: Metric, origin: Snapshot, landed: Snapshot) -> float:
    """One over the curvature of f between two points."""
    move = landed.point - origin.point
    bend = 2 * (landed.value - origin.value - origin.gradient @ move)
    by_slopes = (landed.gradient - origin.gradient) @ move
    if not np.isfinite(bend + by_slopes + landed.objective):
        return 0.0
    if bend < 1e-9 * abs(origin.value) + 1000 * problem._resolution(origin):
        bend = by_slopes  # the same for a quadratic, and good long after the values have cancelled
    # Convexity gives the second bound, which holds however noisy the values are.
    bend = min(bend, 2 * by_slopes)
    return float(metric.squared_norm(problem.shape, move) / bend) if bend > 0 else math.inf

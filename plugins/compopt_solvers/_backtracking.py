"""The proximal step of the full-gradient solvers under step_size="auto": its norm, and its length."""

import math

import numpy as np

from compopt import Problem, Run, Snapshot, curvature, declared
from compopt.curvature import DiagonalMetric, Metric
from compopt.solver import State

#: A step may be this much longer than 1/curvature. Descent needs under 2, and stable momentum under 4/3.
SLACK = 1.25
#: How much longer than the last a step may be, once the right size has been found.
GROWTH = 1.2
MOST_TRIALS = 100


def start(problem: Problem, snapshot: Snapshot, run: Run, *, scaling: bool) -> State:
    metric = curvature.diagonal_metric(problem, snapshot, run) if scaling else DiagonalMetric()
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
        "credit": 3 * curvature.pass_cost(problem) + 1e6,
        "damping": 1e-3,
    }


def precondition(problem: Problem, snapshot: Snapshot, state: State, run: Run) -> bool:
    """Take the Hessian as the metric, if the epochs since the last have cost as much. Says if it did."""
    state["credit"] += 2 * curvature.pass_cost(problem) + 2e5
    if curvature.hessian_cost(problem) > state["credit"]:
        return False
    state["credit"] = 0.0
    if "hessian" in state:
        # Short steps show that the curvature at one point was a poor guide.
        state["damping"] = min(max(state["damping"] * (10 if state["step"] < 0.3 else 0.1), 1e-12), 1e30)
    hessian = curvature.hessian(problem, snapshot, run, state["damping"])
    if not np.isfinite(hessian).all():
        return False
    state.update(hessian=hessian, step=1.0)
    state.pop("_metric", None)
    run.options["preconditioning"] = True
    return True


def metric_of(problem: Problem, state: State, run: Run) -> Metric:
    if "hessian" not in state:
        return DiagonalMetric(state["scales"], state["intercept_scale"], state["centres"])
    if "_metric" not in state:
        state["_metric"] = curvature.hessian_metric(problem, state["hessian"], run)
    return state["_metric"]


def descend(problem: Problem, origin: Snapshot, state: State, run: Run) -> Snapshot | None:
    """A proximal step that is short enough for the curvature along it, or None if none was found.

    Leaves its size in state["taken"], and the size to try next in state["step"].
    """
    metric, step = metric_of(problem, state, run), state["step"]
    for _ in range(MOST_TRIALS):
        point = metric.descend(problem.prox, problem.shape, origin.point, origin.gradient, step)
        candidate = problem.snapshot(point, run) if np.isfinite(point).all() else None
        longest = 0.0 if candidate is None else _longest_step(problem, metric, origin, candidate)
        if step <= SLACK * longest:
            growth = GROWTH if state["settled"] and longest < math.inf else 10.0
            state["settled"] |= longest < 10 * step
            state.update(taken=step, step=min(growth * step, longest, 1.0 if "hessian" in state else 1e250))
            run.options["step_size"] = step
            return candidate
        # Far away, the curvature can be vastly greater than it is here.
        step = state["step"] = max(min(step / 2, longest), step / 100, 1e-280)
        if run.expired():
            break
    return None


def _longest_step(problem: Problem, metric: Metric, origin: Snapshot, candidate: Snapshot) -> float:
    """One over the curvature of f between two points."""
    move = candidate.point - origin.point
    quadratic_term = 2 * (candidate.value - origin.value - origin.gradient @ move)
    by_gradients = (candidate.gradient - origin.gradient) @ move
    if not np.isfinite(quadratic_term + by_gradients + candidate.objective):
        return 0.0
    if quadratic_term < 1e-9 * abs(origin.value) + 1000 * declared(problem).rounding(origin):
        quadratic_term = (
            by_gradients  # the same for a quadratic, and good long after the values have cancelled
        )
    # Convexity gives the second bound, which holds however noisy the values are.
    quadratic_term = min(quadratic_term, 2 * by_gradients)
    return (
        float(metric.squared_norm(problem.shape, move) / quadratic_term) if quadratic_term > 0 else math.inf
    )

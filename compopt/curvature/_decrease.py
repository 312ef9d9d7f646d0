"""How far the second-order model of any problem says that P can still fall.

This is evidence, for a problem that has no gap. It is inf wherever it could not be worked out.
"""

import math

import numpy as np

from compopt._members import declared
from compopt.curvature._base import Curvature
from compopt.curvature._conjugate_gradients import Operator, conjugate_gradients
from compopt.curvature._full_metric import full_metric
from compopt.problem import Problem, Snapshot
from compopt.problem._metric import DiagonalMetric
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Floats

#: Conjugate gradients must cut the squared residual to this share. A flat valley shows only once the
#: residual along the steep directions is below its own.
REDUCTION = 1e-8
#: A squared residual below this share of P is rounding error.
NOISE = 1e-27
#: The relative length of a difference of the prox.
DIFFERENCE = 1e-7


def newton_decrease(curvature: Curvature, snapshot: Snapshot, most: float, run: Run) -> float:
    """The decrease of a proximal Newton step. It may be inf as soon as it is known to exceed `most`."""
    problem = curvature.problem
    if curvature.hessian_cost(problem.n_samples) == math.inf:
        return _by_conjugate_gradients(curvature, snapshot, most, run)
    hessian = curvature.full_hessian(snapshot, 0.0, run)
    if not np.isfinite(hessian).all():
        return math.inf
    metric = full_metric(hessian, curvature.centres, problem.prox, problem.shape, run)
    end = metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, 1.0)
    run._check_time()  # a step that was cut short says too little
    move = metric.centred_move(end - snapshot.point)
    change = move @ (metric.centred_slope(snapshot.gradient) + hessian @ move / 2)
    decrease = problem.penalty(snapshot.point) - problem.penalty(end) - float(change)
    decrease += (metric.shortfall - 1) * max(decrease - declared(problem).rounding(snapshot), 0.0)
    return curvature.checked_decrease(snapshot, hessian, move, decrease, run)


def _by_conjugate_gradients(curvature: Curvature, snapshot: Snapshot, most: float, run: Run) -> float:
    """Newton's step on the face of R that a proximal gradient step ends on."""
    problem, (metric, step) = curvature.problem, curvature.natural_step(snapshot, run)
    _, subgradient, _ = curvature.subgradient(snapshot, run)
    residual = snapshot.gradient + subgradient
    precondition, product = _prox_jacobian(problem, snapshot, metric, step), curvature.product(snapshot, run)
    ridge = np.zeros(problem.size)
    problem.coefficients(ridge)[:] = problem.prox.strong_convexity
    enough = max(REDUCTION * float(residual @ precondition(residual)), NOISE * abs(snapshot.objective))
    move = conjugate_gradients(
        lambda move: product(move) + ridge * move,
        precondition,
        residual,
        lambda _, size: abs(size) <= enough,
        most,
        run,
    )
    return math.inf if move is None else float(move @ residual) / 2


def _prox_jacobian(problem: Problem, snapshot: Snapshot, metric: DiagonalMetric, step: float) -> Operator:
    """How a proximal step responds to its gradient: it scales a change, and keeps it on the face."""
    end = metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, step)
    scales = step * metric.flat_scales(problem.shape, problem.size)
    if is_elastic_net(prox := problem.prox):
        l1, _, lower, upper = prox._entries(problem.shape, problem.size)
        scales *= ((end != 0) | (l1 == 0)) & (lower < end) & (end < upper)
        return lambda slope: metric.plain_move(scales * metric.centred_slope(slope))
    reach = math.sqrt(metric.squared_norm(problem.shape, end) / step + abs(snapshot.objective)) or 1.0

    def respond(slope: Floats) -> Floats:
        length = DIFFERENCE * reach / (math.sqrt(scales @ metric.centred_slope(slope) ** 2) or 1.0)
        return (
            end
            - metric.descend(
                problem.prox, problem.shape, snapshot.point, snapshot.gradient + length * slope, step
            )
        ) / length

    return respond

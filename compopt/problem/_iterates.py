"""Picks the cheapest way to store the iterate of an inner loop. All give the same iterates."""

import math

import numpy as np

from compopt._kernels.inner import Affine, Eager, Iterate, Stamped
from compopt._kernels.model import Model
from compopt._kernels.rows import Rows
from compopt._typing import Floats
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Plan
from compopt.prox import ElasticNet, Prox

# What each lazy form adds to the cost of a non-zero, in coordinates of a dense step.
AFFINE_COST = 1
STAMPED_COST = 12
#: A call into Python costs about this many coordinates.
PYTHON_COST = 20_000


def ridge_strength(prox: Prox) -> float | None:
    """l2 if R is l2/2 ‖x‖² and nothing else; otherwise None."""
    return prox._ridge if isinstance(prox, ElasticNet) and prox._compiled else None


def start_iterate(
    model: Model,
    rows: Rows,
    prox: Prox,
    shape: tuple[int, ...],
    point: Floats,
    gradient: Floats,
    plan: Plan,
    average: bool,
) -> tuple[Iterate, int]:
    """The iterate, and what each of its steps may cost beside the batch, in coordinates."""
    metric = plan.metric
    assert isinstance(metric, DiagonalMetric)
    steps = plan.step_size * metric.scales
    common = (model, point, gradient, steps, plan.step_size * metric.intercept_scale, average)
    overhead = 1 if model.compiled else PYTHON_COST
    if rows.sparse and metric.centres is None and prox._compiled:
        batch_entries = plan.batch_size * rows.nnz / rows.n
        l2 = ridge_strength(prox)
        if l2 is not None and np.ndim(steps) == 0 and not average:
            if rows.d > AFFINE_COST * batch_entries:
                return Affine(*common).start(point, gradient, l2, plan.batch_size), overhead
        elif rows.d > STAMPED_COST * batch_entries and (catch_up := prox.catch_up(steps)) is not None:
            return Stamped(*common).start(point, gradient, catch_up), overhead
    # A prox outside the elastic net may sort, or take an SVD.
    overhead += math.prod(shape) * (1 if isinstance(prox, ElasticNet) else 50)
    overhead += 0 if prox._compiled else PYTHON_COST
    return Eager(*common).start(point, gradient, prox, shape, metric.centres), overhead

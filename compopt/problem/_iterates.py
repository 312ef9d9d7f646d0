"""Picks the cheapest way to store the iterate of an inner loop. All give the same iterates."""

import math

import numpy as np

from compopt._kernels.inner import Affine, Eager, Iterate, SharedAffine, Stamped
from compopt._kernels.model import Model
from compopt._kernels.rows import Rows
from compopt.problem._design import Design
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Plan
from compopt.prox import ElasticNet, Prox
from compopt.prox._separable import is_elastic_net
from compopt.typing import Floats

# What each lazy form adds to the cost of a non-zero, in coordinates of a dense step.
AFFINE_COST = 1
STAMPED_COST = 20
#: A call into Python costs about this many coordinates.
PYTHON_COST = 20_000
#: A thread's share of a row, and of a batch, must hold this many entries to be worth it.
PIECE_ENTRIES, PART_ENTRIES = 16, 1200


def ridge_strength(prox: Prox) -> float | None:
    """l2 if R is l2/2 ‖x‖² and nothing else; otherwise None."""
    return prox._ridge if is_elastic_net(prox) else None


def cheapest_form(
    rows: Rows, prox: Prox, shape: tuple[int, ...], metric: DiagonalMetric, batch_size: int, *, average: bool
) -> tuple[type[Iterate], float]:
    """The form, and what a step in it costs beside reading its batch, in coordinates of a dense step."""
    # A prox outside the elastic net may sort, or take an SVD.
    dense = math.prod(shape) * (1 if isinstance(prox, ElasticNet) else 5)
    costs: dict[type[Iterate], float] = {Eager: dense if prox._compiled else dense + PYTHON_COST}
    if rows.sparse and metric.centres is None and prox._compiled:
        entries = batch_size * math.prod(shape[1:]) * rows.nnz / rows.n
        if ridge_strength(prox) is not None and np.ndim(metric.scales) == 0 and not average:
            costs[Affine] = AFFINE_COST * entries
        elif type(prox).catch_up is not Prox.catch_up:
            costs[Stamped] = STAMPED_COST * entries
    return min(costs.items(), key=lambda pair: pair[1])


def start_iterate(
    model: Model,
    design: Design,
    prox: Prox,
    shape: tuple[int, ...],
    point: Floats,
    gradient: Floats,
    plan: Plan,
    average: bool,
) -> tuple[Iterate, float]:
    """The iterate, and the cost of its steps as `cheapest_form` gives it."""
    rows, metric = design.rows, plan.metric
    assert isinstance(metric, DiagonalMetric)
    form, cost = cheapest_form(rows, prox, shape, metric, plan.batch_size, average=average)
    cost += 1 if model.compiled else PYTHON_COST
    steps = plan.step_size * metric.scales
    common = (model, point, gradient, steps, plan.step_size * metric.intercept_scale, average)
    if form is Affine:
        settings = (point, gradient, prox.strong_convexity, plan.batch_size)
        length = rows.nnz // rows.n
        parts = min(model.n_threads, length // PIECE_ENTRIES, plan.batch_size * length // PART_ENTRIES)
        if parts > 1 and rows.in_order:
            return SharedAffine(*common).start(*settings).share(design.pieces(parts), plan.batch_size), cost
        return Affine(*common).start(*settings), cost
    if form is Stamped and (catch_up := prox.catch_up(steps)) is not None:
        return Stamped(*common).start(point, gradient, catch_up), cost
    return Eager(*common).start(point, gradient, prox, shape, metric.centres), cost

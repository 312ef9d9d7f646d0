"""Picks the cheapest way to store the iterate of an inner loop. All give the same iterates."""

import math

import numpy as np

from compopt import _costs
from compopt._kernels.affine import Affine, SharedAffine
from compopt._kernels.eager import Eager
from compopt._kernels.inner import Iterate
from compopt._kernels.model import BatchModel
from compopt._kernels.stamped import SharedStamped, Stamped
from compopt.matrix.lines import Lines
from compopt.problem._design import Design
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Plan
from compopt.prox import ElasticNet, Prox
from compopt.prox._separable import is_elastic_net
from compopt.typing import Floats

#: A thread's share of a row, and of a batch, must hold this many entries to be worth it.
PIECE_ENTRIES, PART_ENTRIES = 16, 1200
#: Half that share of a row will do with more coefficients than this, where an entry waits for the cache.
FAR_COEFFICIENTS = 1 << 18
#: The rows' products with the gradient are found at once if it serves so many passes, and a feature's pair of
#: the second number of outputs takes more than a cache line.
FORESIGHT, LINE = 1.5, 5


def ridge_strength(prox: Prox) -> float | None:
    """l2 if R is l2/2 ‖x‖² and nothing else; otherwise None."""
    return prox._ridge if is_elastic_net(prox) else None


def cheapest_form(
    rows: _costs.Extent,
    prox: Prox,
    shape: tuple[int, ...],
    metric: DiagonalMetric,
    batch_size: int,
    *,
    average: bool,
) -> tuple[type[Iterate], float]:
    """The form, and what a step in it costs beside reading its batch."""
    dense = _costs.dense_update(
        math.prod(shape), separable=isinstance(prox, ElasticNet), compiled=prox._compiled
    )
    costs: dict[type[Iterate], float] = {Eager: dense}
    if rows.sparse and metric.centres is None and prox._compiled:
        entries = batch_size * math.prod(shape[1:]) * rows.nnz / rows.n
        if ridge_strength(prox) is not None and not average:
            apart = np.count_nonzero(metric.scales < np.max(metric.scales)) if np.ndim(metric.scales) else 0
            costs[Affine] = _costs.AFFINE_ENTRY * entries + _costs.FEATURE_APART * apart * math.prod(
                shape[1:]
            )
        if type(prox).catch_up is not Prox.catch_up:
            costs[Stamped] = _costs.STAMPED_ENTRY * entries
    return min(costs.items(), key=lambda pair: pair[1])


def column_ranges(rows: Lines, size: int, batch_size: int, n_threads: int) -> int:
    """How many threads share the columns of a lazy form with `size` coefficients."""
    if not rows.in_order:
        return 1
    length = rows.nnz // rows.n
    pieces = length * (2 if size > FAR_COEFFICIENTS else 1) // PIECE_ENTRIES
    return min(n_threads, pieces, batch_size * length // PART_ENTRIES)


def start_iterate(
    model: BatchModel,
    design: Design,
    prox: Prox,
    shape: tuple[int, ...],
    point: Floats,
    gradient: Floats,
    plan: Plan,
    average: bool,
    passes: float = 0.0,
) -> tuple[Iterate, float]:
    """The iterate, and the cost of its steps as `cheapest_form` gives it. The gradient lasts these passes."""
    rows, metric = design.rows, plan.metric
    assert isinstance(metric, DiagonalMetric)
    form, cost = cheapest_form(rows, prox, shape, metric, plan.batch_size, average=average)
    cost += _costs.COORDINATE if model.compiled else _costs.BRIDGED_CALL
    steps = plan.step_size * metric.scales
    common = (model, point, gradient, steps, plan.step_size * metric.intercept_scale, average)
    parts = column_ranges(rows, math.prod(shape), plan.batch_size, model.n_threads)
    if form is Affine:
        affine = (SharedAffine if parts > 1 else Affine)(*common)
        affine.start(point, gradient, prox.strong_convexity, plan.batch_size)
        if passes >= FORESIGHT and math.prod(shape[1:]) >= LINE:
            affine.foresee()
        if isinstance(affine, SharedAffine):
            affine.share(*design.pieces(parts), plan.batch_size)
        return affine, cost
    if form is Stamped and (catch_up := prox.catch_up(steps)) is not None:
        if parts > 1:
            shared = SharedStamped(*common).start(point, gradient, prox, catch_up)
            return shared.share(design.pieces(parts)[0], plan.batch_size), cost
        return Stamped(*common).start(point, gradient, prox, catch_up), cost
    return Eager(*common).start(point, gradient, prox, shape, metric.centres), cost

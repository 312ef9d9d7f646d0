"""The curvature of a linear model: row i's Hessian is w_i loss''_i a_i a_iᵀ."""

import math
from collections.abc import Callable

import numpy as np

from compopt import _costs
from compopt.curvature._base import CANCELLED, POWER_STEPS, Curvature, ratio
from compopt.curvature._hessian import sampled_hessian
from compopt.curvature._newton_system import hessian_product
from compopt.curvature._row_hessians import LossHessians, majorant
from compopt.matrix import _products as products
from compopt.problem._iterates import cheapest_form, ridge_strength
from compopt.problem._linear import LinearProblem
from compopt.problem._metric import DiagonalMetric
from compopt.problem._parts import design_of, term_of
from compopt.problem._records import Snapshot
from compopt.problem._rounding import derivative_size
from compopt.problem._row_term import for_loss
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Array, Floats, Indices

# The best intercept is found by Newton's method on some rows, with steps of at most 1 as the curvature may
# change fast. A loss with no Lipschitz constant is exponential, and its intercept the log of a large mean.
NULL_ROWS, NULL_STEPS, UNSMOOTH_NULL_STEPS = 2000, 8, 50
NULL_ACCURACY, LEAST_NULL_CURVATURE = 0.05, 1e-9
#: Sparse columns go uncentred while each one's squared mean is within this share of its mean square. Fitted.
OFF_CENTRE = 0.9
#: They go unscaled under a ridge unless one in a hundred holds all but this share of their squares. Fitted.
OUTLIERS, ORDINARY_SHARE = 100, 1 / 4
#: Sparse columns share one step if their curvature is within this many times a ridge's. Steps of their own
#: would add more noise than speed, and cost the affine form. Fitted; anything from 4 to 64 does as well.
RARE_CURVATURE = 16
#: A copy without the empty columns pays with at most this many entries for each unknown, and at most this
#: share of the columns filled. Fitted.
FEW_PER_COLUMN, MOST_FILLED = 3, 0.9
#: The damping for a metric, which outlives its point, and for rows that are all flat.
METRIC_DAMPING, FLAT_DAMPING = 1e-3, 1e-6
#: Anything smaller is on the edge of underflow.
TINY = 1e-290


class LinearCurvature(Curvature):
    problem: LinearProblem

    def __init__(self, problem: LinearProblem) -> None:
        self.problem, self.design, self.X = problem, design_of(problem), design_of(problem).matrix
        self.term = term_of(problem)
        self.centres, self.is_quadratic = self.design.means, self.term.is_quadratic

    def pass_cost(self) -> float:
        return _costs.linear_pass(self.X, self.problem.n_outputs)

    def batch_cost(self, metric: DiagonalMetric, batch_size: int) -> float:
        problem = self.problem
        _, update = cheapest_form(self.X, problem.prox, problem.shape, metric, batch_size, average=False)
        update += 0 if problem.loss._compiled else _costs.BRIDGED_CALL
        return _costs.linear_step(self.X, problem.n_outputs, batch_size, update)

    def hessian_cost(self, n_rows: int) -> float:
        return _costs.linear_hessian(self.X, self.problem.n_outputs, self.problem.size, n_rows)

    def diagonal_metric(self, snapshot: Snapshot, run: Run, *, thorough: bool) -> DiagonalMetric:
        design, prox = self.design, self.problem.prox
        squares = design.mean_squares
        largest = float(squares.max()) or 1.0
        # An intercept is stepped like the strongest column.
        plain = DiagonalMetric(1.0, largest)
        centres = design.means
        if (
            centres is not None
            and self.X.sparse
            and not thorough
            and (centres**2 <= OFF_CENTRE * squares).all()
        ):
            centres = None  # it would cost the lazy forms, and no column is near to constant
        variances = squares if centres is None else design.variances
        if not prox.scalable:
            return plain if centres is None else DiagonalMetric(1.0, float(variances.max()) or 1.0, centres)
        affine = self.X.sparse and centres is None and not thorough and ridge_strength(prox)
        if affine:
            # Plain L2 has a lazy form that is quickest with one step for all, so only outliers are worth it.
            rank = len(squares) - 1 - len(squares) // OUTLIERS
            if ORDINARY_SHARE * squares.sum() <= np.minimum(squares, np.partition(squares, rank)[rank]).sum():
                return DiagonalMetric(1.0, self._intercept_scale(1.0, largest))
        mean = float(self.second_derivatives(snapshot, METRIC_DAMPING).mean())
        curvatures = variances + prox.strong_convexity / mean
        if affine:
            curvatures = np.maximum(curvatures, (1 + RARE_CURVATURE) * prox.strong_convexity / mean)
        scales = 1 / np.where(curvatures > TINY, curvatures, largest)
        return DiagonalMetric(scales, self._intercept_scale(scales, 1.0) if centres is None else 1.0, centres)

    def _intercept_scale(self, scales: Floats | float, least: float) -> float:
        """Uncentred columns share a direction with the intercept, which must step as fast as they all do."""
        means = self.design.means
        return least if means is None else max(least, float((scales * means**2).sum()))

    def row_norms(self, metric: DiagonalMetric, snapshot: Snapshot, run: Run) -> Floats:
        if metric.is_uniform and self.design.row_norms is not None:
            norms = metric.scales * self.design.row_norms
        else:
            scales = np.broadcast_to(metric.scales, self.X.d)
            norms = products.row_norms(self.design.rows, scales, metric.centres, run.n_threads)
            run.passes += 1
        return norms + metric.intercept_scale if self.problem.has_intercept else norms

    def second_derivatives(self, snapshot: Snapshot, damping: float) -> Floats:
        assert snapshot.curvatures is not None
        values = self.term.weighted(snapshot.curvatures)
        if not damping and values.max() > TINY:
            return values
        worst = self.problem.loss.smoothness or float(values.mean()) or 1.0
        return self.term.weighted(snapshot.curvatures + (damping or FLAT_DAMPING) * worst)

    def filled_features(self) -> Array | None:
        problem = self.problem
        if self.X.nnz > FEW_PER_COLUMN * problem.size or not is_elastic_net(problem.prox):
            return None
        filled = self.design.mean_squares > 0
        return filled if filled.mean() <= MOST_FILLED else None

    def null_intercept(self) -> Floats | None:
        problem, every = self.problem, 1 + self.X.n // NULL_ROWS
        y = term_of(problem).targets[::every]
        weights = None if self.design.weights is None else self.design.weights[::every]
        if weights is not None and not weights.any():
            return None
        intercept = np.zeros(problem.n_outputs)
        offset = (
            np.zeros((len(y), problem.n_outputs)) if self.term.offset is None else self.term.offset[::every]
        )
        for _ in range(NULL_STEPS if problem.loss.smoothness else UNSMOOTH_NULL_STEPS):
            z = for_loss(offset + intercept)
            slope = np.average(problem.loss.derivative(z, y), axis=0, weights=weights)
            step = slope / max(
                np.average(problem.loss.curvature(z, y), weights=weights), LEAST_NULL_CURVATURE
            )
            intercept -= step if self.is_quadratic else np.clip(step, -1, 1)
            if np.abs(step).max() < NULL_ACCURACY or self.is_quadratic:
                break
        return intercept

    def top_eigenvalue(
        self, snapshot: Snapshot, metric: DiagonalMetric, rows: Indices, importance: Floats | None, run: Run
    ) -> float:
        # Iterates on the rows' side, which is the short one. For k > 1 it uses each row's bound.
        roots = np.sqrt(self.shares(snapshot, rows, importance, 0.0))
        vector, value = roots * (1.5 + np.cos(np.arange(len(rows)))), 0.0
        for _ in range(POWER_STEPS):
            if not 0 < (length := float(np.linalg.norm(vector))) < math.inf:
                break
            factors = roots * vector / length
            table = products.multiply_transposed(self.design.rows, factors[:, None], 1, rows)
            offset = metric.intercept_scale * factors.sum() * self.problem.has_intercept
            if metric.centres is not None:
                table[:, 0] -= factors.sum() * metric.centres
            table[:, 0] *= metric.scales
            if metric.centres is not None:
                offset -= metric.centres @ table[:, 0]
            vector = roots * (products.multiply(self.design.rows, table, 1, rows)[:, 0] + offset)
            value = float(np.linalg.norm(vector))
            run.passes += 2 * len(rows) / self.X.n
        return value

    def shares(self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float) -> Floats:
        """The factor on each row's a_i a_iᵀ in a mean Hessian."""
        scale = (1.0 if importance is None else importance) / len(rows)
        return self.second_derivatives(snapshot, damping)[rows] * scale

    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        shares = self.shares(snapshot, rows, importance, damping)
        if damping:
            shares *= majorant(self.problem, snapshot, rows, run)
        return sampled_hessian(self.problem, snapshot, rows, importance, shares, run)

    def product(self, snapshot: Snapshot, run: Run) -> Callable[[Floats], Floats]:
        return lambda move: hessian_product(self.problem, snapshot, LossHessians(), move, run)

    def natural_step(self, snapshot: Snapshot, run: Run) -> tuple[DiagonalMetric, float]:
        metric = self.diagonal_metric(snapshot, run, thorough=True)
        mean = self.second_derivatives(snapshot, 0.0).mean()
        return metric, 1 / (float(mean) * (1.0 if self.problem.prox.scalable else metric.intercept_scale))

    def residual(self, snapshot: Snapshot, size: float, run: Run) -> float:
        """The norm of the cosines between the loss derivatives and the columns, as far as R counts them."""
        problem, prox, (metric, step) = self.problem, self.problem.prox, self.natural_step(snapshot, run)
        mean = float(self.second_derivatives(snapshot, 0.0).mean())
        mapping = self.gradient_mapping(snapshot, metric, step)
        columns = np.append(self.design.variances + prox.strong_convexity / mean, 1.0)
        squares = np.repeat(columns, problem.n_outputs)[: problem.size]
        empty = squares == 0  # a column of zeros, or one whose squares underflow
        if metric.centred_slope(snapshot.gradient)[empty].any():
            return math.inf
        slopes, terms = derivative_size(problem, snapshot), self.design.terms(snapshot.point)
        return ratio(
            math.sqrt((mapping[~empty] ** 2 / squares[~empty]).sum()), slopes + CANCELLED * mean * terms
        )

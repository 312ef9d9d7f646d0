"""The curvature of a linear model: row i's Hessian is w_i loss''_i a_i a_iᵀ."""

import math

import numpy as np

from compopt._geometry.base import LARGEST_HESSIAN, Geometry, ratio
from compopt._geometry.hessian import decrease_on_face, hessian
from compopt._kernels import products
from compopt.loss import Huber, Squared
from compopt.problem._duality import for_loss
from compopt.problem._iterates import PYTHON_COST, cheapest_form, ridge_strength
from compopt.problem._linear import LinearProblem
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Snapshot
from compopt.prox import ElasticNet
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Array, Floats, Indices


class LinearGeometry(Geometry):
    problem: LinearProblem

    def __init__(self, problem: LinearProblem) -> None:
        self.problem, self.design, self.rows = problem, problem._design, problem._design.rows
        self.centres, self.is_quadratic = self.design.means, type(problem.loss) is Squared

    def pass_cost(self) -> float:
        per_entry = (2.0 if self.rows.sparse else 0.8) * (1 + (self.problem._k - 1) / 3)
        return per_entry * self.rows.nnz + 25.0 * self.rows.n * self.problem._k

    def batch_cost(self, metric: DiagonalMetric, batch_size: int) -> float:
        problem = self.problem
        _, extra = cheapest_form(self.rows, problem.prox, problem.shape, metric, batch_size, average=False)
        extra += 0 if problem.loss._compiled else PYTHON_COST
        return 100 + 0.7 * extra + batch_size * self.pass_cost() / self.rows.n

    def hessian_cost(self, n_rows: int) -> float:
        size, k, length = self.problem.size, self.problem._k, self.rows.nnz / self.rows.n
        if size > LARGEST_HESSIAN:
            return math.inf
        d = self.rows.d  # `gram` goes by pairs of entries or through BLAS, on this same test
        per_row = 50 + (1.5 * length**2 if 4 * (length + 1) < d else d**2 / 30 + 2 * d)
        return n_rows * per_row * k * (k + 1) / 2 + size**3 / 50 + 15 * size**2

    def diagonal_metric(self, snapshot: Snapshot, run: Run, *, insist: bool) -> DiagonalMetric:
        design, prox = self.design, self.problem.prox
        squares = design.mean_squares
        largest = float(squares.max()) or 1.0
        # An intercept is stepped like the strongest column.
        plain = DiagonalMetric(1.0, largest)
        centres = design.means
        if centres is not None and self.rows.sparse and not insist and (centres**2 <= 0.9 * squares).all():
            centres = None  # it would cost the lazy forms, and no column is near to constant
        variances = squares if centres is None else design.variances
        if not prox.scalable:
            return plain if centres is None else DiagonalMetric(1.0, float(variances.max()) or 1.0, centres)
        if self.rows.sparse and centres is None and not insist and ridge_strength(prox):
            # Plain L2 has a quick lazy form that needs one step for all, so only outliers are worth it.
            rank = len(squares) - 1 - len(squares) // 100
            if squares.sum() <= 4 * np.minimum(squares, np.partition(squares, rank)[rank]).sum():
                return plain
        bend = float(self.row_bends(snapshot, 1e-3).mean())  # damped, as the metric outlives this point
        curvatures = variances + prox.strong_convexity / bend
        return DiagonalMetric(1 / np.where(curvatures > 1e-290, curvatures, largest), 1.0, centres)

    def row_norms(self, metric: DiagonalMetric, snapshot: Snapshot, run: Run) -> Floats:
        if metric.is_uniform and self.design.row_norms is not None:
            norms = metric.scales * self.design.row_norms
        else:
            scales = np.broadcast_to(metric.scales, self.rows.d)
            norms = products.row_norms(self.rows, scales, metric.centres, run.n_threads)
            run.passes += 1
        return norms + metric.intercept_scale if self.problem.has_intercept else norms

    def row_bends(self, snapshot: Snapshot, damping: float) -> Floats:
        assert snapshot.curvatures is not None
        bends = self.design.weighted(snapshot.curvatures)
        if not damping and bends.max() > 1e-290:
            return bends
        worst = self.problem.loss.smoothness or float(bends.mean()) or 1.0
        return self.design.weighted(snapshot.curvatures + (damping or 1e-6) * worst)

    def filled_features(self) -> Array | None:
        if self.rows.nnz > 3 * self.rows.d or not is_elastic_net(self.problem.prox):
            return None
        return self.design.mean_squares > 0

    def null_intercept(self) -> Floats | None:
        problem, every = self.problem, 1 + self.rows.n // 2000
        y = problem._y[::every]
        weights = None if self.design.weights is None else self.design.weights[::every]
        if weights is not None and not weights.any():
            return None
        intercept = np.zeros(problem._k)
        for _ in range(8):  # Newton's method, held back where the curvature may change fast
            z = for_loss(np.tile(intercept, (len(y), 1)))
            slope = np.average(problem.loss.derivative(z, y), axis=0, weights=weights)
            step = slope / max(np.average(problem.loss.curvature(z, y), weights=weights), 1e-9)
            intercept -= step if self.is_quadratic else np.clip(step, -1, 1)
            if np.abs(step).max() < 0.05 or self.is_quadratic:
                break
        return intercept

    def top_curvature(
        self, snapshot: Snapshot, metric: DiagonalMetric, rows: Indices, importance: Floats | None, run: Run
    ) -> float:
        # Iterates on the rows' side, which is the short one. For k > 1 it uses each row's bound.
        roots = np.sqrt(self.shares(snapshot, rows, importance, 0.0))
        vector, value = roots * (1.5 + np.cos(np.arange(len(rows)))), 0.0
        for _ in range(4):
            if not 0 < (length := float(np.linalg.norm(vector))) < math.inf:
                break
            factors = roots * vector / length
            table = products.multiply_transposed(self.rows, factors[:, None], 1, rows)
            offset = metric.intercept_scale * factors.sum() * self.problem.has_intercept
            if metric.centres is not None:
                table[:, 0] -= factors.sum() * metric.centres
            table[:, 0] *= metric.scales
            if metric.centres is not None:
                offset -= metric.centres @ table[:, 0]
            vector = roots * (products.multiply(self.rows, table, 1, rows)[:, 0] + offset)
            value = float(np.linalg.norm(vector))
            run.passes += 2 * len(rows) / self.rows.n
        return value

    def shares(self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float) -> Floats:
        """The factor on each row's a_i a_iᵀ in a mean Hessian."""
        scale = (1.0 if importance is None else importance) / len(rows)
        return self.row_bends(snapshot, damping)[rows] * scale

    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        shares = self.shares(snapshot, rows, importance, damping)
        if damping and isinstance(loss := self.problem.loss, Huber):
            # Far out, a parabola of curvature δ/|r| lies above the loss: no more is needed.
            residuals = self.problem.margins(snapshot.point, run, rows)[:, 0] - self.problem._y[rows]
            shares *= loss.delta / np.maximum(np.abs(residuals), loss.delta)
        return hessian(self.problem, snapshot, rows, importance, shares, run)

    def _decrease_without_hessian(self, snapshot: Snapshot, run: Run) -> float | None:
        if snapshot.curvatures is None or not isinstance(self.problem.prox, ElasticNet):
            return None
        metric = self.diagonal_metric(snapshot, run, insist=True)
        return decrease_on_face(self.problem, snapshot, metric, self.row_bends(snapshot, 0.0), run)

    def residual(self, snapshot: Snapshot, run: Run) -> float:
        """The norm of the cosines between the loss derivatives and the columns, as far as R counts them."""
        problem, prox = self.problem, self.problem.prox
        metric = self.diagonal_metric(snapshot, run, insist=True)
        bend = float(self.row_bends(snapshot, 0.0).mean())
        step = 1 / (bend * (1.0 if prox.scalable else metric.intercept_scale))
        end = metric.descend(prox, problem.shape, snapshot.point, snapshot.gradient, step)
        # A step too short to change a coordinate must not pass for no gradient.
        lost = 2e-16 * np.abs(snapshot.point) * (snapshot.gradient != 0)
        moves = np.abs(metric.centred_move(end - snapshot.point)) + lost
        mapping = moves / (step * metric.flat_scales(problem.shape, problem.size))
        columns = np.append(self.design.variances + prox.strong_convexity / bend, 1.0)
        squares = np.repeat(columns, problem._k)[: problem.size]
        empty = squares == 0  # a column of zeros, or one whose squares underflow
        if metric.centred_slope(snapshot.gradient)[empty].any():
            return math.inf
        slopes, terms = problem._magnitudes(snapshot)
        return ratio(math.sqrt((mapping[~empty] ** 2 / squares[~empty]).sum()), slopes + 1e-7 * bend * terms)

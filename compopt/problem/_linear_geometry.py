"""The curvature of a linear model: row i's Hessian is w_i loss''_i a_i a_iᵀ."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from compopt._kernels import products
from compopt._kernels.gram import gram
from compopt._typing import Floats, Indices
from compopt.loss import Squared
from compopt.problem._geometry import LARGEST_HESSIAN, Geometry, ratio
from compopt.problem._iterates import PYTHON_COST, ridge_strength
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Snapshot
from compopt.prox import ElasticNet
from compopt.run import Run

if TYPE_CHECKING:
    from compopt.problem._linear import LinearProblem


class LinearGeometry(Geometry):
    problem: "LinearProblem"

    def __init__(self, problem: "LinearProblem") -> None:
        self.problem, self.design, self.rows = problem, problem._design, problem._design.rows
        self.centres, self.is_quadratic = self.design.means, type(problem.loss) is Squared

    def pass_cost(self) -> float:
        per_entry = (2.0 if self.rows.sparse else 0.8) * (1 + (self.problem._k - 1) / 3)
        return per_entry * self.rows.nnz + 25.0 * self.rows.n * self.problem._k

    def step_cost(self, metric: DiagonalMetric) -> float:
        problem, prox = self.problem, self.problem.prox
        cost = 50.0 + PYTHON_COST * (2 - prox._compiled - problem.loss._compiled)
        lazy = (
            self.rows.sparse and metric.centres is None and prox._compiled and prox.catch_up(1.0) is not None
        )
        return cost if lazy else cost + problem.size * (0.5 if isinstance(prox, ElasticNet) else 5)

    def hessian_cost(self, n_rows: int) -> float:
        size, k, length = self.problem.size, self.problem._k, self.rows.nnz / self.rows.n
        if size > LARGEST_HESSIAN:
            return math.inf
        per_row = 50 + (1.5 * length**2 if self.rows.sparse else length**2 / 30 + 2 * length)
        return n_rows * per_row * k * (k + 1) / 2 + size**3 / 50 + 15 * size**2

    def diagonal_metric(self, snapshot: Snapshot, *, insist: bool) -> DiagonalMetric:
        design, prox = self.design, self.problem.prox
        squares = design.mean_squares
        largest = float(squares.max()) or 1.0
        # An intercept is stepped like the strongest column.
        plain = DiagonalMetric(1.0, largest)
        centres = design.means
        if centres is not None and self.rows.sparse and not insist and (centres**2 <= 0.9 * squares).all():
            centres = None  # it would cost the lazy forms, and no column is near to constant
        variances = squares if centres is None else design.variances()
        if not prox.scalable:
            return plain if centres is None else DiagonalMetric(1.0, float(variances.max()) or 1.0, centres)
        if self.rows.sparse and centres is None and not insist and ridge_strength(prox):
            # Plain L2 has a much quicker lazy form, which needs one step for all. Give it up only for outliers.
            rank = len(squares) - 1 - len(squares) // 100
            if squares.sum() <= 4 * np.minimum(squares, np.partition(squares, rank)[rank]).sum():
                return plain
        bend = float(np.mean(self.row_bends(snapshot, 0.0)))
        curvatures = variances + prox.strong_convexity / bend
        return DiagonalMetric(1 / np.where(curvatures > 1e-290, curvatures, largest), 1.0, centres)

    def row_norms(self, metric: DiagonalMetric, snapshot: Snapshot, run: Run) -> Floats:
        if np.ndim(metric.scales) == 0 and metric.centres is None:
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

    def _curve(
        self,
        snapshot: Snapshot,
        metric: DiagonalMetric,
        move: Floats,
        rows: Indices,
        importance: Floats | None,
        run: Run,
    ) -> Floats:
        # For k > 1 this takes each row's bound in place of its k × k Hessian.
        problem, table = self.problem, move.reshape(-1, self.problem._k)
        if metric.centres is not None:
            table = np.vstack([table[:-1], table[-1] - metric.centres @ table[:-1]])
        factors = (
            problem._margins(table.ravel(), run, rows)
            * self._shares(snapshot, rows, importance, 0.0)[:, None]
        )
        product = products.multiply_transposed(self.rows, factors, run.n_threads, rows)
        run.passes += len(rows) / problem.n_samples
        return metric.centred_slope(
            np.append(product, factors.sum(axis=0)) if problem.has_intercept else product.ravel()
        )

    def _shares(self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float) -> Floats:
        return self.row_bends(snapshot, damping)[rows] * (
            (1.0 if importance is None else importance) / len(rows)
        )

    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        problem, k = self.problem, self.problem._k
        size = problem.size // k
        centres = np.zeros(self.rows.d) if self.centres is None else self.centres

        def weighted_gram(shares: Floats) -> Floats:
            used = shares > 0
            if not used.any():
                return np.zeros((size, size))
            run.passes += used.sum() / problem.n_samples
            return gram(self.rows, rows[used], shares[used], centres, run.n_threads)[:size, :size]

        shares = self._shares(snapshot, rows, importance, damping)
        if k == 1:
            matrix = weighted_gram(shares)
        else:
            blocks = np.empty((size, k, size, k))
            outputs = self._output_hessians(snapshot, rows, importance, shares, run)
            for a, b in itertools.combinations_with_replacement(range(k), 2):
                blocks[:, a, :, b] = blocks[:, b, :, a] = weighted_gram(outputs[:, a, b]) - weighted_gram(
                    -outputs[:, a, b]
                )
            matrix = blocks.reshape(size * k, size * k)
        # Centring cancels, and leaves errors of this size.
        floor = np.repeat(np.append(centres, 0)[:size] ** 2, k) * (1e-14 * shares.sum())
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + floor)
        return matrix

    def _output_hessians(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, shares: Floats, run: Run
    ) -> Floats:
        """Each row's k × k Hessian of the loss, by central differences, weighted and damped like `shares`."""
        problem, units = self.problem, 1e-4 * np.eye(self.problem._k)
        z, y = problem._margins(snapshot.point, run, rows), problem._y[rows]
        slopes = [
            problem.loss.derivative(z + unit, y) - problem.loss.derivative(z - unit, y) for unit in units
        ]
        hessians = np.stack(slopes, axis=1) / 2e-4
        weights = (
            self.design.weighted(np.ones(self.rows.n))[rows]
            * (1.0 if importance is None else importance)
            / len(rows)
        )
        # The differences are good to about 1e-8, and a sum of them must stay positive definite.
        assert snapshot.curvatures is not None and snapshot.derivatives is not None
        rounding = 1e-11 * np.abs(snapshot.derivatives[rows]).max(axis=1)
        extra = shares * (1 + 1e-7) + weights * (rounding - snapshot.curvatures[rows])
        return (hessians + hessians.swapaxes(1, 2)) * (weights / 2)[:, None, None] + extra[
            :, None, None
        ] * np.eye(problem._k)

    def sizes(self, snapshot: Snapshot) -> tuple[float, float]:
        """The root mean squares of the loss derivatives, and of the terms that add up to a margin."""
        assert snapshot.derivatives is not None
        table, d = snapshot.point.reshape(-1, self.problem._k), self.rows.d
        terms = np.einsum("j,jc,jc->", self.design.mean_squares, table[:d], table[:d]) + np.vdot(
            table[d:], table[d:]
        )
        slopes = np.vdot(self.design.weighted(snapshot.derivatives), snapshot.derivatives) / self.rows.n
        return math.sqrt(slopes), math.sqrt(terms)

    def residual(self, snapshot: Snapshot, run: Run) -> float:
        """The norm of the cosines between the loss derivatives and the columns, as far as R lets them count."""
        problem = self.problem
        metric = self.diagonal_metric(snapshot, insist=True)
        bend = float(self.row_bends(snapshot, 0.0).mean())
        step = 1 / (bend * (1.0 if problem.prox.scalable else metric.intercept_scale))
        end = metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, step)
        # A step too short to change a coordinate must not pass for no gradient.
        lost = 2e-16 * np.abs(snapshot.point) * (snapshot.gradient != 0)
        mapping = (np.abs(metric.centred_move(end - snapshot.point)) + lost) / (
            step * metric.flat_scales(problem.shape, problem.size)
        )
        norms = np.repeat(
            np.append(self.design.variances() + problem.prox.strong_convexity / bend, 1.0), problem._k
        )[: problem.size]
        empty = norms == 0  # a column of zeros, or one whose squares underflow
        if (metric.centred_slope(snapshot.gradient)[empty] != 0).any():
            return math.inf
        slopes, terms = self.sizes(snapshot)
        return ratio(math.sqrt((mapping[~empty] ** 2 / norms[~empty]).sum()), slopes + 1e-7 * bend * terms)

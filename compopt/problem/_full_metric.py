"""Proximal steps in the norm of a dense matrix. Each is a small problem of its own, solved here."""

import functools
import math

import numpy as np

from compopt._kernels.quadratic import Quadratic
from compopt._typing import Floats
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.prox import ElasticNet, Prox


def step_cost(prox: Prox, size: int) -> float:
    """Roughly what one step in a full metric costs, in nanoseconds."""
    if not (isinstance(prox, ElasticNet) and prox._compiled):
        return 50 * (30_000 + size**2)
    if not prox.l1 and not prox._bounded:
        return 60_000 + size**2
    return 60_000 + 10 * size**2 + size**3 / 200


def full_metric(hessian: Floats, centres: Floats | None, prox: Prox, shape: tuple[int, ...]) -> Metric:
    """The metric of a positive semi-definite `hessian`, with the step solver that suits the prox."""
    diagonal = hessian.diagonal()
    # A direction without curvature needs a little, or its rounding errors would be divided by zero.
    smallest = diagonal[diagonal > 0].min(initial=1.0)
    matrix = hessian.copy()
    np.fill_diagonal(matrix, np.where(diagonal > 0, diagonal * (1 + 1e-13), 1e-6 * smallest))
    if isinstance(prox, ElasticNet) and prox._compiled:
        return _ActiveSetMetric(matrix, centres, prox, shape)
    return _SplittingMetric(matrix, centres, prox, shape)


class _FullMetric(Metric):
    def __init__(self, matrix: Floats, centres: Floats | None) -> None:
        self.matrix, self.centres = matrix, centres

    def squared_norm(self, shape: tuple[int, ...], move: Floats) -> float:
        move = self.centred_move(move)
        return float(move @ self.matrix @ move)


class _ActiveSetMetric(_FullMetric):
    """For the elastic net. Its L2 term goes into the matrix, so that one factor serves every step size."""

    def __init__(
        self, matrix: Floats, centres: Floats | None, prox: ElasticNet, shape: tuple[int, ...]
    ) -> None:
        super().__init__(matrix, centres)
        count = math.prod(shape)
        terms = np.empty((3, len(matrix)))
        terms[:, count:] = np.array([[0], [-np.inf], [np.inf]])
        terms[:, :count] = np.repeat(prox._columns, count // prox._columns.shape[1], axis=1)
        weights, lower, upper = terms
        self.l1, self.l2 = prox.l1 * weights, prox.l2 * weights
        self.smooth = not prox.l1 and not prox._bounded
        np.fill_diagonal(matrix, matrix.diagonal() + self.l2)
        self.quadratic = Quadratic(matrix, lower, upper)

    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        slope = step * (slope + self.l2 * point)
        if self.smooth:
            return point - self.quadratic.solve(slope)
        return self.quadratic.minimise(point, slope, step * self.l1)

    def squared_norm(self, shape: tuple[int, ...], move: Floats) -> float:
        # The L2 term pays for linearising R, and so cannot also be set against the curvature of f.
        whole = super().squared_norm(shape, move)
        return max(whole - float(self.l2 @ move**2), 1e-12 * whole)


class _SplittingMetric(_FullMetric):
    """For any other prox: ADMM, which alternates an exact solve of the quadratic with the prox itself."""

    def __init__(self, matrix: Floats, centres: Floats | None, prox: Prox, shape: tuple[int, ...]) -> None:
        super().__init__(matrix, centres)
        count, diagonal = math.prod(shape), matrix.diagonal()
        features = diagonal[:count].reshape(shape[0], -1).mean(axis=1)
        scales = 1 / features if prox.scalable else 1 / math.exp(np.log(features).mean())
        self.diagonal = DiagonalMetric(scales, 1 / diagonal[count:].mean() if len(matrix) > count else 1.0)
        self.roots = np.sqrt(self.diagonal.flat_scales(shape, len(matrix)))

    @functools.cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(self.matrix * np.outer(self.roots, self.roots))
        return np.maximum(values, 1e-15 * values[-1]), vectors

    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        (values, vectors), roots, count = self.spectrum, self.roots, math.prod(shape)

        def model(x: Floats) -> float:
            move = x - point
            return float(move @ (slope + self.matrix @ move / (2 * step))) + prox(x[:count].reshape(shape))

        # In the coordinates (x - point)/roots. The dual starts where it ends if `point` is the answer.
        pull = step * roots * slope
        move, dual, rho = np.zeros(len(point)), -pull, 1.0
        for turn in range(1, 501):
            smooth = vectors @ (vectors.T @ (rho * move - dual - pull) / (values + rho))
            x = point + roots * (smooth + dual / rho)
            x[:count] = np.ravel(prox.prox(x[:count].reshape(shape), step / rho * self.diagonal.scales))
            before, move = move, (x - point) / roots
            dual += rho * (smooth - move)
            if turn % 10 == 0:
                apart, moving = np.linalg.norm(smooth - move), np.linalg.norm(move - before)
                if not apart + moving > 1e-4 * np.linalg.norm(move) + 1e-15 * np.linalg.norm(point / roots):
                    break
                # Keep the two residuals alike.
                rho *= 3.0 if apart > 3 * moving else 1 / 3 if moving > 3 * apart else 1.0
                rho = min(max(rho, values[0]), values[-1])
        # ADMM need not descend before it has converged; a plain step always does.
        plain = self.diagonal.descend(prox, shape, point, slope, step / values[-1])
        return plain if model(plain) < model(x) - 1e-15 * abs(model(point)) else x

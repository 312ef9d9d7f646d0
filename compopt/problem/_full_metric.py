"""Proximal steps in the norm of a dense matrix. Each is a small problem of its own, solved here."""

import functools
import math

import numpy as np
from scipy.linalg import lapack

from compopt._kernels.descent import sweep
from compopt._typing import Floats, Indices
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.prox import ElasticNet, Prox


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
    """For the elastic net: coordinate descent finds the face of the solution, and Cholesky solves on it.

    The L2 term goes into the matrix, so that one factor serves every step size.
    """

    def __init__(
        self, matrix: Floats, centres: Floats | None, prox: ElasticNet, shape: tuple[int, ...]
    ) -> None:
        super().__init__(matrix, centres)
        count = math.prod(shape)
        terms = np.empty((3, len(matrix)))
        terms[:, count:] = [[0], [-np.inf], [np.inf]]
        terms[:, :count] = np.repeat(prox._columns, count // prox._columns.shape[1], axis=1)
        weights, self.lower, self.upper = terms
        self.l1, self.l2 = prox.l1 * weights, prox.l2 * weights
        self.smooth = not self.l1.any() and np.isinf(terms[1:]).all()
        np.fill_diagonal(matrix, matrix.diagonal() + self.l2)
        self.factored = b"", np.empty((0, 0))

    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        slope = step * (slope + self.l2 * point)
        if self.smooth:
            return point - self._solve(np.arange(len(point)), slope)
        x, l1, solved = point.copy(), step * self.l1, False
        for _ in range(100):
            if not sweep(self.matrix, x, slope, l1, self.lower, self.upper, 10) and solved:
                break
            solved = self._move_on_face(x, slope, l1)
        return x

    def _move_on_face(self, x: Floats, slope: Floats, l1: Floats) -> bool:
        """Move x, in place, toward the minimiser among points with its signs. Says whether it got there."""
        free = np.flatnonzero(((x != 0) | (l1 == 0)) & (x > self.lower) & (x < self.upper))
        if not len(free):
            return True
        start, signs = x[free], np.sign(x[free] * l1[free])
        lower = np.maximum(self.lower[free], np.where(signs > 0, 0, -np.inf))
        upper = np.minimum(self.upper[free], np.where(signs < 0, 0, np.inf))
        pull = slope[free] + signs * l1[free]
        direction = -self._solve(free, pull)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.nanmin(np.abs((np.where(direction > 0, upper, lower) - start) / direction), initial=1)
        # The path is sure to descend up to its first kink, and often does well beyond.
        lengths = np.array([1.0] if reach == 1 else [*np.geomspace(max(reach, 1e-300) * (1 + 1e-12), 1, 6)])
        ends = np.clip(start + lengths[:, None] * direction, lower, upper)
        changes = (ends - start) @ self.matrix[free]
        best = ((ends - start) * (pull + changes[:, free] / 2)).sum(axis=1).argmin()
        x[free] = ends[best]
        slope += changes[best]
        return bool(reach == 1)

    def _solve(self, free: Indices, right: Floats) -> Floats:
        if self.factored[0] != free.tobytes():
            block = self.matrix if len(free) == len(self.matrix) else self.matrix[free][:, free]
            self.factored = free.tobytes(), _cholesky(block)
        return lapack.dpotrs(self.factored[1], right, lower=True)[0]


def _cholesky(matrix: Floats) -> Floats:
    """The factor of the matrix or, where rounding has made it indefinite, of one with a larger diagonal."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    for lift in (1e-12, 1e-10, 1e-7, 1e-4, 1.0):
        if failed:
            factor, failed = lapack.dpotrf(
                matrix + np.diag(lift * matrix.diagonal()), lower=True, clean=False
            )
    return factor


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

"""Proximal steps in the norm of a dense matrix. Each is a small problem of its own, solved here."""

import functools
import math

import numpy as np
from scipy.linalg import lapack

from compopt import _costs
from compopt._kernels import splitting
from compopt._memory import as_floats
from compopt.newton._given import GivenMatrix
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.prox import ElasticNet, Prox
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Floats

#: The ratio between the values that ADMM's ρ may take.
RUNG = 8.0
#: ADMM looks at its residuals after this many iterations, and balances them for so many looks. It moves ρ
#: when one is this many times the other, and ends when they are this share of the move. All are fitted.
ITERATIONS, BALANCING_LOOKS, IMBALANCE, ACCURACY = 12, 16, 10, 1e-3
#: The most numbers in the inverses that it keeps: 160 MB.
MOST_KEPT = 2e7
#: A direction without curvature gets this share of the least there is, and any other this share of its own.
FLAT_LIFT, LIFT = 1e-6, 1e-13
LIFTS = (0.0, *(10.0**power for power in range(-12, 1, 2)))
#: Shares of the strongest curvature that are lost in rounding, and of the model's value or the point.
LEAST_CURVATURE, ROUNDING = 1e-12, 1e-15


def step_cost(prox: Prox, size: int) -> float:
    """Roughly what one step in a full metric costs, in nanoseconds."""
    if not is_elastic_net(prox):
        return _costs.newton_step(size, separable=False, smooth=False)
    return _costs.newton_step(size, separable=True, smooth=not prox.l1 and not prox._bounded)


def full_metric(
    hessian: Floats, centres: Floats | None, prox: Prox, shape: tuple[int, ...], run: Run
) -> Metric:
    """The metric of a positive semi-definite `hessian`, with the step solver that suits the prox."""
    matrix = hessian.copy()
    diagonal = _diagonal(matrix)
    # A direction without curvature needs a little, or its rounding errors would be divided by zero.
    if not diagonal.min() > 0:
        diagonal[~(diagonal > 0)] = FLAT_LIFT * diagonal[diagonal > 0].min(initial=1.0)
    diagonal *= 1 + LIFT
    if is_elastic_net(prox):
        return _ActiveSetMetric(matrix, centres, prox, shape, run)
    return _SplittingMetric(matrix, centres, prox, shape, run)


def _diagonal(matrix: Floats) -> Floats:
    """A view that can be written to."""
    return matrix.reshape(-1)[:: len(matrix) + 1]


class _FullMetric(Metric):
    def __init__(self, matrix: Floats, centres: Floats | None, run: Run) -> None:
        self.matrix, self.centres, self.run = matrix, centres, run

    def squared_norm(self, shape: tuple[int, ...], move: Floats) -> float:
        move = self.centred_move(move)
        return float(move @ self.matrix @ move)


class _ActiveSetMetric(_FullMetric):
    """For the elastic net. Its L2 term goes into the matrix, so that one factor serves every step size."""

    def __init__(
        self, matrix: Floats, centres: Floats | None, prox: ElasticNet, shape: tuple[int, ...], run: Run
    ) -> None:
        super().__init__(matrix, centres, run)
        terms = prox._entries(shape, len(matrix))
        self.l1, self.l2, terms[1] = terms[0], terms[1].copy(), 0
        _diagonal(matrix)[:] += self.l2
        is_smooth = not (prox.l1 or prox._bounded)
        self.quadratic = None if is_smooth else GivenMatrix(matrix, terms, run, LIFT / 10, repeatable=True)

    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        slope = step * (slope + self.l2 * point)
        if self.quadratic is None:
            return point - lapack.dpotrs(self._factor, slope, lower=True)[0]
        return self.quadratic.minimise(as_floats(point), slope, step * self.l1)

    @functools.cached_property
    def _factor(self) -> Floats:
        """Cholesky's, with a larger diagonal if rounding has made the matrix indefinite."""
        for lift in LIFTS:
            matrix = self.matrix.copy()
            _diagonal(matrix)[:] *= 1 + lift
            factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break
        return factor

    def squared_norm(self, shape: tuple[int, ...], move: Floats) -> float:
        # The L2 term pays for linearising R, and so cannot also be set against the curvature of f.
        whole = super().squared_norm(shape, move)
        return max(whole - float(self.l2 @ move**2), LEAST_CURVATURE * whole)


class _SplittingMetric(_FullMetric):
    """For any other prox: ADMM, which alternates an exact solve of the quadratic with the prox itself."""

    shortfall = 1000.0  # along a flat direction, it covers only a little of the way

    def __init__(
        self, matrix: Floats, centres: Floats | None, prox: Prox, shape: tuple[int, ...], run: Run
    ) -> None:
        super().__init__(matrix, centres, run)
        count, diagonal = math.prod(shape), matrix.diagonal()
        features = diagonal[:count].reshape(shape[0], -1).mean(axis=1)
        scales = 1 / features if prox.scalable else 1 / math.exp(np.log(features).mean())
        self.diagonal = DiagonalMetric(scales, 1 / diagonal[count:].mean() if len(matrix) > count else 1.0)
        self.roots = np.sqrt(self.diagonal.flat_scales(shape, len(matrix)))
        self.scaled = matrix * np.outer(self.roots, self.roots)
        self.top, self.bottom = (
            float(np.abs(self.scaled).sum(axis=1).max()),
            float(self.scaled.diagonal().min()),
        )
        self.inverses: dict[int, Floats] = {}

    def _inverse(self, level: int) -> Floats:
        """(M + ρI)⁻¹ for ρ = RUNG^level."""
        if level not in self.inverses:
            if len(self.inverses) * self.scaled.size > MOST_KEPT:
                self.inverses.clear()
            self.inverses[level] = np.linalg.inv(self.scaled + RUNG**level * np.eye(len(self.scaled)))
        return self.inverses[level]

    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        roots, count = self.roots, math.prod(shape)

        def model(x: Floats) -> float:
            move = x - point
            return float(move @ (slope + self.matrix @ move / (2 * step))) + prox(x[:count].reshape(shape))

        # ADMM need not descend before it has converged, so the best point is kept. A plain step always does.
        best = self.diagonal.descend(prox, shape, point, slope, step / self.top)
        least, slack = model(best), ROUNDING * abs(model(point))
        # In the coordinates (x - point)/roots. The dual starts where it ends if `point` is the answer.
        pull, noise = step * roots * slope, ROUNDING * np.linalg.norm(point / roots)
        move, dual, level = np.zeros(len(point)), -pull, 0
        highest, lowest = (round(math.log(end, RUNG)) for end in (self.top, LEAST_CURVATURE * self.bottom))
        # First ρ keeps the two residuals alike. If that fails, there are directions of very different
        # curvature, and it visits each scale in turn.
        for forced in [None] * BALANCING_LOOKS + [
            *range(highest, lowest - 1, -1),
            *range(lowest, highest + 1),
        ]:
            level = min(max(level, lowest), highest) if forced is None else forced
            rho, inverse = RUNG**level, self._inverse(level)
            steps = np.atleast_1d(step / rho * self.diagonal.scales)
            x, *squares = splitting.iterate(
                prox, shape, steps, inverse, rho, point, roots, pull, move, dual, ITERATIONS
            )
            apart, moving, length = map(math.sqrt, squares)
            if (value := model(x)) <= least + slack:
                best, least = x, value
            if forced is None and not apart + moving > ACCURACY * length + noise and best is x:
                break
            if self.run.expired():
                break
            level += int(apart > IMBALANCE * moving) - int(moving > IMBALANCE * apart)
        return best

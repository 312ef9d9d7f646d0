"""Proximal steps in the norm of a dense matrix. Each is a small problem of its own, solved here."""

import math

import numpy as np

from compopt._kernels import splitting
from compopt._kernels.quadratic import Quadratic
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.prox import ElasticNet, Prox
from compopt.prox._separable import is_elastic_net
from compopt.typing import Floats

#: The ratio between the values that ADMM's ρ may take.
RUNG = 8.0


def step_cost(prox: Prox, size: int) -> float:
    """Roughly what one step in a full metric costs, in nanoseconds."""
    if not is_elastic_net(prox):
        return 50 * (20_000 + size**2)
    if not prox.l1 and not prox._bounded:
        return 60_000 + size**2
    return 60_000 + 10 * size**2 + size**3 / 200


def full_metric(hessian: Floats, centres: Floats | None, prox: Prox, shape: tuple[int, ...]) -> Metric:
    """The metric of a positive semi-definite `hessian`, with the step solver that suits the prox."""
    matrix = hessian.copy()
    diagonal = _diagonal(matrix)
    # A direction without curvature needs a little, or its rounding errors would be divided by zero.
    if not diagonal.min() > 0:
        diagonal[~(diagonal > 0)] = 1e-6 * diagonal[diagonal > 0].min(initial=1.0)
    diagonal *= 1 + 1e-13
    if is_elastic_net(prox):
        return _ActiveSetMetric(matrix, centres, prox, shape)
    return _SplittingMetric(matrix, centres, prox, shape)


def _diagonal(matrix: Floats) -> Floats:
    """A view that can be written to."""
    return matrix.reshape(-1)[:: len(matrix) + 1]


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
        weights, lower, upper = prox._entries(shape, len(matrix))
        self.l1, self.l2 = prox.l1 * weights, prox.l2 * weights
        self.smooth = not prox.l1 and not prox._bounded
        _diagonal(matrix)[:] += self.l2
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

    shortfall = 1000.0  # along a flat direction, it covers only a little of the way

    def __init__(self, matrix: Floats, centres: Floats | None, prox: Prox, shape: tuple[int, ...]) -> None:
        super().__init__(matrix, centres)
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
            if len(self.inverses) * self.scaled.size > 2e7:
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
        least, slack = model(best), 1e-15 * abs(model(point))
        # In the coordinates (x - point)/roots. The dual starts where it ends if `point` is the answer.
        pull, noise = step * roots * slope, 1e-15 * np.linalg.norm(point / roots)
        move, dual, level = np.zeros(len(point)), -pull, 0
        highest, lowest = (round(math.log(end, RUNG)) for end in (self.top, 1e-12 * self.bottom))
        # First ρ keeps the two residuals alike. If that fails, there are directions of very different
        # curvature, and it visits each scale in turn.
        for forced in [None] * 16 + [*range(highest, lowest - 1, -1), *range(lowest, highest + 1)]:
            level = min(max(level, lowest), highest) if forced is None else forced
            rho, inverse = RUNG**level, self._inverse(level)
            steps = np.atleast_1d(step / rho * self.diagonal.scales)
            x, *squares = splitting.iterate(
                prox, shape, steps, inverse, rho, point, roots, pull, move, dual, 12
            )
            apart, moving, length = map(math.sqrt, squares)
            if (value := model(x)) <= least + slack:
                best, least = x, value
            if forced is None and not apart + moving > 1e-3 * length + noise and best is x:
                break
            level += int(apart > 10 * moving) - int(moving > 10 * apart)
        return best

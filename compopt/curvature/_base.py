"""The Curvature interface."""

import abc
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from compopt._kernels.sampling import RowLaw, Sampler
from compopt._members import declared, is_bundled
from compopt.problem._base import Problem
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Snapshot
from compopt.run import Run
from compopt.typing import Array, Floats, Indices

#: Steps of the power method. A step size needs the top eigenvalue only to some tens of percent.
POWER_STEPS = 4
#: A change below this share of a number is lost in it.
LAST_DIGIT = 2e-16
#: A residual is also judged against this share of the terms of a margin, or an exact fit could never pass.
CANCELLED = 1e-7
#: The shares of the step that suits the curvature which are tried under a penalty that is not convex.
SHORTER = 1e-3 ** np.arange(7)
#: A third party's prox gets only so many of them. Under the rest its formula may cancel, and move nothing.
RESOLVED_STEPS = 3


class Curvature(abc.ABC):
    """What the tuning and the certificate may ask about a problem. Costs are those of `_costs`."""

    #: The centres of the coordinates in which `hessian` is given.
    centres: Floats | None = None
    #: Whether the Hessian is known to be the same everywhere.
    is_quadratic = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abc.abstractmethod
    def pass_cost(self) -> float: ...

    @abc.abstractmethod
    def batch_cost(self, metric: DiagonalMetric, batch_size: int) -> float:
        """What an inner step on that many rows costs."""

    @abc.abstractmethod
    def hessian_cost(self, n_rows: int) -> float:
        """The cost of `hessian` on that many rows, and of its factor; inf if it is too large."""

    @abc.abstractmethod
    def diagonal_metric(self, snapshot: Snapshot, run: Run, *, thorough: bool) -> DiagonalMetric:
        """A metric that evens out the features, if that is cheap or clearly needed, or if `thorough`."""

    @abc.abstractmethod
    def row_norms(self, metric: DiagonalMetric, snapshot: Snapshot, run: Run) -> Floats:
        """The factor of each row's curvature, in this metric, that is found once."""

    @abc.abstractmethod
    def second_derivatives(self, snapshot: Snapshot, damping: float) -> Floats:
        """The factor that depends on the point. `damping` adds that share of the worst case."""

    @abc.abstractmethod
    def top_eigenvalue(
        self, snapshot: Snapshot, metric: DiagonalMetric, rows: Indices, importance: Floats | None, run: Run
    ) -> float:
        """The largest eigenvalue, in this metric, of the mean Hessian of `rows`, by power iteration."""

    @abc.abstractmethod
    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        """The mean Hessian of `rows`."""

    @abc.abstractmethod
    def product(self, snapshot: Snapshot, run: Run) -> Callable[[Floats], Floats]:
        """A function that multiplies a flat move by the Hessian of all the rows."""

    @abc.abstractmethod
    def residual(self, snapshot: Snapshot, size: float, run: Run) -> float:
        """A measure of how far the point is from optimal, free of scale given the `size` of P that counts."""

    def looks_optimal(self, snapshot: Snapshot, size: float, run: Run) -> bool:
        """Whether a second-order check is worth its cost. It is no verdict."""
        return self.residual(snapshot, size, run) <= run.tol

    def gradient_mapping(self, snapshot: Snapshot, metric: DiagonalMetric, step: float) -> Floats:
        """The size of each entry of a proximal gradient step, over its step size.

        A prox that is not convex may jump from a stationary point to a lower one, so there each feature gets
        the step that moves it least. A point that any step leaves in place is stationary.
        """
        problem = self.problem
        if declared(problem.prox).convex:
            return self._mapping(snapshot, metric, step)
        shares = SHORTER if is_bundled(problem.prox) else SHORTER[:RESOLVED_STEPS]
        trials = [dataclasses.replace(metric, scales=share * metric.scales) for share in shares]
        sizes = np.array([problem.coefficients(self._mapping(snapshot, one, step)) for one in trials])
        by_feature = sizes.reshape(len(trials), problem.shape[0], -1).max(axis=2)
        best = (by_feature if problem.prox.scalable else by_feature.max(axis=1)).argmin(axis=0)
        return self._mapping(
            snapshot, dataclasses.replace(metric, scales=SHORTER[best] * metric.scales), step
        )

    def _mapping(self, snapshot: Snapshot, metric: DiagonalMetric, step: float) -> Floats:
        problem, point = self.problem, snapshot.point
        end = metric.descend(problem.prox, problem.shape, point, snapshot.gradient, step)
        # A step too short to change a coordinate must not pass for no gradient.
        lost = LAST_DIGIT * np.abs(point) * ((snapshot.gradient != 0) | (not declared(problem.prox).convex))
        moves = np.abs(metric.centred_move(end - point)) + lost
        return moves / (step * metric.flat_scales(problem.shape, problem.size))

    def filled_features(self) -> Array | None:
        """A mask of the features that P can move off zero, where the others would be most of the work."""
        return None

    def null_intercept(self) -> Floats | None:
        """About the best intercept at x = 0, for a problem that has one, if it can be had without a pass."""
        return None

    def sample_size(self) -> int | None:
        """The rows for a Hessian, where that is not for the tuning to choose."""
        return None

    def sampled_hessian(
        self, snapshot: Snapshot, n_rows: int, distribution: RowLaw | None, damping: float, run: Run
    ) -> Floats:
        rows, importance = Sampler(self.problem.n_samples, n_rows, run.new_seed(), distribution).draw(1)
        return self.hessian(snapshot, rows, importance, damping, run)

    def full_hessian(self, snapshot: Snapshot, damping: float, run: Run) -> Floats:
        return self.hessian(snapshot, np.arange(self.problem.n_samples, dtype=np.intp), None, damping, run)

    def natural_step(self, snapshot: Snapshot, run: Run) -> tuple[DiagonalMetric, float]:
        """A diagonal metric, and the step size that suits the curvature along each feature."""
        return self.diagonal_metric(snapshot, run, thorough=True), 1.0

    def subgradient(self, snapshot: Snapshot, run: Run) -> tuple[Floats, Floats, Floats]:
        """Where a proximal gradient step ends, the subgradient of R there, and its rounding error."""
        problem, (metric, step) = self.problem, self.natural_step(snapshot, run)
        end = metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, step)
        steps = step * metric.flat_scales(problem.shape, problem.size)
        start = snapshot.point - steps * metric.centred_slope(snapshot.gradient)
        found, error = (start - end) / steps, np.spacing(np.abs(start)) / steps
        found[math.prod(problem.shape) :] = error[math.prod(problem.shape) :] = 0
        return end, found, error

    def checked_decrease(
        self, snapshot: Snapshot, hessian: Floats, move: Floats, decrease: float, run: Run
    ) -> float:
        """The model's decrease, corrected for what an inexact Hessian may have missed."""
        return decrease


def ratio(top: float, bottom: float) -> float:
    """top/bottom, where 0/0 is 0."""
    return top / bottom if bottom else math.inf if top else 0.0

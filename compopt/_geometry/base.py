"""The Geometry interface."""

import abc
import math
from typing import Any

import numpy as np

from compopt.problem._base import Problem
from compopt.problem._full_metric import full_metric
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Plan, Snapshot
from compopt.run import Run
from compopt.typing import Array, Floats, Indices

#: The largest Hessian that is ever formed has this many rows.
LARGEST_HESSIAN = 2500


class Geometry(abc.ABC):
    """Costs are rough nanoseconds, worked out from sizes and never measured, so that runs repeat exactly."""

    #: The centres of the coordinates in which `hessian` is given.
    centres: Floats | None = None
    #: Whether the Hessian is known to be the same everywhere.
    is_quadratic = False
    #: What `newton_decrease` may cost, however short the run.
    newton_budget = 1e9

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
    def diagonal_metric(self, snapshot: Snapshot, run: Run, *, insist: bool) -> DiagonalMetric:
        """A metric that evens out the features, if that is cheap or clearly needed, or one `insist`s."""

    @abc.abstractmethod
    def row_norms(self, metric: DiagonalMetric, snapshot: Snapshot, run: Run) -> Floats:
        """The factor of each row's curvature, in this metric, that is found once."""

    @abc.abstractmethod
    def row_bends(self, snapshot: Snapshot, damping: float) -> Floats:
        """The factor that depends on the point. `damping` adds that share of the worst case."""

    @abc.abstractmethod
    def top_curvature(
        self, snapshot: Snapshot, metric: DiagonalMetric, rows: Indices, importance: Floats | None, run: Run
    ) -> float:
        """The largest eigenvalue, in this metric, of the mean Hessian of `rows`, by power iteration."""

    @abc.abstractmethod
    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        """The mean Hessian of `rows`."""

    @abc.abstractmethod
    def residual(self, snapshot: Snapshot, run: Run) -> float:
        """A measure of how far the point is from optimal, which depends on no scale."""

    def own_plan(self, options: Any, snapshot: Snapshot, state: dict[str, Any], run: Run) -> Plan | None:
        """A tuned epoch's plan, for a problem whose rows are out of the tuning's reach."""
        return None

    def filled_features(self) -> Array | None:
        """A mask of the features that P can move off zero, where the others would be most of the work."""
        return None

    def null_intercept(self) -> Floats | None:
        """About the best intercept at x = 0, for a problem that has one, if it can be had without a pass."""
        return None

    def full_hessian(self, snapshot: Snapshot, damping: float, run: Run) -> Floats:
        return self.hessian(snapshot, np.arange(self.problem.n_samples), None, damping, run)

    def newton_decrease(self, snapshot: Snapshot, run: Run) -> float | None:
        """How far the second-order model says that P can still fall; None if that is too dear to find."""
        problem = self.problem
        budget = max(max(30, run.passes) * self.pass_cost(), self.newton_budget)
        if self.hessian_cost(problem.n_samples) > budget:
            return self._decrease_without_hessian(snapshot, run)
        hessian = self.full_hessian(snapshot, 0.0, run)
        if not np.isfinite(hessian).all():
            return math.inf
        metric = full_metric(hessian, self.centres, problem.prox, problem.shape)
        end = metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, 1.0)
        move = metric.centred_move(end - snapshot.point)
        change = move @ (metric.centred_slope(snapshot.gradient) + hessian @ move / 2)
        decrease = problem.penalty(snapshot.point) - problem.penalty(end) - float(change)
        decrease += (metric.shortfall - 1) * max(decrease - problem._resolution(snapshot), 0.0)
        return self._checked_decrease(snapshot, hessian, move, decrease, run)

    def _decrease_without_hessian(self, snapshot: Snapshot, run: Run) -> float | None:
        return None

    def _checked_decrease(
        self, snapshot: Snapshot, hessian: Floats, move: Floats, decrease: float, run: Run
    ) -> float:
        """The model's decrease, corrected for what an inexact Hessian may have missed."""
        return decrease


def ratio(top: float, bottom: float) -> float:
    """top/bottom, where 0/0 is 0."""
    return top / bottom if bottom else math.inf if top else 0.0

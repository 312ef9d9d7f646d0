"""How curved a problem is, as far as its gradients can tell. Linear models know more."""

import math
from typing import TYPE_CHECKING

import numpy as np

from compopt._typing import Floats, Indices
from compopt.problem._full_metric import full_metric
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Snapshot
from compopt.run import Run

if TYPE_CHECKING:
    from compopt.problem._base import Problem

#: The largest Hessian that is ever formed has this many rows.
LARGEST_HESSIAN = 2500


class Geometry:
    """Costs are rough nanoseconds, worked out from sizes and never measured, so that runs repeat exactly."""

    #: The centres of the coordinates in which `hessian` is given.
    centres: Floats | None = None
    #: Whether the Hessian is known to be the same everywhere.
    is_quadratic = False

    def __init__(self, problem: "Problem") -> None:
        self.problem = problem

    def pass_cost(self) -> float:
        return 2.0 * self.problem.n_samples * self.problem.size

    def batch_cost(self, metric: DiagonalMetric, batch_size: int) -> float:
        """What an inner step on that many rows costs."""
        return 30_000.0 + 5 * self.problem.size + batch_size * self.pass_cost() / self.problem.n_samples

    def hessian_cost(self, n_rows: int) -> float:
        """The cost of `hessian` on that many rows, and of its factor."""
        size = self.problem.size
        if size > LARGEST_HESSIAN:
            return math.inf
        return size * (30_000 + 2 * self.pass_cost() * n_rows / self.problem.n_samples) + size**3 / 50

    def diagonal_metric(self, snapshot: Snapshot, *, insist: bool) -> DiagonalMetric:
        """A metric that evens out the features, where that is cheap or clearly needed, or if one `insist`s."""
        return DiagonalMetric()

    def row_norms(self, metric: DiagonalMetric, snapshot: Snapshot, run: Run) -> Floats:
        """The part of each row's curvature in this metric that is found once."""
        known = self.problem.row_smoothness()
        if known is not None:
            return known
        n = self.problem.n_samples
        rows = run.rng.choice(n, min(n, 8), replace=False)
        return np.full(n, max(self.top_curvature(snapshot, metric, row, None, run) for row in rows[:, None]))

    def row_bends(self, snapshot: Snapshot, damping: float) -> Floats | float:
        """The part that depends on the point. `damping` adds that share of the worst case."""
        return 1.0 + damping

    def top_curvature(
        self, snapshot: Snapshot, metric: DiagonalMetric, rows: Indices, importance: Floats | None, run: Run
    ) -> float:
        """The largest eigenvalue, in this metric, of the mean Hessian of `rows`, by power iteration."""
        scales = metric.flat_scales(self.problem.shape, self.problem.size)
        # The gradient leans toward the curved directions, and the noise covers the case that it is zero.
        slope, value = metric.centred_slope(snapshot.gradient), 0.0
        slope = (
            slope + np.cos(np.arange(len(slope))) * (0.1 * np.abs(slope).mean() or 1.0)
            if not slope.any()
            else slope
        )
        for _ in range(4):
            length = math.sqrt(slope @ (scales * slope))
            if not 0 < length < math.inf:
                break
            slope = self._curve(snapshot, metric, scales * slope / length, rows, importance, run)
            value = math.sqrt(slope @ (scales * slope))
        return value

    def _curve(
        self,
        snapshot: Snapshot,
        metric: DiagonalMetric,
        move: Floats,
        rows: Indices,
        importance: Floats | None,
        run: Run,
    ) -> Floats:
        """The mean Hessian of `rows` times `move`, both in the metric's centred coordinates."""
        length = 1e-6 * (float(np.linalg.norm(snapshot.point)) or 1.0) / float(np.linalg.norm(move))
        return (
            self.problem.batch_gradient(snapshot.point + length * move, rows, run, snapshot, importance)
            / length
        )

    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        """The mean Hessian of `rows`."""
        plain = DiagonalMetric()
        matrix = np.array(
            [self._curve(snapshot, plain, unit, rows, importance, run) for unit in np.eye(self.problem.size)]
        )
        matrix = (matrix + matrix.T) / 2
        # The differences are good to about this share.
        return matrix + np.diag((damping + 1e-7) * np.abs(matrix.diagonal()))

    def residual(self, snapshot: Snapshot, run: Run) -> float:
        """A proximal gradient step's length over its step size, beside the size of single rows' gradients."""
        problem, n = self.problem, self.problem.n_samples
        rows = np.linspace(0, n - 1, min(n, 16)).astype(np.intp)
        single = [problem.batch_gradient(snapshot.point, row, run) for row in rows[:, None]]
        curvature = self.top_curvature(snapshot, DiagonalMetric(), rows, None, run) or 1.0
        reach = curvature * float(np.linalg.norm(snapshot.point))
        mapping = curvature * (
            snapshot.point - problem.prox_step(snapshot.point, snapshot.gradient, 1 / curvature)
        )
        return ratio(
            float(np.linalg.norm(mapping)) + 2e-16 * reach,
            math.sqrt(np.square(single).sum() / len(rows)) + 1e-7 * reach,
        )

    def newton_decrease(self, snapshot: Snapshot, run: Run) -> float | None:
        """How far the second-order model says that P can still fall; None if that is too dear to find."""
        problem = self.problem
        if self.hessian_cost(problem.n_samples) > max(
            30 * self.pass_cost(), run.passes * self.pass_cost(), 1e8
        ):
            return None
        hessian = self.hessian(snapshot, np.arange(problem.n_samples), None, 0.0, run)
        if not np.isfinite(hessian).all():
            return math.inf
        metric = full_metric(hessian, self.centres, problem.prox, problem.shape)
        end = metric.descend(problem.prox, problem.shape, snapshot.point, snapshot.gradient, 1.0)
        move = metric.centred_move(end - snapshot.point)
        change = move @ (metric.centred_slope(snapshot.gradient) + hessian @ move / 2)
        return problem.penalty(snapshot.point) - problem.penalty(end) - float(change)


def ratio(top: float, bottom: float) -> float:
    """top/bottom, where 0/0 is 0."""
    return top / bottom if bottom else math.inf if top else 0.0

"""The curvature of a partitioned problem, from its column sums and the partitions' Hessians."""

import math

from compopt._kernels.sampling import Sampler
from compopt.curvature._linear import LinearCurvature
from compopt.partitioned._partition import Partition
from compopt.partitioned._problem import PartitionedProblem
from compopt.problem import Snapshot
from compopt.problem._linear_base import Answer
from compopt.run import Run
from compopt.tuning._sampling import SAMPLING, SamplingState
from compopt.typing import Floats


class RemoteCurvature(LinearCurvature):
    """The diagonal metric and the residual are inherited, since they need only sums over the rows."""

    def __init__(self, problem: PartitionedProblem) -> None:
        super().__init__(problem)  # type: ignore[arg-type]
        self.ask, self.largest = problem._ask, problem._largest_hessian

    def hessian_cost(self, n_rows: int) -> float:
        return super().hessian_cost(n_rows) if self.problem.size <= self.largest else math.inf

    def null_intercept(self) -> None:
        return None  # it would need the targets

    def full_hessian(self, snapshot: Snapshot, damping: float, run: Run) -> Floats:
        return self.sampled_hessian(snapshot, math.inf, damping, run)

    def sampled_hessian(self, snapshot: Snapshot, sample: float, damping: float, run: Run) -> Floats:
        """From about `sample` rows of each partition."""
        return self.ask(_hessian, run, sample, damping, at=snapshot.point, seeded=True)["hessian"]


def _hessian(partition: Partition, snapshot: Snapshot, run: Run, sample: float, damping: float) -> Answer:
    curvature, n = LinearCurvature(partition), partition.n_samples
    if 3 * sample > n:
        return {"hessian": curvature.full_hessian(snapshot, damping, run)}
    # In the scaled norm, the few rows that hold a rare feature are long, and so are not missed.
    norms = curvature.row_norms(curvature.diagonal_metric(snapshot, run, thorough=True), snapshot, run)
    curvatures = norms * curvature.second_derivatives(snapshot, damping)
    distribution, _ = SAMPLING.choose(SamplingState(), curvatures, allowed=True)
    rows, importance = Sampler(n, int(sample), run.new_seed(), distribution).draw(1)
    return {"hessian": curvature.hessian(snapshot, rows, importance, damping, run)}

"""The curvature of a partitioned problem, from its column sums and the partitions' Hessians."""

import math

from compopt._kernels.sampling import RowLaw
from compopt.curvature._linear import LinearCurvature
from compopt.partitioned._partition import Partition
from compopt.partitioned._problem import PartitionedProblem, ask, can_send_hessian
from compopt.problem import Snapshot
from compopt.problem._linear_base import Answer
from compopt.run import Run
from compopt.tuning._sampling import SAMPLING, SamplingState
from compopt.typing import Floats

#: The rows that each partition samples for a Hessian, for each unknown. Fitted to the cluster benchmark.
HESSIAN_ROWS = 200


class RemoteCurvature(LinearCurvature):
    """The diagonal metric and the residual are inherited, since they need only sums over the rows."""

    def __init__(self, problem: PartitionedProblem) -> None:
        super().__init__(problem)  # type: ignore[arg-type]
        self.whole = problem

    def hessian_cost(self, n_rows: int) -> float:
        return super().hessian_cost(n_rows) if can_send_hessian(self.whole) else math.inf

    def null_intercept(self) -> None:
        return None  # it would need the targets

    def sample_size(self) -> int:
        return HESSIAN_ROWS * self.whole.size * self.whole.n_partitions

    def full_hessian(self, snapshot: Snapshot, damping: float, run: Run) -> Floats:
        return self.sampled_hessian(snapshot, self.whole.n_samples, None, damping, run)

    def sampled_hessian(
        self, snapshot: Snapshot, n_rows: int, distribution: RowLaw | None, damping: float, run: Run
    ) -> Floats:
        """Each partition draws its share of the rows, from a distribution of its own."""
        sample = n_rows / self.whole.n_partitions if n_rows < self.whole.n_samples else math.inf
        return ask(self.whole, _hessian, run, sample, damping, at=snapshot.point, seeded=True)["hessian"]


def _hessian(partition: Partition, snapshot: Snapshot, run: Run, sample: float, damping: float) -> Answer:
    curvature, n = LinearCurvature(partition), partition.n_samples
    if 3 * sample > n:
        return {"hessian": curvature.full_hessian(snapshot, damping, run)}
    # In the scaled norm, the few rows that hold a rare feature are long, and so are not missed.
    norms = curvature.row_norms(curvature.diagonal_metric(snapshot, run, thorough=True), snapshot, run)
    curvatures = norms * curvature.second_derivatives(snapshot, damping)
    distribution, _ = SAMPLING.choose(SamplingState(), curvatures, allowed=True)
    return {"hessian": curvature.sampled_hessian(snapshot, int(sample), distribution, damping, run)}

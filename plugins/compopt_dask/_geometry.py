"""The curvature of a problem on a cluster, from its column sums and the partitions' Hessians."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from compopt import Run, Snapshot
from compopt._kernels.sampling import Sampler
from compopt._typing import Floats
from compopt.problem._design import Design
from compopt.problem._linear_geometry import LinearGeometry
from compopt.tuning import _sampling, _scaling
from compopt_dask._partition import Partition
from compopt_dask._rounds import Answer

if TYPE_CHECKING:
    from compopt_dask._problem import DaskProblem

#: A Hessian is sent only for this many unknowns or fewer, when it is at most half a megabyte.
LARGEST_HESSIAN = 256


class Extent(NamedTuple):
    n: int
    d: int
    nnz: int
    sparse: bool


class RemoteDesign(Design):
    """The size and column sums of a matrix whose rows are elsewhere."""

    rows: Any

    def __init__(self, rows: Extent, mean_squares: Floats, means: Floats | None) -> None:
        self.rows, self.weights, self.mean_squares, self.means = rows, None, mean_squares, means
        self.root_mean_squares = np.sqrt(mean_squares)


class RemoteGeometry(LinearGeometry):
    """The diagonal metric and the residual are inherited, since they need only sums over the rows."""

    def __init__(self, problem: "DaskProblem") -> None:
        super().__init__(problem)  # type: ignore[arg-type]
        self.rounds = problem._rounds

    def hessian_cost(self, n_rows: int) -> float:
        return super().hessian_cost(n_rows) if self.problem.size <= LARGEST_HESSIAN else math.inf

    def null_intercept(self) -> None:
        return None  # it would need the targets

    def full_hessian(self, snapshot: Snapshot, damping: float, run: Run) -> Floats:
        return self.sampled_hessian(snapshot, math.inf, damping, run)

    def sampled_hessian(self, snapshot: Snapshot, sample: float, damping: float, run: Run) -> Floats:
        """From about `sample` rows of each partition."""
        return self.rounds.ask(_hessian, run, snapshot.point, sample, damping, seeded=True)["hessian"]


def _hessian(partition: Partition, run: Run, point: Floats, sample: float, damping: float) -> Answer:
    geometry, snapshot, n = partition._geometry, partition.recall(point, run), partition.n_samples
    if 3 * sample > n:
        return {"hessian": geometry.full_hessian(snapshot, damping, run)}
    # In the scaled norm, the few rows that hold a rare feature are long, and so are not missed.
    run.options["scaling"] = True
    _, norms = _scaling.metric_and_norms(partition, snapshot, {}, run, allowed=True, insist=True)
    law, _ = _sampling.choose(np.multiply(norms, geometry.row_bends(snapshot, damping)), {}, allowed=True)
    rows, importance = Sampler(n, int(sample), run.new_seed(), law).draw(1)
    return {"hessian": geometry.hessian(snapshot, rows, importance, damping, run)}

"""`DaskProblem`: the operations of a problem, each as a round on the cluster."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import distributed
import numpy as np
from distributed import Client, Future

from compopt import Plan, Run, Snapshot
from compopt._archive import PathLike
from compopt.loss import Loss
from compopt.problem import _duality
from compopt.problem._design import Design
from compopt.problem._linear_base import LinearBase
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Estimator
from compopt.prox import Prox
from compopt.typing import Floats, Indices
from compopt_dask import _blocks, _steps
from compopt_dask._duality import Recipe, RemoteDualPoint
from compopt_dask._partition import Partition
from compopt_dask._rounds import Answer, Rounds


class _Extent(NamedTuple):
    """The sizes of a matrix whose rows are elsewhere."""

    n: int
    d: int
    nnz: int
    sparse: bool


class DaskProblem(LinearBase):
    """A `LinearProblem` whose rows stay on the workers of the current `distributed.Client`.

    X is a Dask array of dense or SciPy sparse blocks, and each of its row chunks is a partition. y and
    sample_weight are arrays, Dask's or not, and are chunked to match.
    """

    abilities = frozenset({"inner_steps"})

    def __init__(
        self,
        X: Any,
        y: Any,
        loss: Loss | str,
        prox: Prox | str | None = None,
        *,
        intercept: bool = False,
        sample_weight: Any = None,
    ) -> None:
        self._load(lambda client: _blocks.from_arrays(client, X, y, sample_weight), loss, prox, intercept)

    @classmethod
    def from_files(
        cls,
        paths: Iterable[PathLike],
        loss: Loss | str,
        prox: Prox | str | None = None,
        *,
        intercept: bool = False,
        read: Callable[..., Any] | None = None,
        **options: Any,
    ) -> Self:
        """A partition from each file, read on a worker.

        read: a function of a path that returns (X, y) or (X, y, sample_weight). By default `compopt.io.read`.
        options: given to it with each path.
        """
        problem = cls.__new__(cls)
        problem._load(lambda client: _blocks.from_files(client, paths, read, options), loss, prox, intercept)
        return problem

    def _load(
        self,
        fetch: Callable[[Client], list[Future]],
        loss: Loss | str,
        prox: Prox | str | None,
        intercept: bool,
    ) -> None:
        super().__init__(loss, intercept)
        client = _current_client()
        blocks = fetch(client)
        outlines = client.gather(_blocks.each(client, _blocks.outline, blocks, loss=self.loss))
        blocks = [block for block, found in zip(blocks, outlines, strict=True) if found.n]
        if not (outlines := [found for found in outlines if found.n]):
            raise ValueError("X is empty: none of its partitions has a row")
        n, d = sum(found.n for found in outlines), _blocks.common_width(outlines)
        weights = np.array([found.n if found.weight is None else found.weight for found in outlines])
        if not weights.any():
            raise ValueError("sample_weight is zero in every row")
        shares = weights / weights.sum()

        self.classes = _blocks.common_classes(outlines, self.loss)
        self._set_sizes(n, d, prox)
        common = {"loss": self.loss, "classes": self.classes, "d": d, "intercept": self.has_intercept}
        partitions = _blocks.each(client, Partition, blocks, shares.tolist(), **common)
        del blocks  # or Dask would count the rows twice, and spill them sooner

        sums = Rounds(client, partitions, n).ask(_survey, Run())
        self._check_weighted_classes(np.array([sums["max_target"], -sums["max_opposite"]]))
        extent: Any = _Extent(n, d, int(sums["total_nnz"]), any(found.sparse for found in outlines))
        columns = {"mean_squares": sums["mean_squares"], "means": sums.get("means")}
        self._design = Design(extent, None, **columns)
        self._least_loss, self._loss_at_origin = float(sums["least"]), float(sums["at_origin"])
        self._conjugate_known = bool(sums["max_conjugate"])
        partitions = [partition for partition, share in zip(partitions, shares, strict=True) if share]
        self._rounds = Rounds(client, _blocks.each(client, Partition.with_columns, partitions, **columns), n)
        distributed.wait(self._rounds.partitions)

    @property
    def n_partitions(self) -> int:
        """Those that count: a partition with no rows, or no weight, is left out."""
        return len(self._rounds.partitions)

    def __repr__(self) -> str:
        return self._describe("DaskProblem", f"in {self.n_partitions} partitions")

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        found = self._rounds.ask(_snapshot, run, point)
        value = float(found["value"])
        # The rows' own numbers stay on the workers. The geometry needs only the derivatives' norm and the
        # curvatures' mean, so one row stands for all.
        stand_in = np.sqrt([[self.n_samples * found["slopes"]]]), np.array([found["bend"]])
        return Snapshot(point, value, value + self.penalty(point), found["gradient"], *stand_in)

    def batch_gradient(
        self,
        point: Floats,
        rows: Indices,
        run: Run,
        reference: Snapshot | None = None,
        importance: Floats | None = None,
    ) -> Floats:
        raise TypeError("a DaskProblem cannot draw a batch from all its rows: it lacks 'batches'")

    def inner_steps(
        self,
        snapshot: Snapshot,
        plan: Plan,
        count: int,
        run: Run,
        *,
        start: Floats | None = None,
        estimator: Estimator = "svrg",
        average: bool = False,
    ) -> Floats:
        """Share `count` steps among the partitions, in proportion to their rows, and average the results."""
        if start is not None or estimator != "svrg" or average:
            raise TypeError("a DaskProblem takes only mS2GD's steps: from the snapshot, to the last iterate")
        if isinstance(plan.metric, DiagonalMetric):
            return _steps.local_steps(self, self._rounds, snapshot, plan, count, run)
        # A step from the snapshot itself reads no row.
        return plan.metric.descend(self.prox, self.shape, snapshot.point, snapshot.gradient, plan.step_size)

    def _extrapolate(
        self, point: Floats, older: Snapshot, newer: Snapshot, length: float, run: Run
    ) -> Snapshot:
        gradient = newer.gradient + length * (newer.gradient - older.gradient)
        fields = {**vars(newer), "point": point, "gradient": gradient}
        return _steps.Launch(**fields, older=older.point, newer=newer.point, length=length)

    def _lower_bound(self, snapshot: Snapshot, wanted: float, run: Run) -> float | None:
        s = RemoteDualPoint(self._rounds, Recipe(snapshot.point), self._conjugate_known)
        return _duality.lower_bound(self, s, snapshot, wanted, run)

    def _extremes(self, run: Run) -> tuple[float, float]:
        return self._least_loss - float(self.prox.conjugate(np.zeros(self.shape))), self._loss_at_origin

    def _separates(self, point: Floats, run: Run) -> bool:
        return not self._rounds.ask(_separation, run, point)["max_overlap"]


def _current_client() -> Client:
    try:
        return distributed.get_client()
    except ValueError:
        raise RuntimeError("a DaskProblem needs a cluster: create a distributed.Client first") from None


def _survey(partition: Partition, run: Run) -> Answer:
    design, (least, at_origin) = partition._design, partition._extremes(run)
    targets = partition._y[design.weighted(np.full(partition.n_samples, partition.share)) > 0]
    return {
        "max_target": targets.max(initial=-math.inf),
        "max_opposite": -targets.min(initial=math.inf),
        "total_nnz": design.rows.nnz,
        "mean_squares": design.mean_squares,
        **({} if design.means is None else {"means": design.means}),
        "least": least if partition.share else 0.0,
        "at_origin": at_origin if partition.share else 0.0,
        "max_conjugate": partition._dual_point(np.zeros((1, partition._k))).has_conjugate(),
    }


def _snapshot(partition: Partition, run: Run, point: Floats) -> Answer:
    found, design = partition.recall(point, run), partition._design
    assert found.curvatures is not None
    return {
        "value": found.value,
        "gradient": found.gradient,
        "slopes": partition._magnitudes(found)[0] ** 2,
        "bend": design.weighted(found.curvatures).mean(),
    }


def _separation(partition: Partition, run: Run, point: Floats) -> Answer:
    return {"max_overlap": not partition._separates(point, run)}

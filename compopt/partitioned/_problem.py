"""`PartitionedProblem`: the operations of a problem, each as a round on its partitions."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from compopt.loss import Loss
from compopt.partitioned import _blocks, _rounds, _steps
from compopt.partitioned._partition import Partition
from compopt.problem._design import FAR_VARIANCE, Design
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._margin import precision_of
from compopt.problem._metric import DiagonalMetric
from compopt.problem._parts import design_of, term_of
from compopt.problem._records import Estimator, Plan, Snapshot
from compopt.problem._rounding import MARGIN_ROUNDING, derivative_size, margin_error
from compopt.problem._row_term import RowTerm
from compopt.prox import Prox
from compopt.run import Run
from compopt.typing import Floats, Indices

#: A Hessian is sent at each epoch only for this many unknowns or fewer, when it is at most half a megabyte.
LARGEST_HESSIAN = 256
#: A working set's may be larger, up to 32 MB, since it spares a hundred rounds of local steps.
LARGEST_WORKING_HESSIAN = 2000


class _Extent(NamedTuple):
    """The sizes of a matrix whose rows are elsewhere."""

    n: int
    d: int
    nnz: int
    sparse: bool

    def _select(self, features: Indices, n_threads: int) -> "_Extent":
        return _Extent(self.n, len(features), self.nnz * len(features) // self.d, self.sparse)


class PartitionedProblem(LinearBase):
    """A `LinearProblem` whose rows stay where they are. Only sums over them travel.

    Parameters
    ----------
    blocks : Partitions
        A `Block` for each partition.
    loss, prox, intercept, standardize
        As for `LinearProblem`.
    """

    abilities = frozenset({"inner_steps", "subset"})
    _largest_hessian = LARGEST_HESSIAN

    def __init__(
        self,
        blocks: _rounds.Partitions,
        loss: Loss | str,
        prox: Prox | str | None = None,
        *,
        intercept: bool = False,
        standardize: bool | str = False,
    ) -> None:
        super().__init__(loss, intercept, standardize)
        outlines = blocks.map(functools.partial(_blocks.outline, loss=self.loss)).gather()
        blocks = blocks.take([position for position, found in enumerate(outlines) if found.n])
        if not (outlines := [found for found in outlines if found.n]):
            raise ValueError("X is empty: none of its partitions has a row")
        n, d = sum(found.n for found in outlines), _blocks.common_width(outlines)
        weights = np.array([found.n if found.weight is None else found.weight for found in outlines])
        if not weights.any():
            raise ValueError("sample_weight is zero in every row")
        shares = weights / weights.sum()

        self.classes = _blocks.common_classes(outlines, self.loss)
        # The rows stay where they are, so one stands in for them wherever the loss is asked what it can do.
        self.n_samples, self._term = n, RowTerm(self.loss, np.zeros(1), self.classes, None, None)
        self._set_sizes(d, prox)
        if isinstance(names := outlines[0].columns, tuple) and len(names) == d:
            self._names = names
        common: dict[str, Any] = {
            "loss": self.loss,
            "classes": self.classes,
            "d": d,
            "intercept": self.has_intercept,
        }
        self._partitions = blocks.map(functools.partial(Partition, **common), shares.tolist())
        del blocks  # or the rows would be held twice

        #: The length of each partition, and the number of its first row.
        self._lengths = np.array([found.n for found in outlines])
        self._firsts = np.cumsum(self._lengths) - self._lengths
        self._survey(shares, any(found.sparse for found in outlines))
        self._warn_of_bounds()

    def _survey(self, shares: Floats, sparse: bool) -> None:
        """Sum over the partitions, tell each the whole's sums, and leave out any that has no weight."""
        sums = ask(self, _survey, Run())
        self._check_weighted_classes(np.array([sums["max_target"], -sums["max_opposite"]]), self.n_outputs)
        self._term = self._term.replace(targets=np.array([sums["max_target"]]))
        self._term.offset_size = float(sums["max_offset"])
        extent = _Extent(self.n_samples, self.shape[0], int(sums["total_nnz"]), sparse)
        self._design = self._measure(extent, sums["mean_squares"], sums["means"], sums["max_precision"])
        self.prox = self._in_own_terms(self.prox)
        counted = np.flatnonzero(shares).tolist()
        self._firsts, self._lengths = self._firsts[counted], self._lengths[counted]
        tell = functools.partial(Partition.with_columns, whole=self._design)
        self._partitions = self._partitions.take(counted).map(tell)
        self._partitions.map(id).gather()  # waits until they exist

    def _measure(self, extent: Any, mean_squares: Floats, means: Floats, precision: float) -> Design:
        """The columns' sums. Their variances take another round, where a difference would not do."""
        design = Design(extent, None, mean_squares, means if self.has_intercept else None)
        far = self.has_intercept & (mean_squares - means**2 < FAR_VARIANCE * mean_squares)
        if not (self._standardize or far.any()):
            return design
        variances = ask(self, _variances, Run(), means)["variances"]
        variances[variances <= (MARGIN_ROUNDING * self.n_samples**0.5) ** 2 * mean_squares] = 0  # constants
        if self._standardize:
            return design.standardised(variances, 1, precision)
        return Design(extent, None, mean_squares, means, np.where(far, variances, 0))

    @property
    def n_partitions(self) -> int:
        """Those that count: a partition with no rows, or no weight, is left out."""
        return len(self._partitions)

    def __repr__(self) -> str:
        return self._describe(type(self).__name__, f"in {self.n_partitions} partitions")

    def _over_rows(
        self, function: Callable[..., Answer], snapshot: Snapshot, run: Run, *arguments: Any
    ) -> Answer:
        return ask(self, function, run, *arguments, at=snapshot.point)

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        found = ask(self, _snapshot, run, at=point)
        value = float(found["value"])
        # The rows' own numbers stay where they are. The tuning and the certificate need only the derivatives'
        # norm and the mean second derivative, so one row stands for all.
        stand_in = np.sqrt([[self.n_samples * found["squares"]]]), np.array([found["curvature"]])
        error = margin_error(self, point, stand_in[0]) * float(found["max_imprecision"])
        return Snapshot(
            point, value, value + self.penalty(point), found["gradient"], *stand_in, margin_error=error
        )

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
            raise TypeError(
                f"a {type(self).__name__} takes only mS2GD's steps: from the snapshot, to the last iterate"
            )
        if isinstance(plan.metric, DiagonalMetric):
            return _steps.local_steps(self, functools.partial(ask, self), snapshot, plan, count, run)
        # A step from the snapshot itself reads no row.
        return plan.metric.descend(self.prox, self.shape, snapshot.point, snapshot.gradient, plan.step_size)

    def restrict(self, features: Indices, run: Run) -> Self | None:
        size = (len(features) + self.has_intercept) * self.n_outputs
        if size > LARGEST_WORKING_HESSIAN or 2 * len(features) > self.shape[0]:
            return None
        part = copy.copy(self)
        part._set_sizes(len(features), self.prox.restrict(features))
        part._design, part._largest_hessian = self._design.select(features, 1), LARGEST_WORKING_HESSIAN
        part._partitions = self._partitions.map(functools.partial(Partition.with_features, features=features))
        run.passes += 1
        return part

    def subset(self, rows: Indices) -> Self:
        """The problem in which the other rows have no weight. No row is copied or moved."""
        counts = np.bincount(self._batch(rows, None), minlength=self.n_samples).astype(np.float32)
        pieces = [
            counts[first : first + length] for first, length in zip(self._firsts, self._lengths, strict=True)
        ]
        masses = np.array(self._partitions.map(Partition.mass, pieces).gather())
        if not masses.any():
            raise ValueError("none of these rows has any sample_weight")
        part, kept = copy.copy(self), np.flatnonzero(masses).tolist()
        shares = masses[kept] / masses.sum()
        part._partitions = self._partitions.take(kept).map(
            Partition.with_counts, [pieces[i] for i in kept], shares.tolist()
        )
        part._firsts, part._lengths = self._firsts[kept], self._lengths[kept]
        part._survey(shares, self._design.matrix.sparse)
        return part

    def _extrapolate(
        self, point: Floats, older: Snapshot, newer: Snapshot, length: float, run: Run
    ) -> Snapshot:
        gradient = newer.gradient + length * (newer.gradient - older.gradient)
        fields = {**vars(newer), "point": point, "gradient": gradient}
        return _steps.Extrapolated(**fields, older=older.point, newer=newer.point, length=length)


def ask(
    whole: PartitionedProblem, function: Callable[..., Answer], run: Run, *arguments: Any, **how: Any
) -> Answer:
    """Run a round."""
    return _rounds.ask(whole._partitions, whole.n_samples, function, run, arguments, **how)


def can_send_hessian(whole: PartitionedProblem) -> bool:
    return whole.size <= whole._largest_hessian


def _survey(partition: Partition, run: Run) -> Answer:
    design = design_of(partition)
    targets = partition.targets[
        term_of(partition).weighted(np.full(partition.n_samples, partition.share)) > 0
    ]
    return {
        "max_target": targets.max(initial=-math.inf),
        "max_opposite": -targets.min(initial=math.inf),
        "total_nnz": design.matrix.nnz,
        "mean_squares": design.mean_squares,
        "means": design.spread(1)[0] if design.means is None else design.means,
        "max_precision": precision_of(design.matrix),
        "max_offset": term_of(partition).offset_size,
    }


def _variances(partition: Partition, run: Run, overall_means: Floats) -> Answer:
    means, variances = design_of(partition).spread(1)
    return {"variances": variances + (means - overall_means) ** 2}


def _snapshot(partition: Partition, found: Snapshot, run: Run) -> Answer:
    assert found.curvatures is not None and found.derivatives is not None
    return {
        "value": found.value,
        "gradient": found.gradient,
        # 1, unless the snapshot was taken in twice the precision.
        "max_imprecision": found.margin_error
        / (margin_error(partition, found.point, found.derivatives) or 1.0),
        "squares": derivative_size(partition, found) ** 2,
        "curvature": term_of(partition).weighted(found.curvatures).mean(),
    }

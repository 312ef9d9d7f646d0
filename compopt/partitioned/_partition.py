"""What a worker holds: a `LinearProblem` on some of the rows."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np
import scipy.sparse

from compopt import _checks
from compopt.loss import Loss
from compopt.matrix._base import Scaled
from compopt.partitioned._blocks import Block, blamed_on
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._design import Design
from compopt.run import Run
from compopt.typing import Array, Floats, Indices


class Partition(LinearProblem):
    """The whole problem's f is the sum over the partitions of `share` times their own.

    All that it holds can be worked out again from its block, so it can be rebuilt when a worker dies.
    """

    def __init__(
        self, block: Block, share: float, loss: Loss, classes: Array | None, d: int, intercept: bool
    ) -> None:
        X, self.classes, self.share = block.X, classes, share
        with blamed_on(block.name):
            if np.shape(X)[1] < d:
                X = scipy.sparse.csr_array((X.data, X.indices, X.indptr), shape=(X.shape[0], d))
            # With no share, the rows are only checked.
            weights = block.weights if share else None
            super().__init__(
                X, block.y, loss, intercept=intercept, sample_weight=weights, offset=block.offset
            )
        #: The mean square of each column on these rows alone.
        self.own_squares = self._design.mean_squares
        self._recent = _Recent()

    def _encode(self, y: Array) -> tuple[Floats, Array | None]:
        if self.classes is None:
            return self.loss.encode(y)
        targets, _ = self.loss.encode(np.concatenate([self.classes, y]))
        return _checks.as_numbers("y", targets[len(self.classes) :]), self.classes

    def _check_weighted_classes(self, targets: Floats, k: int) -> None:
        """Only the whole problem needs two."""

    def with_columns(self, whole: Design) -> Self:
        """With the whole problem's column sums and scales, so that all partitions scale and centre alike."""
        other, matrix, norms = copy.copy(self), self._design.matrix, self._design.row_norms
        if whole.scales is not None:
            matrix, other.own_squares = Scaled(matrix, whole.scales), self.own_squares * whole.scales**2
            norms = matrix._row_norms(np.ones(matrix.d), 1)
        other._design = dataclasses.replace(whole, matrix=matrix, weights=self._term.weights, row_norms=norms)
        return other

    def with_features(self, features: Indices) -> Self:
        part = self._select(features, Run())
        part.own_squares, part._recent = self.own_squares[features], _Recent()
        return part

    def select(self, features: Indices, run: Run) -> Self:
        return self._select(features, run)

    def mass(self, counts: Floats) -> float:
        """The share of the whole problem's weight that these counts of its rows have."""
        return self.share * float(self._term.weighted(counts).mean(dtype=np.float64))

    def with_counts(self, counts: Floats, share: float) -> Self:
        """With each row counted so many times, which for a fold is once or not at all."""
        weights = self._term.weighted(counts.astype(np.float64))
        other = copy.copy(self)
        other.share, other._recent = share, _Recent()
        other._term = self._term.replace(weights=weights / weights.mean())
        other._measure(self._design.unscaled)
        other.own_squares = other._design.mean_squares
        return other

    def recall(self, point: Floats, run: Run) -> Snapshot:
        """The snapshot of these rows, from memory if it is one of the last two."""
        recent = self._recent.snapshots
        found = next((known for known in recent if np.array_equal(known.point, point)), None)
        found = found or self.snapshot(point, run)
        self._recent.snapshots = [found, *(known for known in recent if known is not found)][:2]
        return found

    def __sizeof__(self) -> int:
        """A scheduler weighs this when it decides whether to move a partition, or to spill one to disk."""
        rows = (matrix := self._design.matrix).nnz * (matrix._dtype.itemsize + 4 * matrix.sparse)
        return rows + 8 * self.n_samples * (5 + 2 * self.n_outputs)


class _Recent:
    def __init__(self) -> None:
        self.snapshots: list[Snapshot] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recent, ()  # quicker to compute again than to send

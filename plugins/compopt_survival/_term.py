"""Cox's partial likelihood, as a data term."""

from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compopt.matrix import Matrix
from compopt.problem import DataTerm, MarginHessian
from compopt.typing import Floats, Indices
from compopt_survival._risk_sets import RiskSets, check_column

#: Entries of a column that differ by no more than so many last digits are equal.
NOISE = 8
#: The rows at risk that are compared before any column is read.
GLANCE = 8


class PartialLikelihood(DataTerm):
    """Its negative logarithm, over n."""

    def __init__(
        self,
        n: int,
        time: ArrayLike,
        event: ArrayLike,
        efron: bool,
        weights: ArrayLike | None,
        offset: ArrayLike | None,
    ) -> None:
        super().__init__(n, sample_weight=weights, offset=offset)
        time, event = check_column("time", time, n), check_column("event", event, n)
        if (wrong := (event != 0) & (event != 1)).any():
            raise ValueError(
                f"event must be 0 or 1, but is {event[wrong.argmax()]:g} at row {wrong.argmax()}"
            )
        self._sort(time, event, efron)

    def _sort(self, time: Floats, event: Floats, efron: bool) -> None:
        self.time, self.event, self.sets = time, event, RiskSets.sort(time, event, self.weights, efron)
        self.least_value = self.sets.least_value() / self.n_samples

    def subset(self, rows: Indices) -> Self:
        part = super().subset(rows)
        part._sort(self.time[rows], self.event[rows], self.sets.efron)
        return part

    def evaluate(self, margins: Floats) -> tuple[float, Floats]:
        sets, derivatives = self.sets, np.zeros((self.n_samples, 1))
        total, expected, _ = sets.likelihood(margins[sets.order, 0])
        derivatives[sets.order, 0] = (expected - sets.weights * sets.events) / self.n_samples
        return total / self.n_samples, derivatives

    def hessian(self, margins: Floats) -> MarginHessian:
        """The sum over the events of the covariance of the rows at risk, weighted by their risks."""
        sets, n, bounds = self.sets, self.n_samples, np.zeros(self.n_samples)
        _, expected, terms = sets.likelihood(z := margins[sets.order, 0])
        bounds[sets.order] = expected / sets.weights
        product, root = (
            partial(sets.hessian_product, z, expected, terms),
            partial(sets.hessian_root, z, expected / n),
        )
        return MarginHessian(bounds, product=lambda columns: product(columns) / n, root=root)

    def pairs(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        return self.sets.pairs()

    def prepare(self, matrix: Matrix) -> Matrix:
        """With zeros for the columns that are constant where they count. They cancel, but for rounding."""
        if not len(rows := self.sets.ever_at_risk()):
            return matrix
        glance = matrix.take(rows[:: 1 + len(rows) // GLANCE])
        kept, few = np.ones(matrix.d), glance.multiply_transposed(np.eye(glance.n)).T
        for j in np.flatnonzero((few[0] != 0) & _is_constant(few)):
            column = matrix.columns(np.array([j], np.intp))
            kept[j] = not _is_constant((column.toarray() if matrix.sparse else column)[rows])[0]
        return matrix if kept.all() else matrix.standardised(kept)


def _is_constant(entries: Floats) -> NDArray[np.bool_]:
    with np.errstate(invalid="ignore"):  # what is not finite is reported once the matrix is measured
        return np.ptp(entries, axis=0) <= NOISE * np.spacing(np.abs(entries[0]))

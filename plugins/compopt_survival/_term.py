"""Cox's partial likelihood, as a data term."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compopt.matrix import Matrix
from compopt.problem import DataTerm, MarginHessian
from compopt.typing import Floats, Indices
from compopt_survival._intervals import Intervals
from compopt_survival._outcomes import Outcomes
from compopt_survival._risk_sets import RiskSets

#: Entries of a column that differ by no more than so many last digits are equal.
NOISE = 8
#: A column is read only if its changes within the risk sets cancel to this share in a product.
FAINT = 1e-9


class PartialLikelihood(DataTerm):
    """Its negative logarithm, over n."""

    ignores_constant = True

    def __init__(
        self, outcomes: Outcomes, efron: bool, weights: ArrayLike | None, offset: ArrayLike | None
    ) -> None:
        super().__init__(len(outcomes.time), sample_weight=weights, offset=offset)
        self.efron = efron
        self._sort(outcomes)

    def _sort(self, outcomes: Outcomes) -> None:
        self.outcomes = outcomes
        self.sets = self.sets_under(self.weights)
        self.least_value = self.sets.least_value() / self.n_samples

    def sets_under(self, weights: Floats | None) -> Any:
        """`RiskSets` or `Intervals`. The first are quicker, where they will do."""
        own = self.outcomes
        if own.strata is None and own.entry is None:
            return RiskSets.sort(own.time, own.event, weights, self.efron)
        return Intervals(own, weights, self.efron)

    @property
    def intervals(self) -> Intervals:
        sets = self.sets
        return sets if isinstance(sets, Intervals) else Intervals(self.outcomes, self.weights, self.efron)

    def subset(self, rows: Indices) -> Self:
        part = super().subset(rows)
        part._sort(self.outcomes.take(rows))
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
            partial(sets.hessian_root, z, expected, terms, n),
        )
        return MarginHessian(bounds, product=lambda columns: product(columns) / n, root=root)

    def score_residuals(self, margins: Floats, columns: Floats) -> Floats:
        sets = self.intervals
        return sets.score_residuals(margins[sets.order, 0], columns) / self.n_samples

    def pairs(self) -> tuple[Indices, Indices, NDArray[np.bool_]] | None:
        return self.sets.pairs()

    def prepare(self, matrix: Matrix) -> Matrix:
        """With zeros for the columns that are constant in every risk set. They cancel, but for rounding."""
        rows, anchors = self.sets.anchors()
        if not len(rows):
            return matrix
        # Two sums with irregular weights: of the entries, and of their differences from their anchors'.
        factors, kept = np.zeros((matrix.n, 2)), np.ones(matrix.d)
        factors[rows] = (weights := 1 + np.arange(len(rows)) ** 1.5 % 1)[:, None]
        factors[:, 1] -= np.bincount(anchors, weights, matrix.n)
        with np.errstate(invalid="ignore"):  # what is not finite is reported once the matrix is measured
            sizes, changes = np.abs(matrix.multiply_transposed(factors).T)
            for j in np.flatnonzero(changes < FAINT * sizes):
                column = matrix.columns(np.array([j], np.intp))
                column = (column.toarray() if matrix.sparse else column)[:, 0]
                noise = NOISE * np.spacing(np.abs(column[anchors]))
                kept[j] = not (np.abs(column[rows] - column[anchors]) <= noise).all()
        return matrix if kept.all() else matrix.standardised(kept)

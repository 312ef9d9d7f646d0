"""The matrix of a linear model, with the sums that one pass over it gives."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from compopt._kernels import products
from compopt._kernels.rows import Rows
from compopt._kernels.structure import cut_rows, select_columns, select_dense_columns
from compopt._typing import Floats, Indices


class Design:
    #: The variances, by column, that had to be measured on their own.
    far_variances: Mapping[int, float] = MappingProxyType({})

    def __init__(self, rows: Rows, weights: Floats | None, intercept: bool, n_threads: int) -> None:
        self.rows, self.weights = rows, weights
        self._pieces: dict[int, Rows] = {}
        shares = np.full(rows.n, 1 / rows.n) if weights is None else weights / rows.n
        #: ‖a_i‖² for each row; each column's weighted mean square; and, under an intercept, its mean.
        self.row_norms, self.mean_squares, self.means = products.moments(rows, shares, intercept, n_threads)
        self.root_mean_squares = np.sqrt(self.mean_squares)
        if self.means is not None and np.isfinite(self.mean_squares).all():
            self._measure_far_columns(self.means, shares)

    def _measure_far_columns(self, means: Floats, shares: Floats) -> None:
        """Where a column's mean dwarfs its spread, E[a²] - E[a]² is all rounding. Read those again."""
        found = {}
        for j in np.flatnonzero(self.mean_squares - means**2 < 1e-9 * self.mean_squares):
            unit = np.zeros((self.rows.d, 1))
            unit[j] = 1
            column = (
                products.multiply(self.rows, unit, 1)[:, 0] if self.rows.sparse else self.rows.arrays[0][:, j]
            )
            column = column - np.float64(column[shares.argmax()])
            if variance := float(shares @ (column - shares @ column) ** 2):
                found[int(j)] = variance
        self.far_variances = found

    def variances(self) -> Floats:
        """The mean square of each column, centred if there is an intercept."""
        if self.means is None:
            return self.mean_squares
        # A constant column gets a little, so that its rounding errors are not divided by zero.
        variances = np.maximum(self.mean_squares - self.means**2, 1e-12 * self.mean_squares)
        variances[list(self.far_variances)] = list(self.far_variances.values())
        return variances

    def centring_errors(self) -> Floats:
        """What rounding leaves in each column's centred mean square in a Gram matrix."""
        errors = np.zeros(self.rows.d) if self.means is None else 1e-14 * self.means**2
        if not self.rows.sparse:  # dense rows are centred before they are multiplied
            errors[list(self.far_variances)] = 0
        return errors

    def weighted(self, per_row: Floats) -> Floats:
        """A vector or matrix with each row times its weight."""
        if self.weights is None:
            return per_row
        return np.where(self.weights > 0, per_row.T, 0).T * self.weights.reshape(
            -1, *[1] * (per_row.ndim - 1)
        )

    def pieces(self, parts: int) -> Rows:
        """Sorted sparse rows, each cut into `parts` rows by ranges of columns of about equal weight."""
        if parts not in self._pieces:
            values, indices, starts = self.rows.arrays
            sample = np.sort(indices[: self.rows.nnz : 1 + self.rows.nnz // 2000])
            # Whole cache lines of the iterate fall on each side of an edge.
            edges = sample[len(sample) * np.arange(1, parts) // parts].astype(np.intp) // 4 * 4
            self._pieces[parts] = Rows(values, indices, cut_rows(indices, starts, edges), self.rows.d)
        return self._pieces[parts]

    def select(self, features: Indices, n_threads: int) -> "Design":
        """A copy of these columns."""
        values, indices, starts = self.rows.arrays
        if self.rows.sparse:
            rows = Rows(*select_columns(values, indices, starts, self.rows.d, features), len(features))
        else:
            rows = Rows(select_dense_columns(values, features, n_threads))
        return Design(rows, self.weights, self.means is not None, n_threads)

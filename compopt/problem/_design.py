"""The matrix of a linear model, with the sums that one pass over it gives."""

import numpy as np

from compopt._kernels import products
from compopt._kernels.rows import Rows
from compopt._kernels.structure import select_columns, select_dense_columns
from compopt._typing import Floats, Indices


class Design:
    def __init__(self, rows: Rows, weights: Floats | None, intercept: bool, n_threads: int) -> None:
        self.rows, self.weights = rows, weights
        shares = np.full(rows.n, 1 / rows.n) if weights is None else weights / rows.n
        #: ‖a_i‖² for each row; each column's weighted mean square; and, under an intercept, its mean.
        self.row_norms, self.mean_squares, self.means = products.moments(rows, shares, intercept, n_threads)
        self.root_mean_squares = np.sqrt(self.mean_squares)

    def variances(self) -> Floats:
        """The mean square of each column, centred if there is an intercept."""
        if self.means is None:
            return self.mean_squares
        return np.maximum(self.mean_squares - self.means**2, 1e-12 * self.mean_squares)  # it cancels

    def weighted(self, per_row: Floats) -> Floats:
        """A vector or matrix with each row times its weight."""
        if self.weights is None:
            return per_row
        return np.where(self.weights > 0, per_row.T, 0).T * self.weights.reshape(
            -1, *[1] * (per_row.ndim - 1)
        )

    def select(self, features: Indices, n_threads: int) -> "Design":
        """A copy of these columns."""
        values, indices, starts = self.rows.arrays
        if self.rows.sparse:
            rows = Rows(*select_columns(values, indices, starts, self.rows.d, features), len(features))
        else:
            rows = Rows(select_dense_columns(values, features, n_threads))
        return Design(rows, self.weights, self.means is not None, n_threads)

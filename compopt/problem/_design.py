"""The matrix of a linear model, with the sums that one pass over it gives."""

import functools
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.sparse

from compopt._kernels import products
from compopt._kernels.columns import select_dense, select_sparse
from compopt._kernels.rows import Rows
from compopt._kernels.structure import cut_rows
from compopt._memory import read_only
from compopt.typing import Array, Floats, Indices, Matrix

#: As shares of a column's mean square: below the first, a variance found as a difference has lost most of its
#: digits; a constant column is given the second; and centring a Gram matrix leaves errors of the third.
FAR_VARIANCE, LEAST_VARIANCE, CENTRING_ERROR = 1e-9, 1e-12, 1e-14


@dataclass(frozen=True, eq=False)
class Design:
    rows: Rows
    weights: Floats | None
    #: Each column's weighted mean square and, under an intercept, its mean.
    mean_squares: Floats
    means: Floats | None
    #: Under an intercept, the variances that had to be measured on their own, and 0 for the other columns.
    far_variances: Floats | None = None
    #: ‖a_i‖² for each row. A selection of columns goes without.
    row_norms: Floats | None = None
    _pieces: dict[int, Rows] = field(default_factory=dict, init=False)

    @classmethod
    def measure(cls, rows: Rows, weights: Floats | None, intercept: bool, n_threads: int) -> Self:
        shares = np.full(rows.n, 1 / rows.n) if weights is None else weights / rows.n
        norms, mean_squares, means = products.moments(rows, shares, intercept, n_threads)
        far = None
        if means is not None and np.isfinite(mean_squares).all():
            # Where a column's mean dwarfs its spread, E[a²] - E[a]² is all rounding. Read those again.
            far = np.zeros(rows.d)
            for j in np.flatnonzero(mean_squares - means**2 < FAR_VARIANCE * mean_squares).tolist():
                far[j] = _variance(rows, j, shares)
        return cls(rows, weights, mean_squares, means, far, norms)

    @property
    def matrix(self) -> Matrix:
        """A read-only view of the rows, as an array or in CSR form."""
        values, indices, starts = self.rows.arrays
        if not self.rows.sparse:
            return read_only(values)
        # Filled in afterwards, since the constructor would scan the indices and might copy them.
        matrix = scipy.sparse.csr_array((self.rows.n, self.rows.d), dtype=values.dtype)
        if self.rows.nnz > np.iinfo(indices.dtype).max:
            indices = indices.astype(np.int64)
        arrays = values[: self.rows.nnz], indices[: self.rows.nnz], starts.astype(indices.dtype, copy=False)
        matrix.data, matrix.indices, matrix.indptr = map(read_only, arrays)
        return matrix

    @functools.cached_property
    def root_mean_squares(self) -> Floats:
        """Those of the columns, and then that of the intercept's ones."""
        roots = np.sqrt(self.mean_squares)
        return roots if self.means is None else np.append(roots, 1.0)

    @functools.cached_property
    def variances(self) -> Floats:
        """The mean square of each column, centred if there is an intercept."""
        if self.means is None:
            return self.mean_squares
        # A constant column gets a little, so that its rounding errors are not divided by zero.
        variances = np.maximum(self.mean_squares - self.means**2, LEAST_VARIANCE * self.mean_squares)
        far = self.far_variances
        return variances if far is None else np.where(far > 0, far, variances)

    @functools.cached_property
    def is_constant(self) -> Array:
        """Which columns do not vary or, without an intercept, are zero."""
        flat = self.variances <= LEAST_VARIANCE * self.mean_squares
        return flat if self.far_variances is None else flat & (self.far_variances == 0)

    @functools.cached_property
    def centring_errors(self) -> Floats:
        """Under an intercept, what rounding leaves on the diagonal of a centred Gram matrix."""
        assert self.means is not None
        errors = CENTRING_ERROR * self.means**2
        if self.far_variances is not None and not self.rows.sparse:
            errors[self.far_variances > 0] = 0  # dense rows are centred before they are multiplied
        return np.append(errors, 0.0)

    def weighted(self, per_row: Floats) -> Floats:
        """A vector or matrix with each row times its weight."""
        if self.weights is None:
            return per_row
        return (np.where(self.weights > 0, per_row.T, 0) * self.weights).T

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
        """A copy of these columns, which are in order."""
        values, indices, starts = self.rows.arrays
        if self.rows.sparse:
            arrays = select_sparse(values, indices, starts, self.rows.d, features, n_threads)
            rows = Rows(*arrays, len(features), self.rows.in_order)
        else:
            rows = Rows(select_dense(values, features, n_threads))
        means, far = (None if sums is None else sums[features] for sums in (self.means, self.far_variances))
        return Design(rows, self.weights, self.mean_squares[features], means, far)


def _variance(rows: Rows, j: int, shares: Floats) -> float:
    unit = np.zeros((rows.d, 1))
    unit[j] = 1
    column = products.multiply(rows, unit, 1)[:, 0] if rows.sparse else rows.arrays[0][:, j]
    column = column - np.float64(column[shares.argmax()])
    return float(shares @ (column - shares @ column) ** 2)

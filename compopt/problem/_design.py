"""The matrix of a linear model, with the sums that one pass over it gives."""

import functools
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from compopt._kernels import sums
from compopt._memory import as_floats
from compopt.matrix import Lines, Matrix
from compopt.matrix._base import Scaled
from compopt.matrix._stored import Stored
from compopt.matrix._structure import cut_rows
from compopt.run import Run
from compopt.typing import Array, Floats, Indices

#: As shares of a column's mean square: below the first, a variance found as a difference has lost most of its
#: digits; a constant column is given the second; and centring a Gram matrix leaves errors of the third.
FAR_VARIANCE, LEAST_VARIANCE, CENTRING_ERROR = 1e-9, 1e-12, 1e-14
#: The first of those for a standard deviation that is part of the problem, and so needs twelve digits.
FAR_DEVIATION = 1e-4
#: Without an intercept, a constant column's deviation is taken as this share of its size. So R all but
#: ignores it, as it would one of zero.
CONSTANT_DEVIATION = 2.0**-40
#: A column whose deviation is within so many last digits is constant, as one of 0.3 and 0.1 + 0.2 is.
NOISE = 4
#: The entries that are sampled to cut the columns into ranges, and the features on a cache line.
EDGE_SAMPLE, LINE = 2000, 4


@dataclass(frozen=True, eq=False)
class Design:
    matrix: Matrix
    weights: Floats | None
    #: Each column's weighted mean square and, under an intercept, its mean.
    mean_squares: Floats
    means: Floats | None
    #: Under an intercept, the variances that had to be measured on their own, and 0 for the other columns.
    #: It is None if there are none.
    far_variances: Floats | None = None
    #: ‖a_i‖² for each row. A selection of columns goes without.
    row_norms: Floats | None = None
    #: Under `standardize`, a coefficient in the caller's units is that of `matrix` times its scale.
    scales: Floats | None = None
    _pieces: dict[int, tuple[Lines, Indices]] = field(default_factory=dict, init=False)

    @classmethod
    def measure(cls, matrix: Matrix, weights: Floats | None, intercept: bool, n_threads: int) -> Self:
        shares = shares_of(matrix.n, weights)
        norms, mean_squares, means = matrix._moments(shares, intercept, n_threads)
        far = None
        if means is not None and sums.any_far(mean_squares, means, FAR_VARIANCE):
            far = _far_variances(matrix, shares, mean_squares, means, FAR_VARIANCE)
        return cls(matrix, weights, mean_squares, means, far, norms)

    @property
    def rows(self) -> Lines:
        if (rows := self.matrix.rows) is None:
            raise TypeError("X is known only by its products, so its rows cannot be sampled")
        return rows

    def spread(self, n_threads: int) -> tuple[Floats, Floats]:
        """Each column's weighted mean and variance, with no digits lost to cancellation."""
        shares, means = shares_of(self.matrix.n, self.weights), self.means
        if means is None:
            means = self.matrix.multiply_transposed(shares[:, None], n_threads)[:, 0]
        variances = self.mean_squares - means**2
        far = _far_variances(self.matrix, shares, self.mean_squares, means, FAR_DEVIATION)
        return means, np.where(variances < FAR_DEVIATION * self.mean_squares, far, variances)

    def standardised(self, variances: Floats, n_threads: int, precision: float) -> "Design":
        """With each column over the root of its variance. X, of this precision, is scaled as it is read."""
        variances = np.where(variances > (NOISE * precision) ** 2 * self.mean_squares, variances, 0)
        constant = np.sqrt(self.mean_squares) * (CONSTANT_DEVIATION if self.means is None else 1)
        scales = 1 / np.where(variances > 0, np.sqrt(variances), np.where(constant > 0, constant, 1))
        matrix, squares, norms = self.matrix, self.mean_squares * scales**2, None
        if self.row_norms is not None:  # otherwise the rows are elsewhere, and are scaled there
            matrix = Scaled(matrix, scales)
            norms = matrix._row_norms(np.ones(matrix.d), n_threads)
        if self.means is None:
            return Design(matrix, self.weights, squares, None, None, norms, scales)
        far = np.where(variances < FAR_VARIANCE * self.mean_squares, variances * scales**2, 0)
        return Design(matrix, self.weights, squares, self.means * scales, far, norms, scales)

    @property
    def unscaled(self) -> Matrix:
        """The matrix in the caller's units."""
        return (
            self.matrix.inner if self.scales is not None and isinstance(self.matrix, Scaled) else self.matrix
        )

    def margins(self, move: Floats, run: Run, rows: Indices | None = None) -> Floats:
        """What a flat move adds to the margins, as rows × k."""
        d = self.matrix.d
        table = move.reshape(d + (self.means is not None), -1)
        margins = self.matrix._multiply_rows(table[:d], run.n_threads, rows)
        run.passes += len(margins) / self.matrix.n
        return margins if self.means is None else margins + table[-1]

    def copy_cost(self, count: int) -> float:
        """The passes that a copy of so many columns takes."""
        return 1.0 if self.matrix.sparse and self.matrix._reads_rows else count / self.matrix.d

    def terms(self, move: Floats) -> float:
        """A bound on the root mean square of the terms that a flat move adds to a margin."""
        return sums.largest_sum(self.root_mean_squares, as_floats(move))

    @functools.cached_property
    def root_mean_squares(self) -> Floats:
        """Those of the columns, and then that of the intercept's ones."""
        return np.sqrt(
            self.mean_squares if self.means is None else np.concatenate([self.mean_squares, [1.0]])
        )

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
        if self.far_variances is not None and not self.matrix.sparse:
            errors[self.far_variances > 0] = 0  # dense rows are centred before they are multiplied
        return np.append(errors, 0.0)

    def pieces(self, parts: int) -> tuple[Lines, Indices]:
        """Sorted sparse rows, cut into `parts` by ranges of columns of about equal weight, and the edges."""
        if parts not in self._pieces:
            rows = self.rows
            assert isinstance(rows, Stored)
            values, indices, starts = rows.arrays
            sample = np.sort(indices[: rows.nnz : 1 + rows.nnz // EDGE_SAMPLE])
            # Whole cache lines of the iterate fall on each side of an edge.
            edges = sample[len(sample) * np.arange(1, parts) // parts].astype(np.intp) // LINE * LINE
            cuts = cut_rows(indices, starts, edges)
            self._pieces[parts] = Stored(values, indices, cuts, rows.d, False, rows.scales), edges
        return self._pieces[parts]

    def select(self, features: Indices, n_threads: int) -> "Design":
        """A copy of these columns, which are in order."""
        means, far = (None if sums is None else sums[features] for sums in (self.means, self.far_variances))
        return Design(
            self.matrix._select(features, n_threads), self.weights, self.mean_squares[features], means, far
        )


def shares_of(n: int, weights: Floats | None) -> Floats:
    """Each row's share of a mean."""
    return np.array([1 / n]).repeat(n) if weights is None else weights / n


def _far_variances(
    matrix: Matrix, shares: Floats, mean_squares: Floats, means: Floats, limit: float
) -> Floats:
    """Where a column's mean dwarfs its spread, E[a²] - E[a]² is all rounding. Read those again."""
    far = np.zeros(matrix.d)
    for j in (means * means > (1 - limit) * mean_squares).nonzero()[0].tolist():
        column = matrix._column(j)
        column = column - np.float64(column[shares.argmax()])
        far[j] = shares @ (column - shares @ column) ** 2
    return far

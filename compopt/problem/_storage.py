"""The entries of X, stored by rows or by columns, and the products that either can give."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from compopt._kernels import precise, products
from compopt._kernels.columns import select_dense, select_sparse
from compopt._kernels.rows import Rows
from compopt._memory import as_floats, read_only
from compopt.problem import _checks
from compopt.typing import Array, Floats, Indices, Matrix

#: So many entries may always be copied at once: 8 MB.
PIECE = 1 << 20


@dataclass(frozen=True, eq=False)
class Storage:
    """X by rows. With `scales`, it stands for X with each column multiplied by its own."""

    #: The lines that are stored, without the scales.
    lines: Rows
    scales: Floats | None = None

    @property
    def n(self) -> int:
        return self.lines.n

    @property
    def d(self) -> int:
        return self.lines.d

    @property
    def nnz(self) -> int:
        return self.lines.nnz

    @property
    def sparse(self) -> bool:
        return self.lines.sparse

    @property
    def precision(self) -> float:
        """The relative size of an entry's last digit."""
        return float(np.finfo(self.lines.arrays[0].dtype).eps)

    @functools.cached_property
    def rows(self) -> Rows:
        """What the kernels read."""
        return self._plain_rows if self.scales is None else self._plain_rows.scaled(self.scales)

    @property
    def _plain_rows(self) -> Rows:
        return self.lines

    def scaled(self, scales: Floats | None) -> "Storage":
        return type(self)(self.lines, scales)

    def unscaled_matrix(self) -> Matrix:
        """A read-only view, as an array or a SciPy matrix."""
        return _view(self.lines, scipy.sparse.csr_array, (self.n, self.d))

    def matrix(self) -> Matrix:
        """The same with its scales, which makes it a copy."""
        X = self.unscaled_matrix()
        if self.scales is None:
            return X
        if not self.sparse:
            return read_only(X * self.scales)
        factors = self.scales[X.indices] if X.format == "csr" else self.scales.repeat(np.diff(X.indptr))
        X.data = read_only(X.data * factors)
        return X

    def moments(
        self, shares: Floats, with_means: bool, n_threads: int
    ) -> tuple[Floats, Floats, Floats | None]:
        """Each row's squared norm, and each column's mean square and mean. It has no scales yet."""
        return products.moments(self.lines, shares, with_means, n_threads)

    def row_norms(self, n_threads: int) -> Floats:
        return products.row_norms(self.rows, np.ones(self.d), None, n_threads)

    def multiply(self, table: Floats, n_threads: int, rows: Indices | None = None) -> Floats:
        """X[rows] @ table."""
        return products.multiply(self._plain_rows, self._times_scales(table), n_threads, rows)

    def multiply_transposed(self, factors: Floats, n_threads: int, rows: Indices | None = None) -> Floats:
        """X[rows].T @ factors."""
        return self._times_scales(products.multiply_transposed(self._plain_rows, factors, n_threads, rows))

    def multiply_precisely(self, table: Floats, start: Floats | float) -> tuple[Floats, Floats]:
        """As `precise.multiply`. The table is scaled and not X, just as the caller's x will be."""
        return precise.multiply(self._plain_rows, self._times_scales(table), start)

    def multiply_transposed_precisely(self, factors: Floats, intercept: bool) -> Floats:
        return self._times_scales(precise.multiply_transposed(self._plain_rows, factors, intercept))

    def column(self, j: int) -> Array:
        """One column, dense and without its scale."""
        if not self.sparse:
            return self.unscaled_matrix()[:, j]
        unit = np.zeros((self.d, 1))
        unit[j] = 1
        return type(self)(self.lines).multiply(unit, 1)[:, 0]

    def select(self, features: Indices, n_threads: int) -> "Storage":
        """A copy of these columns, by rows."""
        values, indices, starts = self.lines.arrays
        if self.sparse:
            arrays = select_sparse(values, indices, starts, self.d, features, n_threads)
            return self._with_scales(Rows(*arrays, len(features), self.lines.in_order), features)
        return self._with_scales(Rows(select_dense(values, features, n_threads)), features)

    def columns(self, features: Indices, n_threads: int) -> Matrix:
        """A copy of these columns in float64, in Fortran order or CSC form."""
        if self.sparse:
            return self.select(features, n_threads).unscaled_matrix().tocsc().astype(np.float64, copy=False)
        # They are copied by rows first, so in pieces, to keep that copy small.
        chosen, step = (
            np.empty((self.n, len(features)), order="F"),
            max(PIECE // self.n, len(features) // 8 + 1),
        )
        for first in range(0, len(features), step):
            chosen[:, first : first + step] = self.select(
                features[first : first + step], n_threads
            ).unscaled_matrix()
        return chosen

    def _with_scales(self, copy: Rows, features: Indices) -> "Storage":
        """A copy can hold its scales in its entries, which makes it quicker to read."""
        if self.scales is None:
            return Storage(copy)
        (values, indices, starts), scales = copy.arrays, self.scales[features]
        if not self.sparse:
            return Storage(Rows(values * scales))
        return Storage(Rows(values * scales[indices], indices, starts, copy.d, copy.in_order))

    def _times_scales(self, table: Floats) -> Floats:
        """The rows of a table, each times its feature's scale. One more, the intercept's, stays."""
        if self.scales is None:
            return table
        scaled = np.array(table)
        scaled[: self.d] *= self.scales[:, None]
        return scaled


class ColumnStorage(Storage):
    """X by columns. A copy by rows is made only once something samples them."""

    @property
    def n(self) -> int:
        return self.lines.d

    @property
    def d(self) -> int:
        return self.lines.n

    @functools.cached_property
    def _plain_rows(self) -> Rows:
        return _by_rows(self.unscaled_matrix())

    def unscaled_matrix(self) -> Matrix:
        view = _view(self.lines, scipy.sparse.csc_array, (self.n, self.d))
        return view if self.sparse else view.T

    def moments(
        self, shares: Floats, with_means: bool, n_threads: int
    ) -> tuple[Floats, Floats, Floats | None]:
        squares, norms, _ = products.moments(self.lines, np.ones(self.d), False, n_threads)
        uniform = shares.min() == shares.max()
        squares = squares * shares[0] if uniform else products.row_norms(self.lines, shares, None, n_threads)
        return (
            norms,
            squares,
            self.multiply_transposed(shares[:, None], n_threads)[:, 0] if with_means else None,
        )

    def row_norms(self, n_threads: int) -> Floats:
        factors = np.ones(self.d) if self.scales is None else self.scales**2
        return products.moments(self.lines, factors, False, n_threads)[1]

    def multiply(self, table: Floats, n_threads: int, rows: Indices | None = None) -> Floats:
        if (
            rows is not None
            and 2 * len(rows) < self.n
            and np.count_nonzero(table) * self.n > self.d * len(rows)
        ):
            return super().multiply(table, n_threads, rows)
        used = np.flatnonzero(table[:, 0] if table.shape[1] == 1 else table.any(axis=1))
        if not len(used):
            return np.zeros((self.n if rows is None else len(rows), table.shape[1]))
        product = products.multiply_transposed(self.lines, self._times_scales(table)[used], n_threads, used)
        return product if rows is None else product[rows]

    def multiply_transposed(self, factors: Floats, n_threads: int, rows: Indices | None = None) -> Floats:
        if rows is not None:
            return super().multiply_transposed(factors, n_threads, rows)
        return self._times_scales(products.multiply(self.lines, as_floats(factors), n_threads))

    def select(self, features: Indices, n_threads: int) -> Storage:
        return self._with_scales(_by_rows(self.unscaled_matrix()[:, features]), features)

    def columns(self, features: Indices, n_threads: int) -> Matrix:
        X = self.unscaled_matrix()
        chosen = (X[:, features] if self.sparse else X.T[features].T).astype(np.float64, copy=False)
        if self.scales is not None and self.sparse:
            chosen.data *= self.scales[features].repeat(np.diff(chosen.indptr))
        elif self.scales is not None:
            chosen *= self.scales[features]
        return chosen


def check_storage(X: Matrix) -> Storage:
    """X with its structure checked. It is kept by columns if that is how it can be used in place."""
    dense = type(X) is np.ndarray and X.ndim == 2 and X.flags.f_contiguous and not X.flags.c_contiguous
    if (dense or getattr(X, "format", None) == "csc") and X.dtype in (np.float32, np.float64):
        try:
            return ColumnStorage(_checks.check_matrix(X.T))
        except ValueError:
            pass  # the message should speak of X, and not of its transpose
    return Storage(_checks.check_matrix(X))


def _by_rows(X: Matrix) -> Rows:
    if not scipy.sparse.issparse(X):
        return Rows(np.ascontiguousarray(X))
    X = X.tocsr()
    return Rows(X.data, X.indices, X.indptr, X.shape[1], True)


def _view(lines: Rows, kind: Any, shape: tuple[int, int]) -> Matrix:
    values, indices, starts = lines.arrays
    if not lines.sparse:
        return read_only(values)
    # Filled in afterwards, since the constructor would scan the indices and might copy them.
    matrix = kind(shape, dtype=values.dtype)
    if lines.nnz > np.iinfo(indices.dtype).max:
        indices = indices.astype(np.int64)
    arrays = values[: lines.nnz], indices[: lines.nnz], starts.astype(indices.dtype, copy=False)
    matrix.data, matrix.indices, matrix.indptr = map(read_only, arrays)
    return matrix

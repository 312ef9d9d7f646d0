"""Arrays and compressed matrices, by rows or by columns, in place."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from compopt._checks import check_features
from compopt._memory import read_only
from compopt.matrix import _products
from compopt.matrix._base import ByRows, Matrix, check_table, check_taken, lines_of
from compopt.matrix._copies import select_dense, select_sparse
from compopt.matrix._derived import Narrow
from compopt.matrix._gram import extend_gram, gram
from compopt.matrix._selection import Selection
from compopt.matrix._stored import Stored
from compopt.matrix.lines import Lines
from compopt.typing import Array, Floats, Indices


class RowMajor(ByRows):
    """An array in C order, or a CSR matrix."""

    rows: Stored | Narrow

    def __init__(self, rows: Stored | Narrow) -> None:
        super().__init__(rows)
        self._dtype = rows.arrays[0].dtype

    def columns(self, features: Indices, n_threads: int = 1) -> Any:
        features = check_features(features, self.d)
        if self.sparse:
            return self._select(features, n_threads)._array().tocsc().astype(np.float64, copy=False)
        return select_dense(self.rows.arrays[0], features, n_threads, True).astype(np.float64, copy=False)

    def take(self, rows: Indices) -> Matrix:
        copy = _view(self.rows, scipy.sparse.csr_array, self)[check_taken(rows, self.n)]
        return RowMajor(
            Stored(copy.data, copy.indices, copy.indptr, self.d, self.rows.in_order)
            if self.sparse
            else lines_of(copy)
        )

    def _column(self, j: int) -> Array:
        return (
            self.multiply(1.0 * (np.arange(self.d) == j)[:, None])[:, 0]
            if self.sparse
            else self.rows.arrays[0][:, j]
        )

    def _parts(self) -> list[Indices]:
        # Each piece of a sparse matrix would cost a pass.
        return [np.arange(self.d, dtype=np.intp)] if self.sparse else super()._parts()

    def _row_products(self, factors: Floats, n_threads: int, between: Callable[[], None]) -> Floats:
        if self.sparse:
            return super()._row_products(factors, n_threads, between)
        transpose, total = Selection(self.d, False, n_threads), np.empty((self.n, self.n))
        transpose.append(self.rows, np.arange(self.n, dtype=np.intp))
        extend_gram(transpose, factors, np.zeros(self.n), 0, self.n, total, between)
        return total

    def _select(self, features: Indices, n_threads: int) -> Matrix:
        values, indices, starts = self.rows.arrays
        if not self.sparse:
            return RowMajor(lines_of(select_dense(values, features, n_threads)))
        arrays = select_sparse(values, indices, starts, self.d, features, n_threads)
        return RowMajor(Stored(*arrays, len(features), self.rows.in_order))

    def _extend(self, chosen: Selection, features: Indices, scales: Floats | None = None) -> None:
        if self.sparse or (self._dtype.kind == "f" and (scales is not None or self._dtype != np.float64)):
            return super()._extend(chosen, features, scales)
        copy = select_dense(self.rows.arrays[0], features, chosen.n_threads, True)  # in the type that it has
        chosen.append(lines_of(copy.T), np.arange(len(features), dtype=np.intp), scales)

    def _array(self) -> Any:
        return _view(self.rows, scipy.sparse.csr_array, self, widened=True)


class ColumnMajor(Matrix):
    """An array in Fortran order, or a CSC matrix. A copy by rows is made only once something samples them."""

    def __init__(self, lines: Stored | Narrow) -> None:
        super().__init__(lines.d, lines.n, lines.nnz, lines.sparse)
        self.lines, self._dtype = lines, lines.arrays[0].dtype

    @functools.cached_property
    def rows(self) -> Lines:
        return lines_of(self._stored())

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        table = check_table("table", table, self.d)
        used = np.flatnonzero(table[:, 0] if table.shape[1] == 1 else table.any(axis=1))
        if not len(used):
            return np.zeros((self.n, table.shape[1]))
        return _products.multiply_transposed(self.lines, table[used], n_threads, used)

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        return _products.multiply(self.lines, check_table("factors", factors, self.n), n_threads)

    def columns(self, features: Indices, n_threads: int = 1) -> Any:
        features = check_features(features, self.d)
        X = self._stored()
        return (X[:, features] if self.sparse else X.T[features].T).astype(np.float64, copy=False)

    def take(self, rows: Indices) -> Matrix:
        X, rows = self._stored(), check_taken(rows, self.n)
        return ColumnMajor(lines_of(X[rows].T if self.sparse else X.T.take(rows, axis=1)))

    @property
    def _has_rows(self) -> bool:
        return True

    def _multiply_rows(self, table: Floats, n_threads: int, rows: Indices | None) -> Floats:
        if rows is None or (2 * len(rows) < self.n and np.count_nonzero(table) * self.n > self.d * len(rows)):
            return super()._multiply_rows(table, n_threads, rows)
        return self.multiply(table, n_threads)[rows]

    def _moments(
        self, shares: Floats, with_means: bool, n_threads: int
    ) -> tuple[Floats, Floats, Floats | None]:
        squares, norms, _ = _products.moments(self.lines, np.ones(self.d), False, n_threads)
        uniform = shares.min() == shares.max()
        squares = squares * shares[0] if uniform else _products.row_norms(self.lines, shares, None, n_threads)
        return (
            norms,
            squares,
            self.multiply_transposed(shares[:, None], n_threads)[:, 0] if with_means else None,
        )

    def _row_norms(self, factors: Floats, n_threads: int) -> Floats:
        return _products.moments(self.lines, factors, False, n_threads)[1]

    def _row_products(self, factors: Floats, n_threads: int, between: Callable[[], None]) -> Floats:
        return gram(self.lines, np.arange(self.d, dtype=np.intp), factors, None, n_threads, between)

    def _select(self, features: Indices, n_threads: int) -> Matrix:
        return RowMajor(lines_of(self._stored()[:, features]))

    def _extend(self, chosen: Selection, features: Indices, scales: Floats | None = None) -> None:
        is_plain = self._dtype == np.float64 and scales is None
        if not (self._dtype.kind != "f" or is_plain) or (self.sparse and self.lines.arrays[1].itemsize > 4):
            return super()._extend(chosen, features, scales)
        chosen.append(self.lines, features, scales)

    def _array(self) -> Any:
        return self._stored(widened=True)

    def _stored(self, *, widened: bool = False) -> Any:
        view = _view(self.lines, scipy.sparse.csc_array, self, widened=widened)
        return view if self.sparse else view.T


def _view(lines: Stored | Narrow, kind: Any, of: Matrix, *, widened: bool = False) -> Any:
    values, indices, starts = lines.arrays
    if not lines.sparse:
        return read_only(values.astype(np.float64) if widened and values.dtype.kind != "f" else values)
    # Filled in afterwards, since the constructor would scan the indices and might copy them.
    matrix = kind((of.n, of.d), dtype=values.dtype)
    if lines.nnz > np.iinfo(indices.dtype).max:
        indices = indices.astype(np.int64)
    arrays = values[: lines.nnz], indices[: lines.nnz], starts.astype(indices.dtype, copy=False)
    matrix.data, matrix.indices, matrix.indptr = map(read_only, arrays)
    return matrix

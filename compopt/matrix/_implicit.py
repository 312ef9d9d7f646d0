"""Matrices whose entries are never stored."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from compopt._checks import check_features, check_unmasked
from compopt._operators import CheckedOperator
from compopt.errors import check_count
from compopt.matrix._base import ByRows, Matrix, check_table, check_taken
from compopt.matrix._derived import Codes
from compopt.typing import Array, Floats, Indices

#: An operator with up to so many columns is measured exactly, by a product for each.
MEASURED = 256


class Categorical(ByRows):
    """The dummy columns of some factors, kept as their codes.

    Parameters
    ----------
    codes : array_like of int, of shape (n,) or (n, factors)
        Each row's level of each factor, counted from 0. A code of -1 has no column, as a reference level.
    n_levels : int or sequence of int, optional
        The columns of each factor. By default they go up to its largest code, and there is at least one.
    """

    rows: Codes

    def __init__(self, codes: ArrayLike, n_levels: int | Sequence[int] | None = None) -> None:
        check_unmasked("codes", codes)
        table = np.asarray(codes)
        if table.dtype.kind not in "iu":
            raise TypeError(f"codes must be integers, not {table.dtype}")
        if table.ndim not in (1, 2) or not table.size:
            raise ValueError(f"codes must hold one or more for each row, but has shape {table.shape}")
        table = table.reshape(len(table), -1)
        given = (
            [max(int(top) + 1, 1) for top in table.max(axis=0)]
            if n_levels is None
            else np.atleast_1d(n_levels).tolist()
        )
        counts = [check_count("n_levels", count) for count in given]
        if len(counts) != table.shape[1] or sum(counts) > np.iinfo(np.int32).max:
            raise ValueError(
                f"n_levels must have a count for each of the {table.shape[1]} factors, and under 2³¹ in all"
            )
        if (least := table.min()) < -1 or (table.max(axis=0) >= counts).any():
            wrong = (table < -1) | (table >= counts)
            row, factor = np.unravel_index(wrong.argmax(), wrong.shape)
            raise ValueError(
                f"codes holds {table[row, factor]} at row {row}, outside the range -1 to {counts[factor] - 1}"
            )
        kind = np.int16 if sum(counts) <= np.iinfo(np.int16).max else np.int32
        columns = np.ascontiguousarray(
            np.add(table, np.cumsum([0, *counts[:-1]]), dtype=kind, casting="unsafe")
        )
        if least < 0:
            columns[table < 0] = -1
        super().__init__(Codes(columns, sum(counts)))

    def columns(self, features: Indices, n_threads: int = 1) -> Any:
        own = self._select(check_features(features, self.d), n_threads).rows
        is_kept, starts = own.columns >= 0, np.zeros(self.n + 1, np.int32 if own.nnz < 2**31 else np.intp)
        np.cumsum(is_kept.sum(axis=1), out=starts[1:])
        pattern = np.ones(own.nnz, bool), own.columns[is_kept].astype(starts.dtype), starts
        by_columns = scipy.sparse.csr_array(pattern, (self.n, own.d)).tocsc()
        by_columns.data = np.ones(own.nnz)
        return by_columns

    def take(self, rows: Indices) -> Matrix:
        return _coded(self.rows.columns[check_taken(rows, self.n)], self.d)

    def _select(self, features: Indices, n_threads: int) -> "Categorical":
        codes = self.rows.columns
        numbering = np.full(self.d + 1, -1, codes.dtype)
        numbering[features] = np.arange(len(features))
        kept = [own for column in codes.T if (own := numbering[column]).max() >= 0]
        return _coded(np.column_stack(kept or [np.full(self.n, -1, codes.dtype)]), len(features))


def _coded(columns: Array, d: int) -> Categorical:
    """From a table of column numbers, which needs no checks."""
    matrix = Categorical.__new__(Categorical)
    ByRows.__init__(matrix, Codes(columns, d))
    return matrix


class Operator(Matrix):
    """A matrix that is known only by its products. A problem measures it with one product for each column.

    Parameters
    ----------
    operator : scipy.sparse.linalg.LinearOperator
        Or anything with its `shape`, `matmat` and `rmatmat`, as a PyLops operator has.

    Notes
    -----
    A problem also takes an operator as it is. It then estimates the sizes of the columns from a few products,
    which is enough for all but `standardize`.
    """

    def __init__(self, operator: Any) -> None:
        self.operator, self._checked = operator, CheckedOperator(operator)
        n, d = self._checked.shape
        super().__init__(n, d, n * d, False)

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        return self._checked._matmat(check_table("table", table, self.d))

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        return self._checked._rmatmat(check_table("factors", factors, self.n))


class Stacked(Matrix):
    """Operators or matrices, one above another. It is what a bare operator, or a list of them, becomes."""

    def __init__(self, blocks: Sequence[Matrix]) -> None:
        if len(widths := sorted({block.d for block in blocks})) > 1:
            raise ValueError(f"the blocks of X must have the same number of columns, but have {widths}")
        self.blocks, self.starts = blocks, np.cumsum([0, *(block.n for block in blocks)])
        super().__init__(int(self.starts[-1]), widths[0], sum(block.nnz for block in blocks), False)
        self._is_probed = self.d > MEASURED

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        products = [block.multiply(table, n_threads) for block in self.blocks]
        return np.vstack(products) if products[1:] else products[0]

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        pairs = zip(
            self.blocks, np.split(check_table("factors", factors, self.n), self.starts[1:-1]), strict=True
        )
        return functools.reduce(np.add, (block.multiply_transposed(part, n_threads) for block, part in pairs))

"""Matrices whose entries are never stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from compopt._checks import check_features, check_unmasked
from compopt._memory import as_floats
from compopt.errors import check_count
from compopt.matrix._base import ByRows, Matrix, check_table, check_taken
from compopt.matrix._derived import Codes
from compopt.typing import Floats, Indices

#: The two products of an operator must agree to this share, which allows for single precision.
ADJOINT = 1e-4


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
        features = check_features(features, self.d)
        numbering = np.full(self.d + 1, -1, np.int32)
        numbering[features] = np.arange(len(features))
        rows, factors = np.nonzero((own := numbering[self.rows.columns]) >= 0)
        return scipy.sparse.csc_array(
            (np.ones(len(rows)), (rows, own[rows, factors])), (self.n, len(features))
        )

    def take(self, rows: Indices) -> Matrix:
        part = Categorical.__new__(Categorical)
        ByRows.__init__(part, Codes(self.rows.columns[check_taken(rows, self.n)], self.d))
        return part


class Operator(Matrix):
    """A matrix that is known only by its products. A problem measures it with one product for each column.

    Parameters
    ----------
    operator : scipy.sparse.linalg.LinearOperator
        Or anything with its `shape`, `matmat` and `rmatmat`, as a PyLops operator has.
    """

    def __init__(self, operator: Any) -> None:
        if not all(hasattr(operator, name) for name in ("shape", "matmat", "rmatmat")):
            raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}")
        n, d = (check_count("each length in the operator's shape", length) for length in operator.shape)
        super().__init__(n, d, n * d, False)
        self.operator, rng = operator, np.random.default_rng(0)
        x, s = rng.standard_normal((d, 1)), rng.standard_normal((n, 1))
        forward = self.multiply(x)
        try:
            backward = self.multiply_transposed(s)
        except (NotImplementedError, TypeError) as error:  # SciPy raises either if there is none
            raise TypeError(
                "the operator needs a working rmatvec, for products with its transpose"
            ) from error
        if not abs(np.vdot(forward, s) - np.vdot(x, backward)) <= ADJOINT * np.linalg.norm(forward):
            raise ValueError("the operator's rmatvec is not the transpose of its matvec, or is not finite")

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        return _checked(self.operator.matmat(check_table("table", table, self.d).copy()), self.n, table)

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        return _checked(
            self.operator.rmatmat(check_table("factors", factors, self.n).copy()), self.d, factors
        )


def _checked(product: Any, length: int, table: Floats) -> Floats:
    if np.iscomplexobj(product) or np.shape(product) != (length, table.shape[1]):
        raise ValueError(f"the operator must give real products of shape {(length, table.shape[1])}")
    return np.array(as_floats(product))

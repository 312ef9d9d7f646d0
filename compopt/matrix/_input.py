"""Turns the caller's X into a `Matrix`. Its structure is checked here, and its entries by the first pass."""

from typing import Any

import numpy as np
import scipy.sparse

from compopt._checks import as_numbers, unpack_sparse_frame
from compopt._operators import is_operator
from compopt.matrix._arrays import ColumnMajor, RowMajor
from compopt.matrix._base import PIECE, Matrix, lines_of
from compopt.matrix._derived import Narrow
from compopt.matrix._implicit import Operator, Stacked
from compopt.matrix._stored import Stored
from compopt.matrix._structure import inspect_indices
from compopt.typing import Array


def as_matrix(X: Any) -> Matrix:
    """Check X, and wrap it with no copy if that can be done.

    Parameters
    ----------
    X : array_like, sparse matrix, LinearOperator, list of LinearOperator, or Matrix
        An array in C or Fortran order, or a CSR or CSC matrix, of float32 or float64 is used in place. So is
        a large array of booleans, or of 8- or 16-bit integers. Anything else is converted once.
        Operators are never formed, and a list of them is stacked by rows.

    Returns
    -------
    Matrix
    """
    if isinstance(X, Matrix):
        return X
    blocks = X if isinstance(X, list | tuple) else [X]
    if type(X) is not np.ndarray and any(map(is_operator, blocks)):
        return Stacked([Operator(block) if is_operator(block) else as_matrix(block) for block in blocks])
    dense = type(X) is np.ndarray and X.ndim == 2 and X.flags.f_contiguous and not X.flags.c_contiguous
    if (dense or getattr(X, "format", None) == "csc") and (
        X.dtype in (np.float32, np.float64) or _is_narrow(X)
    ):
        try:
            return ColumnMajor(check_rows(X.T))
        except ValueError:
            pass  # the message should speak of X, and not of its transpose
    return RowMajor(check_rows(X))


def _is_narrow(X: Any) -> bool:
    """A small one is converted all the same, since floats are quicker to read from the cache."""
    is_large = type(X) in (np.ndarray, np.memmap) and X.size > PIECE
    return is_large and X.dtype.kind in "biu" and X.itemsize <= 2 and X.dtype.isnative


def check_rows(X: Any) -> Stored | Narrow:
    X = X if type(X) is np.ndarray else unpack_sparse_frame(X)
    if not (is_sparse := scipy.sparse.issparse(X)) and not _is_narrow(X):
        X = as_numbers("X", X)
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X is empty: its shape is {X.shape}")
    if not is_sparse:
        return lines_of(X)
    # SciPy's conversions trust the indices, so they are checked first.
    if X.format == "csc":
        _check_compressed(X.data, X.indices, X.indptr, X.shape[::-1])
    elif X.format == "coo":
        X = scipy.sparse.coo_array((X.data, (X.row, X.col)), shape=X.shape)
    elif X.format == "bsr":
        X.copy().check_format()
    X = X.tocsr()
    values, indices, starts, repeated, in_order = _check_compressed(X.data, X.indices, X.indptr, X.shape)
    if repeated:
        X = scipy.sparse.csr_array((values, indices, starts), shape=X.shape, copy=True)
        X.sum_duplicates()
        values, indices, starts = X.data, X.indices, X.indptr
    elif (shared := np.may_share_memory(values, X.data)) != np.may_share_memory(indices, X.indices):
        # SciPy sorts rows in place, even to sum them. That is harmless only if both arrays move, or neither.
        values, indices = (values.copy(), indices) if shared else (values, indices.copy())
    return Stored(values, indices, starts, X.shape[1], in_order or repeated)


def _check_compressed(
    values: Array, indices: Array, starts: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array, bool, bool]:
    values, indices, starts = as_numbers("X", values), np.asarray(indices), np.asarray(starts)
    if indices.dtype.kind not in "iu" or starts.dtype.kind not in "iu":
        raise TypeError("X is malformed: its indices and indptr must be integers")
    indices = np.require(indices, np.int32 if indices.dtype == np.int32 else np.int64, ["C", "A"])
    starts = starts.astype(np.intp)
    if values.ndim != 1 or indices.shape != values.shape or starts.shape != (shape[0] + 1,):
        raise ValueError("X is malformed: the lengths of its data, indices and indptr do not fit its shape")
    if starts[0] != 0 or starts[-1] > len(values) or (starts[1:] < starts[:-1]).any():
        raise ValueError("X is malformed: its indptr must rise from 0 to at most the number of entries")
    inside, repeated, in_order = inspect_indices(indices, starts, shape[1])
    if not inside:
        bad = indices[((indices < 0) | (indices >= shape[1])).argmax()]
        raise ValueError(f"X is malformed: its indices hold {bad}, outside the range 0 to {shape[1] - 1}")
    return values, indices, starts, repeated, in_order

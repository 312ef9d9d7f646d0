"""Data frames with sparse columns, which NumPy would make dense."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from compopt.typing import Array, Matrix

#: Above this share of non-zeros, 4 bytes of index beside each 8 of value take more memory than the zeros.
DENSE_SHARE = 2 / 3


def has_sparse_columns(X: Any) -> bool:
    """Whether X is a pandas frame with a sparse column. pandas need not be installed."""
    is_frame = hasattr(X, "iloc") and X.ndim == 2
    return is_frame and any(hasattr(dtype, "fill_value") for dtype in X.dtypes)


def frame_to_matrix(frame: Any, as_numbers: Callable[[Any], Array]) -> Matrix:
    """A new CSR matrix, or an array if that is smaller. Only one column at a time is ever dense."""
    values, rows = [], []
    for _, series in frame.items():
        column = series.array
        fill = getattr(series.dtype, "fill_value", None)
        if isinstance(fill, int | float | np.number | np.bool_) and fill == 0:
            values.append(as_numbers(column.sp_values))
            rows.append(column.sp_index.to_int_index().indices)
        else:
            dense = as_numbers(series)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    X = scipy.sparse.csc_matrix((np.concatenate(values), np.concatenate(rows), starts), shape=frame.shape)
    return X.toarray(order="C") if X.nnz > DENSE_SHARE * frame.size else X.tocsr()

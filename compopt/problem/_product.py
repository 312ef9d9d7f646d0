"""X @ x in float64, for which NumPy, SciPy and pandas would first convert the whole of X."""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from compopt._checks import unpack_sparse_frame
from compopt._frames import has_sparse_columns
from compopt.typing import Array, Floats, Matrix

#: About how many entries are converted at once.
PIECE = 1 << 18
#: The least height of a dense piece, so that an X that is stored by columns is read in long runs.
HEIGHT = 1 << 12
ALL = slice(None)


def is_frame(X: Any) -> bool:
    """Whether X is a pandas frame. pandas need not be installed."""
    return isinstance(X, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def product(X: Matrix, x: Floats, convert: Callable[[Matrix], Matrix]) -> Floats:
    """X @ x, where `convert` checks a piece of X and makes it fit to multiply."""
    if _is_ready(X):
        return convert(X) @ x
    total = np.zeros((X.shape[0], *x.shape[1:]))
    for rows, columns, piece in pieces(X):
        total[rows] += convert(piece) @ x[columns]
    return total


def _is_ready(X: Matrix) -> bool:
    if sparse.issparse(X):
        return X.dtype == np.float64 and X.format in ("csr", "csc")
    return isinstance(X, np.ndarray) and X.dtype == np.float64 and X.flags.forc and X.flags.aligned


def pieces(X: Matrix) -> Iterator[tuple[slice, slice, Matrix]]:
    """Small matrices that add up to an array, a sparse matrix or a frame, each with its rows and columns."""
    n, d = X.shape
    size = max(PIECE, n)  # a piece of all the rows costs n, however few its entries
    if sparse.issparse(X):
        yield from _sparse_pieces(X, size)
    elif has_sparse_columns(X):
        counts = X.memory_usage(index=False).to_numpy() // 4  # a sparse entry has 4 bytes of index
        for columns in _spans(counts, size):
            yield ALL, columns, unpack_sparse_frame(X.iloc[:, columns])
    else:
        height = max(PIECE // max(d, 1), min(HEIGHT, n), 1)
        for rows, columns in itertools.product(_slices(n, height), _slices(d, PIECE // height)):
            yield rows, columns, (X.iloc if is_frame(X) else X)[rows, columns]


def _sparse_pieces(X: Matrix, size: int) -> Iterator[tuple[slice, slice, Matrix]]:
    if X.format in ("csr", "lil"):
        counts = np.diff(X.indptr) if X.format == "csr" else np.fromiter(map(len, X.rows), np.intp)
        for rows in _spans(counts, PIECE):
            yield rows, ALL, X[rows]
    elif X.format == "csc":
        for columns in _spans(np.diff(X.indptr), size):
            yield ALL, columns, X[:, columns]
    elif X.format == "coo":
        for part in _slices(X.nnz, size):
            yield ALL, ALL, sparse.coo_array((X.data[part], (X.row[part], X.col[part])), X.shape)
    elif X.format == "bsr":
        for part in _slices(X.indptr[-1], max(size // int(np.prod(X.blocksize)), 1)):
            starts = X.indptr.clip(part.start, part.stop) - part.start
            yield ALL, ALL, sparse.bsr_array((X.data[part], X.indices[part], starts), X.shape)
    elif X.format == "dia":
        for part in _slices(len(X.offsets), max(size // max(X.shape[1], 1), 1)):
            yield ALL, ALL, sparse.dia_array((X.data[part], X.offsets[part]), X.shape)
    else:  # a dict of keys
        places, values = iter(X.keys()), iter(X.values())
        for part in _slices(X.nnz, size):
            count = part.stop - part.start
            where = np.fromiter(places, (np.intp, 2), count).T
            yield ALL, ALL, sparse.coo_array((np.fromiter(values, X.dtype, count), where), X.shape)


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _spans(counts: Array, size: int) -> list[slice]:
    """Runs of rows or columns with about `size` entries each, from the count in each row or column."""
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // size)) + 1
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *cuts, len(counts)])]

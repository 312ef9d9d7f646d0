"""Columns of a CSR matrix, at a cost that does not grow with its width, as SciPy's indexing does."""

import numpy as np
from scipy import sparse

from compopt.typing import Array, Matrix


def only_columns(X: Matrix, columns: Array) -> Matrix:
    """`X[:, columns]`, for columns in rising order."""
    if not sparse.issparse(X):
        return X[:, columns]
    X = sparse.csr_array(X)
    places = np.searchsorted(columns, X.indices)
    kept = np.append(columns, -1)[places] == X.indices
    indptr = np.append(0, np.cumsum(kept))[X.indptr].astype(X.indptr.dtype)
    indices = places[kept].astype(X.indices.dtype)
    return sparse.csr_array((X.data[kept], indices, indptr), (X.shape[0], len(columns)))

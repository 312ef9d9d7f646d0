"""NumPy archives: a dense `X`, or the three arrays of a sparse matrix, and `y`."""

import zipfile
from typing import IO

import numpy as np
from scipy import sparse

from compopt import _archive
from compopt._levels import clean
from compopt.io._dataset import Dataset, Layout, Options
from compopt.io._names import Names
from compopt.typing import Array, Matrix

SPARSE = {"data", "indices", "indptr", "shape"}


def read_npz(file: IO[bytes], options: Options) -> Dataset:
    arrays = _read_arrays(file, options)
    X = _real("X", arrays["X"]) if "X" in arrays else _sparse_matrix(arrays, options)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must be a matrix with rows and columns, but its shape is {X.shape}")
    options.check_width(X.shape[1])

    y, like = arrays.get("y") if options.labelled else None, options.like
    if y is not None and options.labelled == "some" and y.size != X.shape[0]:
        y = None
    if y is not None:
        if y.shape not in ((X.shape[0],), (X.shape[0], 1)):
            raise ValueError(f"X has {X.shape[0]} rows, but the shape of y is {y.shape}")
        y = y.ravel().astype(str) if y.dtype.kind == "S" else y.ravel()
    elif options.labelled and not like:
        raise ValueError("the archive has no array named 'y'")

    columns = None
    if "columns" in arrays:
        if arrays["columns"].shape != X.shape[1:]:
            raise ValueError(f"X has {X.shape[1]} columns, but 'columns' has shape {arrays['columns'].shape}")
        columns = tuple(map(clean, arrays["columns"].astype(str).tolist()))
    if like and like.columns and columns and like.columns != columns:
        X, columns = X[:, Names(columns).find_all(like.columns)], like.columns
    if like and like.n_features != X.shape[1]:
        raise ValueError(f"X has {X.shape[1]} columns, where {like.n_features} are expected")
    return Dataset(X, y, Layout(X.shape[1], columns))


def _read_arrays(file: IO[bytes], options: Options) -> dict[str, Array]:
    try:
        archive = zipfile.ZipFile(file)
    except _archive.DAMAGE as error:
        raise ValueError(f"the file is damaged, or is not an npz archive: {error}") from None
    with archive:
        names = set(_archive.array_names(archive))
        if "X" not in names and not names >= SPARSE:
            needs = "an npz archive needs the array 'X', or 'data', 'indices', 'indptr' and 'shape'"
            raise ValueError(f"{needs}; this one has {sorted(names)[:10] or 'no arrays'}")
        options.check_size(_archive.unpacked_size(archive), file.seek(0, 2))
        wanted = names & {"X", "y", "columns", "format", *SPARSE}
        try:
            return {name: _archive.read_array(archive, name) for name in wanted}
        except _archive.DAMAGE as error:
            raise ValueError(f"the archive cannot be read: {error}") from None


def _real(name: str, array: Array) -> Array:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} must hold real numbers, not {array.dtype}")
    return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)


def _sparse_matrix(arrays: dict[str, Array], options: Options) -> Matrix:
    # scipy.sparse.save_npz uses the same names for matrices that are stored by column.
    storage = arrays["format"].astype(str).tolist() if "format" in arrays else "csr"
    if storage != "csr":
        raise ValueError(f"the matrix is stored as {storage!r}: convert it with .tocsr() before saving")
    shape, indices, indptr = arrays["shape"], arrays["indices"], arrays["indptr"]
    if any(part.dtype.kind not in "iu" or part.ndim != 1 for part in (shape, indices, indptr)):
        raise ValueError("'shape', 'indices' and 'indptr' must be vectors of integers")
    if len(shape) != 2 or len(indptr) - 1 != shape[0]:
        raise ValueError(f"'shape' is {shape.tolist()[:3]}, but 'indptr' describes {len(indptr) - 1} rows")
    options.check_width(int(shape[1]))
    if indptr[:1].tolist() != [0] or indptr[-1] != len(indices) or (indptr[1:] < indptr[:-1]).any():
        raise ValueError("'indptr' must rise from 0 to the number of entries")
    if len(indices) and not 0 <= indices.min() <= indices.max() < shape[1]:
        raise ValueError("'indices' points outside the matrix")
    return sparse.csr_array((_real("data", arrays["data"]), indices, indptr), shape=shape.tolist())

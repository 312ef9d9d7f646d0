"""Checks of the caller's arrays. None is modified, and one that is fit to use is not copied."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from compopt._frames import frame_to_matrix, has_sparse_columns
from compopt.typing import Array, Floats, Indices, Matrix

#: Sums of squares of anything larger could overflow.
LARGEST = 1e100
#: Up to so many numbers are checked by their norm, too few for BLAS to wake its threads.
QUICK = 8000
FLOAT = np.dtype(np.float64)


def check_array(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """`value` as finite float64 numbers of the given shape."""
    array = as_numbers(name, value).astype(np.float64, copy=False)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    check_finite(name, array)
    return array


def as_numbers(name: str, value: Any) -> Array:
    """`value` as an array of float32 or float64 in the machine's byte order."""
    if (
        type(value) is np.ndarray
        and value.dtype is FLOAT
        and value.flags.c_contiguous
        and value.flags.aligned
    ):
        return value
    array = _as_array(name, value)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    try:
        return np.require(array, np.float32 if single else np.float64, ["C", "A", "E"])
    except (TypeError, ValueError, OverflowError) as error:
        check_present(name, array)
        raise TypeError(f"{name} must hold real numbers: {error}") from None


def _as_array(name: str, value: Any) -> Array:
    if type(value) is np.ndarray:
        return value
    if value is None or scipy.sparse.issparse(value):
        raise TypeError(f"{name} must be an array, not {type(value).__name__}")
    check_unmasked(name, value)
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def check_unmasked(name: str, value: Any) -> None:
    """Refuse masked entries, also in a list of rows. A conversion would bare what lies under the mask."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} has masked entries: fill them in or drop their rows")


def check_present(name: str, array: Array) -> None:
    """Name the first None, NaN or NA in an array of objects."""
    for position, item in enumerate(array.flat if array.dtype.kind == "O" else ()):
        # NaN differs from itself, and pandas' NA answers with itself.
        if item is None or (same := item == item) is False or same is np.False_ or _is_na(item, same):
            where = np.unravel_index(position, array.shape)
            raise ValueError(f"{name} has a missing value{_place(*map(int, where))}") from None


def _is_na(item: object, same: object) -> bool:
    return same is item and not isinstance(item, bool | np.bool_)


def check_finite(name: str, array: Array, columns: Sequence[Hashable] | None = None) -> None:
    position = _first_unusable(array)
    if position is not None:
        where = np.unravel_index(position, array.shape)
        raise _unusable(name, array.flat[position], *map(int, where), columns=columns)


def _first_unusable(array: Array) -> int | None:
    flat = array.reshape(-1)
    if flat.dtype is FLOAT and len(flat) <= QUICK and np.vdot(flat, flat) <= LARGEST**2:
        return None
    for start in range(0, len(flat), 1 << 20):
        usable = np.abs(flat[start : start + (1 << 20)], dtype=np.float64) <= LARGEST
        if not usable.all():
            return start + int(usable.argmin())
    return None


def _place(*where: int) -> str:
    return "".join(f"{word} {index}" for word, index in zip((" at row", ", column"), where, strict=False))


def _unusable(name: str, value: float, *where: int, columns: Sequence[Hashable] | None = None) -> ValueError:
    place = _place(*where)
    if columns is not None and isinstance(label := columns[where[1]], str):
        place += f" ({label!r})"
    if np.isfinite(value):
        return ValueError(f"{name} holds {value:g}{place}, beyond the limit of {LARGEST:g}: rescale it")
    return ValueError(f"{name} holds {'NaN' if np.isnan(value) else value}{place}")


def check_entries(X: Matrix, columns: Sequence[Hashable] | None = None) -> None:
    """Name the first entry of an array or a SciPy matrix that is not finite or is too large, if any is."""
    if not scipy.sparse.issparse(X):
        check_finite("X", X, columns)
    elif (position := _first_unusable((X := X.tocsr()).data)) is not None:
        row = int(np.searchsorted(X.indptr, position, side="right")) - 1
        raise _unusable("X", X.data[position], row, int(X.indices[position]), columns=columns)


def unpack_sparse_frame(X: Matrix) -> Matrix:
    """X itself, or a matrix if it is a data frame with sparse columns."""
    if not has_sparse_columns(X):
        return X
    return frame_to_matrix(X, _column_numbers)


def _column_numbers(column: Any) -> Array:
    array = np.asarray(column)
    if array.dtype.kind == "O":  # as NaN, a missing value is later named by its row and column
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    return as_numbers("X", array)


def check_column(name: str, value: Any, n: int) -> Array:
    """A copy of one label or number a row, given as a vector or a column, with none missing."""
    array = _as_array(name, value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must hold one value a row, but has shape {array.shape}")
    if len(array) != n:
        raise ValueError(f"X has {n} rows, but {name} has length {len(array)}")
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must not be complex")
    if array.dtype.kind == "f":
        check_finite(name, array)
    check_present(name, array)
    return array.copy()


def check_raw_weights(sample_weight: Any, n: int) -> Floats:
    """One non-negative number a row."""
    weights = check_array("sample_weight", check_column("sample_weight", sample_weight, n), (n,))
    if (weights < 0).any():
        raise ValueError(f"sample_weight is negative at row {(weights < 0).argmax()}")
    return weights


def check_weights(sample_weight: Any, n: int) -> Floats:
    """The weights, scaled to a mean of 1."""
    weights = check_raw_weights(sample_weight, n)
    if not weights.any():
        raise ValueError("sample_weight is zero in every row")
    weights = weights / weights.max()
    return weights / weights.mean()


def check_features(features: Any, d: int) -> Indices:
    """Column numbers that a solver has chosen, fit for the kernels."""
    chosen = np.require(features, np.intp, ["C", "A"])
    if chosen.ndim != 1 or not chosen.size or chosen[0] < 0 or chosen[-1] >= d or (np.diff(chosen) < 1).any():
        raise ValueError(
            f"features must be a non-empty vector of numbers that rise from 0 to at most {d - 1}"
        )
    return chosen

"""Cuts Dask arrays into blocks of rows on the workers."""

from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, Future

from compopt.partitioned import Block


def from_arrays(client: Client, X: Any, y: Any, sample_weight: Any, offset: Any) -> list[Future]:
    X, y, sample_weight, offset = map(_as_array, (X, y, sample_weight, offset))
    if not isinstance(X, da.Array):
        raise TypeError(
            f"X must be a Dask array or DataFrame, not {type(X).__name__}. "
            "For data in memory, use compopt.LinearProblem"
        )
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has shape {X.shape}")
    if X.numblocks[1] > 1:
        X = X.rechunk({1: -1})
    named = {"y": y, "weights": sample_weight, "offset": offset}
    arrays = {"X": X} | {
        field: _aligned("sample_weight" if field == "weights" else field, column, X)
        for field, column in named.items()
        if column is not None or field == "y"
    }
    # Unoptimised, so that X and y still share the tasks that they have in common.
    pieces = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays.values()), strict=True)
    fields = (dict(zip(arrays, piece, strict=True)) for piece in pieces)
    return client.compute([dask.delayed(Block)(f"partition {i}", **own) for i, own in enumerate(fields)])


def _as_array(value: Any) -> Any:
    """A Dask DataFrame or Series as an array. Finding its partitions' lengths lets it match any other."""
    if not hasattr(value, "to_dask_array"):
        return value
    if value.ndim == 2:
        if text := [name for name, dtype in value.dtypes.items() if dtype.kind not in "biuf"]:
            raise TypeError(
                f"a DataFrame must hold numbers, but these columns do not: {text}. Dummy-code them"
            )
        value = value.astype(np.float32 if (value.dtypes == np.float32).all() else np.float64)
    return value.to_dask_array(lengths=True)


def _aligned(name: str, column: Any, X: da.Array) -> da.Array:
    """One value a row, in the chunks of X."""
    sizes, known = X.chunks[0], not np.isnan(X.shape[0])
    if not isinstance(column, da.Array):
        if not known:
            raise ValueError(f"{name} must be a Dask array, unless you call X.compute_chunk_sizes() first")
        column = np.array(column, subok=True)  # a copy, and with any mask, which the blocks refuse
    if column.ndim not in (1, 2) or (column.shape[1:] not in ((), (1,)) and name != "offset"):
        raise ValueError(f"{name} must hold one value a row, but has shape {column.shape}")
    if known and not np.isnan(column.shape[0]):
        if column.shape[0] != X.shape[0]:
            raise ValueError(f"X has {X.shape[0]} rows, but {name} has length {column.shape[0]}")
        if isinstance(column, da.Array):
            return column.rechunk((sizes, -1)[: column.ndim])
        return da.from_array(column, chunks=(sizes, *column.shape[1:]), name=False, asarray=False)
    if column.numblocks[0] != len(sizes):
        raise ValueError(
            f"X has {len(sizes)} partitions and {name} has {column.numblocks[0]}, of unknown sizes: "
            "call compute_chunk_sizes() on both"
        )
    return column

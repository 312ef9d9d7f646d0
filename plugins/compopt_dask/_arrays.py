"""Cuts Dask arrays and DataFrames into blocks of rows on the workers."""

import functools
import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, Future

from compopt.partitioned import Block
from compopt_dask import _order
from compopt_dask._futures import Futures, reporting_lost_rows


@reporting_lost_rows()
def from_arrays(client: Client, X: Any, y: Any, sample_weight: Any, offset: Any) -> list[Future]:
    optional = {"sample_weight": sample_weight, "offset": offset}
    given = {"X": X, "y": y} | {name: column for name, column in optional.items() if column is not None}
    if not (isinstance(X, da.Array) or _is_frame(X)):
        raise TypeError(
            f"X must be a Dask array or DataFrame, not {type(X).__name__}. "
            "For data in memory, use compopt.LinearProblem"
        )
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has shape {X.shape}")
    shuffles = {name: _order.shuffles(v) if isinstance(v, da.Array) else set() for name, v in given.items()}
    parts = _compute_frames(client, given, shuffles)
    arrays = given | {name: _as_array(client, name, given[name], own) for name, own in parts.items()}

    X = arrays["X"].rechunk({1: -1}) if arrays["X"].numblocks[1] > 1 else arrays["X"]
    pieces = {}
    for name, array in arrays.items():
        aligned = X if name == "X" else _aligned(name, array, X)
        if name in parts and aligned.chunks == array.chunks:
            pieces[name] = parts[name]
        else:  # unoptimised, so that X and y still share the tasks that they have in common
            pieces[name] = aligned.to_delayed(optimize_graph=False).ravel()
    rows = (dict(zip(pieces, piece, strict=True)) for piece in zip(*pieces.values(), strict=True))
    blocks = client.compute([dask.delayed(_block)(f"partition {i}", **own) for i, own in enumerate(rows)])
    return _order.pinned(client, blocks) if parts or any(shuffles.values()) else blocks


def _is_frame(value: Any) -> bool:
    return hasattr(value, "to_dask_array")


def _compute_frames(
    client: Client, given: dict[str, Any], shuffles: dict[str, set[str]]
) -> dict[str, list[Future]]:
    """The partitions of those that are frames. Adds their shuffles, and refuses any that X does not share."""
    groups = {}
    if frames := {name: value for name, value in given.items() if _is_frame(value)}:
        from compopt_dask import _frames  # arrays alone do not need pandas

        groups = _frames.partitions(frames)
        for names, tasks in groups.items():
            shuffles.update(dict.fromkeys(names, _order.shuffles(tasks[0])))
    for name in given:
        if shuffles[name] != shuffles["X"] and any(
            shuffles[own] and not (own in frames and _frames.is_ordered(frames[own])) for own in ("X", name)
        ):
            raise ValueError(
                f"X and {name} do not come from one run of a shuffle, sort or merge, so their rows "
                f"may be in different orders. {_order.ADVICE}"
            )
    futures = iter(client.compute([task for tasks in groups.values() for task in tasks]))
    computed = {names: [next(futures) for _ in tasks] for names, tasks in groups.items()}
    return {name: own for names, own in computed.items() for name in names}


def _as_array(client: Client, name: str, frame: Any, parts: list[Future]) -> da.Array:
    """A frame as an array that can match any other. `to_dask_array` miscounts columns of Parquet files."""
    shapes = Futures(client, parts).map(_shape, [name] * len(parts)).gather()
    dtype = frame.dtype if frame.ndim == 1 and isinstance(frame.dtype, np.dtype) else object
    # Not by `da.concatenate`, which would leave out the empty partitions.
    key, values = f"values-{uuid.uuid4().hex}", functools.partial(_values, name=name)
    graph = {(key, i, 0)[: frame.ndim + 1]: (values, part) for i, part in enumerate(parts)}
    return da.Array(graph, key, (tuple(shape[0] for shape in shapes), *zip(shapes[0][1:])), dtype)


def _shape(part: dict[str, Any], name: str) -> tuple[int, ...]:
    return part[name].shape


def _values(piece: Any, name: str) -> Any:
    return piece[name].to_numpy() if isinstance(piece, dict) else piece


def _block(title: str, **pieces: Any) -> Block:
    """Each piece is an array, or a partition of a group of frames."""
    for name, piece in pieces.items():
        if isinstance(piece, dict) and "X" not in piece and isinstance(pieces["X"], dict):
            _order.check_index(name, piece[name], pieces["X"]["X"])
    names = "X", "y", "sample_weight", "offset"
    columns = tuple(pieces["X"]["X"].columns) if isinstance(pieces["X"], dict) else None
    X, y, weights, offset = (_values(pieces.get(name), name) for name in names)
    return Block(title, X, y, weights, offset, columns)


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

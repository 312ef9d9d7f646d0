"""Turns arrays or files into checked blocks of rows on the workers. The client sees only their outlines."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from dask.sizeof import sizeof
from distributed import Client, Future

from compopt._archive import PathLike
from compopt.io._dataset import Layout, Options
from compopt.io._read import read_dataset
from compopt.loss import Loss
from compopt.problem import _checks
from compopt.typing import Array, Matrix


@dataclass(frozen=True)
class Block:
    """The rows of one partition, as the caller gave them."""

    #: What errors call it.
    name: str
    X: Matrix
    y: Any
    weights: Any = None
    layout: Layout | None = None

    def __sizeof__(self) -> int:
        return sizeof([self.X, self.y, self.weights])


class Outline(NamedTuple):
    name: str
    n: int
    d: int
    sparse: bool
    layout: Layout | None
    #: The sum of the sample weights, or None if there are none.
    weight: float | None
    #: The distinct labels, or None if the loss has no classes.
    labels: Array | None


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{name}: {error}") from error


def each(client: Client, function: Callable[..., Any], *lists: Any, **common: Any) -> list[Future]:
    # `map` would make a task of each large keyword argument, with a key that other problems share.
    return client.map(functools.partial(function, **common), *lists, pure=False)


def from_arrays(client: Client, X: Any, y: Any, sample_weight: Any) -> list[Future]:
    if not isinstance(X, da.Array):
        raise TypeError(
            f"X must be a Dask array, not {type(X).__name__}. For data in memory, use compopt.LinearProblem"
        )
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has shape {X.shape}")
    if X.numblocks[1] > 1:
        X = X.rechunk({1: -1})
    columns = [_aligned("y", y, X)]
    if sample_weight is not None:
        columns.append(_aligned("sample_weight", sample_weight, X))
    # Unoptimised, so that X and y still share the tasks that they have in common.
    pieces = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in (X, *columns)), strict=True)
    return client.compute([dask.delayed(Block)(f"partition {i}", *piece) for i, piece in enumerate(pieces)])


def _aligned(name: str, column: Any, X: da.Array) -> da.Array:
    """One value a row, in the chunks of X."""
    sizes, known = X.chunks[0], not np.isnan(X.shape[0])
    if not isinstance(column, da.Array):
        if not known:
            raise ValueError(f"{name} must be a Dask array, unless you call X.compute_chunk_sizes() first")
        return da.from_array(_checks.check_column(name, column, X.shape[0]), chunks=(sizes,), name=False)
    if column.ndim == 0 or column.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must hold one value a row, but has shape {column.shape}")
    if known and not np.isnan(column.shape[0]):
        if column.shape[0] != X.shape[0]:
            raise ValueError(f"X has {X.shape[0]} rows, but {name} has length {column.shape[0]}")
        return column.rechunk({0: sizes})
    if column.numblocks[0] != len(sizes):
        raise ValueError(
            f"X has {len(sizes)} partitions and {name} has {column.numblocks[0]}, of unknown sizes: "
            "call compute_chunk_sizes() on both"
        )
    return column


def from_files(
    client: Client, paths: Iterable[PathLike], read: Callable[..., Any] | None, options: dict[str, Any]
) -> list[Future]:
    if isinstance(paths, str | bytes | os.PathLike):
        raise TypeError("paths must be a list of files, one for each partition")
    if not (files := [os.fsdecode(path) for path in paths]):
        raise ValueError("paths is empty")
    if read is not None and not callable(read):
        raise TypeError(f"read must be a function of a path, not {type(read).__name__}")
    if read is None:
        Options(**options)  # so that a bad one is not blamed on a file

    def submit(**settled: Any) -> list[Future]:
        return each(client, _read, range(len(files)), files, read=read, options=options | settled)

    blocks = submit()
    # A LIBSVM file that counts from 0 but never uses index 0 is taken to count from 1. Others may know.
    if read is None and {0, 1} <= set(client.gather(each(client, _index_base, blocks))):
        return submit(index_base=0)
    return blocks


def _read(index: int, path: str, read: Callable[..., Any] | None, options: dict[str, Any]) -> Block:
    name = f"partition {index} ({path})"
    if read is None:
        with blamed_on(f"partition {index}"):  # the reader names the file
            dataset = read_dataset(path, **options)
        return Block(name, dataset.X, dataset.y, layout=dataset.layout)
    with blamed_on(name):
        arrays = read(path, **options)
        if not (isinstance(arrays, tuple) and len(arrays) in (2, 3)):
            raise TypeError("read must return (X, y) or (X, y, sample_weight)")
    return Block(name, *arrays)


def _index_base(block: Block) -> int | None:
    return block.layout.index_base if block.layout else None


def outline(block: Block, loss: Loss) -> Outline:
    with blamed_on(block.name):
        if len(shape := np.shape(block.X)) != 2:
            raise ValueError(f"X must have rows and columns, but has shape {shape}")
        n, d = shape
        y = _checks.check_column("y", block.y, n)
        weight = None if block.weights is None else float(_checks.check_raw_weights(block.weights, n).sum())
        labels = _labels(y, loss) if n else None
    return Outline(block.name, n, d, scipy.sparse.issparse(block.X), block.layout, weight, labels)


def _labels(y: Array, loss: Loss) -> Array | None:
    try:
        return loss.encode(y)[1]
    except ValueError:
        if (y != y[0]).any():
            raise
        return y[:1].copy()  # one class only, which is no fault in a partition


def common_width(outlines: list[Outline]) -> int:
    """The number of features, once it is known that the partitions agree on them."""
    widest = max(outlines, key=lambda found: found.d)
    for found in outlines:
        # A LIBSVM file is only as wide as the last feature that it uses.
        if found.d != widest.d and not (found.layout and found.layout.index_base is not None):
            raise ValueError(f"{found.name} has {found.d} columns, but {widest.name} has {widest.d}")
        if found.layout and widest.layout and found.layout.columns != widest.layout.columns:
            raise ValueError(f"{found.name} and {widest.name} differ in the names or order of their columns")
        if (found.weight is None) != (widest.weight is None):
            raise ValueError(f"only one of {found.name} and {widest.name} has sample weights")
    return widest.d


def common_classes(outlines: list[Outline], loss: Loss) -> Array | None:
    """The sorted labels of all the partitions, or None if the loss has no classes."""
    labels = [found.labels for found in outlines if found.labels is not None]
    if len(labels) < len(outlines):
        return None
    for found, own in zip(outlines, labels, strict=True):
        if isinstance(own[0], str) != isinstance(labels[0][0], str):  # NumPy would turn numbers into text
            raise TypeError(f"only one of {found.name} and {outlines[0].name} has text for labels")
    return loss.encode(np.concatenate(labels))[1]

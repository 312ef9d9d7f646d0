"""Reads a block of rows from each file, on the workers."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any

from distributed import Client, Future

from compopt.io import Dataset, read_dataset
from compopt.partitioned import Block
from compopt_dask._futures import Futures


def from_files(
    client: Client,
    paths: Iterable[str | os.PathLike[str]],
    read: Callable[..., Any] | None,
    options: dict[str, Any],
) -> list[Future]:
    if isinstance(paths, str | bytes | os.PathLike):
        raise TypeError("paths must be a list of files, one for each partition")
    if not (files := [os.fsdecode(path) for path in paths]):
        raise ValueError("paths is empty")
    if read is not None and not callable(read):
        raise TypeError(f"read must be a function of a path, not {type(read).__name__}")
    names = [f"partition {index} ({path})" for index, path in enumerate(files)]

    def each(function: Callable[..., Any], **settled: Any) -> Futures:
        reader = functools.partial(function, options=options | settled)
        return Futures(client, client.map(reader, names, files, pure=False))

    if read is not None:
        return each(functools.partial(_read_with, read)).futures
    if options.get("like") is None:
        # Each file would fill blanks from its own rows, and settle doubtful dates in its own way.
        options = {"missing": "error", "day_first": False} | options
    datasets = each(_read)
    # A LIBSVM file that counts from 0 but never uses index 0 is taken to count from 1. Others may know.
    if {0, 1} <= set(datasets.map(_index_base).gather()):
        datasets = each(_read, index_base=0)
    return datasets.map(_as_block, names).futures


def _read(name: str, path: str, options: dict[str, Any]) -> Dataset:
    try:
        return read_dataset(path, **options)
    except ValueError as error:  # the reader names the file
        raise ValueError(f"{name.partition(' (')[0]}: {error}") from error


def _index_base(dataset: Dataset) -> int | None:
    return dataset.layout.index_base


def _as_block(dataset: Dataset, name: str) -> Block:
    layout = dataset.layout
    arrays = dataset.X, dataset.y, dataset.weights, dataset.offset
    return Block(name, *arrays, layout.columns or (), layout.index_base is not None)


def _read_with(read: Callable[..., Any], name: str, path: str, options: dict[str, Any]) -> Block:
    try:
        arrays = read(path, **options)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{name}: {error}") from error
    if not (isinstance(arrays, tuple) and len(arrays) in (2, 3, 4)):
        raise TypeError(
            f"{name}: read must return (X, y), (X, y, sample_weight) or (X, y, sample_weight, offset)"
        )
    return Block(name, *arrays)

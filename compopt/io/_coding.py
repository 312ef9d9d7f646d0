"""From columns of numbers and categories to X: blanks are filled, and each level gets a column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from compopt._levels import UNSEEN, level_numbers, levels_among
from compopt.io._cells import Cells, Text
from compopt.io._recipe import Column
from compopt.io._report import Report, listed, quoted
from compopt.typing import Array, Floats, Matrix

#: The bytes of an entry in CSR, over those of a dense one.
SPARSE_COST = 1.5
#: So many rows of a dense X are filled at a time, which keeps them in the cache.
BLOCK = 2048


def blanks(cells: Cells) -> Array:
    return cells.blank if isinstance(cells, Text) else np.isnan(cells)


def rows_of(cells: Cells, rows: Array | slice) -> Cells:
    return Text(cells.codes[rows], cells.spellings) if isinstance(cells, Text) else cells[rows]


def learn(column: Column, cells: Cells) -> Column:
    """The column with its levels, and with what is to fill a blank. Some cell must be filled."""
    if isinstance(cells, Text):
        counts = dict(zip(cells.spellings, cells.counts, strict=True))
        levels = levels_among(list(counts), counts.values())
        return replace(column, levels=levels, fill=max(levels, key=counts.__getitem__))
    known = cells[~np.isnan(cells)]
    return replace(column, fill=float((known / len(known)).sum()))  # divided first, against overflow


def design(columns: Sequence[Column], contents: Sequence[Cells], report: Report) -> Matrix:
    """X, which is sparse if its categories make that smaller."""
    starts = np.cumsum([0, *(column.width for column in columns)])
    # Each column of the table gives a row of X one entry: a number, or a one at its level.
    entries = [
        _levels(column, cells, report) if isinstance(cells, Text) else _filled(column, cells)
        for column, cells in zip(columns, contents, strict=True)
    ]
    n, d = len(entries[0]), int(starts[-1])
    if SPARSE_COST * len(columns) < d:
        return _compressed(entries, starts)
    X = np.zeros((n, d))
    for first in range(0, n, BLOCK):
        block = X[first : first + BLOCK]
        for start, whole in zip(starts.tolist(), entries, strict=False):
            part = whole[first : first + BLOCK]
            if part.dtype.kind == "f":
                block[:, start] = part
            else:
                block[np.arange(len(part)), start + np.maximum(part, 0)] = part >= 0
    return X


def _compressed(entries: list[Array], starts: Array) -> Matrix:
    n, count = len(entries[0]), len(entries)
    index_type = np.int32 if max(n * count, starts[-1]) < 2**31 else np.int64
    values, indices = np.empty((count, n)), np.empty((count, n), index_type)
    for j, one in enumerate(entries):
        is_number = one.dtype.kind == "f"
        values[j], indices[j] = (one, starts[j]) if is_number else (one >= 0, starts[j] + np.maximum(one, 0))
    indptr = np.arange(0, n * count + 1, count, dtype=index_type)
    X = sparse.csr_array((values.T.ravel(), indices.T.ravel(), indptr), shape=(n, starts[-1]))
    X.eliminate_zeros()
    return X


def _filled(column: Column, values: Floats) -> Floats:
    blank = np.isnan(values)
    return np.where(blank, np.float64(column.fill), values) if blank.any() else values


def _levels(column: Column, text: Text, report: Report) -> Array:
    """The number of each row's level, or -1 for one that the first table lacked."""
    numbers = level_numbers(column.levels, [spelling or str(column.fill) for spelling in text.spellings])
    unseen = [code for code, count in enumerate(text.counts) if count and numbers[code] < 0]
    if new := [quoted(text.spellings[code]) for code in unseen]:
        report.warn(UNSEEN, f"{listed(new, most=3)} in {quoted(column.title)}")
    return np.array(numbers)[text.codes]

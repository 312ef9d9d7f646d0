"""From columns of numbers and categories to X: blanks are filled, and each level gets a column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from compopt.io._cells import Cells, Text
from compopt.io._names import fold
from compopt.io._recipe import Column
from compopt.io._report import Report, listed, quoted
from compopt.typing import Array, Matrix

#: The bytes of an entry in CSR, over those of a dense one.
SPARSE_COST = 1.5


def blanks(cells: Cells) -> Array:
    return cells.blank if isinstance(cells, Text) else np.isnan(cells)


def rows_of(cells: Cells, rows: Array | slice) -> Cells:
    return Text(cells.codes[rows], cells.spellings) if isinstance(cells, Text) else cells[rows]


def learn(column: Column, cells: Cells) -> Column:
    """The column with its levels, and with what is to fill a blank. Some cell must be filled."""
    if isinstance(cells, Text):
        counts = {level: n for level, n in zip(cells.spellings, cells.counts, strict=True) if level and n}
        levels = tuple(sorted(counts))
        return replace(column, levels=levels, fill=max(levels, key=counts.__getitem__))
    known = cells[~np.isnan(cells)]
    return replace(
        column, fill=float((known / len(known)).sum())
    )  # divided first, so that it cannot overflow


def design(columns: Sequence[Column], contents: Sequence[Cells], report: Report) -> Matrix:
    """X, which is sparse if its categories make that smaller."""
    starts = np.cumsum([0, *(column.width for column in columns)])
    first = contents[0]
    shape = len(columns), len(first.codes if isinstance(first, Text) else first)
    # Each column of the table gives a row of X one entry.
    values = np.empty(shape)
    has_levels = any(isinstance(cells, Text) for cells in contents)
    indices = np.empty(
        shape if has_levels else (len(columns), 1), np.int32 if starts[-1] < 2**31 else np.int64
    )
    for at, (column, cells) in enumerate(zip(columns, contents, strict=True)):
        if isinstance(cells, Text):
            levels = _levels(column, cells, report)
            values[at], indices[at] = levels >= 0, starts[at] + np.maximum(levels, 0)
        else:
            values[at], indices[at] = cells, starts[at]
            values[at, np.isnan(cells)] = column.fill
    if not has_levels:
        return np.ascontiguousarray(values.T)
    if SPARSE_COST * shape[0] >= starts[-1]:
        X = np.zeros((shape[1], starts[-1]))
        np.put_along_axis(X, indices.T, values.T, axis=1)
        return X
    indptr = np.arange(0, values.size + 1, shape[0], dtype=indices.dtype if values.size < 2**31 else np.int64)
    compressed = sparse.csr_array((values.T.ravel(), indices.T.ravel(), indptr), shape=(shape[1], starts[-1]))
    compressed.eliminate_zeros()
    return compressed


def _levels(column: Column, text: Text, report: Report) -> Array:
    """The number of each row's level, or -1 for one that the first table lacked."""
    exact = {level: number for number, level in enumerate(column.levels)}
    numbers = [exact.get(spelling or str(column.fill), -1) for spelling in text.spellings]
    strangers = [code for code, count in enumerate(text.counts) if count and numbers[code] < 0]
    if strangers:
        alike = {fold(level): number for level, number in exact.items()}
        for code in strangers:
            numbers[code] = alike.get(fold(text.spellings[code]), -1)
    if new := [quoted(text.spellings[code]) for code in strangers if numbers[code] < 0]:
        heading = "levels that the first table lacked count as none"
        report.warn(heading, f"{listed(new, most=3)} in {quoted(column.title)}")
    return np.array(numbers)[text.codes]

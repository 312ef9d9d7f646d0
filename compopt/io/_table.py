"""CSV and TSV: which columns are features and target, and their values."""

import io
import re
from contextlib import suppress
from typing import Any

import numpy as np

from compopt.errors import import_extra
from compopt.io._cells import is_missing, is_number, to_numbers
from compopt.io._dataset import Dataset, Layout, Options, quoted
from compopt.io._grid import Grid, find_grid
from compopt.io._names import Names, clean
from compopt.io._source import Source
from compopt.typing import Array, Floats


def read_table(source: Source, options: Options) -> Dataset:
    import_extra("pandas", "tables")
    grid = find_grid(source.text(), options)
    features, target = _choose_columns(grid, options)
    options.check_width(len(features))
    X, y = _read_values(grid, features, target if options.labelled else None, options.decimal)
    layout = Layout(
        len(features),
        columns=tuple(grid.names[j] for j in features) if any(grid.names) else None,
        target=None if target is None else grid.names[target] or None,
        target_position=None if target is None else sum(j < target for j in features),
    )
    return Dataset(X, y, layout)


def _choose_columns(grid: Grid, options: Options) -> tuple[list[int], int | None]:
    """The positions of the features, and of the target if the file has it."""
    names, like = Names(grid.names), options.like
    target = None if options.target is None else names.find(options.target)
    if like and like.columns and any(grid.names):
        features = names.find_all(like.columns)
        if target is None and like.target and like.target in names:
            target = names.find(like.target)
        return features, None if target in features else target

    ignored = {names.find(key) for key in options.ignore} - {target}
    if any(grid.names):
        ignored |= _unnamed_columns(grid, ignored | {target})
    features = [j for j in range(len(grid.names)) if j not in ignored and j != target]
    if target is None and features and not (like and like.n_features == len(features)):
        position = like.target_position if like and like.n_features == len(features) - 1 else None
        target = features.pop(-1 if position is None else position)
    if like and like.n_features != len(features):
        raise ValueError(
            f"{like.n_features} features and perhaps a target are expected, not {len(grid.names)} columns"
        )
    if not features:
        raise ValueError("a table needs a target and a feature, with commas, semicolons or tabs between them")
    if any(grid.names):
        names.find_all([grid.names[j] for j in features])  # refuses a name that is used twice
    return features, target


def _unnamed_columns(grid: Grid, chosen: set[int | None]) -> set[int]:
    """Columns without a name are left out: the first holds row labels, and others must be empty."""
    unnamed = [j for j, name in enumerate(grid.names) if not name and j not in chosen]
    inner = [j for j in unnamed if j > 0]
    for column, cells in _read_cells(grid, inner).items():
        for row, cell in enumerate(cells):
            if cell.strip():
                raise ValueError(
                    f"{grid.place(row, column)} has no name in the header: name it or `ignore` it"
                )
    return set(unnamed)


def _read_values(
    grid: Grid, features: list[int], target: int | None, decimal: str | None
) -> tuple[Floats, Array | None]:
    y, numeric = None, {}
    if target is not None:
        numeric = _read_cells(grid, [target])
        y = _text_labels(grid, target, numeric[target])
        numeric = numeric if y is None else {}

    # Plain numbers, the usual case, need no look at each cell's text.
    plain_target = not any("," in cell for cells in numeric.values() for cell in cells)
    if plain_target and (decimal == "." or (decimal is None and grid.separator != ";")):
        with suppress(ValueError):
            X = np.array(_read_frame(grid, features, np.float64)[features], order="C")
            if np.isfinite(X).all():
                return X, next(to_numbers(numeric, ".", grid.separator, grid.place), y)

    columns = to_numbers(_read_cells(grid, features) | numeric, decimal, grid.separator, grid.place)
    X = np.column_stack([next(columns) for _ in features])
    return X, next(columns, y)


def _text_labels(grid: Grid, target: int, cells: list[str]) -> Array | None:
    """The target as text, or None if it is meant to be numbers."""
    with suppress(ValueError):  # a column of measurements needs no closer look
        if any("." in cell for cell in cells) and np.isfinite(np.array(cells, np.float64)).all():
            return None
    spelling = {cell: clean(cell) for cell in dict.fromkeys(cells)}
    for cell, label in spelling.items():
        if is_missing(label):
            shown = f" ({quoted(label)})" if label else ""
            raise ValueError(f"{grid.place(cells.index(cell), target)}: the target is missing{shown}")
    # As numbers, True and 007 would come back from a prediction as 1 and 7.
    numbers = {cell for cell, label in spelling.items() if is_number(label) and not label.isalpha()}
    codes = all(map(str.isdecimal, spelling.values())) and any(
        re.match(r"0\d|\d{17}", label) for label in spelling.values()
    )
    if not codes and 2 * sum(cell in numbers for cell in cells) >= len(cells):
        return None
    longest = max(spelling, key=len)
    if len(longest) > 1000:  # every label would be given the room of this one
        raise ValueError(
            f"{grid.place(cells.index(longest), target)}: {quoted(longest)} is too long for a label"
        )
    return np.array([spelling[cell] for cell in cells])


def _read_cells(grid: Grid, columns: list[int]) -> dict[int, list[str]]:
    frame = _read_frame(grid, columns, object) if columns else {}
    return {column: frame[column].tolist() for column in columns}


def _read_frame(grid: Grid, columns: list[int], dtype: type) -> Any:
    pandas = import_extra("pandas", "tables")
    # Only from 3.1 on does pandas round correctly without being asked.
    rounds_well = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    return pandas.read_csv(
        io.BytesIO("".join(grid.rows).encode()),
        sep=grid.separator,
        header=None,
        usecols=columns,
        dtype=dtype,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        **({} if rounds_well else {"float_precision": "round_trip"}),
    )

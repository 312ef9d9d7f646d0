"""A table that is a pandas DataFrame, or a Parquet file."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import IO, Any

import numpy as np

from compopt._levels import clean
from compopt.errors import import_extra
from compopt.io._cells import Cells, Table, Text, spelt, typed
from compopt.io._dataset import Options
from compopt.io._report import Report

#: The rows of Parquet text that are measured at a time.
BATCH = 256


def factorised(values: Any, markers: Collection[str], keep_types: bool = False) -> Text:
    """Any column of pandas or NumPy as text."""
    pandas = import_extra("pandas", "tables")
    try:
        codes, distinct = pandas.factorize(values)
    except (TypeError, NotImplementedError):  # lists and the like
        codes, distinct = pandas.factorize(np.array(list(map(str, values)), object))
    distinct = list(distinct)
    spellings = [one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in distinct]
    spellings = list(map(typed, spellings, distinct)) if keep_types else spellings
    return spelt(codes, [*spellings, ""], markers)  # what pandas knows to be missing has the code -1


class Frame(Table):
    def __init__(self, frame: Any, options: Options, report: Report) -> None:
        if not len(frame):
            raise ValueError("the table has no rows")
        like = options.like.target if options.like and options.is_current else None
        roles = {options.target, options.offset, options.weight, like} - {None}
        for name in [name for name in frame.index.names if name in roles and name not in frame]:
            frame = frame.assign(**{str(name): frame.index.get_level_values(name)})
        self.frame, self.options, self.report = frame, options, report
        self.names = [clean(" ".join(map(str, one)) if isinstance(one, tuple) else str(one)) for one in frame]
        # Text is judged by what it holds, since Parquet stores any text as categories.
        declared = {j: dtype for j, dtype in enumerate(frame.dtypes) if dtype.name == "category"}
        self.categories = {j for j, dtype in declared.items() if dtype.categories.dtype.kind in "iuf"}

    def row_name(self, row: int) -> str:
        return f"row {row + 1}"

    def sample(self, column: int) -> list[str]:
        text = factorised(self.frame.iloc[:10, column], self.options.na)
        return [text.spellings[code] for code in text.codes]

    def read(self, columns: Sequence[int], as_text: Collection[int]) -> dict[int, Cells]:
        return {j: self._cells(self.frame.iloc[:, j], j in as_text) for j in columns}

    def _cells(self, series: Any, as_text: bool) -> Cells:
        if series.dtype.kind == "m":
            series = series.dt.total_seconds()
        if series.dtype.kind in "biuf" and not as_text:
            values = series.to_numpy(np.float64, na_value=np.nan)
            if not np.isinf(values).any():
                return values
        return factorised(series, self.options.na, self.options.is_current)


def with_labels_as_names(options: Options, frame: Any) -> Options:
    """Where a frame's columns are labelled with numbers, a number means that label and not a position."""

    def name(key: Any) -> Any:
        return str(key) if key is not None and key in frame.columns else key

    changes: dict[str, Any] = {role: name(getattr(options, role)) for role in ("target", "offset", "weight")}
    changes |= {role: list(map(name, getattr(options, role))) for role in ("ignore", "categorical")}
    return replace(options, **changes)


def parquet_frame(file: IO[bytes], options: Options) -> Any:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    import_extra("pandas", "tables")
    try:
        facts, size = parquet.read_metadata(file), file.seek(0, 2)
        groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(facts.num_columns)]
        options.check_size(sum(chunk.total_uncompressed_size for chunk in chunks), size)
        options.check_cells(sum(one.num_values for one in chunks), facts.num_rows, facts.num_columns, size)
        # As categories, a long text takes its memory once, however many rows repeat it.
        text = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        deltas = {chunk.path_in_schema for chunk in text if "DELTA" in str(chunk.encodings)}
        source = parquet.ParquetFile(file, read_dictionary={chunk.path_in_schema for chunk in text} - deltas)
        # Arrow cannot read deltas as categories, so their size is measured first.
        batches = source.iter_batches(BATCH, columns=deltas) if deltas else ()
        for total in accumulate(batch.nbytes for batch in batches):
            options.check_size(total, size)
        return _as_frame(source.read(), options)
    except (arrow.ArrowException, OSError, KeyError, TypeError, UnicodeError) as error:
        raise ValueError(f"the Parquet file is damaged, or holds what a table cannot: {error}") from None


def _as_frame(table: Any, options: Options) -> Any:
    notes = table.schema.pandas_metadata or {}
    try:
        frame = table.to_pandas()
    except (TypeError, ValueError, NotImplementedError):  # pandas cannot parse every type that it notes
        index = [name for name in notes.get("index_columns", ()) if isinstance(name, str)]
        frame = table.drop_columns(index).to_pandas(ignore_metadata=True)
    declared = {one["name"] for one in notes.get("columns", ()) if one["pandas_type"] == "categorical"}
    types = {name: "category" for name in frame if name in declared and options.is_current}
    return frame.astype(types) if types else frame

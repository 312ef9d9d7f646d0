"""A table that is a pandas DataFrame, or a Parquet file."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np

from compopt.errors import import_extra
from compopt.io._cells import Cells, Table, Text, spelt
from compopt.io._dataset import Options
from compopt.io._names import clean


def factorised(values: Any, markers: Collection[str]) -> Text:
    """Any column of pandas or NumPy as text."""
    pandas = import_extra("pandas", "tables")
    try:
        codes, distinct = pandas.factorize(values)
    except TypeError:  # lists and the like
        codes, distinct = pandas.factorize(np.array(list(map(str, values)), object))
    spellings = [one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in distinct]
    return spelt(codes, [*spellings, ""], markers)  # what pandas knows to be missing has the code -1


class Frame(Table):
    def __init__(self, frame: Any, options: Options) -> None:
        if not len(frame):
            raise ValueError("the table has no rows")
        self.frame, self.markers = frame, options.na
        self.names = [clean(" ".join(map(str, one)) if isinstance(one, tuple) else str(one)) for one in frame]
        self.categories = {j for j, dtype in enumerate(frame.dtypes) if _is_declared_category(dtype)}

    def row_name(self, row: int) -> str:
        return f"row {row + 1}"

    def sample(self, column: int) -> list[str]:
        text = factorised(self.frame.iloc[:10, column], self.markers)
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
        return factorised(series, self.markers)


def _is_declared_category(dtype: Any) -> bool:
    """Text is judged by what it holds, since Parquet stores any text as categories."""
    return dtype.name == "category" and dtype.categories.dtype.kind in "iuf"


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
        options.check_cells(
            sum(chunk.num_values for chunk in chunks), facts.num_rows, facts.num_columns, size
        )
        # As categories, a long text takes its memory once, however many rows repeat it.
        text = list({chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"})
        return parquet.ParquetFile(file, read_dictionary=text).read().to_pandas()
    except (arrow.ArrowException, OSError, KeyError, TypeError, UnicodeError) as error:
        raise ValueError(f"the Parquet file is damaged, or holds what a table cannot: {error}") from None

"""A table in text: its rows, checked here, and its columns, parsed by pandas."""

import io
import warnings
from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any

import numpy as np

from compopt.errors import import_extra
from compopt.io._cells import Cells, Table, Text, has_no_value
from compopt.io._dataset import Options
from compopt.io._frames import factorised
from compopt.io._header import find_header
from compopt.io._names import clean
from compopt.io._numbers import READS, amount, is_number
from compopt.io._report import Report, counted, quoted
from compopt.io._rows import SAMPLE, Row, find_separator, row_at, rows_from, spaces_to_tabs

#: The commonest blanks, which pandas is told of. A column with any other is read again, as text.
BLANKS = ["", "NA", "?", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A"]


class Grid(Table):
    """The rows of data, each known to have a cell for every column."""

    def __init__(self, text: str, options: Options, report: Report, separator: str | None = None) -> None:
        # Fixed-width exports pad with NULs, at which pandas would cut a cell short.
        lines = text.replace("\0", " ").split("\n")
        separator = separator or find_separator(lines, options.skip_lines)
        spaced = separator == " "
        if spaced:  # numpy.savetxt starts its header with "# "
            lines, separator = [spaces_to_tabs(line.removeprefix("# ")) for line in lines], "\t"
        self.separator, self.options = separator, options
        sample = list(islice(rows_from(lines, separator, options.skip_lines), SAMPLE))
        if not sample:
            raise ValueError("the file has no rows")
        header, start = find_header(sample, lines, options, spaced)
        self.first_rows = [row for row in sample if row.start >= start]
        if header:
            self.names = [clean(cell) for cell in header.cells[: header.extent]]
            self.names[0] = self.names[0].removeprefix("# ")
        else:
            self.names = [""] * max(row.extent for row in self.first_rows)
            # A target left blank looks just like a separator at the end of each line.
            if options.target is None and options.like is None and len(sample[-1].cells) > len(self.names):
                report.warn(f"the last column is empty, so the target is column {len(self.names)}")
        self._keep_rows(lines, start, header, report)

    def _keep_rows(self, lines: list[str], start: int, header: Row | None, report: Report) -> None:
        separator, width, rows = self.separator, len(self.names), []
        self.line_numbers: list[int] = []
        while start < len(lines):
            line, start = lines[start], start + 1
            number = start
            if (
                '"' in line
                or line.count(separator) != width - 1
                or not line.lstrip(separator + " ")[:1].strip()
            ):
                row = row_at(lines, separator, start - 1)
                line, start, extent = "\n".join(lines[row.start : row.stop]), row.stop, row.extent
                if not extent:
                    continue
                if len(row.cells) < width or extent > width:
                    cells = counted(min(len(row.cells), max(extent, width)), "cell")
                    expected = f"the header on line {header.start + 1} has" if header else "other rows have"
                    report.fault(f"line {number} has {cells}, but {expected} {width}")
                    continue
            rows.append(line)
            self.line_numbers.append(number)
        if not rows:
            report.check()
            raise ValueError("the file has a header but no rows")
        self.data = "\n".join(rows).encode()

    def row_name(self, row: int) -> str:
        return f"line {self.line_numbers[row]}"

    def sample(self, column: int) -> list[str]:
        return [cell.strip() for row in self.first_rows for cell in row.cells[column : column + 1]]

    def read(self, columns: Sequence[int], as_text: Collection[int]) -> dict[int, Cells]:
        plain = [j for j in columns if j not in as_text and self._looks_plain(j)]
        mark = self.options.decimal or self._evident_mark(plain)
        found = self._parse(columns, set(plain), mark or ".")
        again = {j for j in columns if j not in found}
        found |= self._parse(sorted(again), set(), ".")
        if mark is None and (self.separator == ";" or any(map(_has_decimal_comma, found.values()))):
            # 1.234 may be over a thousand after all, which only the text can tell.
            found |= self._parse([j for j in plain if j not in again], set(), ".")
        return found

    def _looks_plain(self, column: int) -> bool:
        first = next((cell for cell in self.sample(column)[:3] if not has_no_value(cell)), "0")
        return is_number(first) and not first.isalpha()

    def _evident_mark(self, columns: list[int]) -> str | None:
        for column in columns:
            cells = self.sample(column)
            if not all(is_number(cell) or has_no_value(cell) for cell in cells):
                continue  # it may be a category, whose digits prove nothing
            for row, cell in enumerate(cells):
                marks = [mark for mark, reads in READS.items() if reads(cell)]
                if len(marks) == 1 and row < len(self.line_numbers):
                    self.witness = marks[0], f"{self.place(row, column)}: {quoted(cell)}"
                    return marks[0]
        return None

    def _parse(self, columns: Sequence[int], plain: set[int], mark: str) -> dict[int, Cells]:
        """Those columns, but for any that is called plain and proves not to be."""
        if not columns:
            return {}
        pandas = import_extra("pandas", "tables")
        # Only from 3.1 on does pandas round correctly without being asked.
        rounds_well = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
        extra: dict[str, Any] = {} if rounds_well else {"float_precision": "round_trip"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            frame = pandas.read_csv(
                io.BytesIO(self.data),
                sep=self.separator,
                header=None,
                usecols=columns,
                dtype={j: object for j in columns if j not in plain},
                decimal=mark,
                na_filter=bool(plain),
                na_values=BLANKS,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **extra,
            )
        found: dict[int, Cells] = {}
        for column, series in frame.items():
            values = series.to_numpy()
            if column not in plain:
                found[column] = factorised(values, self.options.na)
            elif values.dtype.kind in "iuf" and not np.isinf(values).any():
                found[column] = values.astype(np.float64, copy=False)
        return found


def _has_decimal_comma(cells: Cells) -> bool:
    return isinstance(cells, Text) and any("," in cell and amount(cell) for cell in cells.spellings)

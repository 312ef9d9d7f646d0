"""Where the table is in a text: its separator, its header and its rows."""

import csv
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from compopt.io._cells import is_missing, is_number
from compopt.io._dataset import Options, quoted
from compopt.io._names import clean, fold

# Commas come last because they also occur inside numbers, and the first of equals wins.
SEPARATORS = "\t;|,"
SAMPLE_ROWS = 100
TARGET_NAMES = {"class", "label", "target"}


class Row(NamedTuple):
    """The cells on `lines[start:stop]`; a quoted cell can span lines."""

    start: int
    stop: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, map(str.strip, self.cells)))

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds anything."""
        return next(j for j in range(len(self.cells), 0, -1) if self.cells[j - 1].strip())


@dataclass
class Grid:
    """The rows of data, each known to have a cell for every column."""

    separator: str
    #: One for each column; all are "" if there is no header.
    names: list[str]
    rows: list[str]
    line_numbers: list[int]

    def place(self, row: int, column: int) -> str:
        name = f" ({quoted(self.names[column])})" if self.names[column] else ""
        return f"line {self.line_numbers[row]}, column {column + 1}{name}"


def find_grid(text: str, options: Options) -> Grid:
    # Fixed-width exports pad with NULs, at which pandas would cut a cell short.
    lines = [line + "\n" for line in text.replace("\0", " ").split("\n")]
    separator = max(SEPARATORS, key=lambda mark: _numeric_length(lines, mark, options.skip_lines))
    sample = list(islice(_rows(lines, separator, options.skip_lines), SAMPLE_ROWS))
    if not sample:
        raise ValueError("the file has no rows")

    header, start = _find_header(sample, options)
    if header:
        names = [clean(cell) for cell in header.cells[: header.extent]]
        names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    else:
        names = [""] * max(row.extent for row in sample if row.start >= start)
        # A target left blank looks just like a separator at the end of each line.
        if options.target is None and options.like is None and len(sample[-1].cells) > len(names):
            warnings.warn(f"the last column is empty, so the target is column {len(names)}", stacklevel=5)
    grid, width = Grid(separator, names, [], []), len(names)
    for row in _rows(lines, separator, start):
        if len(row.cells) != width and (len(row.cells) < width or row.extent > width):
            count = min(len(row.cells), max(row.extent, width))
            expected = f"the header on line {header.start + 1} has" if header else "other rows have"
            raise ValueError(f"line {row.start + 1} has {_cells(count)}, but {expected} {width}")
        grid.rows.append("".join(lines[row.start : row.stop]))
        grid.line_numbers.append(row.start + 1)
    if not grid.rows:
        raise ValueError("the file has a header but no rows")
    return grid


def _rows(lines: list[str], separator: str, first: int) -> Iterator[Row]:
    """The rows from `lines[first]` on that hold anything."""
    reader = csv.reader(islice(lines, first, None), delimiter=separator, skipinitialspace=True, strict=True)
    start = first
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(start, first + reader.line_num, cells)
            start = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {start + 1} has a misplaced quote or an overlong cell ({error})") from None


def _numeric_length(lines: list[str], separator: str, first: int) -> tuple[int, int]:
    """How much of the first rows this separator turns into numbers, and how many of them it splits."""
    length = split = 0
    with suppress(ValueError):
        for row in islice(_rows(lines, separator, first), SAMPLE_ROWS):
            if len(row.cells) > 1:
                length += sum(len(cell) for cell in row.cells[:SAMPLE_ROWS] if is_number(cell))
                split += 1
    return length, split


def _find_header(sample: list[Row], options: Options) -> tuple[Row | None, int]:
    """The header, if there is one, and the index of the line from which data follows."""
    # Titles and notes have fewer cells than the table below them.
    counts = Counter(row.filled for row in sample)
    usual = max(counts, key=lambda filled: (counts[filled] * filled, filled))
    at = next(i for i, row in enumerate(sample) if row.filled >= usual or _holds_data(row))
    top, below = sample[at], sample[at + 1 :]
    above = sample[at - 1] if at else None
    if options.header is False:
        return None, top.start
    if not any(map(is_number, top.cells)):
        return top, top.stop
    if above and above.extent == top.extent > 1 and not is_number(above.cells[0]):
        return above, above.stop  # a header that leaves some columns unnamed
    if options.header or _holds_names(top, below, options):
        return top, top.stop
    if above and not above.cells[0].startswith("#"):
        raise ValueError(
            f"line {above.start + 1} has {_cells(above.extent)}, but line {top.start + 1} has {top.extent}: "
            "if it is a title, set `skip_lines`"
        )
    return None, top.start


def _holds_data(row: Row) -> bool:
    return is_number(row.cells[0]) or 2 * sum(map(is_number, row.cells)) > row.filled


def _holds_names(top: Row, below: list[Row], options: Options) -> bool:
    """Whether a first row with numbers in it is the header. Where it could be either, the caller must say."""
    numbers = [cell.strip() for cell in top.cells if is_number(cell)]
    words = {fold(cell) for cell in top.cells if not is_number(cell)}
    like = options.like
    if isinstance(options.target, str) and fold(options.target) in words:
        return True
    if like and like.columns and set(map(fold, like.columns)) <= set(map(fold, top.cells)):
        return True
    over_numbers = [
        cell
        for cell, under in zip(top.cells, below[0].cells if below else [], strict=False)
        if is_number(under) and not is_number(cell) and not is_missing(cell)
    ]
    counts_up = numbers == [str(j) for j in range(len(numbers))]  # as pandas names columns by default
    if len(over_numbers) > len(numbers) or (over_numbers and counts_up):
        return True
    fractions = any("." in cell for row in below for cell in row.cells[: len(numbers)])
    if over_numbers or (counts_up and len(numbers) > 1 and fractions) or words & TARGET_NAMES:
        example = f", with {quoted(over_numbers[0])} among its numbers," if over_numbers else ""
        raise ValueError(f"line {top.start + 1}{example} could be the header or data: set `header`")
    return False


def _cells(count: int) -> str:
    return "1 cell" if count == 1 else f"{count} cells"

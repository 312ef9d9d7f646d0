"""Splitting lines into cells, and finding what separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from compopt.io._dates import is_date
from compopt.io._numbers import amount, is_number

# Commas come last because they also occur inside numbers, and the first of equals wins.
SEPARATORS = "\t;|,"
#: How many rows, and cells in each, decide a table's form.
SAMPLE = 100
WORD = re.compile(r'"(?:\\"|""|[^"])*"(?=[ \t]|$)|[^ \t]+')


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
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1].strip()), 0)


def is_quantity(cell: str) -> bool:
    return bool(amount(cell)) or is_date(cell)


def row_at(lines: list[str], separator: str, start: int) -> Row:
    rest = (lines[index] + "\n" for index in range(start, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    limit = csv.field_size_limit(2**31 - 1)  # `max_line_length` is the limit here
    try:
        cells = next(reader)
    except csv.Error:
        raise ValueError(f"line {start + 1} has a misplaced quote: remove or double it") from None
    finally:
        csv.field_size_limit(limit)
    return Row(start, start + reader.line_num, cells)


def rows_from(lines: list[str], separator: str, start: int) -> Iterator[Row]:
    """The rows that hold anything."""
    while start < len(lines):
        row = row_at(lines, separator, start)
        if any(map(str.strip, row.cells)):
            yield row
        start = row.stop


def find_separator(lines: list[str], first: int, is_current: bool) -> str:
    """One of `SEPARATORS`, or " " for any run of spaces and tabs."""
    samples = {mark: _sample(lines, mark, first, is_current) for mark in SEPARATORS}
    scores = {mark: _score(sample) for mark, sample in samples.items()}
    best = max(SEPARATORS, key=scores.__getitem__)
    head = list(islice(filter(str.strip, islice(lines, first, None)), SAMPLE))
    spaced = _sample([spaces_to_tabs(line) for line in head], "\t", 0)
    (numbers, split), (spaced_numbers, spaced_split) = scores[best], _score(spaced)
    if not head or 2 * spaced_split < len(head) or not _is_even(spaced):
        return best
    rows = [row for row in samples[best] if len(row.cells) > 1]
    if 2 * split < len(head):  # unless those few lines are a table, and the others its notes
        by_spaces, _ = _score(_sample([spaces_to_tabs(lines[row.start]) for row in rows], "\t", 0))
        return best if is_current and split > 2 and numbers > 2 * by_spaces else " "
    if best == "\t" and not _is_even(rows) and spaced_numbers >= numbers:
        return " "  # lined up with as many tabs as it took
    has_header = not any(re.search(r"(?<!\w)\d", cell) for cell in rows[0].cells)
    return " " if spaced_numbers > 2 * numbers and not has_header else best


def spaces_to_tabs(line: str) -> str:
    if '"' not in line:
        return "\t".join(line.split())
    # R writes a quote inside a quoted cell with a backslash.
    return "\t".join(word[:-1].replace('\\"', '""') + word[-1] for word in WORD.findall(line))


def usual(widths: Iterable[int]) -> int:
    """The width that accounts for the most cells."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] * width, width))


def _sample(lines: list[str], separator: str, first: int, past_quotes: bool = False) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(islice(rows_from(lines, separator, first), SAMPLE))
    except ValueError:
        if past_quotes:  # a stray quote must not hide the separator
            rest = lines[rows[-1].stop if rows else first :][: SAMPLE - len(rows)]
            rows += rows_from([re.sub('"[^"]*"|"', "_", line) for line in rest], separator, 0)
    return rows


def _score(sample: list[Row]) -> tuple[int, int]:
    """How much of these rows is numbers, and how many of the rows are split."""
    split = [row.cells[:SAMPLE] for row in sample if len(row.cells) > 1]
    cells = Counter(cell for row in split for cell in row if not cell.endswith(","))
    return sum(len(cell) * n for cell, n in cells.items() if is_quantity(cell)), len(split)


def _is_even(sample: list[Row]) -> bool:
    """Whether all the rows have one width, but for titles and a header that have no numbers."""
    body = [row for row in sample if any(map(is_number, row.cells[1:SAMPLE]))] or sample[1:]
    if len(body) > SAMPLE // 10:  # enough to tell the form from a faulty row
        width = usual(row.extent for row in body)
        return sum(row.extent != width for row in body) <= len(body) // 20 + (body[0].extent != width)
    return len({row.extent for row in body}) <= 1

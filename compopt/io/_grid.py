"""A table in text: its rows and its columns."""

from collections.abc import Collection, Sequence
from itertools import islice

from compopt._levels import fold
from compopt.io import _splitter
from compopt.io._cells import Cells, Table, Text, has_no_value, spelt
from compopt.io._dataset import Options
from compopt.io._footer import LEFT_OUT, find_footer, without_last_lines
from compopt.io._header import find_header
from compopt.io._headings import header_rows, joined
from compopt.io._numbers import READS, amount, is_number, may_group_by_points
from compopt.io._report import Report, counted, quoted
from compopt.io._rows import SAMPLE, SEPARATORS, Row, find_separator, row_at, rows_from, spaces_to_tabs
from compopt.typing import Array

#: The characters in which the first rows are looked for at first.
HEAD = 2**22
#: The most rows that are looked at for a footer.
TAIL = 40
MISFIT = "correct it, or set `skip_footer` if the table ends above it"


class Grid(Table):
    """The rows of data, each known to have a cell for every column."""

    def __init__(self, text: str, options: Options, report: Report, separator: str | None = None) -> None:
        text = text.replace("\0", " ")  # fixed-width exports pad with NULs
        text = without_last_lines(text, options.skip_footer) if options.skip_footer else text
        lines = _first_lines(text, options.skip_lines)
        separator = separator or find_separator(lines, options.skip_lines, options.is_current)
        spaced = separator == " "
        if spaced:  # numpy.savetxt starts its header with "# "
            lines, separator = [spaces_to_tabs(line.removeprefix("# ")) for line in text.split("\n")], "\t"
            text = "\n".join(lines)
        self.data = (text if text.endswith("\n") else text + "\n").encode()
        self.separator, self.options, self.report = separator, options, report
        sample = list(islice(rows_from(lines, separator, options.skip_lines), SAMPLE))
        if not sample:
            raise ValueError("the file has no rows")
        header, start = find_header(sample, lines, spaced, self)
        if header:
            block = header_rows(header, sample, options, report)
            self.names, start = joined(block), block[-1].stop
            self.names[0] = self.names[0].removeprefix("# ")
            self.headings = tuple(fold(cell) for row in block if len(block) > 1 for cell in row.cells)
        self.first_rows = [row for row in sample if row.start >= start]
        rows, bad_line = _splitter.find_rows(self.data, ord(self.separator), start)
        self.may_have_totals = options.is_current and options.skip_footer != 0
        if self.may_have_totals and self.first_rows and len(rows) and not bad_line:
            rows = self._without_footer(rows, len(self.names) if header else self.first_rows[0].extent)
        if not header:
            self.names = [""] * max(row.extent for row in self.first_rows)
            # A target left blank looks just like a separator at the end of each line.
            if options.target is None and options.like is None and len(sample[-1].cells) > len(self.names):
                report.warn(f"the last column is empty, so the target is column {len(self.names)}")
        self._keep_rows(rows, bad_line, header)

    def _without_footer(self, rows: Array, width: int) -> Array:
        at, number = rows[-TAIL:][0, :2].tolist()
        lines = self.data[at:].decode().split("\n")
        last = (row_at(lines, self.separator, line - number) for line in rows[-TAIL:, 1].tolist())
        tail = [Row(row.start + number - 1, row.stop + number - 1, row.cells) for row in last]
        features = self.options.recipe.features if self.options.recipe else ()
        levels = {*self.options.na, *(level for column in features for level in column.levels)}
        footer = find_footer(self.first_rows, tail, width, levels)
        for row in footer:
            self.report.warn(LEFT_OUT, f"line {row.start + 1} ({quoted(' '.join(row.cells).strip())})")
        self.first_rows = [row for row in self.first_rows if row not in footer]
        return rows[: len(rows) - len(footer)]

    def _keep_rows(self, rows: Array, bad_line: int, header: Row | None) -> None:
        _, numbers, counts, extents = rows.T
        width, report = len(self.names), self.report
        is_misfit = (counts < width) | (extents > width)
        expected = f"the header on line {header.start + 1} has" if header else "other rows have"
        for at, number, count, extent in rows[is_misfit].tolist():
            if self.data[at : self.data.index(b"\n", at)].decode().strip():  # some spaces are not ASCII
                cells = counted(min(count, max(extent, width)), "cell")
                report.fault(f"line {number} has {cells}, but {expected} {width}", MISFIT)
        if bad_line:
            report.fault(f"line {bad_line} has a misplaced quote", "remove or double it")
        self.starts, self.line_numbers = rows[~is_misfit, 0], numbers[~is_misfit]
        if not len(self.starts):
            report.check()
            raise ValueError("the file has a header but no rows")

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
        if mark is None and (self.separator == ";" or any(self._raises_doubt(*one) for one in found.items())):
            # 1.234 may be over a thousand after all, which only the text can tell.
            found |= self._parse([j for j in plain if j not in again], set(), ".")
        return found

    def _raises_doubt(self, column: int, cells: Cells) -> bool:
        if not isinstance(cells, Text):
            return may_group_by_points(self.sample(column), self.options)
        has_comma = any("," in cell and amount(cell) for cell in cells.spellings)
        return has_comma or may_group_by_points(cells.spellings, self.options)

    def _looks_plain(self, column: int) -> bool:
        first = next((cell for cell in self.sample(column)[:3] if not has_no_value(cell)), "0")
        return is_number(first) and not first.isalpha()

    def _evident_mark(self, columns: list[int]) -> str | None:
        for column in columns:
            cells = self.sample(column)
            if "".join(cells).isdecimal() or not all(is_number(one) or has_no_value(one) for one in cells):
                continue  # whole numbers prove nothing, nor do the digits of a category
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
        numbers, words = [j for j in columns if j in plain], [j for j in columns if j not in plain]
        marks = ord(self.separator), ord(mark)
        values, texts = _splitter.read_columns(self.data, marks[0], self.starts, numbers, words, marks[1])
        found: dict[int, Cells] = {j: one for j, one in zip(numbers, values, strict=True) if one is not None}
        return found | {j: spelt(*one, self.options.na) for j, one in zip(words, texts, strict=True)}


def _first_lines(text: str, skip: int) -> list[str]:
    """Enough of them to decide the table's form."""
    size = HEAD
    while size < len(text):
        lines = text[:size].split("\n")[:-1]
        filled = [line for line in lines[skip:] if line.strip(SEPARATORS + " ")]
        if len(filled) > 100 * SAMPLE:  # even if each row has many lines
            return lines
        size *= 4
    return text.split("\n")

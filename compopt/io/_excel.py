"""A sheet of an Excel workbook. Its table is found as in text, and its cells keep their types."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from posixpath import basename
from typing import IO, Any
from xml.etree import ElementTree
from zipfile import ZipFile

import numpy as np

from compopt import _archive
from compopt.errors import import_extra, unknown_name
from compopt.io._cells import Cells, spelt, typed
from compopt.io._dataset import Dataset, Options
from compopt.io._grid import Grid
from compopt.io._report import Report, listed, quoted
from compopt.io._table import read_table

PARTS = "workbook.xml", "_rels/workbook.xml.rels"
#: The place of a cell that holds something, and not only a colour.
REFERENCE = re.compile(rb"""r(?<!\wr)\s*=\s*["']\$?([A-Za-z]+)\$?(\d+)[^<>]*+(?<!/)>(?!\s*</)""")


def read_workbook(file: IO[bytes], archive: ZipFile | None, options: Options, report: Report) -> Dataset:
    calamine, size = import_extra("python_calamine", "excel"), file.seek(0, 2)
    try:
        options.check_size(_archive.unpacked_size(archive) if archive else 0, size)
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        name, others = _choose_sheet(book, calamine, options, report)
        if archive:
            _check_extent(archive, name, size, options)
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python() if sheet.start else []
    except BaseException as error:  # a panic in calamine is no Exception, and cannot be imported
        faults = calamine.CalamineError, ElementTree.ParseError, LookupError, OverflowError, *_archive.DAMAGE
        if type(error) is ValueError or not (isinstance(error, faults) or "Panic" in type(error).__name__):
            raise
        raise ValueError(f"the workbook cannot be read: {error}") from None
    try:
        return read_table(Sheet(sheet, rows, size, options, report))
    except ValueError as error:
        hint = f". That is in the sheet {quoted(name)}; `sheet` can name another: {others}" if others else ""
        raise ValueError(f"{error}{hint}") from None


def _choose_sheet(book: Any, calamine: Any, options: Options, report: Report) -> tuple[str, str]:
    """Its name, and a list of the other worksheets."""
    if options.sheet is not None and options.sheet not in book.sheet_names:
        raise ValueError(unknown_name("sheet", options.sheet, book.sheet_names))
    sheets = [one for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet]
    visible = [one.name for one in sheets if one.visible == calamine.SheetVisibleEnum.Visible]
    told: str = options.sheet or (options.recipe and options.recipe.sheet) or ""
    name = told if told in book.sheet_names else [*visible * options.is_current, *book.sheet_names][0]
    others = listed([quoted(one.name) for one in sheets if one.name != name])
    if name != told and len(visible) > 1:
        report.warn(f"the sheet {quoted(name)} is read, unless `sheet` names another", others)
    return name, others


class Sheet(Grid):
    def __init__(self, sheet: Any, rows: list[Any], size: int, options: Options, report: Report) -> None:
        top, left = sheet.start or (0, 0)
        text, line_end = io.StringIO(), " " if options.is_current else "\n"
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        text.write("\n" * top)  # so that lines are numbered as the rows are
        for row in rows:
            writer.writerow([c if type(c) is float and c % 1 else _spelling(c, line_end) for c in row])
            options.check_size(text.tell(), size)
        super().__init__(text.getvalue(), options, report, "\t")
        self.values, self.top = np.array(rows, object), top
        for corners in sheet.merged_cell_ranges or ():
            (i, j), (k, m) = np.maximum(np.array(corners) - (top, left), 0)
            self.values[i : k + 1, j : m + 1] = self.values[i : i + 1, j : j + 1]

    def read(self, columns: Sequence[int], as_text: Collection[int]) -> dict[int, Cells]:
        if not self.options.is_current:
            return super().read(columns, as_text)
        rows = self.line_numbers - 1 - self.top
        return {j: self._cells(self.values[rows, j], j in as_text) for j in columns}

    def _cells(self, values: Any, as_text: bool) -> Cells:
        filled = values != ""
        is_plain = not as_text and set(map(type, values[filled])) <= {int, float}
        if is_plain and not np.isinf(numbers := np.where(filled, values, np.nan).astype(np.float64)).any():
            return numbers
        seen: dict[tuple[type, Any], int] = {}  # by type too, since True == 1
        codes = np.array([seen.setdefault((type(value), value), len(seen)) for value in values])
        return spelt(codes, [typed(_spelling(value, "\n"), value) for _, value in seen], self.options.na)


def _spelling(value: Any, line_end: str) -> str:
    text = str(value)
    return text.removesuffix(".0") if type(value) is float else text.replace("\r", "").replace("\n", line_end)


def _check_extent(archive: ZipFile, sheet: str, size: int, options: Options) -> None:
    """A sheet is loaded as one rectangle, so a single far cell can ask for more memory than there is."""
    book, links = (ElementTree.fromstring(archive.read(f"xl/{one}")) for one in PARTS)
    keys = {v for one in book.iter() if one.get("name") == sheet for k, v in one.items() if k.endswith("id")}
    files = {basename(one.get("Target", "")).lower() for one in links if one.get("Id") in keys}
    for name in [name for name in archive.namelist() if not files or basename(name).lower() in files]:
        found = REFERENCE.findall(archive.read(name))
        rows = max(map(int, {row for _, row in found}), default=0)
        letters = max({one.upper()[-9:] for one, _ in found}, key=lambda one: (len(one), one), default=b"")
        columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))
        options.check_cells(rows * columns, rows, columns, size)

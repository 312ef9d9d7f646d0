"""A sheet of an Excel workbook as text, so that its titles and header are found as in any other table."""

import csv
import io
import re
import zipfile
from typing import IO, Any

from compopt import _archive
from compopt.errors import import_extra, unknown_name
from compopt.io._dataset import Options

REFERENCE = re.compile(rb"""\br\s*=\s*["']\$?([A-Za-z]*)\$?(\d+)""")


def is_workbook(file: IO[bytes]) -> bool:
    """Whether a zip archive is one."""
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except _archive.DAMAGE:
        return False


def sheet_text(file: IO[bytes], options: Options) -> str:
    """The sheet that `options` names, or the first, with tabs between its cells."""
    calamine, size = import_extra("python_calamine", "excel"), file.seek(0, 2)
    if is_workbook(file):
        _check_extent(file, size, options)
    file.seek(0)
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise ValueError(unknown_name("sheet", options.sheet, book.sheet_names))
        sheet = book.get_sheet_by_name(options.sheet or book.sheet_names[0])
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        text.write("\n" * (sheet.start or (0, 0))[0])  # so that lines are numbered as the rows are
        for row in sheet.to_python() if sheet.start else ():
            writer.writerow(map(_spelling, row))
            options.check_size(text.tell(), size)
    except (calamine.CalamineError, IndexError, OSError) as error:
        raise ValueError(f"the workbook cannot be read: {error}") from None
    return text.getvalue()


def _spelling(value: Any) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value).replace("\r", "")


def _check_extent(file: IO[bytes], size: int, options: Options) -> None:
    """A sheet is loaded as one rectangle, so a single far cell can ask for more memory than there is."""
    with zipfile.ZipFile(file) as archive:
        options.check_size(_archive.unpacked_size(archive), size)
        for name in archive.namelist():
            try:
                found = REFERENCE.findall(archive.read(name)) if "sheet" in name.lower() else []
            except _archive.DAMAGE as error:
                raise ValueError(f"the workbook is damaged: {error}") from None
            rows = max((int(row) for letters, row in found if letters), default=0)
            columns = max(map(_column_number, {letters for letters, _ in found}), default=0)
            options.check_cells(rows * columns, rows, columns, size)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1][:9]))

"""The entry to the readers, and the choice between them."""

import io
import os
import re
import sys
import warnings
import zipfile
from contextlib import suppress
from pathlib import PurePath
from typing import IO, Any

from compopt._archive import DAMAGE
from compopt.errors import unknown_name
from compopt.io._dataset import OPTION_NAMES, Dataset, Options
from compopt.io._excel import read_workbook
from compopt.io._frames import Frame, parquet_frame, with_labels_as_names
from compopt.io._grid import Grid
from compopt.io._libsvm import read_libsvm
from compopt.io._npz import read_npz
from compopt.io._report import Report, listed, quoted
from compopt.io._source import Source
from compopt.io._table import read_table
from compopt.typing import Array, Matrix

SUFFIXES = {".csv": "table", ".tsv": "table", ".svm": "libsvm", ".libsvm": "libsvm", ".npz": "npz"}
LIBSVM_ROW = re.compile(r"^[ \t]*(?:[-+.,\deE]+[ \t]+)?(?:qid|\d+):[^\s:,;]*(?:\s|$)", re.MULTILINE)
ZIP, PARQUET, OLD_EXCEL = (b"PK\x03\x04", b"PK\x05\x06"), b"PAR1", b"\xd0\xcf\x11\xe0"
#: How other files start.
OTHER_FILES = {
    OLD_EXCEL: "a compressed Excel workbook",
    PARQUET: "a compressed Parquet file",
    b"\x93NUMPY": "a single NumPy array",
    rb"\x28\xb5\x2f\xfd": "a Zstandard file",
    rb"\$FL[23]@|<stata_dta>": "an SPSS or Stata file",
    rb'[\s\[]*\{\s*"[^"]*"\s*:': "JSON",
    rb"(?i)\W{0,9}<(?:!doctype|html|table|\?xml)": "HTML or XML",
}
ARFF = re.compile(r"(?:%.*+|\s)*+@relation\s(?s:.*?)^@data\b", re.IGNORECASE | re.MULTILINE)
PAGE_OPTIONS = ("skip_lines", "skip_footer", "header_rows", "sheet")
TABLE_OPTIONS = ("target", "offset", "weight", "ignore", "categorical", "na", *PAGE_OPTIONS, "header")


def read(path: Any, **options: Any) -> tuple[Matrix, Array | None]:
    """Read a data file or a DataFrame as `(X, y)`.

    Parameters
    ----------
    path : path or pandas.DataFrame
        LIBSVM text, a table in text, Parquet, Excel or npz. Text may be compressed with gzip, bzip2 or xz.
    **options
        As for `read_dataset`.

    Returns
    -------
    X : ndarray or csr_array
    y : ndarray or None
    """
    dataset = _read(path, options)
    return dataset.X, dataset.y


def read_dataset(path: Any, **options: Any) -> Dataset:
    """Read a data file or a DataFrame, with the `Layout` by which another can be read alike.

    A table's text columns are dummy-coded and its blanks are filled. Columns are given by name, or by
    number from 1.

    Parameters
    ----------
    path : path or pandas.DataFrame
        As for `read`.
    **options
        The keywords below.

    Other Parameters
    ----------------
    format : {"libsvm", "table", "npz"}, optional
        By default the name or the contents decide.
    like : Layout, optional
        That of another file, to get the same columns as it did. y is None if there is no target.
    labelled : bool or "some", default True
        False leaves the target unread, whatever it holds. "some" keeps the rows of a table that have no
        usable target, and masks them in y.
    encoding : str, optional
        Of the text. By default it is detected.
    target : column, optional
        By default the last.
    offset, weight : column, optional
        For `Dataset.offset` and `Dataset.weights`. An offset "log(exposure)" is that column's logarithm.
    ignore : columns
        Those to leave out.
    categorical : columns
        Those to dummy-code, whatever they hold. A target among them has labels.
    missing : {"fill", "drop", "error"}, default "fill"
        What a blank feature leads to. Unless it is "error", a row without a target is dropped.
    na : list of str
        More spellings of a blank, such as "-999".
    header : bool, optional
        Whether a table has a row of names. By default it is detected.
    header_rows : int, optional
        How many rows the header has. By default it is detected.
    skip_lines : int, default 0
        How many lines above a table to pass over. A title above a header needs none.
    skip_footer : int, optional
        How many lines to pass over at the end. Totals and notes need none, and 0 keeps them.
    decimal : {".", ","}, optional
        For a table whose numbers could be read either way.
    day_first : bool, optional
        For a table whose dates could be read either way.
    sheet : str, optional
        The name of a sheet in a workbook. By default the first visible one is read.
    index_base : {0, 1}, optional
        The first LIBSVM index. By default it is 0 if the file uses index 0.
    max_line_length, max_features, max_levels, max_bytes : int
        Limits on a line, a feature index, the levels of a category and the decompressed size.

    Returns
    -------
    Dataset

    Raises
    ------
    ValueError
        For the faults in the file, each with its place.
    """
    return _read(path, options)


def _read(path: Any, keywords: dict[str, Any]) -> Dataset:
    if unknown := [keyword for keyword in keywords if keyword not in OPTION_NAMES]:
        raise TypeError(unknown_name("option", unknown[0], OPTION_NAMES))
    options, report = Options(**keywords), Report()
    if isinstance(path, getattr(sys.modules.get("pandas"), "DataFrame", ())):
        dataset = _read_frame(path, with_labels_as_names(options, path), report)
    else:
        name = os.fsdecode(path)
        by_name = SUFFIXES.get(PurePath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix)
        with open(path, "rb") as file:
            try:
                dataset = _read_file(file, options.format or by_name, options, report)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
    for what, items in report.remarks.items():
        warnings.warn(f"{what}: {listed(items)}" if items else what, stacklevel=3)
    return dataset


def _read_file(file: io.BufferedReader, kind: str | None, options: Options, report: Report) -> Dataset:
    start = file.peek(4)[:4]
    if kind == "npz" or start in (*ZIP, PARQUET, OLD_EXCEL):
        whole: IO[bytes] = file if file.seekable() else io.BytesIO(file.read())
        if start == PARQUET:
            return _read_frame(parquet_frame(whole, options), options, report)
        archive, members = None, []
        with suppress(*DAMAGE):
            members = (archive := zipfile.ZipFile(whole)).namelist() if start in ZIP else []
        if start == OLD_EXCEL or "xl/workbook.xml" in members:
            return read_workbook(whole, archive, options, report)
        if members and kind != "npz" and not any(name.endswith(".npy") for name in members):
            held = listed(list(map(quoted, members)), most=3)
            raise ValueError(f"this is a zip archive of {held}: unpack it, or save the table as CSV or xlsx")
        _refuse(options, TABLE_OPTIONS, "tables", "an npz archive")
        return read_npz(whole, options)

    source = Source(file, options)
    for magic, other in OTHER_FILES.items():
        if re.match(magic, source.start) and not options.skip_lines:
            raise ValueError(f"this is {other}, which cannot be read as it is")
    if options.is_current and not options.skip_lines and (arff := ARFF.match(source.preview)):
        raise ValueError(f"this is ARFF: to read its rows, set `skip_lines` to {len(arff[0].splitlines())}")
    if (kind or _format_by_contents(source.preview, options)) == "table":
        _refuse(options, ["sheet"], "workbooks", "text")
        return read_table(Grid(source.text(report), options, report))
    _refuse(options, TABLE_OPTIONS, "tables", "LIBSVM text")
    return read_libsvm(source, options)


def _read_frame(frame: Any, options: Options, report: Report) -> Dataset:
    _refuse(options, PAGE_OPTIONS, "text and workbooks", "a data frame")
    return read_table(Frame(frame, options, report))


def _format_by_contents(preview: str, options: Options) -> str:
    text = re.sub("#.*", "", preview.replace("\r", "\n"))
    # A time of day looks like a pair, but a LIBSVM row holds nothing else after its label.
    for line in text.split("\n"):
        if LIBSVM_ROW.match(line) and not re.search(r"\s\d\d?:\d\d\s+[^\s:]+(?:\s|$)", " " + line):
            return "libsvm"
    was_table = options.like and options.like.index_base is None
    return "table" if was_table or re.search(r"[,;|]|\S[ \t]+\S", text) else "libsvm"


def _refuse(options: Options, names: Any, meant_for: str, kind: str) -> None:
    plain = Options(like=options.like)
    given = [name for name in names if getattr(options, name) != getattr(plain, name)]
    if given := given + ["decimal"] * (meant_for == "tables" and options.decimal == ","):
        raise ValueError(f"`{given[0]}` is for {meant_for}, but this is {kind}")

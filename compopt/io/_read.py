"""The entry to the readers, and the choice between them."""

import os
import re
from pathlib import PurePath
from typing import Any

from compopt._archive import PathLike
from compopt.errors import unknown_name
from compopt.io._dataset import OPTION_NAMES, Dataset, Options
from compopt.io._libsvm import read_libsvm
from compopt.io._npz import read_npz
from compopt.io._source import Source
from compopt.io._table import read_table
from compopt.typing import Array, Matrix

SUFFIXES = {".csv": "table", ".tsv": "table", ".svm": "libsvm", ".libsvm": "libsvm", ".npz": "npz"}
LIBSVM_ROW = re.compile(r"^[ \t]*(?:[-+.,\deE]+[ \t]+)?(?:qid|\d+):[^\s:,;]*(?:\s|$)", re.MULTILINE)
OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a single NumPy array",
    b"\x28\xb5\x2f\xfd": "a Zstandard file",
}


def read(path: PathLike, **options: Any) -> tuple[Matrix, Array | None]:
    """Read a LIBSVM, CSV, TSV or npz file as `(X, y)`. Text may be compressed with gzip, bzip2 or xz.

    X is a CSR array or a dense one. A fault in the file is a ValueError that says where it is.

    Options
    -------
    format : "libsvm", "table" or "npz". By default the name or the contents decide.
    like : the `Layout` of another file, to get the same columns as it did. y is None if there is no target.
    labelled : False leaves the target unread, whatever it holds, and y is None.
    encoding : of the text. By default it is detected.
    target : a table's target column, by name or by number from 1. By default it is the last.
    ignore : table columns to leave out, by name or by number.
    header : whether a table has a row of names. By default it is detected.
    skip_lines : how many lines above a table to pass over. A title above a header needs none.
    decimal : "." or ",", for a table whose numbers could be read either way.
    index_base : 0 or 1, the first LIBSVM index. By default it is 0 if the file uses index 0.
    max_line_length, max_features, max_bytes : limits on a line, a feature index and the decompressed size.
    """
    dataset = read_dataset(path, **options)
    return dataset.X, dataset.y


def read_dataset(path: PathLike, **options: Any) -> Dataset:
    """As `read`, but with the file's `Layout` too: its column names, target and index base."""
    for keyword in options:
        if keyword not in OPTION_NAMES:
            raise TypeError(unknown_name("option", keyword, OPTION_NAMES))
    settings, name = Options(**options), os.fsdecode(path)
    with open(path, "rb") as file:
        try:
            kind = settings.format or _format_by_name(name)
            if kind == "npz" or file.peek(4)[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
                _refuse_table_options(settings, "an npz archive")
                return read_npz(file, settings)
            source = Source(file, settings)
            _refuse_other_files(source.start)
            if (kind or _format_by_contents(source.preview, settings)) == "table":
                return read_table(source, settings)
            _refuse_table_options(settings, "LIBSVM text")
            return read_libsvm(source, settings)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None


def _format_by_name(name: str) -> str | None:
    return SUFFIXES.get(PurePath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix)


def _format_by_contents(preview: str, options: Options) -> str:
    text = re.sub("#.*", "", preview.replace("\r", "\n"))
    if LIBSVM_ROW.search(text):
        return "libsvm"
    if options.like and options.like.index_base is None:
        return "table"
    return "table" if re.search(r"[,;|]|\S\t+\S", text) else "libsvm"


def _refuse_other_files(start: bytes) -> None:
    for magic, kind in OTHER_FILES.items():
        if start.startswith(magic):
            raise ValueError(f"this is {kind}, and only LIBSVM, CSV, TSV and npz files can be read")


def _refuse_table_options(options: Options, kind: str) -> None:
    given = {
        "target": options.target is not None,
        "ignore": len(options.ignore) > 0,
        "header": options.header is not None,
        "skip_lines": options.skip_lines > 0,
        "decimal": options.decimal == ",",
    }
    for name in filter(given.get, given):
        raise ValueError(f"`{name}` is for tables, but this is {kind}")

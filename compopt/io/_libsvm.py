"""LIBSVM text: a label and then index:value pairs, one row a line."""

import re
import warnings

import numpy as np
from scipy import sparse

from compopt.io import _parser
from compopt.io._dataset import Dataset, Layout, Options
from compopt.io._report import quoted
from compopt.io._source import Source
from compopt.typing import Array


def read_libsvm(source: Source, options: Options) -> Dataset:
    like = options.like
    base = like.index_base if like and options.index_base is None else options.index_base
    index_type = np.int32 if options.max_features < 2**31 else np.int64
    # A bytearray grows in place, so the file is never held twice.
    labels, lengths, columns, data = bytearray(), bytearray(8), bytearray(), bytearray()
    for line, block in source.blocks():
        y, indptr, indices, values = _parse(block, line, base, options.max_features)
        labels += y.data
        lengths += np.diff(indptr).data
        columns += indices.astype(index_type).data
        data += values.data
    if not labels:
        raise ValueError("the file has no rows")

    y, indptr = np.frombuffer(labels), np.frombuffer(lengths, np.int64)
    indptr = indptr.cumsum(out=indptr)
    indices = np.frombuffer(columns, index_type)
    if base is None:
        base = int(indices.min(initial=1))
    indices -= int(base)
    width = int(indices.max(initial=0)) + 1
    if index_type is np.int32 and len(indices) < 2**31:
        indptr = indptr.astype(np.int32)
    X = sparse.csr_array((np.frombuffer(data), indices, indptr), shape=(len(y), width))
    if like:
        if width > like.n_features:
            excess = f"the file has {width:,} features, where {like.n_features:,} are expected"
            if like.index_base is None:
                raise ValueError(excess)
            # One LIBSVM file often has indices that another lacks, and they have no coefficient.
            warnings.warn(f"{excess}: the rest are left out", stacklevel=3)
        X.resize(len(y), like.n_features)
    return Dataset(X, y, Layout(X.shape[1], index_base=int(base)))


def _parse(text: bytes, first_line: int, base: int | None, largest: int) -> tuple[Array, ...]:
    """The labels, `indptr`, sorted indices and values of one block."""
    try:
        labels, lines, indptr, indices, values = _parser.parse(text, min(largest, 2**59))
    except _parser.BadToken as error:
        offset, is_label = error.args
        line = first_line + text.count(b"\n", 0, offset)
        token = re.split(rb"[ \t\n#]", text[offset:], maxsplit=1)[0].decode(errors="replace")
        fault = _label_fault(token) if is_label else _entry_fault(token, largest)
        raise ValueError(f"line {line}: {quoted(token)} {fault}") from None

    def line_of(entry: int) -> int:
        return first_line + int(lines[indptr.searchsorted(entry, "right") - 1])

    if base == 1 and not indices.all():
        raise ValueError(f"line {line_of(int(indices.argmin()))}: index 0, but the indices start at 1")
    rows = sparse.csr_array((values, indices, indptr), shape=(len(labels), indices.max(initial=0) + 1))
    if not rows.has_canonical_format:
        rows.sort_indices()
        indices, values = rows.indices, rows.data
        repeats = np.setdiff1d(np.flatnonzero(np.diff(indices) == 0) + 1, indptr)
        if len(repeats):
            raise ValueError(f"line {line_of(repeats[0])}: index {indices[repeats[0]]} is repeated")
    return labels, indptr, indices, values


def _label_fault(token: str) -> str:
    if ":" in token:
        return "stands where the row's label should"
    if re.fullmatch(r"[-+.\d]+,[-+.\d,]*", token):
        return "is several labels, and a row can have only one"
    return "is not a finite number, as a LIBSVM label must be"


def _entry_fault(token: str, largest: int) -> str:
    index, _, value = token.partition(":")
    if not value:
        return "is not an index:value pair"
    if index != "qid" and not (index.isascii() and index.isdigit()):
        return "has an index that is not a whole number from 0 up"
    if index != "qid" and float(index) > largest:
        return f"has an index over the limit of {largest:,}: raise `max_features`"
    return "has a value that is not a finite number"

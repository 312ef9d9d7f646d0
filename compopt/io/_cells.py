"""A table's columns as any source gives them, and what counts as a blank."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from datetime import time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from compopt._levels import clean
from compopt.io._dataset import Options
from compopt.io._report import Report, quoted
from compopt.typing import Array, Floats

MISSING = re.compile(r"|\?|na|n/a|nan|null|<na>|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
#: These mean nothing among numbers and dates, but may well be a level of a category.
NO_VALUE = frozenset({".", "..", "-", "--", "–", "—", "none", "nat", "n.a.", "missing", "\\n"})


def has_no_value(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell.strip())) or cell.strip().lower() in NO_VALUE


class Typed(str):
    """A cell that came as a number. Its spelling serves for levels and messages, and is never parsed."""

    value: float


def typed(spelling: str, value: Any) -> str:
    """The cell with its value, if that is a number. Durations and times of day are in seconds."""
    if type(value) in (str, int):
        return spelling
    if isinstance(value, time):
        value = 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    elif isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float | Decimal | np.floating) and math.isfinite(value):
        spelling = Typed(spelling)
        spelling.value = float(value)
    return spelling


class Text(NamedTuple):
    """A column in which row i reads `spellings[codes[i]]`, so that each spelling is looked at only once."""

    codes: Array
    #: Without outer spaces, and "" for every kind of blank.
    spellings: list[str]

    @property
    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.spellings))

    @property
    def blank(self) -> Array:
        return np.array([not spelling for spelling in self.spellings], bool)[self.codes]


def merged(codes: Array, spellings: Sequence[str]) -> Text:
    """The column in which equal spellings share a code."""
    if len(set(spellings)) == len(spellings):
        return Text(np.where(codes < 0, len(spellings) - 1, codes), list(spellings))
    seen: dict[Any, int] = {}  # the number 1.125 is not the text "1.125"
    recoded = [seen.setdefault(one if type(one) is not Typed else (one,), len(seen)) for one in spellings]
    return Text(np.array(recoded, np.intp)[codes], [one[0] if type(one) is tuple else one for one in seen])


def spelt(codes: Array, spellings: Sequence[str], markers: Collection[str]) -> Text:
    """The column as it was written, tidied. `markers` are more spellings of a blank."""
    tidy = [s if type(s) is Typed else s.strip() if s.isascii() else clean(s) for s in spellings]
    return merged(codes, ["" if MISSING.fullmatch(one) or one in markers else one for one in tidy])


#: Numbers, with NaN for a blank, or text.
Cells: TypeAlias = Floats | Text


class Table(ABC):
    """Rows and named columns, from text or from a data frame."""

    options: Options
    report: Report
    #: One for each column; all are "" if there is no header.
    names: list[str]
    separator = ","
    #: The columns whose type says that they are categories.
    categories: Collection[int] = ()
    #: The cells of a header that has several rows, and whether a row may be a total.
    headings: tuple[str, ...] = ()
    may_have_totals = False
    #: A decimal mark that some cell proves, and that cell for a message.
    witness: tuple[str, str] | None = None
    #: The decimal mark, if the cells that were read show one.
    decimal: str | None = None

    @abstractmethod
    def read(self, columns: Sequence[int], as_text: Collection[int]) -> dict[int, Cells]:
        """Those columns: as finite numbers if they plainly are, and not among `as_text`."""

    @abstractmethod
    def sample(self, column: int) -> list[str]:
        """The text of the first cells."""

    @abstractmethod
    def row_name(self, row: int) -> str: ...

    def title(self, column: int) -> str:
        return quoted(self.names[column]) if self.names[column] else f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        name = f" ({quoted(self.names[column])})" if self.names[column] else ""
        return f"{self.row_name(row)}, column {column + 1}{name}"

    def cell(self, column: int, text: Text, code: int) -> str:
        """The place and text of the first cell with that code."""
        return f"{self.place(int((text.codes == code).argmax()), column)}: {quoted(text.spellings[code])}"

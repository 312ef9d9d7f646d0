"""The text of a table's cells as numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import filterfalse

import numpy as np

from compopt.io._dataset import quoted
from compopt.typing import Floats

#: The cells of some columns, by the column's position.
Columns = Mapping[int, list[str]]
#: Describes a row and column for a message.
Place = Callable[[int, int], str]

SPACERS = " \u00a0\u202f'’"
THOUSANDS = {".": "," + SPACERS, ",": "." + SPACERS}
MISSING = re.compile(r"|\?|na|n/a|nan|null|<na>|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)


def _spelling(mark: str) -> re.Pattern[str]:
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{THOUSANDS[mark]}][0-9]{{3}})+)"
    unsigned = f"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return re.compile(rf"\s*(?:[-+−]?{unsigned}|(?ai:true|false))\s*")


#: By decimal mark: whether a cell is a number, and how to spell it for `float`.
READS = {mark: _spelling(mark).fullmatch for mark in THOUSANDS}
PLAIN = {mark: str.maketrans(mark + "−", ".-", marks) for mark, marks in THOUSANDS.items()}


def is_number(cell: str) -> bool:
    return bool(READS["."](cell) or READS[","](cell))


def is_missing(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell.strip()))


def to_numbers(columns: Columns, decimal: str | None, separator: str, place: Place) -> Iterator[Floats]:
    """Each column as numbers. One decimal mark must fit them all, and leave no doubt."""
    mark = _decimal_mark(columns, decimal, separator, place)
    for column, cells in columns.items():
        plain = "\0".join(cells).lower().translate(PLAIN[mark]).replace("true", "1").replace("false", "0")
        values = np.fromiter(map(float, map(str.strip, plain.split("\0"))), np.float64, len(cells))
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise ValueError(f"{place(row, column)}: {quoted(cells[row])} is too large")
        yield values


def _decimal_mark(columns: Columns, decimal: str | None, separator: str, place: Place) -> str:
    def first_failing(test: Callable[[str], object]) -> str | None:
        """The place and text of the first cell that fails the test."""
        for column, cells in columns.items():
            cell = next(filterfalse(test, cells), None)
            if cell is not None:
                shown = quoted(cell.strip()) if cell.strip() else "an empty cell"
                return f"{place(cells.index(cell), column)}: {shown}"
        return None

    misfits = {mark: first_failing(READS[mark]) for mark in decimal or ".,"}
    fitting = [mark for mark, misfit in misfits.items() if misfit is None]
    if len(fitting) == 2:
        # Semicolons come from the lands where 1.234 is a thousand and more.
        doubtful = {",", "."} if separator == ";" else {","}
        if cell := first_failing(doubtful.isdisjoint):
            raise ValueError(f"{cell} could have decimals or thousands: set `decimal` to '.' or ','")
    if fitting:
        return fitting[0]
    if cell := first_failing(is_number):
        raise ValueError(f"{cell} is not a number: correct it, or `ignore` the column")
    if decimal:
        raise ValueError(f"{misfits[decimal]} is not a number when `decimal` is {decimal!r}")
    raise ValueError(f"{misfits['.']} has a decimal comma, but {misfits[',']} has a decimal point")

"""Rarer spellings of numbers and dates, put into the usual ones: units, clock times, dashes and dots."""

import re
from collections.abc import Sequence
from dataclasses import replace

from compopt.io._cells import Table, Text, Typed, merged, typed
from compopt.io._kinds import LOOKED_AT, kind_of
from compopt.io._numbers import CURRENCY, SPACERS, amount, is_number
from compopt.io._recipe import Column

MEASURE = re.compile(rf"([-+−]?[\d.,][\d.,{SPACERS}]*+)(?!(?:st|nd|rd|th)\b)((?:°|[^\W\d_])\D{{0,11}}[23]?)")
RARE = re.compile(
    rf"(?P<dots>\.{{3,}}|…|:)|(?P<nil>(?:{CURRENCY})\s*[-–—]+|[-–—]+\s*(?:{CURRENCY}))"
    r"|(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))? *(?P<half>[AaPp][Mm])?"
    r"|(?P<date>\d{8})T(?P<time>\d{4}(?:\d\d)?)(?P<rest>(?:\.\d+)?(?:Z|[-+][\d:]+)?)"
)


def _measure(cell: str) -> tuple[str, str]:
    """The number and the unit of "12 Kg" or "3 years", as "kg" and "year"; or else the cell and ""."""
    match = MEASURE.fullmatch(cell)
    if not match or amount(cell) or not is_number(match[1].strip()):
        return cell, ""
    return match[1].strip(), re.sub(r"(?<=\w[^s])s$", "", match[2].lower().rstrip("."))


def units_of(cells: Sequence[str]) -> set[str]:
    """The units, if most spellings have one. "" stands for the numbers, other than zero, that have none."""
    parts = [_measure(cell) for cell in cells[:LOOKED_AT] if cell]
    parts = parts if 2 * sum(bool(unit) for _, unit in parts) > len(parts) else []
    return {unit for cell, unit in parts if unit or (is_number(cell) and cell.strip("0.,"))}


def respelt(column: Column, text: Text, table: Table) -> tuple[Column, Text]:
    """The column in the usual spellings, and without its one unit, if that makes it numbers or dates."""
    is_first = not table.options.like
    units = units_of(text.spellings) if is_first else {column.suffix}
    unit = units.pop() if len(units) == 1 else ""
    if not unit and not any(map(RARE.fullmatch, text.spellings)):
        return column, text
    usual = merged(text.codes, [_usual(cell, unit) for cell in text.spellings])
    if is_first and kind_of(usual) not in ("number", "date"):
        return column, text
    if is_first and (unit or Typed in {*map(type, usual.spellings)} - {*map(type, text.spellings)}):
        what = f"{table.title(column.position)} in {unit or 'seconds'}"
        table.report.warn("these are read as numbers, unless they are `categorical`", what)
    return replace(column, suffix=unit), usual


def _usual(cell: str, unit: str) -> str:
    if isinstance(cell, Typed) or not (match := RARE.fullmatch(cell)):
        return measure[0] if unit and (measure := _measure(cell))[1] == unit else cell
    if match["h"]:
        hours = int(match["h"]) % 12 + 12 * (match["half"][0] in "Pp") if match["half"] else int(match["h"])
        return typed(cell, 3600 * hours + 60 * int(match["m"]) + float(match["s"] or 0))
    if date := match["date"]:
        return f"{date[:4]}-{date[4:6]}-{date[6:]} {':'.join(re.findall('..', match['time']))}{match['rest']}"
    return "0" if match["nil"] else ""

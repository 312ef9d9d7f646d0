"""From a table's cells to numbers, with NaN for a blank, and every cell that is none put in the report."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from typing import cast

import numpy as np

from compopt.io._cells import Cells, Table, Text, Typed, has_no_value, merged
from compopt.io._dates import days, short_year
from compopt.io._kinds import level_of
from compopt.io._numbers import Amounts, amount, decimal_mark
from compopt.io._recipe import Column
from compopt.io._report import counted
from compopt.typing import Floats

FOR_FEATURES = "correct the cell, list its text under `na`, make the column `categorical`, or `ignore` it"
FOR_THE_REST = "correct the cell, or list its text under `na`"


def convert(table: Table, columns: dict[int, Column], cells: dict[int, Cells], features: set[int]) -> None:
    """In place. The numbers come last, since they all share one decimal mark."""
    amounts = {}
    for j, text in {j: one for j, one in cells.items() if isinstance(one, Text)}.items():
        remedy = FOR_FEATURES if j in features else FOR_THE_REST
        if columns[j].kind == "date":
            cells[j], columns[j] = _dates(table, j, text, columns[j], remedy)
        elif columns[j].kind == "category":
            cells[j] = merged(text.codes, list(map(level_of, text.spellings)))
        elif columns[j].kind != "label":
            parts = {code: part for code, cell in enumerate(text.spellings) if (part := amount(cell))}
            amounts[j] = Amounts(text, {c: one for c, one in parts.items() if type(one[0]) is not Typed})
            others = (code for code in range(len(text.spellings)) if code not in parts)
            _refuse(table, j, text, others, "is not a number", remedy)
    try:
        mark = decimal_mark(amounts, table)
    except ValueError as error:
        table.report.fault(str(error))
        table.report.check()
    digits = (digits for one in amounts.values() for digits, _ in one.parts.values())
    if table.options.decimal or table.witness or any("," in one or "." in one for one in digits):
        table.decimal = mark
    markers = [float(one) for one in table.options.na if one.lstrip("+-").replace(".", "", 1).isdecimal()]
    for j in [j for j, column in columns.items() if column.kind in ("number", "logarithm")]:
        values, unit, known = cast(Floats, cells[j]), "", columns[j].unit
        if one := amounts.get(j):
            by_code = one.values(mark)
            _refuse(table, j, one.text, np.flatnonzero(np.isinf(by_code)).tolist(), "is too large", "")
            values, unit = by_code[one.text.codes], one.unit(table, j)
        values = np.where(np.isin(values, markers), np.nan, values) if markers else values
        differs = unit != known and ("%" in (unit, known) or (unit and known))
        if table.options.recipe and differs and np.nansum(np.abs(values)):
            table.report.warn("these columns have another unit than in the first table", table.title(j))
        cells[j], columns[j] = values, replace(columns[j], unit=unit)


def _dates(table: Table, j: int, text: Text, column: Column, remedy: str) -> tuple[Floats, Column]:
    # For each spelling, the date with the month first and with the day first.
    both = np.array([days(cell) for cell in text.spellings], np.float64)
    day_first = column.day_first if table.options.day_first is None else table.options.day_first
    differ = ~np.isclose(both[:, 0], both[:, 1], rtol=0, atol=0, equal_nan=True)
    if day_first is None and differ.any():
        month_misfits, day_misfits = np.isnan(both[differ]).sum(axis=0)
        day_first = bool(month_misfits > day_misfits)
        if month_misfits == day_misfits == 0:
            day_first = "." in text.spellings[differ.argmax()].split()[0] or table.separator == ";"
            order = "day" if day_first else "month"
            heading = f"these dates are read with the {order} first, unless `day_first` says otherwise"
            table.report.warn(heading, table.title(j))
    by_code, why = both[:, int(bool(day_first))], "is not a date"
    if np.isfinite(by_code).any():
        first, last = (short_year(text.spellings[end(by_code)]) for end in (np.nanargmin, np.nanargmax))
        if last and (last > date.today().year or (first or last) < 2000 <= last):
            heading = "years of two digits are read as 1969 to 2068 (write them in full if that is wrong)"
            table.report.warn(heading, f"up to {last} in {table.title(j)}")
    misfits = np.flatnonzero(np.isnan(by_code)).tolist()
    if differ[misfits].any():
        why, remedy = "has the day and month the other way round", "correct it, or set `day_first`"
    _refuse(table, j, text, misfits, why, remedy)
    return by_code[text.codes], replace(column, day_first=day_first)


def _refuse(table: Table, j: int, text: Text, odd: Iterable[int], why: str, remedy: str) -> None:
    if codes := [code for code in odd if not has_no_value(text.spellings[code])]:
        more = int(text.counts[codes].sum()) - 1
        others = ", ".join(repr(text.spellings[code][:20]) for code in codes[1:4])
        rest = f", like {counted(more, 'more cell')} there{others and f' ({others})'}" if more else ""
        if table.may_have_totals and not more and text.codes[0] == codes[0] and remedy:
            remedy += "; if that line is part of the header, set `header_rows`"
        table.report.fault(f"{table.cell(j, text, codes[0])} {why}{rest}", remedy)

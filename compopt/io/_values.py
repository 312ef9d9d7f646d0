"""From a table's cells to numbers, with every cell that is none put in the report."""

from dataclasses import replace

import numpy as np

from compopt.io._cells import Cells, Table, Text, has_no_value
from compopt.io._dataset import Options
from compopt.io._dates import days
from compopt.io._numbers import Amounts, amount, decimal_mark
from compopt.io._recipe import Column
from compopt.io._report import Report, counted
from compopt.typing import Floats


class Values:
    """Turns the columns of numbers and dates into floats, with NaN for a blank or a fault."""

    def __init__(self, table: Table, options: Options, report: Report) -> None:
        self.table, self.options, self.report = table, options, report
        self.amounts: dict[int, Amounts] = {}
        self.mark = "."

    def survey(self, j: int, cells: Cells, remedy: str) -> None:
        """Every column of numbers comes here first, since they all share one decimal mark."""
        if isinstance(cells, Text):
            parts = {code: part for code, cell in enumerate(cells.spellings) if (part := amount(cell))}
            self.amounts[j] = Amounts(cells, parts)
            self._refuse(
                j, cells, [c for c in _with_value(cells) if c not in parts], "is not a number", remedy
            )

    def settle_mark(self) -> str | None:
        """The decimal mark, if the file shows one."""
        try:
            self.mark = decimal_mark(self.amounts, self.table, self.options)
        except ValueError as error:
            self.report.fault(str(error))
            self.report.check()
        digits = (digits for one in self.amounts.values() for digits, _ in one.parts.values())
        is_shown = (
            self.options.decimal or self.table.witness or any("," in one or "." in one for one in digits)
        )
        return self.mark if is_shown else None

    def numbers(self, j: int, cells: Cells, column: Column) -> tuple[Floats, Column]:
        if isinstance(cells, Text):
            by_code = self.amounts[j].values(self.mark)
            self._refuse(j, cells, np.flatnonzero(np.isinf(by_code)).tolist(), "is too large", "")
            values, unit = by_code[cells.codes], self.amounts[j].unit(self.table, j, self.report)
        else:
            values, unit = cells, ""
        markers = [float(marker) for marker in self.options.na if _is_float(marker)]
        if markers:
            values = np.where(np.isin(values, markers), np.nan, values)
        differs = unit != column.unit and ("%" in (unit, column.unit) or (unit and column.unit))
        if self.options.recipe and differs and np.nansum(np.abs(values)):
            self.report.warn("these columns have another unit than in the first table", self.table.title(j))
        return values, replace(column, unit=unit)

    def dates(self, j: int, text: Text, column: Column, remedy: str) -> tuple[Floats, Column]:
        # For each spelling, the date with the month first and with the day first.
        both = np.array([days(cell) for cell in text.spellings], np.float64)
        day_first = column.day_first if self.options.day_first is None else self.options.day_first
        differ = ~np.isclose(both[:, 0], both[:, 1], rtol=0, atol=0, equal_nan=True)
        if day_first is None and differ.any():
            month_misfits, day_misfits = np.isnan(both[differ]).sum(axis=0)
            day_first = bool(month_misfits > day_misfits)
            if month_misfits == day_misfits == 0:
                example = text.spellings[differ.argmax()]
                day_first = "." in example.split()[0] or self.table.separator == ";"
                order = "day" if day_first else "month"
                heading = f"these dates are read with the {order} first, unless `day_first` says otherwise"
                self.report.warn(heading, self.table.title(j))
        by_code = both[:, int(bool(day_first))]
        misfits = [code for code in _with_value(text) if np.isnan(by_code[code])]
        if differ[misfits].any():
            self._refuse(
                j,
                text,
                misfits,
                "has the day and month the other way round",
                "correct it, or set `day_first`",
            )
        else:
            self._refuse(j, text, misfits, "is not a date", remedy)
        return by_code[text.codes], replace(column, day_first=day_first)

    def _refuse(self, j: int, text: Text, codes: list[int], why: str, remedy: str) -> None:
        if codes:
            more = int(text.counts[codes].sum()) - 1
            others = ", ".join(repr(text.spellings[code][:20]) for code in codes[1:4])
            rest = f", like {counted(more, 'more cell')} there" if more else ""
            self.report.fault(
                f"{self.table.cell(j, text, codes[0])} {why}{rest}{others and f' ({others})'}", remedy
            )


def _with_value(text: Text) -> list[int]:
    return [code for code, cell in enumerate(text.spellings) if not has_no_value(cell)]


def _is_float(text: str) -> bool:
    return text.lstrip("+-").replace(".", "", 1).isdecimal()

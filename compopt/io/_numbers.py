"""Text as numbers: a decimal point or comma, marks between thousands, currencies and percentages."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compopt.io._cells import Table, Text, Typed
from compopt.io._dataset import Options
from compopt.io._report import listed
from compopt.typing import Floats

SPACERS = " \u00a0\u202f'’"
THOUSANDS = {".": "," + SPACERS, ",": "." + SPACERS}
#: Unicode keeps its currency signs in these blocks.
BLOCKS = range(0x100), range(0x580, 0x1800), range(0x20A0, 0x20D0), range(0xFDFC, 0xFFE7)
SIGNS = "".join(sign for block in BLOCKS for sign in map(chr, block) if unicodedata.category(sign) == "Sc")
CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|RUB|ZAR|KRW|SGD|HKD|TRY"
CURRENCY = rf"[A-Z]{{0,2}}[{SIGNS}]|{CODES}|(?:kr|Kr|Rs|Fr|руб)\.?|zł|Kč|Ft|円|元"
#: Where these are spent, a point is the decimal mark.
POINT_CURRENCIES = {"$", "US$", "USD", "£", "GBP", "¥", "₹"}
AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−]?)\s*(?:(?P<before>{CURRENCY}|%)\s*)?(?P<inner>\()?"
    rf"(?P<digits>[-+−]?[0-9.,](?:[0-9.,{SPACERS}]*[0-9])?)\s*(?P<after>{CURRENCY}|%)?(?P<close>\))?"
)


def _spelling(mark: str) -> str:
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:[{THOUSANDS[mark]}][0-9]{{3}})+"
    whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""  # lakhs and crores
    unsigned = f"(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"\s*(?:[-+−]?{unsigned}|(?ai:true|false))\s*"


#: By decimal mark: whether a cell is a number, and how to spell it for `float`.
READS = {mark: re.compile(_spelling(mark)).fullmatch for mark in THOUSANDS}
PLAIN = {mark: str.maketrans(mark + "−", ".-", marks) for mark, marks in THOUSANDS.items()}


def is_number(cell: str) -> bool:
    return bool(READS["."](cell) or READS[","](cell))


def amount(cell: str) -> tuple[str, str] | None:
    """The digits of a number, with their sign, and its unit. Brackets make money negative."""
    if type(cell) is Typed or is_number(cell):
        return cell, ""
    match = AMOUNT.fullmatch(cell.strip())
    if not match or (match["before"] and match["after"]):
        return None
    brackets, unit = bool(match["open"]) + bool(match["inner"]), match["before"] or match["after"] or ""
    digits = "-" * brackets + match["sign"] + match["digits"]
    sound = brackets == bool(match["close"]) and (unit or brackets) and is_number(digits)
    return (digits, unit) if sound else None


def may_group_by_points(cells: Sequence[str], options: Options) -> bool:
    """Whether a column's 1.200 may be over a thousand: as money, beside 850, or as in the first table."""
    pointed = [cell for cell in cells if "." in cell and type(cell) is not Typed and cell.strip(". ")]
    if not pointed or not all((part := amount(cell)) and READS[","](part[0]) for cell in pointed):
        return False
    whole = {len(cell.lstrip("0")) for cell in cells if cell.isdecimal()}
    is_uneven = 3 in whole or (any(whole) and any(cell[-1] == "0" for cell in pointed))
    is_money = any(re.search(CURRENCY, cell) for cell in pointed)
    return options.is_current and (is_uneven or is_money or getattr(options.recipe, "decimal", "") == ",")


@dataclass
class Amounts:
    """A column of numbers, before the decimal mark is known."""

    text: Text
    #: The digits and the unit, by code. Blanks, typed cells and faulty cells have none.
    parts: dict[int, tuple[str, str]]

    def values(self, mark: str) -> Floats:
        """One for each spelling."""
        values = np.array([one.value if type(one) is Typed else np.nan for one in self.text.spellings])
        if self.parts:
            digits, units = zip(*self.parts.values(), strict=True)
            plain = "\0".join(digits).lower().translate(PLAIN[mark])
            plain = plain.replace("true", "1").replace("false", "0")
            values[list(self.parts)] = list(map(float, plain.split("\0")))
            values[list(self.parts)] /= np.where(np.array(units) == "%", 100, 1)
        return values

    def unit(self, table: Table, column: int) -> str:
        """The column's one unit. A price may lack its sign, but only a zero may lack its "%"."""
        first: dict[str, int] = {}
        for code, (digits, unit) in self.parts.items():
            if unit or digits.strip("0.,"):
                first.setdefault(unit, code)
        if "%" not in first:
            first.pop("", None)
        if len(first) > 1:
            one, other = (table.cell(column, self.text, code) for code in list(first.values())[:2])
            table.report.fault(f"{one} and {other} are in different units", "correct or `ignore` the column")
        return next(iter(first), "")


def decimal_mark(columns: Mapping[int, Amounts], table: Table) -> str:
    """The one mark that fits all the numbers, if they leave no doubt."""
    options = table.options

    def first(test: Callable[[str, str], object]) -> str | None:
        """The place and text of the first cell whose digits and unit pass the test."""
        places = ((j, c) for j, one in columns.items() for c, part in one.parts.items() if test(*part))
        return next((table.cell(j, columns[j].text, code) for j, code in places), None)

    def misfit(mark: str) -> str | None:
        proof = table.witness[1] if table.witness and table.witness[0] != mark else None
        return proof or first(lambda digits, _: not READS[mark](digits))

    misfits = {mark: misfit(mark) for mark in options.decimal or ".,"}
    fitting = [mark for mark, cell in misfits.items() if cell is None]
    grouped = [j for j, one in columns.items() if may_group_by_points(one.text.spellings, options)]

    def aloud(mark: str) -> str:
        """Unless semicolons or a decimal comma vouch for it, a guess at 1.200 gets a warning."""
        if grouped and not (options.decimal or misfits["."] or (table.separator, mark) == (";", ",")):
            heading = f"1.200 is read as {1200 if mark == ',' else 1.2}, unless `decimal` says otherwise"
            table.report.warn(heading, listed(list(map(table.title, grouped))))
        return mark

    if len(fitting) == 1:
        return aloud(fitting[0])
    if options.decimal:
        raise ValueError(f"{misfits[options.decimal]} is not a number when `decimal` is {options.decimal!r}")
    if not fitting:
        raise ValueError(f"{misfits['.']} has a decimal comma, but {misfits[',']} has a decimal point")

    # Semicolons come from the lands where 1.234 is a thousand and more.
    doubtful = {",", "."} if table.separator == ";" or grouped else {","}
    if (cell := first(lambda digits, _: not doubtful.isdisjoint(digits))) is None:
        return "."
    if options.recipe and options.recipe.decimal:
        return aloud(options.recipe.decimal)
    for thousands in sorted(doubtful):  # money has no third decimal
        if first(lambda digits, unit, mark=thousands: unit not in ("", "%") and mark in digits):  # type: ignore[misc]
            is_english = table.separator != ";" and first(lambda _, unit: unit in POINT_CURRENCIES)
            return aloud("." if thousands == "," or is_english else ",")
    if table.separator == "," and not first(lambda digits, _: "," in digits):
        return aloud(".")
    raise ValueError(f"{cell} could have decimals or thousands: set `decimal` to '.' or ','")

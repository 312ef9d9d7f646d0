"""Where a table ends: above its totals and its notes."""

import re
from itertools import pairwise

import numpy as np

from compopt.io._cells import Table, has_no_value
from compopt.io._header import over_quantities
from compopt.io._rows import SAMPLE, Row, is_quantity, usual
from compopt.typing import Array, Floats

SUMS = r"(?:grand |sub-?)?total(?:s|e|t|es)?|totaal|(?:ins)?gesamt|summ[ea]|razem|итого|всего|[合总][计計]"
SUMMARY = re.compile(rf"(?:{SUMS}|sum|mean|average|median):?", re.IGNORECASE)
#: A label such as "Source:" sets a row apart, as an empty line does.
LABELLED = re.compile(r"[^\W\d]:(?: |$)")
LEFT_OUT = "these rows are left out as totals or notes (to keep them, set `skip_footer` to 0)"
#: Fewer rows than this, or a single column, may add up by chance. A rounded total may be off by this share.
LEAST_PARTS, ROUNDING = 3, 1e-3


def without_last_lines(text: str, count: int) -> str:
    """Empty lines at the very end are not counted, since nobody sees them."""
    stop = text.find("\n", len(text.rstrip(" \t\n,;|")))
    return "".join(f"{line}\n" for line in text[: None if stop < 0 else stop].split("\n")[:-count])


def find_footer(head: list[Row], tail: list[Row], width: int, levels: set[str]) -> list[Row]:
    """Those of the last rows that are no data. `levels` are words that are known to be data."""
    gaps = [below.start for above, below in pairwise(tail) if below.start > above.stop]
    gaps = [] if len(gaps) == len(tail) - 1 > 1 else gaps  # double spacing sets nothing apart
    for i, row in reversed(list(enumerate(tail))):
        above = [other for other in head + tail[:i] if other.start < row.start]
        j, label = next(((j, cell.strip()) for j, cell in enumerate(row.cells) if cell.strip()), (0, ""))
        recurs = label in levels or any(other.cells[j : j + 1] == row.cells[j : j + 1] for other in above)
        is_apart = bool(gaps) and row.start >= gaps[0]
        is_data = not above or (recurs and not is_quantity(label))
        if is_data or not (SUMMARY.fullmatch(label) or _is_note(row, label, above, width, is_apart)):
            break
    return tail[i + 1 :]


def _is_note(row: Row, label: str, above: list[Row], width: int, is_apart: bool) -> bool:
    """A note lacks the table's shape. So does a faulty row, so a note must also stand apart or be prose."""
    words = [cell for cell in row.cells[:SAMPLE] if not (has_no_value(cell) or is_quantity(cell))]
    is_misfit = not row.extent <= width <= len(row.cells)
    is_apart |= bool(LABELLED.search(label)) and not any(LABELLED.search(one.cells[0]) for one in above[:2])
    if not words or not (is_apart or len(words) == row.filled):
        return False
    filled = usual(other.filled for other in above)
    if is_misfit or (row.filled == 1 < filled and (is_apart or " " in label)):
        return True
    return is_apart and (2 * row.filled <= filled or any(c in words for c, _ in over_quantities(row, above)))


def drop_sums(table: Table, columns: list[Floats], kept: Array) -> None:
    """Unmark the first or last row if it sums the rest, whatever it is called. Rates need not add up."""
    for row in (0, len(kept) - 1) if len(kept) > LEAST_PARTS else ():
        numbers = [(abs(one[row]), one) for one in columns if abs(one[row]) > 0]
        peaks = [(size, one) for size, one in numbers if (abs(one[:SAMPLE]) >= size).sum() <= 1]
        with np.errstate(all="ignore"):
            sums = sum(abs(np.nansum(one) - 2 * one[row]) <= ROUNDING * size for size, one in peaks)
        if kept[row] and sums >= max(2, len(numbers) / 2):
            kept[row] = False
            table.report.warn(LEFT_OUT, f"{table.row_name(row)} (the sum of the others)")

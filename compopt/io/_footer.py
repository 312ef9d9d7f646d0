"""Where a table ends: above its totals and its notes."""

import re
from itertools import pairwise

import numpy as np

from compopt.io._cells import Cells, Table, Text, has_no_value
from compopt.io._header import over_quantities
from compopt.io._kinds import LOOKED_AT
from compopt.io._rows import SAMPLE, Row, is_quantity, usual
from compopt.typing import Array

SUMS = r"(?:grand |sub-?)?total(?:s|e|t|es)?|totaal|(?:ins)?gesamt|summ[ea]|razem|итого|всего|[合总][计計]"
#: The label of a row that is a total, of one that may be, and of any summary.
TOTAL, HINT = re.compile(rf"(?i)(?:{SUMS}):?"), re.compile(rf"(?i)$|(?:{SUMS}|all)\b")
SUMMARY = re.compile(rf"(?:{SUMS}|sum|count|mean|average|median):?", re.IGNORECASE)
#: A label such as "Source:" sets a row apart, as an empty line does.
LABELLED = re.compile(r"[^\W\d]:(?: |$)")
LEFT_OUT = "these rows are left out as totals or notes (to keep them, set `skip_footer` to 0)"
SUSPECT = "these rows are kept, but look like the sum or mean of the others (see `skip_footer`)"
#: FEW rows may add up by chance, and up to MANY in a single column. A total may be off by ROUNDING,
#: and a mean by the share NEAR of its size and of its column's spread.
FEW, MANY, ROUNDING, NEAR = 3, 20, 1e-3, 0.02


def without_last_lines(text: str, count: int) -> str:
    """Empty lines at the very end are not counted, since nobody sees them."""
    stop = text.find("\n", len(text.rstrip(" \t\n,;|")))
    return "".join(f"{line}\n" for line in text[: None if stop < 0 else stop].split("\n")[:-count])


def find_footer(head: list[Row], tail: list[Row], width: int, levels: set[str]) -> list[Row]:
    """Those of the last rows that are no data. `levels` are words that are known to be data."""
    pairs = ((a, b) for a, b in pairwise(tail) if b.start > a.stop)
    # An empty line amid the data sets nothing apart.
    gaps = [b.start for a, b in pairs if b.filled < a.filled or not any(map(is_quantity, b.cells))]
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


def drop_sums(table: Table, cells: dict[int, Cells], kept: Array) -> None:
    """Unmark a row at either end that sums the rest, whatever it is called. Rates need not add up."""
    texts, n = {j: one for j, one in cells.items() if isinstance(one, Text)}, len(kept)
    for row in (0, *range(max(n - FEW, 1), n)):
        stop = row + 1 if row else n  # what follows a total is no data either
        numbers = [one for one in cells.values() if not isinstance(one, Text) and abs(one[row]) > 0]
        # Only a column in which this row stands out is worth summing.
        peaks = [one[:stop] for one in numbers if (abs(one[:SAMPLE]) >= abs(one[row])).sum() <= 1]
        with np.errstate(all="ignore"):
            sums = sum(abs(np.nansum(c) / c[row] - 2) <= ROUNDING and (abs(c) > 0).sum() > FEW for c in peaks)
            parts = ((c[row], np.nanmean(c[:stop]), np.nanstd(c[:stop])) for c in numbers)
            is_mean = 2 * FEW < n < LOOKED_AT and all(abs(v - m) < NEAR * min(abs(m), s) for v, m, s in parts)
        is_hinted = any(HINT.match(one.spellings[one.codes[row]]) for one in texts.values())
        is_sum = sums >= max(1 if is_hinted or n > MANY else 2, len(numbers) / 3)
        if kept[row] and is_sum and not table.options.like:  # predictions must line up with the rows
            kept[row : n if row else 1], rest = False, ", and what follows it" * (stop < n)
            table.report.warn(LEFT_OUT, f"{table.row_name(row)} (the sum of the others{rest})")
        elif kept[row] and (is_sum or (is_mean and len(numbers) > 1)):
            table.report.warn(SUSPECT, table.row_name(row))
    for j, text in texts.items():
        for code, cell in enumerate(text.spellings[:LOOKED_AT]):
            if TOTAL.fullmatch(cell) and kept[text.codes == code].any():
                table.report.warn("these rows are kept: delete any subtotals", table.cell(j, text, code))

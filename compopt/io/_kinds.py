"""What a column of text holds: numbers, dates, categories, labels, or nothing that a model can use."""

import re

import numpy as np

from compopt._levels import fold
from compopt.io._cells import Cells, Table, Text, has_no_value
from compopt.io._dates import is_date
from compopt.io._numbers import amount, is_number

#: A column with no more levels than this can be a category, whatever they look like.
FEW_LEVELS = 20
#: Among few levels, words that fill this many cells are levels too, such as "3+", and no slip of the pen.
REPEATED = 3
#: Numbers are mere codes if the words among them have this many spellings and this share of the cells.
MANY_WORDS, WORD_SHARE = 10, 0.1
#: How many spellings are looked at. They are spread over the column.
LOOKED_AT = 2000
#: As numbers, 007 would come back from a prediction as 7, and a long code would be rounded.
CODE = re.compile(r"0\d|\d{17}")
ZERO_FIRST = re.compile(r"^0\d+$", re.MULTILINE)
INFINITY = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE)


def kind_of(text: Text) -> str:
    """One of "number", "date" and "category"; or "empty" or "identifier", which are left out."""
    counts = text.counts
    filled = [code for code, spelling in enumerate(text.spellings) if spelling and counts[code]]
    stride = len(filled) // LOOKED_AT + 1
    seen = {text.spellings[code]: int(counts[code]) for code in filled[::stride]}
    seen = {spelling: count for spelling, count in seen.items() if not has_no_value(spelling)}
    if not seen:
        return "category" if filled else "empty"
    if _mostly({cell for cell in seen if amount(cell) or INFINITY.fullmatch(cell)}, seen):
        return "number"
    if _mostly(set(filter(is_date, seen)), seen):
        return "date"
    return "identifier" if identifies(len(filled), int(counts[filled].sum())) else "category"


def identifies(levels: int, cells: int) -> bool:
    """Whether nearly every cell has a level of its own, from which nothing carries over to a new row."""
    return levels == cells > 2 or (levels > FEW_LEVELS and 2 * levels > cells)


def _mostly(good: set[str], seen: dict[str, int]) -> bool:
    """Whether the column is of the good spellings' kind, so that any others are faults."""
    odd = [count for spelling, count in seen.items() if spelling not in good]
    n_odd, n_cells = sum(odd), sum(seen.values())
    if not odd or not good:
        return bool(good)
    if len(seen) <= FEW_LEVELS:
        return n_odd < REPEATED and 2 * n_odd <= n_cells
    if len(odd) >= MANY_WORDS and n_odd >= WORD_SHARE * n_cells:
        return False
    return len(good) > len(odd)


def holds_labels(text: Text) -> bool:
    """Whether a target is text. If it is meant to be numbers, any word in it is a fault."""
    labels = {label: count for label, count in zip(text.spellings, text.counts, strict=True) if label}
    if all(map(str.isdecimal, labels)):
        return any(map(CODE.match, labels))
    numbers = sum(count for label, count in labels.items() if not label.isalpha() and amount(label))
    return bool(2 * numbers < np.sum([count for label, count in labels.items() if not has_no_value(label)]))


def holds_ticks(cells: Cells) -> bool:
    """Whether a column has blanks and one word, or blanks and ones. Filled in, it would be constant."""
    if isinstance(cells, Text):
        return len({*map(fold, cells.spellings[:FEW_LEVELS])} - {""}) == 1 and bool(cells.blank.any())
    return not abs(cells[0] - 1) > 0 and (cells == 1).sum() == (~np.isnan(cells)).sum() < len(cells)


def has_zeros_first(table: Table, j: int, cells: Cells) -> bool:
    """Whether a whole number starts with a zero. Codes have one length, so a small number further on may."""
    if isinstance(cells, Text):
        return bool(ZERO_FIRST.search("\n".join(cells.spellings)))
    seen = [] if cells[0] % 1 > 0 else table.sample(j)
    if len(set(map(len, seen))) == 1 and 0 < np.nanmin(cells) < 10 ** min(len(seen[0]), 18) / 10:
        return seen[0].isdecimal() and has_zeros_first(table, j, table.read([j], [j])[j])
    return bool(ZERO_FIRST.search("\n".join(seen)))


def level_of(spelling: str) -> str:
    """One spelling for 1 and 1.0, as a column of whole numbers gains decimals wherever it has a blank."""
    return spelling.removesuffix(".0") if is_number(spelling) else str(spelling)

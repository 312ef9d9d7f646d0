"""A header of several rows, such as a survey's questions over their choices, or names over their units."""

from collections import Counter

from compopt._levels import clean, fold
from compopt.io._cells import has_no_value
from compopt.io._dataset import Options
from compopt.io._report import Report
from compopt.io._rows import Row, is_quantity

#: The most rows that a header is guessed to have, and the fewest below it that can show this.
MOST, LEAST_BELOW = 3, 2


def header_rows(header: Row, sample: list[Row], options: Options, report: Report) -> list[Row]:
    """The row of names, with those next to it that belong to it, or did in the first table."""
    at, count = [row.start for row in sample].index(header.start), options.header_rows
    known = {"", *(options.recipe.headings if options.recipe else ())}

    def belongs(i: int) -> bool:
        if options.like:
            return set(map(fold, sample[i].cells)) <= known
        below = sample[i + 1 + (len(sample) > i + 2 * MOST) :]  # the next row may be a heading too
        return _groups(sample[i], header) if i < at else _continues(header, sample[i], below)

    first = at - (at > 0 and count != 1 and belongs(at - 1))
    while count and first and any(is_quantity(c) for r in sample[at + 1 : first + count] for c in r.cells):
        first -= 1
    stop = first + count if count else at + 1
    while not count and stop < len(sample) and (options.like or stop - first < MOST) and belongs(stop):
        stop += 1
    if stop - first > 1 and not (options.like or count):
        span = f"lines {sample[first].start + 1} to {sample[stop - 1].stop}"
        report.warn(f"{span} are taken for the header, unless `header_rows` says otherwise")
    return [*sample[first:at], header, *sample[at + 1 : stop]]


def joined(rows: list[Row]) -> list[str]:
    """A name stands over the gaps to its right, and takes on the words below it until it is the only one."""
    width = max(row.extent for row in rows)
    names, *lower = ([*map(clean, row.cells), *[""] * width][:width] for row in rows)
    for words in lower:
        for j in range(1, width):
            names[j] = names[j] or (names[j - 1] if words[j] and words[j - 1] else "")
        counts = Counter(names)
        names = [n if n and counts[n] == 1 else f"{n} {w}".strip() for n, w in zip(names, words, strict=True)]
    return names


def _groups(above: Row, header: Row) -> bool:
    """Whether the row above is no title, but supplies what the names lack."""
    names = [cell.strip() for cell in header.cells[: header.extent]]
    is_title = above.cells[0].strip() and (above.filled == 1 or any(map(is_quantity, above.cells)))
    is_aligned = above.stop == header.start and len(above.cells) >= len(names)
    fills_a_gap = any(cell.strip() and not name for cell, name in zip(above.cells, names, strict=False))
    return is_aligned and not is_title and (fills_a_gap or len(set(names) - {""}) < header.filled)


def _continues(header: Row, row: Row, below: list[Row]) -> bool:
    """Whether a row has only words, or the columns' numbers, which do not belong in those columns."""
    cells = [cell.strip() for cell in row.cells[: row.extent]]
    own = cells[cells[:1] in (["A"], ["a"]) and all(len(one.cells[0]) > 1 for one in below if one.cells) :]
    if len(below) >= LEAST_BELOW and all(cell.strip("()[]") == str(j) for j, cell in enumerate(own, 1)):
        columns = zip(*(other.cells[: len(cells)] for other in below), strict=False)
        has_words = any(not any(is_quantity(cell) or has_no_value(cell) for cell in one) for one in columns)
        return len(own) > 2 and (has_words or not cells[0].isdecimal())
    if len(below) < LEAST_BELOW or any(map(is_quantity, cells)):
        return False
    strays = 0
    for j, cell in enumerate(cells):
        column = [one.strip() for other in below for one in other.cells[j : j + 1] if not has_no_value(one)]
        if has_no_value(cell) or set(column) <= {cell}:  # a ticked choice repeats its heading
            strays += bool(cell and j and not "".join(header.cells[j : j + 1]).strip())
        elif cell in column:
            return False
        else:
            is_numeric = is_quantity(column[0]) or column[0][0].isdigit() > cell[0].isdigit()
            strays += is_numeric or 2 * len(set(column)) <= len(column) + 1
    return strays >= 2

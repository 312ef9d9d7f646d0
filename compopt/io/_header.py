"""Which of a table's first rows are titles, the header and data."""

import re
from itertools import dropwhile, pairwise

from compopt._levels import fold
from compopt.io._cells import Table, has_no_value
from compopt.io._dataset import Options
from compopt.io._names import distinct
from compopt.io._numbers import is_number
from compopt.io._report import counted, quoted
from compopt.io._rows import SAMPLE, Row, is_quantity, usual

TARGET_NAMES = {"class", "label", "target"}
YEAR = re.compile(r"(?:19|20)\d\d")


def find_header(sample: list[Row], lines: list[str], spaced: bool, table: Table) -> tuple[Row | None, int]:
    """The header, if there is one, and the index of the line from which data follows."""
    options, report = table.options, table.report
    if options.header is not False and (known := _known_header(sample, options)):
        has_row_names = _lacks_row_names(known, sample[sample.index(known) + 1 :], lines, True)
        return known._replace(cells=[""] * has_row_names + known.cells), known.stop
    sample = _without_titles(sample, options, spaced)
    # Titles and notes have fewer cells than the table below them.
    filled, width = usual(row.filled for row in sample), usual(row.extent for row in sample)
    for at, top in enumerate(sample):
        above, below = sample[at - 1] if at else None, sample[at + 1 :]
        if top.filled >= filled or _holds_data(top) or (top.extent == width and _is_like(top, below)):
            break
    if options.header is False:
        return None, top.start
    if above and _lacks_row_names(above, sample[at:], lines, spaced):
        return above._replace(cells=["", *above.cells]), above.stop
    if not any(map(is_number, top.cells)) and not _is_like(top, below, options):
        return top, top.stop
    if above and above.extent == top.extent > 1 and not is_number(above.cells[0]):
        return above, above.stop  # a header that leaves some columns unnamed
    if options.header or _holds_names(top, below, options):
        return top, top.stop
    may_be_numbers = not options.like or any(map(is_number, options.like.columns or ()))
    if options.is_current and may_be_numbers and _is_series(top, below):
        if sum(bool(YEAR.fullmatch(cell.strip())) for cell in top.cells) < 2:
            raise ValueError(f"line {top.start + 1} could be the header or data: set `header`")
        report.warn(f"line {top.start + 1} is taken for a header of years, unless `header` says otherwise")
        return top, top.stop
    if above and not above.cells[0].startswith("#") and not spaced:
        sizes = f"{counted(above.extent, 'cell')}, but line {top.start + 1} has {top.extent}"
        raise ValueError(f"line {above.start + 1} has {sizes}: if it is a title, set `skip_lines`")
    return None, top.start


def _known_header(sample: list[Row], options: Options) -> Row | None:
    """The row that has all the names which the first table had."""
    if not (options.recipe and options.recipe.has_names):
        return None
    wanted = {fold(column.name) for column in options.recipe.features}
    cells = ((row, set(map(fold, row.cells + distinct(row.cells)))) for row in sample)
    return next((row for row, one in cells if wanted <= one or one <= set(options.recipe.headings)), None)


def _is_series(top: Row, below: list[Row]) -> bool:
    """Whether a row's numbers are years, or follow a word in even steps, unlike those of the other rows."""
    places = [j for j, cell in enumerate(top.cells[:SAMPLE]) if is_number(cell)]
    first, *rows = ([r.cells[j].strip() for j in places] for r in (top, *below) if r.extent >= top.extent)
    if places and all(map(YEAR.fullmatch, first)):
        return 2 * sum(all(map(YEAR.fullmatch, row)) for row in rows) < len(rows)
    return len(places) > 2 < len(rows) and places[0] > 0 and _steps(first) and not any(map(_steps, rows))


def _steps(cells: list[str]) -> bool:
    numbers = [float(cell) for cell in cells if re.fullmatch(r"\d+\.?\d*", cell)]
    steps = {round(b - a, 9) for a, b in pairwise(numbers)}
    return len(numbers) == len(cells) and len(steps) == 1 and 0 not in steps


def _without_titles(sample: list[Row], options: Options, spaced: bool) -> list[Row]:
    """Between spaces a title has a cell for each word. Elsewhere, the first table may have had the same."""
    width = usual(row.extent for row in sample[len(sample) // 2 :])
    skipped = options.recipe.skip_lines if options.recipe else 0

    def is_title(row: Row) -> bool:
        if row.start < skipped and (row.extent != width or not _is_like(row, sample[-1:], options)):
            return True
        return spaced and row.extent not in (width, width - 1) and not _holds_data(row)

    return list(dropwhile(is_title, sample)) or sample


def _holds_data(row: Row) -> bool:
    return is_number(row.cells[0]) or 2 * sum(map(is_number, row.cells)) > row.filled


def _names_target(row: Row, options: Options) -> bool:
    words = (fold(cell) for cell in row.cells if not is_number(cell))
    return isinstance(options.target, str) and fold(options.target) in words


def over_quantities(row: Row, below: list[Row]) -> list[tuple[str, str]]:
    """Each filled cell whose column goes on with a number or date, and that number or date."""
    pairs = []
    for j, cell in enumerate(row.cells):
        column = (other.cells[j] for other in below if j < len(other.cells))
        under = next((one for one in column if not has_no_value(one)), "")
        if not has_no_value(cell) and is_quantity(under):
            pairs.append((cell, under))
    return pairs


def _is_like(row: Row, below: list[Row], options: Options | None = None) -> bool:
    """Whether a row has numbers where those below do; or, if they are all text, their very words."""
    if options and (options.header or _names_target(row, options)):
        return False
    if pairs := over_quantities(row, below):
        return all(is_quantity(cell) and is_number(cell) == is_number(under) for cell, under in pairs)
    recipe = options.recipe if options else None
    levels = {level for column in recipe.features for level in column.levels} if recipe else set()
    recurring = sum(
        cell.strip() in levels or any(other.cells[j : j + 1] == [cell] for other in below)
        for j, cell in enumerate(row.cells)
        if cell.strip()
    )
    return 2 * recurring > row.filled


def _lacks_row_names(header: Row, rows: list[Row], lines: list[str], trusted: bool) -> bool:
    """R's write.table starts each row with a name of its own, and the header with none."""
    width = len(header.cells) + 1
    if not rows or any(len(row.cells) != width for row in rows) or all(row.extent < width for row in rows):
        return False
    names = [row.cells[0] for row in rows]
    if len(set(names)) < len(names) or header.filled < width - 1 or header.cells[0].startswith("#"):
        return False
    if all(lines[row.start].startswith('"') for row in [header, *rows]):
        return True
    if any(map(is_number, header.cells)) or (width == 2 and not trusted):
        return False
    counts_up = len(names) > 1 and names == [str(i) for i in range(1, len(names) + 1)]
    return counts_up or not any(map(is_number, names)) or (trusted and "\t" in lines[rows[0].start])


def _holds_names(top: Row, below: list[Row], options: Options) -> bool:
    """Whether a first row with numbers in it is the header. Where it could be either, the caller must say."""
    numbers = [cell.strip() for cell in top.cells if is_number(cell)]
    words = {fold(cell) for cell in top.cells if not is_number(cell)}
    known = options.like and options.like.columns
    if _names_target(top, options) or (known and set(map(fold, known)) <= set(map(fold, top.cells))):
        return True
    heads = (cell for cell, _ in over_quantities(top, below))
    over_numbers = [cell for cell in heads if not (is_quantity(cell) or cell.strip() in options.na)]
    if not over_numbers and (not numbers or (options.recipe and not options.recipe.has_names)):
        return False
    counts_up = numbers == [str(j) for j in range(len(numbers))]  # as pandas names columns by default
    if len(over_numbers) > len(numbers) or (over_numbers and counts_up):
        return True
    fractions = any("." in cell for row in below for cell in row.cells[: len(numbers)])
    if over_numbers or (counts_up and len(numbers) > 1 and fractions) or words & TARGET_NAMES:
        example = f", with {quoted(over_numbers[0])} among its numbers," if over_numbers else ""
        raise ValueError(f"line {top.start + 1}{example} could be the header or data: set `header`")
    return False

"""Which rows of a table can stay, given their blanks."""

import numpy as np

from compopt.io._cells import Cells, Table
from compopt.io._coding import blanks
from compopt.io._dataset import Options
from compopt.io._report import Report, counted
from compopt.io._roles import Roles
from compopt.typing import Array


def rows_to_keep(
    table: Table, roles: Roles, cells: dict[int, Cells], options: Options, report: Report
) -> Array:
    """A mask. A blank that may be neither filled nor dropped is a fault."""
    kept = np.ones(len(blanks(cells[roles.features[0]])), bool)
    if report.faults:  # a faulty cell looks blank by now
        return kept
    for what, columns, rule in _rules(roles, options):
        lacking = {j: blank for j in columns if j is not None and (blank := blanks(cells[j])).any()}
        if rule == "error":
            for j, blank in lacking.items():
                more = f", and in {counted(int(blank.sum()) - 1, 'more row')}" if blank.sum() > 1 else ""
                place = table.place(int(blank.argmax()), j)
                report.fault(f"{place}: {what} is missing{more}", "fill it in, or set `missing` to drop")
        elif rule == "drop" and (dropped := kept & np.logical_or.reduce([~kept, *lacking.values()])).any():
            report.warn("rows are dropped", f"{int(dropped.sum()):,} without {what}")
            kept &= ~dropped
            if not kept.any():
                report.fault(f"no row is left after those without {what} are dropped")
    return kept


def _rules(roles: Roles, options: Options) -> list[tuple[str, list[int | None], str]]:
    """For each role: its name in a message, its columns, and what a blank in them leads to."""
    for_features, for_offset, for_target = (options.missing,) * 3
    if options.missing == "fill":
        # A layout without a recipe has nothing to fill a blank with.
        for_features = "error" if options.like and not options.recipe else "fill"
        # Predictions must line up with the rows of their file.
        for_offset = "error" if options.like and options.labelled is not True else "drop"
        for_target = "drop"
    if options.labelled == "some":
        for_target = "keep"
    return [
        ("the target", [roles.target], for_target),
        ("the weight", [roles.weight], for_target),
        ("the offset", [roles.offset], for_offset),
        ("a feature", list(roles.features), for_features),
    ]

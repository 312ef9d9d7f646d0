"""Which rows of a table can stay, given their blanks."""

import numpy as np

from compopt.io._cells import Cells, Table
from compopt.io._coding import blanks
from compopt.io._report import counted
from compopt.io._roles import Roles
from compopt.typing import Array


def rows_to_keep(table: Table, roles: Roles, cells: dict[int, Cells]) -> Array:
    """A mask. A blank that may be neither filled nor dropped is a fault."""
    options, report, kept = table.options, table.report, np.ones(len(blanks(cells[roles.features[0]])), bool)
    if report.faults:  # a faulty cell looks blank by now
        return kept
    # Predictions must line up with the rows of their file, and a layout without a recipe cannot fill blanks.
    for what, columns, by_default in (
        ("the target", [roles.target], "drop"),
        ("the weight", [roles.weight], "drop"),
        ("the offset", [roles.offset], "error" if options.like and options.labelled is not True else "drop"),
        ("a feature", roles.features, "error" if options.like and not options.recipe else "fill"),
    ):
        rule = by_default if options.missing == "fill" else options.missing
        if rule == "fill" or (options.labelled == "some" and what in ("the target", "the weight")):
            continue
        lacking = {j: blank for j in columns if j is not None and (blank := blanks(cells[j])).any()}
        if rule == "error":
            for j, blank in lacking.items():
                more = f", and in {counted(int(blank.sum()) - 1, 'more row')}" if blank.sum() > 1 else ""
                place = table.place(int(blank.argmax()), j)
                report.fault(f"{place}: {what} is missing{more}", "fill it in, or set `missing` to drop")
        elif (dropped := kept & np.logical_or.reduce([~kept, *lacking.values()])).any():
            report.warn("rows are dropped", f"{int(dropped.sum()):,} without {what}")
            kept &= ~dropped
            if not kept.any():
                report.fault(f"no row is left after those without {what} are dropped")
    return kept

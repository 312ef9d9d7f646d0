"""Reading each column of a table as its role and its kind require."""

from dataclasses import replace

import numpy as np

from compopt.io._cells import Cells, Table, Text, merged
from compopt.io._kinds import has_zeros_first, holds_labels, holds_ticks, kind_of
from compopt.io._names import Names
from compopt.io._numbers import amount
from compopt.io._recipe import Column
from compopt.io._roles import Roles
from compopt.io._spellings import respelt
from compopt.io._values import convert

#: The level of a cell that is not ticked.
UNTICKED = "(blank)"


def read_columns(table: Table, roles: Roles) -> tuple[dict[int, Column], dict[int, Cells]]:
    """By position: what each column in use is, and holds. Useless features move to `roles.left_out`."""
    options, recipe, target = table.options, table.options.recipe, roles.target
    used = [*roles.features, target, roles.offset, roles.weight]
    columns = {j: Column(table.names[j], j) for j in used if j is not None}
    if recipe:
        known = zip(used, (*recipe.features, recipe.target, recipe.offset, recipe.weight), strict=True)
        columns |= {j: column for j, column in reversed(list(known)) if j is not None and column}
    elif not options.like:
        named = set(map(Names(table.names).find, options.categorical))
        kinds = dict.fromkeys({*named, *table.categories} & {*roles.features}, "category")
        kinds |= {j: "label" for j in named if j == target}
        columns |= {j: replace(columns[j], kind=kind) for j, kind in kinds.items()}

    as_text = {j for j, column in columns.items() if column.kind not in ("number", "logarithm")}
    if target is not None and not any("." in cell or "," in cell for cell in table.sample(target)):
        as_text.add(target)  # only the text tells a code such as 007 from a number
    cells = table.read(list(columns), as_text)
    for j, one in cells.items():
        if options.is_current and isinstance(one, Text) and columns[j].kind not in ("category", "label"):
            columns[j], cells[j] = respelt(columns[j], one, table)
    for j in [j for j in roles.features if not options.like and columns[j].kind == "number"]:
        one = cells[j]
        kind = kind_of(one) if isinstance(one, Text) else "empty" if np.isnan(one).all() else "number"
        columns[j] = replace(columns[j], kind=kind)
        if kind == "number" and has_zeros_first(table, j, one):
            table.report.warn("these lose their leading zeros, unless they are `categorical`", table.title(j))
        if kind in ("empty", "identifier"):
            leave_out(j, "empty" if kind == "empty" else "identifiers or free text", table, roles)
            del columns[j], cells[j]
    if target is not None and isinstance(one := cells[target], Text) and columns[target].kind != "label":
        if holds_labels(one) and not (recipe and options.labelled == "some"):
            columns[target] = replace(columns[target], kind="label")
        elif options.labelled == "some":  # what is no number is then just unknown
            cells[target] = merged(one.codes, [cell if amount(cell) else "" for cell in one.spellings])
    convert(table, columns, cells, set() if options.like else set(roles.features))
    for j in roles.features:
        if not options.like and options.missing == "fill" and holds_ticks(cells[j]):
            columns[j] = replace(columns[j], ticks=True)
            table.report.warn("these columns hold ticks, so a blank is a value of its own", table.title(j))
        if columns[j].ticks and isinstance(one := cells[j], Text):
            cells[j] = merged(one.codes, [cell or UNTICKED for cell in one.spellings])
        elif columns[j].ticks:
            cells[j] = np.nan_to_num(cells[j])
    return columns, cells


def leave_out(j: int, reason: str, table: Table, roles: Roles) -> None:
    roles.left_out[j] = reason
    roles.features.remove(j)
    remedy = "" if reason == "empty" else " (to keep one, make it `categorical`)"
    table.report.warn(f"these columns are left out as {reason}{remedy}", table.title(j))

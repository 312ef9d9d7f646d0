"""Reading each column of a table as its role and its kind require."""

from dataclasses import dataclass, replace

import numpy as np

from compopt.io._cells import Cells, Table, Text, merged
from compopt.io._dataset import Options
from compopt.io._kinds import holds_labels, kind_of, level_of
from compopt.io._names import Names
from compopt.io._numbers import amount
from compopt.io._recipe import Column
from compopt.io._report import Report
from compopt.io._roles import Roles
from compopt.io._values import Values

FOR_A_FEATURE = (
    "correct the cell, list its text under `na`, make the column `categorical`, or `ignore` the column"
)
FOR_THE_REST = "correct the cell, or list its text under `na`"


@dataclass
class Contents:
    """By position in this table: what each column in use is, and holds."""

    columns: dict[int, Column]
    cells: dict[int, Cells]
    decimal: str | None


def read_columns(table: Table, roles: Roles, options: Options, report: Report) -> Contents:
    """Features that prove useless move to `roles.left_out`."""
    recipe, target = options.recipe, roles.target
    used = [*roles.features, target, roles.offset, roles.weight]
    columns = {j: Column(table.names[j], j) for j in used if j is not None}
    undecided = [] if options.like else list(roles.features)
    if recipe:
        columns |= dict(zip(roles.features, recipe.features, strict=True))
    elif not options.like:
        names = Names(table.names)
        declared = {*map(names.find, options.categorical), *table.categories}
        if target is not None and target in map(names.find, options.categorical):
            columns[target] = replace(columns[target], kind="label")
        columns |= {j: replace(columns[j], kind="category") for j in undecided if j in declared}
        undecided = [j for j in undecided if j not in declared]
    if recipe and recipe.target and target is not None:
        columns[target] = recipe.target

    as_text = {j for j, column in columns.items() if column.kind != "number"}
    if target is not None and not any("." in cell or "," in cell for cell in table.sample(target)):
        as_text.add(target)  # only the text tells a code such as 007 from a number
    cells = table.read(list(columns), as_text)
    for j in undecided:
        one = cells[j]
        kind = kind_of(one) if isinstance(one, Text) else "empty" if np.isnan(one).all() else "number"
        columns[j] = replace(columns[j], kind=kind)
        if kind in ("empty", "identifier"):
            leave_out(j, "empty" if kind == "empty" else "identifiers or free text", table, roles, report)
            del columns[j], cells[j]
    if target is not None:
        columns[target], cells[target] = _target(columns[target], cells[target], options)
    return _converted(Contents(columns, cells, None), table, roles, options, report)


def leave_out(j: int, reason: str, table: Table, roles: Roles, report: Report) -> None:
    roles.left_out[j] = reason
    roles.features.remove(j)
    remedy = "" if reason == "empty" else " (to keep one, make it `categorical`)"
    report.warn(f"these columns are left out as {reason}{remedy}", table.title(j))


def _target(column: Column, cells: Cells, options: Options) -> tuple[Column, Cells]:
    if not isinstance(cells, Text):
        return column, cells
    if column.kind == "label" or (
        holds_labels(cells) and not (options.recipe and options.labelled == "some")
    ):
        return replace(column, kind="label"), cells
    if options.labelled == "some":  # what is no number is then just unknown
        cells = merged(cells.codes, [cell if amount(cell) else "" for cell in cells.spellings])
    return column, cells


def _converted(contents: Contents, table: Table, roles: Roles, options: Options, report: Report) -> Contents:
    columns, cells, values = contents.columns, contents.cells, Values(table, options, report)
    features = set() if options.like else set(roles.features)
    remedies = {j: FOR_A_FEATURE if j in features else FOR_THE_REST for j in columns}
    for j, column in columns.items():
        if column.kind == "number":
            values.survey(j, cells[j], remedies[j])
    contents.decimal = values.settle_mark()
    for j, column in columns.items():
        one = cells[j]
        if column.kind == "number":
            cells[j], columns[j] = values.numbers(j, one, column)
            continue
        assert isinstance(one, Text)
        if column.kind == "date":
            cells[j], columns[j] = values.dates(j, one, column, remedies[j])
        elif column.kind == "category":
            cells[j] = merged(one.codes, list(map(level_of, one.spellings)))
    return contents

"""From a table to a dataset: which rows stay, and the recipe by which another table is read alike."""

from dataclasses import replace

import numpy as np

from compopt.io._blanks import rows_to_keep
from compopt.io._cells import Cells, Table, Text
from compopt.io._coding import blanks, design, learn, rows_of
from compopt.io._columns import leave_out, read_columns
from compopt.io._dataset import Dataset, Layout
from compopt.io._footer import drop_sums
from compopt.io._names import distinct
from compopt.io._recipe import VERSION, Column, Recipe
from compopt.io._report import listed
from compopt.io._roles import Roles, choose_roles
from compopt.typing import Array, Floats

#: Every label takes the memory of the longest. It may have this many characters, and add this many in all.
LONGEST_LABEL, PADDING = 1000, 2**25


def read_table(table: Table) -> Dataset:
    options, report = table.options, table.report
    table.names = distinct(table.names) if options.is_current else table.names
    roles = choose_roles(table)
    target, roles.target = roles.target, roles.target if options.labelled else None
    columns, cells = read_columns(table, roles)
    _check_features(table, roles)
    kept = rows_to_keep(table, roles, cells)
    if table.may_have_totals:
        drop_sums(table, cells, kept)
    y = None if roles.target is None else _targets(table, roles.target, cells[roles.target], kept)
    offset, weights = _offset_and_weights(table, roles, cells)
    rows = slice(None) if kept.all() else kept
    cells = {j: rows_of(cells[j], rows) for j in roles.features}
    if not options.like and kept.any():
        _learn(table, roles, columns, cells)
    _check_features(table, roles)
    report.check()

    options.check_width(sum(columns[j].width for j in roles.features))
    for j in roles.features:
        if count := np.count_nonzero(blanks(cells[j])):
            heading = "blanks are filled with the mean or the commonest level of the training rows"
            report.warn(heading, f"{count:,} in {table.title(j)}")
    X = design([columns[j] for j in roles.features], [cells[j] for j in roles.features], report)
    offset, weights = (None if one is None else one[rows] for one in (offset, weights))
    layout = _layout(table, replace(roles, target=target), columns)
    return Dataset(X, y, layout, offset, weights, int((~kept).sum()))


def _check_features(table: Table, roles: Roles) -> None:
    if not roles.features:
        reasons = listed([f"{table.title(j)} ({reason})" for j, reason in roles.left_out.items()])
        table.report.check()
        raise ValueError(f"no feature is left without {reasons}: to keep text, make it `categorical`")


def _targets(table: Table, j: int, cells: Cells, kept: Array) -> Array | None:
    if isinstance(one := rows_of(cells, kept), Text):
        lengths = np.array(list(map(len, one.spellings)))
        padding = int((lengths.max() - lengths) @ one.counts)
        if lengths.max() > LONGEST_LABEL or padding > PADDING + 10 * int(lengths @ one.counts):
            if table.options.labelled != "some":
                cell = table.cell(j, cells, int(lengths.argmax()))  # type: ignore[arg-type]
                table.report.fault(f"{cell} is too long for a label", "shorten it, or set another `target`")
            return None
    y = np.array(one.spellings)[one.codes] if isinstance(one, Text) else one
    return np.ma.masked_array(y, blanks(one)) if table.options.labelled == "some" else y


def _offset_and_weights(table: Table, roles: Roles, cells: dict[int, Cells]) -> list[Floats | None]:
    offset = weights = None
    if roles.offset is not None:
        offset = np.asarray(cells[roles.offset])
        if roles.logarithm and (offset <= 0).any():
            fault = f"{table.place(int((offset <= 0).argmax()), roles.offset)} is not positive"
            table.report.fault(f"{fault}, so it has no logarithm", "correct it, or list it under `na`")
        elif roles.logarithm:
            offset = np.log(offset)
    if roles.weight is not None:
        weights = np.nan_to_num(np.asarray(cells[roles.weight]))
        if (negative := weights < 0).any():
            table.report.fault(f"{table.place(int(negative.argmax()), roles.weight)} is a negative weight")
    return [offset, weights]


def _learn(table: Table, roles: Roles, columns: dict[int, Column], cells: dict[int, Cells]) -> None:
    for j in list(roles.features):
        if blanks(cells[j]).all():
            leave_out(j, "empty", table, roles)
            continue
        columns[j], limit = learn(columns[j], cells[j]), table.options.max_levels
        if columns[j].width > limit:
            levels = f"{table.title(j)} has {columns[j].width:,} levels, over the limit of {limit:,}"
            table.report.fault(levels, "raise `max_levels`, or `ignore` the column")


def _layout(table: Table, roles: Roles, columns: dict[int, Column]) -> Layout:
    def column(j: int) -> Column:
        return replace(columns.get(j, Column("", j)), name=table.names[j], position=j)

    options, features, others = table.options, [*map(column, roles.features)], (roles.offset, roles.weight)
    target, offset, weight = (None if j is None else column(j) for j in (roles.target, *others))
    offset = offset and replace(offset, kind="logarithm" if roles.logarithm else "number")
    left_out = tuple((column(j).title, why) for j, why in sorted(roles.left_out.items()))
    told = {name: getattr(options, name) for name in ("encoding", "skip_lines", "na", "sheet")}
    told |= {"decimal": table.decimal, "headings": table.headings, "version": VERSION}
    recipe = Recipe(len(table.names), tuple(features), target, offset, weight, left_out, **told)
    names, has_levels = tuple(recipe.feature_names), any(one.levels for one in recipe.features)
    return Layout(
        len(names),
        columns=names if any(table.names) or has_levels else None,
        target=(target.name or None) if target else None,
        target_position=sum(c.width for c in features if c.position < target.position) if target else None,
        recipe=options.recipe if options.like else recipe,
    )

"""From a table to a dataset: which rows stay, and the recipe by which another table is read alike."""

from dataclasses import replace

import numpy as np

from compopt.io._blanks import rows_to_keep
from compopt.io._cells import Cells, Table, Text
from compopt.io._coding import blanks, design, learn, rows_of
from compopt.io._columns import Contents, leave_out, read_columns
from compopt.io._dataset import Dataset, Layout, Options
from compopt.io._recipe import Column, Recipe
from compopt.io._report import Report, listed
from compopt.io._roles import Roles, choose_roles
from compopt.typing import Array, Floats

#: Every label takes the memory of the longest. It may have this many characters, and add this many in all.
LONGEST_LABEL, PADDING = 1000, 2**25


def read_table(table: Table, options: Options, report: Report) -> Dataset:
    roles = choose_roles(table, options, report)
    target = roles.target
    if not options.labelled:
        roles.target = None
    contents = read_columns(table, roles, options, report)
    _check_features(table, roles, report)
    kept = rows_to_keep(table, roles, contents.cells, options, report)
    y = None if roles.target is None else _targets(table, roles.target, contents.cells, kept, options, report)
    offset, weights = (
        _offset(table, roles, contents.cells, report),
        _weights(table, roles, contents.cells, report),
    )
    rows = slice(None) if kept.all() else kept
    cells = {j: rows_of(contents.cells[j], rows) for j in roles.features}
    if not options.like and kept.any():
        _learn(table, roles, contents.columns, cells, options, report)
    _check_features(table, roles, report)
    report.check()

    columns = [contents.columns[j] for j in roles.features]
    options.check_width(sum(column.width for column in columns))
    for j in roles.features:
        if count := int(blanks(cells[j]).sum()):
            heading = "blanks are filled with the mean or the commonest level of the training rows"
            report.warn(heading, f"{count:,} in {table.title(j)}")
    X = design(columns, [cells[j] for j in roles.features], report)
    layout = _layout(table, replace(roles, target=target), contents, options)
    offset, weights = (None if one is None else one[rows] for one in (offset, weights))
    return Dataset(X, y, layout, offset, weights, int((~kept).sum()))


def _check_features(table: Table, roles: Roles, report: Report) -> None:
    if not roles.features:
        reasons = listed([f"{table.title(j)} ({reason})" for j, reason in roles.left_out.items()])
        report.check()
        raise ValueError(f"no feature is left without {reasons}: to keep text, make it `categorical`")


def _targets(
    table: Table, j: int, cells: dict[int, Cells], kept: Array, options: Options, report: Report
) -> Array | None:
    one = rows_of(cells[j], kept)
    if isinstance(one, Text):
        lengths = np.array(list(map(len, one.spellings)))
        padding = int((lengths.max() - lengths) @ one.counts)
        if lengths.max() > LONGEST_LABEL or padding > PADDING + 10 * int(lengths @ one.counts):
            if options.labelled != "some":
                cell = table.cell(j, cells[j], int(lengths.argmax()))  # type: ignore[arg-type]
                report.fault(f"{cell} is too long for a label", "shorten it, or choose another `target`")
            return None
    y = np.array(one.spellings)[one.codes] if isinstance(one, Text) else one
    return np.ma.masked_array(y, blanks(one)) if options.labelled == "some" else y


def _offset(table: Table, roles: Roles, cells: dict[int, Cells], report: Report) -> Floats | None:
    if roles.offset is None:
        return None
    values = np.asarray(cells[roles.offset])
    if roles.logarithm and (values <= 0).any():
        place = table.place(int((values <= 0).argmax()), roles.offset)
        report.fault(f"{place} is not positive, so it has no logarithm", "correct it, or list it under `na`")
        return None
    return np.log(values) if roles.logarithm else values


def _weights(table: Table, roles: Roles, cells: dict[int, Cells], report: Report) -> Floats | None:
    if roles.weight is None:
        return None
    values = np.asarray(cells[roles.weight])
    if (values < 0).any():
        report.fault(f"{table.place(int((values < 0).argmax()), roles.weight)} is a negative weight")
    return np.nan_to_num(values)


def _learn(
    table: Table,
    roles: Roles,
    columns: dict[int, Column],
    cells: dict[int, Cells],
    options: Options,
    report: Report,
) -> None:
    for j in list(roles.features):
        if blanks(cells[j]).all():
            leave_out(j, "empty", table, roles, report)
            continue
        columns[j] = learn(columns[j], cells[j])
        if columns[j].width > options.max_levels:
            levels = (
                f"{table.title(j)} has {columns[j].width:,} levels, over the limit of {options.max_levels:,}"
            )
            report.fault(levels, "raise `max_levels`, or `ignore` the column")


def _layout(table: Table, roles: Roles, contents: Contents, options: Options) -> Layout:
    def column(j: int | None) -> Column | None:
        return (
            None
            if j is None
            else replace(contents.columns.get(j, Column("", j)), name=table.names[j], position=j)
        )

    features = tuple(replace(contents.columns[j], name=table.names[j], position=j) for j in roles.features)
    offset = column(roles.offset)
    recipe = Recipe(
        width=len(table.names),
        features=features,
        target=column(roles.target),
        offset=offset and replace(offset, kind="logarithm" if roles.logarithm else "number"),
        weight=column(roles.weight),
        left_out=tuple((Column(table.names[j], j).title, why) for j, why in sorted(roles.left_out.items())),
        decimal=contents.decimal,
        encoding=options.encoding,
        skip_lines=options.skip_lines,
        na=tuple(options.na),
    )
    names, target = recipe.feature_names, roles.target
    return Layout(
        len(names),
        columns=tuple(names) if any(table.names) or any(one.levels for one in features) else None,
        target=None if target is None else table.names[target] or None,
        target_position=None
        if target is None
        else sum(one.width for one in features if one.position < target),
        recipe=options.recipe if options.like else recipe,
    )

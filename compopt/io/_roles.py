"""Which columns of a table are the features, the target, the offset and the weights."""

import re
from dataclasses import dataclass, field, replace

from compopt.io._cells import Table, Text, has_no_value
from compopt.io._dataset import Layout, Options
from compopt.io._kinds import CODE, level_of
from compopt.io._names import Names
from compopt.io._numbers import amount, is_number
from compopt.io._recipe import Column, Recipe


@dataclass
class Roles:
    """Positions in the table."""

    features: list[int]
    target: int | None = None
    offset: int | None = None
    weight: int | None = None
    #: Whether the offset is the logarithm of its column.
    logarithm: bool = False
    #: Why each other column is not a feature.
    left_out: dict[int, str] = field(default_factory=dict)


def choose_roles(table: Table) -> Roles:
    names, options, like = Names(table.names), table.options, table.options.like
    roles = _named_roles(names, options)
    if like and like.columns and any(table.names) and (like.recipe is None or like.recipe.has_names):
        return _by_name(names, like, roles, options)

    taken = {roles.target, roles.offset, roles.weight} - {None}
    roles.left_out = {j: "ignored" for key in options.ignore if (j := names.find(key)) not in taken}
    if any(table.names):
        roles.left_out |= _unnamed(table, taken | set(roles.left_out))
    free = [j for j in range(len(table.names)) if j not in taken and j not in roles.left_out]
    if like:
        return _by_position(table, free, like, roles, is_told=bool(taken or options.ignore))
    if roles.target is None and free:
        roles.target = free.pop()
    if not free:
        raise ValueError("a table needs a target and a feature, parted by commas, semicolons or spaces")
    if any(table.names):
        names.find_all([table.names[j] for j in free])  # refuses a name that is still used twice
    return replace(roles, features=free)


def _named_roles(names: Names, options: Options) -> Roles:
    keys = {"target": options.target, "offset": options.offset, "weight": options.weight}
    offset = options.offset
    logarithm = isinstance(offset, str) and offset not in names and re.fullmatch(r"log\((.+)\)", offset)
    if logarithm:
        keys["offset"] = logarithm[1]
    found = {role: names.find(key) for role, key in keys.items() if key is not None}
    for role in ("offset", "weight"):
        if role in found and found[role] == found.get("target"):
            raise ValueError(f"`{role}` and `target` are the same column")
    return Roles([], found.get("target"), found.get("offset"), found.get("weight"), bool(logarithm))


def _unnamed(table: Table, chosen: set[int | None]) -> dict[int, str]:
    """Columns without a name are left out: the first holds row labels, and others must be empty."""
    unnamed = [j for j, name in enumerate(table.names) if not name and j not in chosen]
    inner = [j for j in unnamed if j > 0]
    for column, text in table.read(inner, inner).items():
        assert isinstance(text, Text)
        if not text.blank.all():
            place = table.place(int(text.blank.argmin()), column)
            table.report.fault(f"{place} has no name in the header", "name it or `ignore` it")
    return {j: "empty" if j else "row names" for j in unnamed}


def _by_name(names: Names, like: Layout, roles: Roles, options: Options) -> Roles:
    recipe = like.recipe
    roles.features = names.find_all([one.name for one in recipe.features] if recipe else like.columns or ())
    if roles.target is None and like.target and like.target in names:
        roles.target = names.find(like.target)
    if roles.target in roles.features:
        roles.target = None
    if recipe and recipe.offset and roles.offset is None:
        roles.offset, roles.logarithm = names.find(recipe.offset.name), recipe.offset.kind == "logarithm"
    if recipe and recipe.weight and roles.weight is None and options.labelled and recipe.weight.name in names:
        roles.weight = names.find(recipe.weight.name)
    return roles


def _by_position(table: Table, free: list[int], like: Layout, roles: Roles, is_told: bool) -> Roles:
    recipe = like.recipe or _plain_recipe(like)
    wanted = [*recipe.features, *([recipe.offset] if recipe.offset and roles.offset is None else [])]
    needed = sorted(column.position for column in wanted)
    target = [recipe.target.position] if recipe.target and roles.target is None else []
    whole = [j for j in range(recipe.width) if (f"column {j + 1}", "row names") not in recipe.left_out]
    # What the file may hold: all that the first did, or only what is needed; with the target, or without.
    forms = [sorted(needed + target), needed]
    if not is_told:
        forms = [list(range(recipe.width)), whole, [j for j in whole if j not in target], *forms]
    readings = [dict(zip(form, free, strict=True)) for form in forms if len(form) == len(free)]
    if not readings:
        expected = f"{len(wanted)} features and perhaps a target are expected"
        raise ValueError(f"{expected}, not {len(table.names)} columns")

    def suits(reading: dict[int, int]) -> bool:
        known = [one for one in (*wanted, recipe.target) if one and one.position in reading]
        return all(_suits(one, table.sample(reading[one.position])) for one in known)

    first, *others = list(filter(suits, readings)) or readings[:1]
    roles.features = [first[column.position] for column in recipe.features]
    if target and target[0] in first:
        roles.target = first[target[0]]
    if recipe.offset and roles.offset is None:
        roles.offset, roles.logarithm = first[recipe.offset.position], recipe.offset.kind == "logarithm"
    guessed = None if like.recipe or is_told else roles.target
    if any([other[one.position] for one in recipe.features] != roles.features for other in others):
        table.report.warn(
            "the file has no header and fewer columns than the first, so its target is taken to be absent. "
            "If that is wrong, name the column with `target`"
        )
    elif guessed is not None and any(map(is_number, table.sample(guessed))):
        table.report.warn(
            f"column {guessed + 1} is taken for the target, but the model does not record which columns "
            "it left out. If that is wrong, `ignore` the same columns as before, or fit the model again"
        )
    return roles


def _plain_recipe(like: Layout) -> Recipe:
    """All that a layout without a recipe says."""
    at = like.n_features if like.target_position is None else like.target_position
    features = tuple(Column("", j + (j >= at)) for j in range(like.n_features))
    return Recipe(like.n_features + 1, features, Column("", at))


def _suits(column: Column, cells: list[str]) -> bool:
    filled = [cell for cell in cells if not has_no_value(cell)]
    if not filled or column.kind == "date" or column.suffix:
        return True
    if column.kind == "category":
        return not set(column.levels).isdisjoint(map(level_of, filled))
    if column.kind == "label":
        return any(CODE.match(cell) or cell.isalpha() or not amount(cell) for cell in filled)
    return any(map(amount, filled))

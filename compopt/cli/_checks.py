"""What an analyst would want to hear about a file before a model is fitted to it."""

import argparse
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from compopt._levels import fold
from compopt.cli._output import spell
from compopt.io import Dataset
from compopt.io._kinds import identifies
from compopt.io._report import counted, listed, quoted
from compopt.io._spellings import units_of
from compopt.typing import Array

#: A target of this many whole values or fewer may well number its classes.
FEW_VALUES = 10
#: A column that counts fewer rows than this may do so by chance.
LEAST_COUNT = 5
#: A fit keeps about ten arrays with a number for each class and each row or feature. By default one may have
#: this many numbers, which makes 1.3 GB in all, or this many for each byte of the file.
LEAST_NUMBERS, NUMBERS_PER_BYTE = 2**24, 16
#: More endings than this are no units, but such things as the streets of addresses.
FEW_UNITS = 4
#: A class is too rare to learn if it has fewer rows than this, and less than this share of them.
RARE_ROWS, RARE_SHARE = 5, 0.01


def check_classes(y: Array, n_features: int, arguments: argparse.Namespace) -> None:
    """Refuse more classes than can be learnt, or held in memory, and point out near twins."""
    classes, limit = np.unique(y), arguments.max_classes
    if limit is None and identifies(len(classes), len(y)):
        raise ValueError(
            f"the target looks like an identifier, with {len(classes):,} labels in {len(y):,} rows: "
            "name another with --target, or raise --max-classes"
        )
    if limit is None:
        numbers = max(LEAST_NUMBERS, NUMBERS_PER_BYTE * os.stat(arguments.data).st_size)
        limit = max(numbers // (len(y) + n_features), FEW_VALUES)
    if len(classes) > limit:
        raise ValueError(
            f"{len(classes):,} classes are over the limit of {limit:,}, for {len(y):,} rows and "
            f"{n_features:,} features: raise --max-classes"
        )
    _remark_on_twins(map(spell, classes.tolist()), "these labels are separate classes")


def _remark_on_twins(words: Iterable[str], what: str) -> None:
    alike = defaultdict(list)
    for word in words:
        alike[fold(word).rstrip(".")].append(quoted(word))
    if twins := [" beside ".join(group) for group in alike.values() if len(group) > 1]:
        warnings.warn(f"{what}, though they look alike: {listed(twins)}", stacklevel=1)


def remark_on_rare_classes(y: Array) -> None:
    classes, counts = np.unique(y, return_counts=True)
    rare = [
        f"{quoted(spell(label))} ({counted(count, 'row')})"
        for label, count in zip(classes.tolist(), counts.tolist(), strict=True)
        if count < min(RARE_ROWS, RARE_SHARE * len(y))
    ]
    if rare:
        warnings.warn(f"these classes are too rare to learn, and may be slips: {listed(rare)}", stacklevel=1)


def remark_on_numbered_classes(y: Array) -> None:
    values = np.unique(y)
    if 2 < len(values) <= min(FEW_VALUES, len(y) // 2) and np.array_equal(values, np.round(values)):
        shown = ", ".join(map(spell, values.tolist()))
        warnings.warn(
            f"the target has only {len(values)} whole values ({shown}), and is fitted as a number. "
            "If they are classes, add --loss multinomial",
            stacklevel=1,
        )


def remark_on_levels(data: Dataset) -> None:
    """Levels that suggest slips, or numbers in several units."""
    for column in data.layout.recipe.features if data.layout.recipe else ():
        title, units = quoted(column.title), units_of(column.levels)
        _remark_on_twins(column.levels, f"these levels of {title} are separate")
        if 1 < len(units) <= FEW_UNITS:
            mixed = listed(sorted(quoted(unit) if unit else "none" for unit in units))
            warnings.warn(f"{title} is a category, because it mixes units: {mixed}", stacklevel=1)


def remark_on_counters(data: Dataset) -> None:
    recipe, X = data.layout.recipe, data.X
    if recipe is None or X.shape[0] < LEAST_COUNT:
        return
    first, second = X[:2].toarray() if sparse.issparse(X) else X[:2]
    starts = np.cumsum([0, *(column.width for column in recipe.features)])
    for column, j in zip(recipe.features, starts, strict=False):
        if column.kind == "number" and 1 <= second[j] - first[j] <= 1 + data.n_dropped:
            values = X[:, [j]].toarray().ravel() if sparse.issparse(X) else X[:, j]
            steps = np.diff(values)
            if (steps >= 1).all() and steps.sum() <= len(steps) + data.n_dropped:
                warnings.warn(
                    f"{quoted(column.title)} only counts the rows: consider --ignore",
                    stacklevel=1,
                )

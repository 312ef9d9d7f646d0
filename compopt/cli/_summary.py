"""What `fit` tells an analyst, as text and as JSON."""

from collections import defaultdict
from typing import Any

import numpy as np

from compopt import Result
from compopt.cli._errors import error_cell
from compopt.cli._output import print_table, spell
from compopt.cli._score import Score
from compopt.cli._task import Task
from compopt.io._report import counted, listed
from compopt.typing import Array, Floats

#: How many classes, columns and coefficients the text shows.
SHOWN = 10
#: With fewer rows than this for each feature in use, the score on those rows is much too good.
ROWS_PER_FEATURE = 10


def coefficients(task: Task, result: Result) -> dict[str, Any]:
    """By name. Where features have only numbers, those whose coefficient is zero are left out."""
    layout, found = task.data.layout, {}
    for name, value in zip(task.names, result.x.tolist(), strict=True):
        while name in found:  # a level of one column can spell the name of another
            name += "'"
        if layout.columns or layout.recipe or np.any(value):
            found[name] = value
    return found


def pairs(task: Task) -> list[int]:
    """The second feature of each factor of two levels."""
    if not (recipe := task.data.layout.recipe) or task.columns is not None:
        return []
    widths = np.array([column.width for column in recipe.features])
    return list(widths.cumsum()[widths == 2] - 1)


def contrasts(task: Task, result: Result) -> tuple[Floats, list[str]]:
    """The coefficients and their names. A factor of two levels has one effect, given to the second."""
    x, names = result.x.copy(), task.names
    for j in pairs(task):
        x[j], x[j - 1], names[j] = x[j] - x[j - 1], 0, f"{names[j]} vs {names[j - 1]}"
    return x, names


def favoured(result: Result, classes: Array | None) -> str:
    """The class that a positive coefficient favours, if there are two."""
    return "" if classes is None or result.x.ndim == 2 else spell(classes.tolist()[1])


def print_summary(
    task: Task,
    result: Result,
    classes: Array | None,
    scores: dict[str, Score],
    last: list[list[str]],
    errors: Array | None,
) -> None:
    work = f"{counted(result.n_epochs, 'epoch')}, {result.passes:.1f} passes, {result.seconds:.3g} s"
    gap = "" if result.gap is None else f", at most {result.gap:.1e} above the minimum"
    rows = [
        ["problem", str(task)],
        *_data_rows(task, classes),
        ["solver", f"{result.options['solver']}: {result.status} after {work}"],
        ["objective", f"{result.objective:.10g}{gap}"],
        [
            "non-zero",
            f"{np.count_nonzero(result.x):,} of {task.data.X.shape[1] * result.x[0].size:,} coefficients",
        ],
        *([name, str(score)] for name, score in scores.items()),
        *_caution(task, result, scores),
        *last,
    ]
    print_table(rows, left=2)
    _print_coefficients(task, result, classes, errors)


def _caution(task: Task, result: Result, scores: dict[str, Score]) -> list[list[str]]:
    rows, used = task.X.shape[0], int(result.x.reshape(len(result.x), -1).any(axis=1).sum())
    if "held out" in scores or rows >= ROWS_PER_FEATURE * used:
        return []
    sizes = f"{counted(used, 'feature')} for {counted(rows, 'row')}"
    return [["caution", f"with {sizes}, new rows will score worse: add --cv 5 to measure that"]]


def _data_rows(task: Task, classes: Array | None) -> list[list[str]]:
    data, recipe = task.data, task.data.layout.recipe
    assert data.y is not None
    if classes is None:
        about = f"a number from {data.y.min():.6g} to {data.y.max():.6g}"
    else:
        counts = np.bincount(np.searchsorted(classes, data.y))
        labels = [f"{spell(classes.tolist()[k])} ({counts[k]:,})" for k in np.argsort(-counts, kind="stable")]
        about = f"{len(classes):,} classes: {listed(labels, most=2 * SHOWN)}"
    if recipe is None or recipe.target is None:
        return [["target", about]]

    kinds = {"number": "", "date": " (date)"}
    used = [one.title + kinds.get(one.kind, f" ({counted(one.width, 'level')})") for one in recipe.features]
    rows = [["target", f"{recipe.target.title}, {about}"], ["columns", listed(used, most=2 * SHOWN)]]
    if recipe.offset:
        rows.append(
            [
                "offset",
                f"log({recipe.offset.title})" if recipe.offset.kind == "logarithm" else recipe.offset.title,
            ]
        )
    if recipe.weight:
        rows.append(["weight", recipe.weight.title])
    reasons = defaultdict(list)
    for title, reason in recipe.left_out:
        reasons[reason].append(title)
    left_out = [f"{listed(titles, most=SHOWN)} ({reason})" for reason, titles in reasons.items()]
    left_out += [f"{counted(data.n_dropped, 'row')} with blanks or totals"] if data.n_dropped else []
    return [*rows, ["left out", "; ".join(left_out)]] if left_out else rows


def _print_coefficients(task: Task, result: Result, classes: Array | None, errors: Array | None) -> None:
    """Ranked by what a standard deviation of the feature does to the margin, which no unit can change."""
    x, names = contrasts(task, result)
    x = x.reshape(len(x), -1)
    effects = x * task.spreads[:, None]
    largest = np.argsort(-np.abs(effects), axis=None, kind="stable")[: min(SHOWN, np.count_nonzero(effects))]
    labels = [] if classes is None else list(map(spell, classes.tolist()))
    by_class = result.x.ndim == 2
    rows = [
        ["feature", *["class"] * by_class, "coefficient", "per s.d.", *["std. error"] * (errors is not None)]
    ]
    for j, k in zip(*np.unravel_index(largest, x.shape), strict=True):
        rows.append(
            [
                names[j][:60],
                *labels[k : k + by_class],
                f"{x[j, k]:.5g}",
                f"{effects[j, k]:.4g}",
                *error_cell(errors, j, k),
            ]
        )
    if task.intercept and not by_class:
        rows.append(["(intercept)", f"{result.intercept:.5g}", "", *error_cell(errors, -1, 0)])
    towards = f" (a positive one favours {label})" if (label := favoured(result, classes)) else ""
    print()
    print_table([[f"The largest coefficients{towards}:"]], left=1)
    print_table(rows, left=1 + by_class)

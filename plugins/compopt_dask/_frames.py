"""Computes the columns of a Dask DataFrame together, so that each row keeps its own.

Dask optimises `frame[features]` and `frame.y` apart, and so shuffles or samples once for each. It has no
public way to ask whether they share a computation, so this module reads its expressions.
"""

import itertools
from typing import Any

import dask.dataframe as dd
import numpy as np
from dask.dataframe.dask_expr import new_collection
from dask.dataframe.dask_expr._expr import (
    Blockwise,
    Elemwise,
    Filter,
    are_co_aligned,
    optimize_blockwise_fusion,
)
from dask.dataframe.dask_expr._repartition import Repartition
from dask.dataframe.dask_expr._shuffle import SetIndex, SortValues
from dask.delayed import Delayed

from compopt_dask._order import shuffles


def partitions(frames: dict[str, Any]) -> dict[tuple[str, ...], list[Delayed]]:
    """The frames in groups that are cut alike. A group's partition is a dict of pandas objects by name."""
    frames = {name: _numeric(frame) for name, frame in frames.items()}
    groups: list[dict[str, Any]] = []
    for name, frame in frames.items():
        for group in groups:
            if all(_cut_alike(frame, other) for other in group.values()):
                group[name] = frame
                break
        else:
            groups.append({name: frame})
    # Groups that have a step in common would each be optimised into a copy of it.
    steps = [set().union(*(_steps(frame.expr) for frame in group.values())) for group in groups]
    apart = not any(one & other for one, other in itertools.combinations(steps, 2))
    return {tuple(group): _together(group, optimise=apart) for group in groups}


def is_ordered(frame: Any) -> bool:
    """Whether every shuffle is followed by a sort with no ties, which leaves only one order for the rows."""

    def ordered(step: Any) -> bool:
        if step._name not in known:
            rows = new_collection(step) if isinstance(step, SortValues | SetIndex) else None
            if rows is not None and shuffles(rows):
                keys = rows[step.by] if isinstance(step, SortValues) else rows.index.to_frame()
                known[step._name] = not keys.map_partitions(_ties, meta=(None, bool)).any().compute()
            elif isinstance(step, Blockwise | Repartition):
                known[step._name] = all(map(ordered, step.dependencies()))
            else:
                known[step._name] = not shuffles(step.lower_completely())
        return known[step._name]

    known: dict[str, bool] = {}
    return ordered(frame.expr)


def _ties(keys: Any) -> Any:
    return keys.duplicated()


def _numeric(frame: Any) -> Any:
    if frame.ndim != 2:
        return frame
    if text := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        raise TypeError(f"a DataFrame must hold numbers, but these columns do not: {text}. Dummy-code them")
    return frame.astype(np.float32 if (frame.dtypes == np.float32).all() else np.float64)


def _cut_alike(one: Any, other: Any) -> bool:
    return are_co_aligned(one.expr, other.expr) and one.npartitions == other.npartitions


def _steps(expression: Any) -> set[str]:
    """The steps that might give other rows, or another order, if they were run twice."""
    return {step._name for step in expression.walk() if not isinstance(step, Elemwise | Filter)}


def _unshared(joint: Any) -> int:
    """How many steps only some of the frames go through."""
    steps = [_steps(frame) for frame in joint.dependencies()]
    return len(set.union(*steps) - set.intersection(*steps))


def _together(frames: dict[str, Any], optimise: bool) -> list[Delayed]:
    options = {"meta": (None, object), "enforce_metadata": False, "clear_divisions": True}
    joint = dd.map_partitions(_by_name, *frames.values(), names=tuple(frames), **options).expr
    chosen = joint.lower_completely()
    if optimise:  # to read only the columns that are used, unless that undoes the sharing
        lean = joint.optimize(fuse=False)
        counts = {frame.npartitions for frame in lean.dependencies()}
        if len(counts) == 1 and _unshared(lean) <= _unshared(chosen):
            chosen = lean
        # In one task, so that a dying worker cannot take X and leave its y.
        chosen = optimize_blockwise_fusion(chosen)
    return new_collection(chosen).to_delayed(optimize_graph=False)


def _by_name(*parts: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return dict(zip(names, parts, strict=True))

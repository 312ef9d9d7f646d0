"""Groups of features, stored flat: group g is `members[starts[g]:starts[g + 1]]`."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt.prox._per_feature import Names, check_known, features_by_name
from compopt.typing import Array, Floats, Indices


def flatten_groups(groups: Iterable[Iterable[int]]) -> tuple[Indices, Indices]:
    """Check the caller's groups, and return `(members, starts)`."""
    if isinstance(groups, str) or not np.iterable(groups):
        raise TypeError(f"groups must be a list of lists of feature indices, not {type(groups).__name__}")
    if isinstance(groups, np.ndarray) and groups.ndim == 2 and groups.dtype.kind in "iu" and groups.size:
        parts = list(groups)  # many small groups would take longer to check than to solve
    else:
        parts = [_check_group(number, group) for number, group in enumerate(groups)]
    if not parts:
        raise ValueError("groups is empty: give at least one list of feature indices")
    members = np.concatenate(parts, dtype=np.intp, casting="unsafe")
    if members.min() < 0:
        raise ValueError(
            f"groups holds the index {members.min()}, which is out of range: features count from 0"
        )
    starts = np.cumsum([0, *map(len, parts)], dtype=np.intp)
    if has_repeats(members):
        labels = np.arange(len(parts)).repeat(np.diff(starts))
        ordered = members[np.lexsort((members, labels))]
        if (twice := (np.diff(ordered) == 0) & (np.diff(labels) == 0)).any():
            raise ValueError(
                f"groups[{labels[twice.argmax()]}] holds feature {ordered[twice.argmax()]} twice"
            )
    return members, starts


def has_names(groups: Any) -> bool:
    """Of the result of `listed_groups`. A group may be one name alone."""
    return type(groups) is list and any(
        isinstance(one, str) or (type(one) is list and str in map(type, one)) for one in groups
    )


def listed_groups(groups: Any) -> Any:
    """The caller's groups as lists, which can be read twice. Arrays of numbers, and faults, are left."""

    def listed(items: Any, convert: Callable[[Any], Any]) -> Any:
        is_numeric = isinstance(items, np.ndarray) and items.dtype.kind not in "OU"
        if is_numeric or isinstance(items, str) or not np.iterable(items):
            return str(items) if isinstance(items, str) else items
        return list(map(convert, items))

    return listed(groups, lambda group: listed(group, lambda one: str(one) if isinstance(one, str) else one))


def numbered_groups(groups: list[Any], columns: Names) -> list[list[int]]:
    """With each name replaced by the features that it stands for."""
    known, groups = features_by_name(columns), [[one] if isinstance(one, str) else one for one in groups]
    check_known("groups", [one for group in groups for one in group if isinstance(one, str)], known)
    return [[j for one in group for j in (known[one] if isinstance(one, str) else [one])] for group in groups]


def has_repeats(members: Indices) -> bool:
    return not np.diff(np.sort(members)).all()


def check_weights(weights: ArrayLike | None, starts: Indices) -> Floats | None:
    """One weight per group, as a new array, or None."""
    if weights is None:
        return None
    if isinstance(weights, str):
        if weights != "sqrt_size":
            raise ValueError(f"weights must be 'sqrt_size', or one number per group, not {weights!r}")
        return np.sqrt(np.diff(starts))
    numbers = np.asarray(weights)
    if numbers.dtype.kind not in "biuf":
        raise TypeError(f"weights must hold real numbers, not {numbers.dtype}")
    if numbers.shape != (count := len(starts) - 1,):
        raise ValueError(
            f"weights must hold one number per group, {count} in all, but has shape {numbers.shape}"
        )
    if not (numbers >= 0).all():
        raise ValueError("weights must be non-negative numbers")
    return numbers.astype(np.float64)


def restrict_groups(members: Indices, starts: Indices, features: Indices) -> tuple[Indices, Indices, Array]:
    """The groups among `features`, renumbered by position in it, and a mask of those that remain."""
    position = np.full(max(members.max(initial=0), features.max(initial=0)) + 1, -1, dtype=np.intp)
    position[features] = np.arange(len(features))
    kept = position[members] >= 0
    kept_before = np.concatenate([[0], np.cumsum(kept)], dtype=np.intp)
    return position[members[kept]], np.unique(kept_before[starts]), np.diff(kept_before[starts]) > 0


def _check_group(number: int, group: Iterable[int]) -> Array:
    wrong = f"groups[{number}] must be a list of integer feature indices"
    try:
        indices = np.array(list(group))
    except (TypeError, ValueError):
        raise TypeError(f"{wrong}, not {group!r}") from None
    if indices.size == 0:
        raise ValueError(f"groups[{number}] is empty")
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise TypeError(f"{wrong}, not {indices.dtype} values of shape {indices.shape}")
    return indices

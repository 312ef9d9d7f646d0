"""Disjoint groups of features, stored flat: group g is `members[starts[g]:starts[g + 1]]`."""

from collections.abc import Iterable

import numpy as np

from compopt.typing import Array, Indices


def flatten_groups(groups: Iterable[Iterable[int]]) -> tuple[Indices, Indices]:
    """Check the caller's groups, and return `(members, starts)`."""
    if isinstance(groups, str) or not np.iterable(groups):
        raise TypeError(f"groups must be a list of lists of feature indices, not {type(groups).__name__}")
    parts = [_check_group(number, group) for number, group in enumerate(groups)]
    if not parts:
        raise ValueError("groups is empty: give at least one list of feature indices")
    members = np.concatenate(parts, dtype=np.intp, casting="unsafe")
    if members.min() < 0:
        raise ValueError(
            f"groups holds the index {members.min()}, which is out of range: features count from 0"
        )
    ordered = np.sort(members)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise ValueError(f"groups must not overlap, but feature {repeated[0]} appears more than once")
    return members, np.cumsum([0, *map(len, parts)], dtype=np.intp)


def restrict_groups(members: Indices, starts: Indices, features: Indices) -> tuple[Indices, Indices]:
    """The groups among `features`, renumbered by position in it."""
    position = np.full(max(members.max(initial=0), features.max(initial=0)) + 1, -1, dtype=np.intp)
    position[features] = np.arange(len(features))
    kept = position[members] >= 0
    kept_before = np.concatenate([[0], np.cumsum(kept)], dtype=np.intp)
    return position[members[kept]], np.unique(kept_before[starts])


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

"""Groups of features, stored flat: group g is `members[starts[g]:starts[g + 1]]`."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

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
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise ValueError("weights must be finite and non-negative")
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

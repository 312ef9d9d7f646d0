"""Weights and bounds: one number for all the features, or one for each, perhaps by name."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from compopt.typing import Floats

Names = tuple[Hashable, ...]
PerFeature: TypeAlias = ArrayLike | Mapping[Any, float]
#: The most names that an error lists.
LISTED = 5
NEEDS_NAMES = "the prox names columns, so X must be a data frame that has them"


class Part(str):
    """The name of one of several features that come from a column, such as a level of a factor."""

    whole: Hashable

    @classmethod
    def of(cls, whole: Hashable, name: str) -> Self:
        part = cls(name)
        part.whole = whole
        return part


def plain_names(columns: Names) -> list[Hashable]:
    return [str(name) if isinstance(name, Part) else name for name in columns]


def features_by_name(columns: Names) -> dict[Hashable, list[int]]:
    """The features that each name stands for: its own, or all the parts of a column. Wholes come first."""
    found: dict[Hashable, list[int]] = {}
    for position, name in enumerate(columns):
        if isinstance(name, Part) and name.whole != name:
            found.setdefault(name.whole, []).append(position)
    for position, name in enumerate(columns):
        found.setdefault(name, []).append(position)
    return found


class Named(np.ndarray):
    """A vector that remembers the index of the Series that it came from, through copies of its prox."""

    names: Names | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it is read-only

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _named, (np.array(self), self.names)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def per_feature(name: str, value: Any) -> Any:
    """A number as a float, a vector as a read-only copy, or a mapping as a new dict of floats."""
    if isinstance(value, Mapping):
        numbers = {key: per_feature(f"{name}[{key!r}]", one) for key, one in value.items()}
        if not all(isinstance(one, float) for one in numbers.values()):
            raise TypeError(f"{name} must map each name to one number")
        return numbers
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or a vector of numbers, not {value!r}")
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or hold one a feature, but has shape {array.shape}")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN")
    names = tuple(value.index) if hasattr(value, "iloc") else _names_of(value)
    return _named(array.astype(np.float64), names) if array.ndim else float(array)


def in_order(name: str, value: Any, columns: Names, default: float) -> Any:
    """The result of `per_feature`, in the order of these columns if it has names.

    A mapping leaves the features that it does not name at the default. A Series must name them all.
    """
    if isinstance(value, dict):
        return _named(_spread(name, value, columns, default), columns)
    if (names := _names_of(value)) is None or names == columns:
        return value
    positions = {label: position for position, label in enumerate(names)}
    if len(positions) == len(names) == len(columns) and positions.keys() == set(columns):
        return _named(np.array(value)[[positions[column] for column in columns]], columns)
    if names == tuple(range(len(names))) or columns == tuple(range(len(columns))):  # pandas' default index
        return value
    missing = [one for one in columns if one not in positions and getattr(one, "whole", one) not in positions]
    unknown = list(positions.keys() - features_by_name(columns).keys())
    if not (missing or unknown) and len(positions) == len(names) and len(set(columns)) == len(columns):
        return in_order(name, dict(zip(names, value, strict=True)), columns, default)
    fault = (
        f"it lacks {missing[:LISTED]}"
        if missing
        else f"X has no {unknown[:LISTED]}"
        if unknown
        else "a name is repeated"
    )
    raise ValueError(
        f"{name} is a Series, so its names must be those of the columns of X, but {fault}. "
        "To go by position, give its values as an array"
    )


def _spread(name: str, numbers: dict[Hashable, float], columns: Names, default: float) -> Floats:
    """A level's own number overrules that of its factor."""
    known, array = features_by_name(columns), np.full(len(columns), default)
    check_known(name, numbers, known)
    for label, features in known.items():
        if label in numbers:
            array[features] = numbers[label]
    return array


def check_known(name: str, labels: Iterable[Hashable], known: Mapping[Hashable, object]) -> None:
    if unknown := [label for label in labels if label not in known]:
        nearest = difflib.get_close_matches(str(unknown[0]), list(map(str, known)), n=1)
        hint = f". Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"{name} names {unknown[:LISTED]}, but X has no such column{hint}")


def _names_of(value: Any) -> Names | None:
    return value.names if isinstance(value, Named) else None


def _named(array: Floats, names: Names | None) -> Floats:
    if names is not None:
        array = named = array.view(Named)
        named.names = names
    array.flags.writeable = False
    return array

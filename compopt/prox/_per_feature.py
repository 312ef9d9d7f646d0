"""Weights and bounds: one number for all the features, or one for each, perhaps by name."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from compopt.typing import Floats

Names = tuple[Hashable, ...]
#: The most names that an error lists.
LISTED = 5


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


def per_feature(name: str, value: Any) -> float | Floats:
    """A number as a float, or a vector as a read-only copy."""
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or a vector of numbers, not {value!r}")
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or hold one a feature, but has shape {array.shape}")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN")
    names = tuple(value.index) if hasattr(value, "iloc") else _names_of(value)
    return _named(array.astype(np.float64), names) if array.ndim else float(array)


def in_order(name: str, value: Any, columns: Names) -> Any:
    """The result of `per_feature`, in the order of these columns if it has names."""
    if (names := _names_of(value)) is None or names == columns:
        return value
    positions = {label: position for position, label in enumerate(names)}
    if len(positions) == len(names) == len(columns) and positions.keys() == set(columns):
        return _named(np.array(value)[[positions[column] for column in columns]], columns)
    if names == tuple(range(len(names))) or columns == tuple(range(len(columns))):  # pandas' default index
        return value
    missing, unknown = [one for one in columns if one not in positions], list(positions.keys() - columns)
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


def _names_of(value: Any) -> Names | None:
    return value.names if isinstance(value, Named) else None


def _named(array: Floats, names: Names | None) -> Floats:
    if names is not None:
        array = named = array.view(Named)
        named.names = names
    array.flags.writeable = False
    return array

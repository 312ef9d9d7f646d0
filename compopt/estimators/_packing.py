"""Keeps the zeros of a wide, sparse model out of its pickle."""

import dataclasses
from typing import Any

import numpy as np

from compopt.result import Result
from compopt.selection import CVResult
from compopt.typing import Array, Floats

#: Fewer numbers than this are left as they are, and so are any of which over this share is not zero.
SMALL, DENSE = 1000, 0.4


def scattered(shape: tuple[int, ...], order: Any, positions: Array, values: Floats) -> Floats:
    """Pickles name this function, so it stays here."""
    array = np.zeros(shape, order=order)
    array.flat[positions] = values
    return array


class Packed:
    """It is unpickled as the array itself."""

    def __init__(self, array: Floats) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        array, positions = self.array, np.flatnonzero(self.array)
        order = "F" if np.isfortran(array) else "C"  # the last digit of a product depends on it
        narrow = positions.astype(np.min_scalar_type(array.size))
        return scattered, (array.shape, order, narrow, array.flat[positions])


def packed(state: dict[str, Any]) -> dict[str, Any]:
    return _converted(state, _pack)


def unpacked(state: dict[str, Any]) -> dict[str, Any]:
    """A shallow copy gets the state with no pickle in between."""
    return _converted(state, lambda array: array.array if isinstance(array, Packed) else array)


def _pack(array: Any) -> Any:
    is_large = type(array) is np.ndarray and array.dtype == np.float64 and array.size >= SMALL
    return Packed(array) if is_large and np.count_nonzero(array) <= DENSE * array.size else array


def _converted(state: dict[str, Any], convert: Any) -> dict[str, Any]:
    """With `convert` applied to each array of coefficients."""

    def within(value: Any) -> Any:
        if type(value) is list:
            return list(map(within, value))
        if type(value) is Result:
            return value if (x := convert(value.x)) is value.x else dataclasses.replace(value, x=x)
        if type(value) is CVResult:
            return dataclasses.replace(value, result=within(value.result))
        return convert(value)

    return state | {key: within(state[key]) for key in ("coef_", "results_", "cv_result_") if key in state}

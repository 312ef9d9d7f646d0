"""What is known of each row's survival, checked once."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compopt.typing import Floats, Indices


@dataclass(frozen=True)
class Outcomes:
    time: Floats
    event: Floats
    #: The number of each row's stratum among the sorted labels.
    strata: Indices | None = None
    entry: Floats | None = None
    labels: NDArray[Any] | None = None

    @classmethod
    def check(
        cls, n: int, time: ArrayLike, event: ArrayLike, strata: ArrayLike | None, entry: ArrayLike | None
    ) -> Self:
        time, event = check_column("time", time, n), check_column("event", event, n)
        if (wrong := (event != 0) & (event != 1)).any():
            raise ValueError(
                f"event must be 0 or 1, but is {event[wrong.argmax()]:g} at row {wrong.argmax()}"
            )
        starts = None if entry is None else check_column("entry", entry, n)
        if starts is not None and (wrong := starts >= time).any():
            row = wrong.argmax()
            raise ValueError(
                f"entry must be before time, but is {starts[row]:g} against {time[row]:g} at row {row}"
            )
        labels, codes = (None, None) if strata is None else check_strata(strata, n)
        return cls(time, event, codes, starts, labels)

    def take(self, rows: Indices) -> "Outcomes":
        strata, entry = self.strata, self.entry
        return Outcomes(
            self.time[rows],
            self.event[rows],
            None if strata is None else strata[rows],
            None if entry is None else entry[rows],
            self.labels,
        )


def one_per_row(name: str, value: ArrayLike, n: int) -> NDArray[Any]:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in or drop their rows")
    if (array := np.asarray(value)).shape != (n,):
        raise ValueError(f"X has {n} rows, but {name} has shape {array.shape}")
    return array


def check_column(name: str, value: ArrayLike, n: int) -> Floats:
    """One finite number per row, as a new array."""
    array: Any = one_per_row(name, value, n)
    if array.dtype.kind == "O":
        _check_present(name, array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        row = int(np.isfinite(array).argmin())
        raise ValueError(f"{name} holds {array[row]} at row {row}")
    return array.astype(np.float64)


def check_strata(strata: ArrayLike, n: int) -> tuple[NDArray[Any], Indices]:
    """The sorted labels, and the number of each row's."""
    _check_present("strata", array := one_per_row("strata", strata, n))
    try:
        return np.unique(array, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"strata must hold labels of one kind: {error}") from None


def _check_present(name: str, array: NDArray[Any]) -> None:
    # NaN differs from itself, and pandas' NA answers with itself.
    is_object = array.dtype.kind == "O"
    present = (
        [one is not None and str(one == one) == "True" for one in array] if is_object else array == array
    )
    if not np.all(present):
        raise ValueError(f"{name} has a missing value at row {np.argmin(present)}")

"""Survival times, checked and sorted once."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compopt.typing import Floats, Indices
from compopt_survival._likelihood import deviations, hessian_times, partial_likelihood


@dataclass(frozen=True)
class RiskSets:
    """The rows of any weight, latest first. The set at risk at a time is all those up to its end."""

    order: Indices
    weights: Floats
    events: NDArray[np.uint8]
    #: Where the rows of each time end.
    ends: Indices
    efron: bool

    @classmethod
    def sort(cls, time: Floats, event: Floats, weights: Floats | None, efron: bool) -> Self:
        weights = np.ones(len(time)) if weights is None else weights
        order = np.argsort(-time, kind="stable")
        order = order[weights[order] > 0]
        ends = np.append(np.flatnonzero(np.diff(time[order])) + 1, len(order))
        return cls(order, weights[order], event[order].astype(np.uint8), ends, efron)

    def likelihood(self, margins: Floats) -> tuple[float, Floats, Floats]:
        """`partial_likelihood`, for margins in this order."""
        return partial_likelihood(margins, self.weights, self.events, self.ends, self.efron)

    def hessian_product(self, margins: Floats, expected: Floats, terms: Floats, columns: Floats) -> Floats:
        """H times these columns, given what `likelihood` has found at these margins."""
        rows, result = np.ascontiguousarray(columns[self.order]), np.zeros(columns.shape)
        rows -= expected @ rows / (expected.sum() or 1.0)  # that changes nothing, and saves the digits
        hessian_times(rows, margins, self.weights, self.events, self.ends, expected, terms)
        result[self.order] = rows
        return result

    def hessian_root(self, margins: Floats, expected: Floats, columns: Floats) -> Floats:
        """B, such that BᵀB is the Hessian in these columns. Under Efron's rule with ties it is only near.

        By Welford's recurrence, the covariance of a risk set is a sum over its rows, of their squared
        deviations from the mean of those before them. The sets are nested, so they all share these terms.
        """
        risks = margins + np.log(self.weights)
        totals = np.logaddexp.accumulate(risks)
        roots = np.sqrt(expected * np.exp(np.append(-np.inf, totals[:-1]) - totals))
        return deviations(np.asfortranarray(columns).T, self.order, np.exp(risks - totals), roots).T

    def least_value(self) -> float:
        """The negative log likelihood if the rows that fail at each time shared all the risk there evenly."""
        starts = np.append(0, self.ends[:-1])
        masses = np.add.reduceat(self.weights * self.events, starts)
        counts = np.add.reduceat(self.events, starts, dtype=np.intp)
        weights, shares, _ = self.likelihood(np.zeros(len(self.order)))[2]
        return float(weights @ np.log((1 - shares) * masses.repeat(counts)))

    def ever_at_risk(self) -> Indices:
        """The rows that are at risk at some event."""
        last = np.flatnonzero(self.events)[-1:]
        return self.order[: self.ends[np.searchsorted(self.ends, last, "right")].sum()]

    def pairs(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        """Those of a `DataTerm`: the likelihood never falls while each failure leads those at risk.

        One failure stands for each time. A row need only be behind that of the last time when it is at risk,
        and each such failure behind that of the time before.
        """
        positions = np.arange(len(self.order))
        times, failed = np.searchsorted(self.ends, positions, "right"), np.flatnonzero(self.events)
        leaders = failed[np.unique(times[failed], return_index=True)[1]]
        is_leader = np.isin(positions, leaders)
        partners = np.searchsorted(times[leaders], times) + is_leader
        paired = partners < len(leaders)
        tied = (self.events > 0) & ~is_leader
        return self.order[paired], self.order[leaders[partners[paired]]], tied[paired]


def check_column(name: str, value: ArrayLike, n: int) -> Floats:
    """One finite number per row, as a new array."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in or drop their rows")
    array: Any = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.shape != (n,):
        raise ValueError(f"X has {n} rows, but {name} has shape {array.shape}")
    if not np.isfinite(array).all():
        row = int(np.isfinite(array).argmin())
        raise ValueError(f"{name} holds {array[row]} at row {row}")
    return array.astype(np.float64)

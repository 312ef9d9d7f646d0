"""Nested risk sets: those of right-censored times in one stratum, which two sweeps can sum."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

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

    def hessian_root(
        self, margins: Floats, expected: Floats, terms: Floats, n: int, columns: Floats
    ) -> Floats:
        """B, such that BᵀB is the Hessian over n in these columns. Under Efron's rule with ties it is near.

        By Welford's recurrence, the covariance of a risk set is a sum over its rows, of their squared
        deviations from the mean of those before them. The sets are nested, so they all share these terms.
        """
        risks = margins + np.log(self.weights)
        totals = np.logaddexp.accumulate(risks)
        roots = np.sqrt(expected / n * np.exp(np.append(-np.inf, totals[:-1]) - totals))
        return deviations(np.asfortranarray(columns).T, self.order, np.exp(risks - totals), roots).T

    def least_value(self) -> float:
        """The negative log likelihood if the rows that fail at each time shared all the risk there evenly."""
        starts = np.append(0, self.ends[:-1])
        masses = np.add.reduceat(self.weights * self.events, starts)
        counts = np.add.reduceat(self.events, starts, dtype=np.intp)
        weights, shares, _ = self.likelihood(np.zeros(len(self.order)))[2]
        return float(weights @ np.log((1 - shares) * masses.repeat(counts)))

    def anchors(self) -> tuple[Indices, Indices]:
        """The rows that are at risk at some event, and for each the one that is in all the sets."""
        last = np.flatnonzero(self.events)[-1:]
        rows = self.order[: self.ends[np.searchsorted(self.ends, last, "right")].sum()]
        return rows, rows[:1].repeat(len(rows))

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

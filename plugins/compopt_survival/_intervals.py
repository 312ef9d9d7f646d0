"""Risk sets that are not nested, as under strata or late entry: each row is at risk over an interval."""

import functools

import numpy as np
from numpy.typing import NDArray

from compopt.typing import Floats, Indices
from compopt_survival._cover import Cover, Pattern, Risks
from compopt_survival._outcomes import Outcomes
from compopt_survival._sweeps import concordant

#: The search for a direction with no minimiser takes at most so many pairs for each row, or in all.
PAIRS_PER_ROW, FEW_PAIRS = 10, 1 << 20


class Intervals:
    """Like `RiskSets`. The times of the failures are numbered by stratum and then in order.

    A row is at risk from the time numbered `first` up to but not including `stop`.
    """

    def __init__(self, outcomes: Outcomes, weights: Floats | None, efron: bool) -> None:
        weights = np.ones(len(outcomes.time)) if weights is None else weights
        fails, self.efron = (outcomes.event > 0) & (weights > 0), efron
        clock = np.unique(outcomes.time[fails])
        origins = (
            np.zeros(len(fails), np.intp) if outcomes.strata is None else outcomes.strata * (len(clock) + 1)
        )
        ends = origins + clock.searchsorted(outcomes.time, "right")
        keys = np.unique(ends[fails])
        #: The stratum and the time of each number.
        self.strata, self.times = keys // (len(clock) + 1), clock[keys % (len(clock) + 1) - 1]
        starts = origins if outcomes.entry is None else origins + clock.searchsorted(outcomes.entry, "right")
        base, first, stop = (keys.searchsorted(one, "right") for one in (origins, starts, ends))
        self.order = order = np.flatnonzero((weights > 0) & (first < stop))
        self.base, self.first, self.stop = base[order], first[order], stop[order]
        self.weights, self.events = weights[order], fails[order].astype(np.uint8)

        # The likelihood has a term for each failure. Tied ones share their weights evenly.
        failed = np.flatnonzero(self.events)
        self.failed = failed[np.argsort(self.stop[failed], kind="stable")]
        self.when = when = self.stop[self.failed] - 1
        self.counts = np.bincount(when, minlength=len(keys))
        self.masses = np.bincount(when, self.weights[self.failed], len(keys))
        self.term_weights = self.masses[when] / self.counts[when]
        #: The share of the tied failures' risk that each term keeps.
        self.kept = 1 - efron * (np.arange(len(when)) - when.searchsorted(when)) / self.counts[when]

    @functools.cached_property
    def cover(self) -> Cover:
        """Of the times that each row outlives."""
        return Cover(self.first, self.stop - self.events, self.base, len(self.times))

    @functools.cached_property
    def patterns(self) -> tuple[Pattern, Pattern]:
        """Times × rows, for the rows that fail; and times × terms."""
        count, terms = len(self.times), len(self.when)
        return (
            Pattern(self.when, self.failed, (count, len(self.order))),
            Pattern(self.when, np.arange(terms), (count, terms)),
        )

    def likelihood(self, margins: Floats) -> tuple[float, Floats, "Terms"]:
        """The negative log likelihood, each row's expected events, and the terms of the likelihood."""
        terms = Terms(self, margins)
        tops = terms.others.tops[self.when]
        value = self.term_weights @ np.log(terms.totals) + self.weights[self.failed] @ (
            tops - margins[self.failed]
        )
        return float(value), terms.charges(np.ones((len(self.when), 1)))[:, 0], terms

    def hessian_product(self, margins: Floats, expected: Floats, terms: "Terms", columns: Floats) -> Floats:
        """H times these columns, given what `likelihood` has found at these margins."""
        rows, result = self._centred(columns), np.zeros(columns.shape)
        result[self.order] = expected[:, None] * rows - terms.charges(terms.means(rows))
        return result

    def hessian_root(
        self, margins: Floats, expected: Floats, terms: "Terms", n: int, columns: Floats
    ) -> Floats:
        """B, such that BᵀB is near the Hessian over n: each row less its mean risk set's mean.

        That is H E⁻¹ H for the expected events E. It is exact if no two risk sets overlap.
        """
        result = self.hessian_product(margins, expected, terms, columns)
        result[self.order] /= np.sqrt(n * np.where(expected > 0, expected, 1))[:, None]
        return result

    def score_residuals(self, margins: Floats, columns: Floats) -> Floats:
        """Each row's part of the gradient (Lin and Wei, 1989), under either rule for ties."""
        _, expected, terms = self.likelihood(margins)
        rows, result = self._centred(columns), self.hessian_product(margins, expected, terms, columns)
        means = (terms.by_time @ terms.means(rows) / self.masses[:, None])[self.when]
        result[self.order[self.failed]] -= self.weights[self.failed, None] * (rows[self.failed] - means)
        return result

    def log_hazards(self, margins: Floats) -> Floats:
        """Breslow's estimate of the baseline hazard at each time, as its logarithm."""
        terms = Terms(self, margins)
        return np.log(self.masses / terms.totals[self.leaders]) - terms.others.tops

    @property
    def leaders(self) -> Indices:
        """The first term of each time."""
        return self.counts.cumsum() - self.counts

    def least_value(self) -> float:
        """The negative log likelihood if the rows that fail at each time shared all the risk there evenly."""
        return float(self.term_weights @ np.log(self.kept * self.masses[self.when]))

    def anchors(self) -> tuple[Indices, Indices]:
        """The rows that are ever at risk, and for each the one that stands for its chain of linked sets."""
        return self.order, self.order[self._anchors]

    @functools.cached_property
    def _anchors(self) -> Indices:
        count = len(self.times) + 1
        spanning = np.bincount(self.first + 1, minlength=count) - np.bincount(self.stop, minlength=count)
        starts = np.maximum.accumulate(np.where(spanning.cumsum() > 0, 0, np.arange(count)))
        return self.failed[self.leaders[starts[self.first]]]

    def _centred(self, columns: Floats) -> Floats:
        """That changes no covariance within a risk set, and saves the digits."""
        rows = np.ascontiguousarray(columns[self.order])
        return rows - rows[self._anchors]

    def pairs(self) -> tuple[Indices, Indices, NDArray[np.bool_]] | None:
        """As for `RiskSets`, or None if there are too many.

        One failure stands for each time. If the next time's is already at risk then, it is behind this one,
        and so a row that is at risk at both times need only be behind the later.
        """
        leaders = self.failed[self.leaders]
        breaks = np.flatnonzero(self.first[leaders[1:]] > np.arange(len(leaders) - 1))
        rows = np.flatnonzero(self.first < (stop := self.stop - self.events))
        low, high = breaks.searchsorted(self.first[rows]), breaks.searchsorted(stop[rows] - 1)
        if (counts := high - low).sum() > max(PAIRS_PER_ROW * len(self.order), FEW_PAIRS):
            return None
        within = breaks[np.arange(counts.sum()) + np.repeat(high - counts.cumsum(), counts)]
        tied = np.setdiff1d(np.arange(len(self.when)), self.leaders)
        lower = np.concatenate([self.failed[tied], rows, rows.repeat(counts)])
        upper = leaders[np.concatenate([self.when[tied], stop[rows] - 1, within])]
        return self.order[lower], self.order[upper], np.arange(len(lower)) < len(tied)

    def concordance(self, margins: Floats) -> float:
        """Harrell's: the share of the pairs of a failure and a row that outlives it that are in order."""
        stop = self.stop - self.events
        if not len(rows := np.flatnonzero(self.first < stop)):
            raise ValueError("no row outlives a failure, so there is no pair to rank")
        distinct, ranks = np.unique(margins, return_inverse=True)
        steps = np.concatenate([rows, rows, self.failed])
        signs = np.repeat([1.0, -1.0, 1.0], [len(rows), len(rows), len(self.failed)])
        # At each time, rows come and go before its failures are compared with those at risk.
        order = np.argsort(np.concatenate([self.first[rows], stop[rows], self.when]), kind="stable")
        fails = (order >= 2 * len(rows)).astype(np.uint8)
        right, total = concordant(
            ranks[steps[order]], (signs * self.weights[steps])[order], fails, len(distinct)
        )
        return right / total


class Terms:
    """At some margins, each term's distribution over its risk set, in proportion to the risks."""

    def __init__(self, sets: Intervals, margins: Floats) -> None:
        self.sets, logs, tops = sets, margins + np.log(sets.weights), np.full(len(sets.times), -np.inf)
        np.maximum.at(tops, sets.when, own := logs[sets.failed])
        self.others = Risks(sets.cover, logs, tops)
        self.failing = sets.patterns[0].matrix(np.exp(own - self.others.tops[sets.when]))
        self.by_time = sets.patterns[1].matrix(sets.term_weights)
        self.totals = self._sums(np.ones((len(margins), 1)))[:, 0]

    def _sums(self, rows: Floats) -> Floats:
        when = self.sets.when
        return self.others.multiply(rows)[when] + self.sets.kept[:, None] * (self.failing @ rows)[when]

    def means(self, rows: Floats) -> Floats:
        """Each term's mean of these."""
        return self._sums(rows) / self.totals[:, None]

    def charges(self, by_term: Floats) -> Floats:
        """For each row, the sum over the terms of their weight, its share in them, and these."""
        by_term = by_term / self.totals[:, None]
        own = self.failing.T @ (self.by_time @ (self.sets.kept[:, None] * by_term))
        return self.others.multiply_transposed(self.by_time @ by_term) + own

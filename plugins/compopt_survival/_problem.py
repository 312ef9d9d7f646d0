"""`CoxProblem`: the proportional hazards model."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from compopt import LinearProblem, Problem, Prox, Run, Snapshot
from compopt.errors import unknown_name
from compopt.problem import MarginForm
from compopt.typing import Floats, Indices
from compopt_survival._likelihood import risk_means
from compopt_survival._risk_sets import RiskSets, check_column

TIES = ("efron", "breslow")
#: The entries of X that a Hessian makes dense at a time: 8 MB.
BLOCK = 1 << 20
#: Entries of a column that differ by no more than so many last digits are equal.
NOISE = 8


class CoxProblem(Problem):
    """The negative log partial likelihood of right-censored times, over n, plus R(x).

    A row's hazard is an unknown baseline times exp(a_i·x), so there is no intercept. The likelihood is not a
    sum over the rows, so solvers that sample them cannot take it.

    Parameters
    ----------
    X : array_like or sparse matrix of shape (n, d)
        As for `compopt.LinearProblem`.
    time : array_like of shape (n,)
        When each row failed, or was last seen. Only the order matters.
    event : array_like of shape (n,)
        1 or True where it failed, and 0 or False where it was censored.
    prox : Prox or str, optional
    ties : {"efron", "breslow"}
        The approximation for rows that fail at the same time.
    sample_weight : array_like of shape (n,), optional
        They are scaled to a mean of 1.
    """

    abilities = frozenset({"hessian", "subset", "columns"})

    def __init__(
        self,
        X: Any,
        time: ArrayLike,
        event: ArrayLike,
        prox: Prox | str | None = None,
        *,
        ties: str = "efron",
        sample_weight: ArrayLike | None = None,
    ) -> None:
        if ties not in TIES:
            raise ValueError(unknown_name("ties", str(ties), TIES))
        # It checks X and the weights, and does the products. Its loss is never used.
        rows = LinearProblem(X, np.zeros(np.shape(X)[:1]), "squared", sample_weight=sample_weight)
        time, event = check_column("time", time, rows.n_samples), check_column("event", event, rows.n_samples)
        if (wrong := (event != 0) & (event != 1)).any():
            raise ValueError(
                f"event must be 0 or 1, but is {event[wrong.argmax()]:g} at row {wrong.argmax()}"
            )
        self.ties = ties
        self._set_rows(rows, time, event, rows.with_prox(prox).prox)  # with any names put in order
        if not self._sets.events.any():
            raise ValueError("no row of any weight has an event, so there is nothing to fit")

    def _set_rows(self, rows: LinearProblem, time: Floats, event: Floats, prox: Prox | str | None) -> None:
        super().__init__(rows.n_samples, rows.shape, prox)
        self._given, self._time, self._event = rows, time, event
        self._sets = RiskSets.sort(time, event, rows.weights, self.ties == "efron")
        self._rows = _without_constants(rows, self._sets.ever_at_risk())
        self.least_value = self._sets.least_value() / self.n_samples

    def __repr__(self) -> str:
        events = np.count_nonzero(self._sets.events)
        return f"CoxProblem({self.n_samples} × {self.size}, {events} events, prox={self.prox!r})"

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        value, derivatives, _ = self._evaluate(self._rows.margins(point, run)[:, 0])
        gradient = self._rows.multiply_transposed(derivatives[:, None], run)
        return Snapshot(point, value, value + self.penalty(point), gradient)

    def with_prox(self, prox: Prox | str | None) -> Self:
        return super().with_prox(self._given.with_prox(prox).prox)

    def margin_form(self) -> MarginForm:
        return MarginForm(self._rows, self._evaluate, self._sets.pairs)

    def _evaluate(self, margins: Floats) -> tuple[float, Floats, Callable[[Floats], Floats]]:
        sets, n, derivatives = self._sets, self.n_samples, np.zeros(self.n_samples)
        total, expected, _ = sets.likelihood(margins := margins[sets.order])
        derivatives[sets.order] = (expected - sets.weights * sets.events) / n
        return total / n, derivatives, partial(sets.hessian_root, margins, expected / n)

    def hessian(self, snapshot: Snapshot, run: Run) -> Floats:
        """The sum over the events of the covariance of the rows at risk, weighted by their risks."""
        sets, X, margins = self._sets, self._rows.X, self._margins(snapshot.point, run)
        X = X.tocsr() if scipy.sparse.issparse(X) else X
        _, expected, terms = sets.likelihood(margins)
        shares = np.zeros((self.n_samples, 1))
        shares[sets.order, 0] = expected / (expected.sum() or 1.0)
        centres = self._rows.multiply_transposed(shares, run)  # they change nothing, and save the digits
        total, carried = np.zeros((self.size, self.size)), np.append(np.zeros(self.size), -np.inf)
        group = start = term = 0
        while start < len(margins):
            last = max(int(np.searchsorted(sets.ends, start + BLOCK // self.size, "right")), group + 1)
            block = slice(start, sets.ends[last - 1])
            rows, events = X[sets.order[block]], sets.events[block]
            rows = np.subtract(rows.toarray() if scipy.sparse.issparse(rows) else rows, centres, order="C")
            own = terms[:, term : (term := term + int(np.count_nonzero(events)))]
            ends = sets.ends[group:last] - start
            means = risk_means(rows, margins[block], sets.weights[block], events, ends, own, carried)
            rows *= np.sqrt(expected[block])[:, None]
            total += rows.T @ rows - means.T @ means
            group, start = last, block.stop
        run.passes += 1
        return total / self.n_samples

    def restrict(self, features: Indices, run: Run) -> Self:
        columns, part = self._rows.columns(features, run), copy.copy(self)
        columns = columns.tocsr() if scipy.sparse.issparse(columns) else np.ascontiguousarray(columns)
        part._rows = LinearProblem(columns, self._rows.targets, "squared", sample_weight=self._rows.weights)
        part._given = part._rows
        Problem.__init__(part, self.n_samples, part._rows.shape, self.prox.restrict(features))
        return part

    def subset(self, rows: Indices) -> Self:
        part = copy.copy(self)
        part._set_rows(self._given.subset(rows), self._time[rows], self._event[rows], self.prox)
        return part

    def held_out_loss(self, train: Indices, test: Indices) -> Callable[[Floats], float]:
        """What the held-out rows add to the negative log likelihood of the others, over their weight.

        That is the score of Verweij and van Houwelingen (1993). A few rows alone would have no risk sets.
        """
        weights = np.ones(self.n_samples) if self._rows.weights is None else self._rows.weights
        fitted = weights * np.isin(np.arange(self.n_samples), train)
        held = weights * np.bincount(test, minlength=self.n_samples)
        if not held.any():
            return lambda point: math.nan
        both, own = (
            RiskSets.sort(self._time, self._event, part, self._sets.efron) for part in (fitted + held, fitted)
        )

        def loss(point: Floats) -> float:
            margins = self._given.margins(point, Run())[:, 0]
            return (
                both.likelihood(margins[both.order])[0] - own.likelihood(margins[own.order])[0]
            ) / held.sum()

        return loss

    def margins(self, point: Floats, run: Run, rows: Indices | None = None) -> Floats:
        """Compute the log of each row's relative hazard, a_i·x.

        Parameters
        ----------
        point, run, rows
            As for `compopt.LinearProblem.margins`.

        Returns
        -------
        ndarray of shape (rows, 1)
        """
        return self._given.margins(point, run, rows)

    def _margins(self, point: Floats, run: Run) -> Floats:
        return self._rows.margins(point, run)[self._sets.order, 0]


def _without_constants(rows: LinearProblem, at_risk: Indices) -> LinearProblem:
    """With zeros for the columns that are constant where they count. They cancel, but for their rounding."""
    X = rows.X

    def entries(chosen: Indices, columns: Indices) -> Floats:
        return X[chosen][:, columns].toarray() if rows.is_sparse else X[np.ix_(chosen, columns)]

    first = entries(at_risk[:1], np.arange(X.shape[1])).ravel()
    constant, start = np.flatnonzero(first), 1
    while len(constant) and start < len(at_risk):  # most columns are out after a row or two
        stop = start + min(3 * start, BLOCK // len(constant) + 1)
        spreads = np.abs(entries(at_risk[start:stop], constant) - first[constant]).max(axis=0)
        constant, start = constant[spreads <= NOISE * np.spacing(np.abs(first[constant]))], stop
    if not len(constant):
        return rows
    kept = np.ones(X.shape[1], X.dtype)
    kept[constant] = 0
    X = X @ scipy.sparse.diags(kept) if rows.is_sparse else X * kept
    return LinearProblem(X, rows.targets, "squared", sample_weight=rows.weights)

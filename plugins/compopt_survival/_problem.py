"""`CoxProblem`: the proportional hazards model."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt import LinearProblem, Prox, Run, declared
from compopt.errors import unknown_name
from compopt.matrix import as_matrix
from compopt.problem import MarginForm, MarginProblem
from compopt.typing import Floats, Indices
from compopt_survival._outcomes import Outcomes
from compopt_survival._term import PartialLikelihood

TIES = ("efron", "breslow")


class CoxProblem(MarginProblem):
    """The negative log partial likelihood of right-censored times, over n, plus R(x).

    A row's hazard is an unknown baseline times exp(a_i·x + offset_i), so there is no intercept. The
    likelihood is not a sum over the rows, so solvers that sample them cannot take it.

    Parameters
    ----------
    X : array_like, sparse matrix or data frame of shape (n, d)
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
    strata : array_like of shape (n,), optional
        A label for each row. Each stratum has its own baseline.
    entry : array_like of shape (n,), optional
        A row is at risk only after this, up to and including its time. So a subject whose covariates change
        has a row for each (start, stop] interval.
    offset, standardize
        As for `compopt.LinearProblem`.
    """

    def __init__(
        self,
        X: Any,
        time: ArrayLike,
        event: ArrayLike,
        prox: Prox | str | None = None,
        *,
        ties: str = "efron",
        sample_weight: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        standardize: bool | str = False,
    ) -> None:
        if ties not in TIES:
            raise ValueError(unknown_name("ties", str(ties), TIES))
        self.ties, shape = ties, np.shape(X)
        outcomes = Outcomes.check(
            shape[0] if len(shape) == 2 and shape[0] else as_matrix(X).n, time, event, strata, entry
        )
        term = PartialLikelihood(outcomes, ties == "efron", sample_weight, offset)
        if not term.sets.events.any():
            raise ValueError("no row of any weight has an event, so there is nothing to fit")
        super().__init__(X, term, prox, standardize=standardize)

    def __repr__(self) -> str:
        events = np.count_nonzero(likelihood_of(self).sets.events)
        return f"CoxProblem({self.n_samples} × {self.size}, {events} events, prox={self.prox!r})"

    def margin_form(self) -> MarginForm:
        term = likelihood_of(self)

        def evaluate(margins: Floats) -> tuple[float, Floats, Any]:
            z = margins[:, None] + (0 if term.offset is None else term.offset)
            value, derivatives = term.evaluate(z)
            return value, derivatives[:, 0], term.hessian(z).root

        return MarginForm(LinearProblem(declared(self).matrix, term.outcomes.time, "squared"), evaluate)

    def held_out_loss(self, train: Indices, test: Indices) -> Callable[[Floats], float]:
        """What the held-out rows add to the negative log likelihood of the others, over their weight.

        That is the score of Verweij and van Houwelingen (1993). A few rows alone would have no risk sets.
        """
        term = likelihood_of(self)
        weights = np.ones(self.n_samples) if term.weights is None else term.weights
        fitted = weights * np.isin(np.arange(self.n_samples), train)
        held = weights * np.bincount(test, minlength=self.n_samples)
        if not held.any():
            return lambda point: math.nan
        both, own = term.sets_under(fitted + held), term.sets_under(fitted)

        def loss(point: Floats) -> float:
            margins = declared(self).margins(point, Run())[:, 0]
            return (
                both.likelihood(margins[both.order])[0] - own.likelihood(margins[own.order])[0]
            ) / held.sum()

        return loss


def likelihood_of(problem: CoxProblem) -> PartialLikelihood:
    term = declared(problem).term
    assert isinstance(term, PartialLikelihood)
    return term

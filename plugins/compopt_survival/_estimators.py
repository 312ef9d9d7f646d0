"""The Cox model as scikit-learn estimators."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt import Prox, Result, Run, Solver, declared
from compopt.estimators import MarginEstimator, MarginEstimatorCV
from compopt.typing import Floats, Indices
from compopt_survival._intervals import Intervals
from compopt_survival._outcomes import Outcomes, check_column, check_strata
from compopt_survival._problem import CoxProblem, likelihood_of

#: The fields of y that go by name.
OPTIONAL = ("strata", "entry")


def fields_of(y: Any) -> dict[str, Any]:
    """The arguments of `CoxProblem` that a structured array holds."""
    if hasattr(y, "to_records"):
        y = y.to_records(index=False)
    elif hasattr(y, "get_columns"):  # polars
        y = np.rec.fromarrays([one.to_numpy() for one in y.get_columns()], names=y.columns)
    names = list(getattr(getattr(y, "dtype", None), "names", None) or ())
    own = [name for name in names if name not in OPTIONAL]
    if len(own) != 2 or y.ndim != 1:
        raise ValueError(
            "y must be a structured array with a field for the event and one for the time, and perhaps "
            "'strata' and 'entry', such as np.rec.fromarrays([event, time], names='event,time')"
        )
    is_reversed = (
        own[0] == "time" or own[1] == "event" or (y.dtype[own[1]].kind == "b" != y.dtype[own[0]].kind)
    )
    event, time = own[::-1] if is_reversed else own
    return {"time": y[time], "event": y[event]} | {
        name: y[name] if name in names else None for name in OPTIONAL
    }


class Cox:
    """What the two estimators share."""

    ignores_constant = True
    ties: str
    predict: Callable[..., Floats]

    def make_problem(self, X: Any, y: Any, prox: Prox | str, **options: Any) -> CoxProblem:
        return CoxProblem(X, **fields_of(y), prox=prox, ties=self.ties, **options)

    def describe_fit(self, problem: Any, result: Result) -> None:
        term = likelihood_of(problem)
        sets, labels = term.intervals, term.outcomes.labels
        logs = sets.log_hazards(declared(problem).margins(problem.join(result.x), Run())[sets.order, 0])
        self.strata_ = labels
        edges = sets.strata.searchsorted(np.arange(1, 1 if labels is None else len(labels)))
        # In logarithms, since a margin of zero may be far from any row's.
        self._baselines = [
            (times, np.logaddexp.accumulate(np.append(-np.inf, own)))
            for times, own in zip(np.split(sets.times, edges), np.split(logs, edges), strict=True)
        ]

    def predict_survival_function(
        self, X: Any, times: ArrayLike, *, strata: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Floats:
        """Estimate each row's probability of outliving each time, from Breslow's baseline hazard.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        times : array_like of shape (m,)
            In any order. A curve is 1 before its stratum's first failure, and level after the last.
        strata : array_like of shape (n,), optional
            Each row's label, if the fit had strata.
        offset : array_like of shape (n,), optional

        Returns
        -------
        ndarray of shape (n, m)
        """
        margins = self._risks(X, offset)
        if np.ndim(times) != 1:
            raise ValueError(f"times must be a vector, but has shape {np.shape(times)}")
        grid = check_column("times", times, np.size(times))
        used, codes = np.unique(self._number(strata, len(margins)), return_inverse=True)
        baselines = (self._baselines[stratum] for stratum in used)
        logs = np.array([own[steps.searchsorted(grid, "right")] for steps, own in baselines])
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(logs[codes] + margins[:, None]))

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """Compute Harrell's concordance.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        y : structured array of shape (n,)
            As for `fit`. A failure is compared with the rows of its stratum that are at risk and outlive it.
        sample_weight : array_like of shape (n,), optional
            A pair counts with the product of its weights.
        offset : array_like of shape (n,), optional

        Returns
        -------
        float
            The share of those pairs in which the failure has the higher risk. A tie counts half.
        """
        n = len(margins := self._risks(X, offset))
        weights = None if sample_weight is None else check_column("sample_weight", sample_weight, n)
        if weights is not None and (weights < 0).any():
            raise ValueError(f"sample_weight is negative at row {(weights < 0).argmax()}")
        sets = Intervals(Outcomes.check(n, **fields_of(y)), weights, False)
        return sets.concordance(margins[sets.order])

    def _risks(self, X: Any, offset: ArrayLike | None) -> Floats:
        return self.predict(X) if offset is None else self.predict(X, offset)

    def _number(self, strata: ArrayLike | None, n: int) -> Indices:
        if (strata is None) != (self.strata_ is None):
            raise ValueError(
                f"the fit had {'strata, so give each row its own' if strata is None else 'no strata'}"
            )
        if strata is None:
            return np.zeros(n, np.intp)
        known = {label: number for number, label in enumerate(np.asarray(self.strata_).tolist())}
        labels, codes = check_strata(strata, n)
        numbers = np.array([known.get(label, -1) for label in labels.tolist()])[codes]
        if numbers.min() < 0:
            row = numbers.argmin()
            raise ValueError(
                f"strata holds {labels.tolist()[codes[row]]!r} at row {row}, which the fit lacked"
            )
        return numbers


class CoxRegressor(Cox, MarginEstimator):
    """The proportional hazards model. `predict` gives each row's log relative hazard.

    y is a structured array of event and time, as in scikit-survival, or a data frame. It may also have the
    fields "strata" and "entry", as for `CoxProblem`, which then go with their rows into any fold.

    Parameters
    ----------
    prox, l1, l2
        As for `compopt.estimators.LinearRegressor`. With no penalty given, l2 is 1e-4; `l2=0` asks for none.
    ties : {"efron", "breslow"}
    solver, solver_options, tol, max_epochs, warm_start, n_threads, random_state, standardize, formula
        Likewise.

    Attributes
    ----------
    coef_, feature_names_, n_iter_, results_
        As for `compopt.estimators.LinearRegressor`.
    strata_ : ndarray or None
        The sorted labels.
    ignores_constant : bool
        True: the baseline absorbs a constant, so there is no intercept.
    """

    def __init__(
        self,
        prox: Prox | str | None = None,
        *,
        l1: float | None = None,
        l2: float | None = None,
        ties: str = "efron",
        solver: Solver | str = "auto",
        solver_options: Mapping[str, Any] | None = None,
        tol: float = 1e-6,
        max_epochs: int = 1000,
        warm_start: bool = False,
        n_threads: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        standardize: bool | str = False,
        formula: str | None = None,
    ) -> None:
        self.prox, self.l1, self.l2, self.ties, self.warm_start = prox, l1, l2, ties, warm_start
        self.solver, self.solver_options, self.tol, self.max_epochs = solver, solver_options, tol, max_epochs
        self.n_threads, self.random_state = n_threads, random_state
        self.standardize, self.formula = standardize, formula


class CoxRegressorCV(Cox, MarginEstimatorCV):
    """A `CoxRegressor` that chooses the strength of its penalty on held-out rows.

    Parameters
    ----------
    prox, strengths, n_strengths, min_ratio, cv, n_jobs, refit, relax
        As for `compopt.estimators.LinearRegressorCV`, which also has the other attributes.
    scoring : callable, optional
        A scikit-learn scorer, such as `CoxRegressorCV.score`. By default, the held-out partial likelihood.
    ties, solver, solver_options, tol, max_epochs, n_threads, random_state, standardize, formula
        As for `CoxRegressor`.

    Attributes
    ----------
    strata_, ignores_constant
        As for `CoxRegressor`.
    """

    def __init__(
        self,
        prox: Prox | str | Sequence[Prox | str] | None = None,
        *,
        ties: str = "efron",
        strengths: ArrayLike | None = None,
        n_strengths: int = 50,
        min_ratio: float | None = None,
        cv: Any = 5,
        scoring: Callable[..., float] | None = None,
        solver: Solver | str = "auto",
        solver_options: Mapping[str, Any] | None = None,
        tol: float = 1e-6,
        max_epochs: int = 1000,
        n_jobs: int | None = None,
        n_threads: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        standardize: bool | str = False,
        formula: str | None = None,
        refit: str = "best",
        relax: bool = False,
    ) -> None:
        self.prox, self.ties, self.cv, self.scoring, self.n_jobs = prox, ties, cv, scoring, n_jobs
        self.strengths, self.n_strengths, self.min_ratio = strengths, n_strengths, min_ratio
        self.solver, self.solver_options, self.tol, self.max_epochs = solver, solver_options, tol, max_epochs
        self.n_threads, self.random_state = n_threads, random_state
        self.standardize, self.formula, self.refit, self.relax = standardize, formula, refit, relax

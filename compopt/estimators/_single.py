"""The estimators with a given penalty."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from compopt._members import attribute
from compopt.estimators._against_rest import solve_each
from compopt.estimators._base import LinearModel, penalty_name, threads_of, warn
from compopt.estimators._later import keep, sparing_later
from compopt.estimators._parameters import prox_named
from compopt.estimators._tasks import Classifier, Regressor
from compopt.loss import Loss
from compopt.prox import L2, ElasticNet, Prox
from compopt.solver import Solver
from compopt.typing import Matrix


class GivenPenalty(LinearModel):
    l1: float | None
    l2: float | None
    warm_start: bool

    def fit(
        self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Self:
        """Minimise the weighted mean loss plus the penalty.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        y : array_like of shape (n,)
            Labels or targets. Under the squared loss a regressor also takes n × k.
        sample_weight : array_like of shape (n,), optional
        offset : array_like, optional
            A known part of each margin, such as the log of an exposure.

        Returns
        -------
        self
            If the fit fails, the estimator is left as it was.
        """
        options, prox = self._solve_options(), self._penalty()
        if self.prox == "elastic_net":  # its strengths default to 0
            warn("prox='elastic_net' has no strength, so nothing is penalised: give l1 and l2 in its place")
        earlier = getattr(self, "results_", []) if self.warm_start else []
        with self._all_or_nothing(), threads_of(self):
            self._compopt_had_offset = offset is not None
            problems = self._problems(*self._check_data(X, y, sample_weight, prox), prox, offset)
            fits = [result.x.shape for result in earlier] == [problem.shape for problem in problems]
            self._adopt(problems, solve_each(problems, earlier if fits else [None] * len(problems), options))
        return self

    @attribute
    def penalty(self) -> str | None:
        """The string "l1" under a lasso or its like, so that `SelectFromModel` keeps all that is not zero."""
        return penalty_name(self._penalty)

    def _fitted_penalty(self) -> Prox:
        return self._penalty()

    def _penalty(self) -> Prox:
        if self.l1 is None and self.l2 is None:
            if isinstance(self.prox, str):
                return prox_named(self.prox)
            return L2(1e-4) if self.prox is None else self.prox
        if self.prox is not None:
            raise ValueError("give either prox, or l1 and l2, but not both")
        return ElasticNet(0.0 if self.l1 is None else self.l1, 0.0 if self.l2 is None else self.l2)


class LinearClassifier(Classifier, GivenPenalty):
    """A linear classifier that minimises the weighted mean loss plus a penalty.

    Parameters
    ----------
    loss : str or Loss, default "logistic"
        With more than two classes, "logistic" becomes "multinomial", and any other loss with one output is
        fitted once for each class, against the rest.
    class_weight : dict or "balanced", optional
        From labels to factors on the sample weights.
    prox, l1, l2, fit_intercept, solver, solver_options, tol, max_epochs
        As for `LinearRegressor`.
    warm_start, n_threads, random_state, standardize, formula
        Likewise.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels.
    coef_, intercept_, n_iter_, loss_, results_
        As for `LinearRegressor`.
    """

    @sparing_later
    def __init__(
        self,
        loss: Loss | str = "logistic",
        prox: Prox | str | None = None,
        *,
        l1: float | None = None,
        l2: float | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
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
        self.loss, self.prox, self.l1, self.l2, self.warm_start = loss, prox, l1, l2, warm_start
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.solver, self.solver_options, self.tol, self.max_epochs = solver, solver_options, tol, max_epochs
        self.n_threads, self.random_state = n_threads, random_state
        keep(self, standardize=standardize, formula=formula)


class LinearRegressor(Regressor, GivenPenalty):
    """A linear regressor that minimises the weighted mean loss plus a penalty.

    Parameters
    ----------
    loss : str or Loss, default "squared"
        Such as "huber", "poisson" or `compopt.loss.Tweedie(1.3)`.
    prox : Prox or str, optional
        Any penalty or constraint, or the name of one that needs no argument, such as "non_negative".
        Give this, or `l1` and `l2`.
    l1, l2 : float, optional
        The penalty l1 ‖x‖₁ + l2 ‖x‖²/2. With no penalty given, l2 is 1e-4; `l2=0` asks for none.
    fit_intercept : bool, default True
        The intercept is not penalised.
    solver, tol, max_epochs, n_threads
        As for `compopt.solve`.
    solver_options : dict, optional
        Its other keywords, such as `batch_size` or `max_time`.
    warm_start : bool, default False
        Start from the last fit, if that has the same shape.
    random_state : int, RandomState or None, default 0
        The seed. None draws one from NumPy's global generator.
    standardize : bool or "penalty", default False
        Let the penalty see each coefficient times its column's standard deviation. Under "penalty", bounds
        stay in the units of X.
    formula : str, optional
        The right-hand side of a formulaic formula on the columns of a data frame, such as
        "bs(age, df=4) + region * sex". It is run as Python code, so never take one from untrusted input.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        In the units of X.
    feature_names_ : list
        The name of each coefficient. A frame's factor has one for each level, "column=level".
    n_iter_ : int
        The number of epochs.
    loss_ : Loss
    results_ : list of Result
        One for each solve, with its gap.
    """

    @sparing_later
    def __init__(
        self,
        loss: Loss | str = "squared",
        prox: Prox | str | None = None,
        *,
        l1: float | None = None,
        l2: float | None = None,
        fit_intercept: bool = True,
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
        self.loss, self.prox, self.l1, self.l2, self.warm_start = loss, prox, l1, l2, warm_start
        self.fit_intercept = fit_intercept
        self.solver, self.solver_options, self.tol, self.max_epochs = solver, solver_options, tol, max_epochs
        self.n_threads, self.random_state = n_threads, random_state
        keep(self, standardize=standardize, formula=formula)

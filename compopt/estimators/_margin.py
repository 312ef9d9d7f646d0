"""The bases of estimators whose data term is no sum over the rows, such as the Cox model's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from compopt._checks import check_unmasked
from compopt.estimators._base import LinearModel, on_columns
from compopt.estimators._cross_validated import ChosenPenalty
from compopt.estimators._later import ours
from compopt.estimators._single import GivenPenalty
from compopt.problem import MarginProblem
from compopt.problem._columns import columns_of
from compopt.problem._product import is_frame
from compopt.prox import Prox
from compopt.result import Result
from compopt.typing import Array, Floats, Matrix


class MarginModel(LinearModel):
    ignores_constant = False

    def make_problem(self, X: Any, y: Array, prox: Prox | str, **options: Any) -> MarginProblem:
        """Make the problem to solve, which must have one margin per row.

        Parameters
        ----------
        X, prox
            To be handed to the problem as they are.
        y : ndarray
            As `fit` was given it, with one entry per row. A data frame has become a structured array.
        **options
            `sample_weight`, `offset` and `standardize`.

        Returns
        -------
        MarginProblem
        """
        raise NotImplementedError

    def describe_fit(self, problem: Any, result: Result) -> None:
        """Set any fitted attributes beside `coef_`.

        Parameters
        ----------
        problem : MarginProblem
        result : Result
        """

    def predict(self, X: Matrix, offset: ArrayLike | None = None) -> Floats:
        """Compute each row's margin.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        offset : array_like, optional
            A known part of each margin.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._margins(X, offset)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _has_constant(self) -> bool:
        return self.ignores_constant

    def _check_data(
        self, X: Matrix, y: Any, sample_weight: Any, prox: Prox | None = None, reset: bool = True
    ) -> tuple[Matrix, Array, Floats | None]:
        check_unmasked("y", y)
        stand_in = None if y is None else np.zeros(len(y))
        X, _, weights = super()._check_data(X, stand_in, sample_weight, prox, reset)
        if not is_frame(y) and (columns := columns_of(y)):
            arrays = {str(name): one.to_numpy() for name, one in columns}
            y = np.rec.fromarrays(list(arrays.values()), [(name, one.dtype) for name, one in arrays.items()])
        return X, np.asarray(y.to_records(index=False) if is_frame(y) else y), weights

    def _problems(
        self, X: Matrix, y: Array, weights: Floats | None, prox: Prox | str, offset: Any
    ) -> list[Any]:
        X, prox = on_columns(self, X, prox)
        options = {"sample_weight": weights, "offset": offset, "standardize": ours(self, "standardize")}
        return [self.make_problem(X, y, prox, **options)]

    def _adopt(self, problems: Sequence[Any], results: Sequence[Result]) -> None:
        self.results_, self.n_iter_ = list(results), results[0].n_epochs
        self.coef_, self.intercept_ = results[0].x.copy(), 0.0
        self.describe_fit(problems[0], results[0])


class MarginEstimator(MarginModel, GivenPenalty):
    """The base of an estimator for a `compopt.problem.MarginProblem`, with a given penalty.

    A subclass defines `make_problem`. Its constructor stores the parameters of `LinearRegressor`, but for
    `loss` and `fit_intercept`. It then has data frames, formulas and `coef_table`.

    Attributes
    ----------
    ignores_constant : bool
        As for its `compopt.problem.DataTerm`.
    """


class MarginEstimatorCV(MarginModel, ChosenPenalty):
    """Like `MarginEstimator`, but with the parameters of `LinearRegressorCV`.

    Attributes
    ----------
    ignores_constant : bool
        As for its `compopt.problem.DataTerm`.
    """

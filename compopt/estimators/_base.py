"""What all the estimators share: their input, their options for `solve`, and their fitted attributes."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from compopt.errors import check_count, check_flag
from compopt.loss import Loss, Multinomial
from compopt.problem import LinearProblem
from compopt.problem._checks import check_weights
from compopt.prox import Prox
from compopt.result import Result
from compopt.solver import Solver
from compopt.typing import Array, Floats, Matrix

#: The forms of X that `LinearProblem` uses in place.
_FORMS = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class LinearModel(BaseEstimator):
    loss: Loss | str
    fit_intercept: bool
    solver: Solver | str
    solver_options: Mapping[str, Any] | None
    tol: float
    max_epochs: int
    n_threads: int | None
    random_state: int | np.random.RandomState | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _problems(self, X: Matrix, y: Array, weights: Floats | None, prox: Prox | str) -> list[LinearProblem]:
        """The problems whose solutions, side by side, are the model."""
        raise NotImplementedError

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo a fit that fails, which would leave old coefficients beside new labels or feature names."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_data(self, X: Matrix, y: Any, sample_weight: Any) -> tuple[Matrix, Array, Floats | None]:
        check_flag("fit_intercept", self.fit_intercept)
        X, y = validate_data(self, X, y, order="C", **_FORMS)
        return X, y, None if sample_weight is None else check_weights(sample_weight, len(y))

    def _solve_options(self) -> dict[str, Any]:
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        else:
            seed = check_count("random_state", self.random_state, least=0)
        own: dict[str, Any] = {"solver": self.solver, "tol": self.tol, "max_epochs": self.max_epochs}
        own.update(n_threads=self.n_threads, seed=seed)
        extra = {} if self.solver_options is None else self.solver_options
        if not isinstance(extra, Mapping):
            raise TypeError(f"solver_options must be a dict, not {type(extra).__name__}")
        if repeated := sorted(own.keys() & extra.keys()):
            raise ValueError(
                f"solver_options holds {', '.join(repeated)}, which the estimator's parameters set"
            )
        return {**own, **extra}

    def _adopt(self, problems: Sequence[LinearProblem], results: Sequence[Result]) -> None:
        self.loss_, self.results_ = problems[0].loss, list(results)
        self.n_iter_ = max(result.n_epochs for result in results)
        intercepts = np.hstack([result.intercept for result in results])
        if isinstance(self.loss_, Multinomial):  # the loss leaves their sum free
            intercepts -= intercepts.mean()
        self.coef_: Floats = np.column_stack([result.x for result in results]).T
        self.intercept_: Any = intercepts

    def _margins(self, X: Matrix) -> Floats:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_FORMS) @ self.coef_.T + self.intercept_

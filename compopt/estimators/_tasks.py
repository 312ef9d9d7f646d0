"""Classification and regression: how targets become problems, and how margins become predictions."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from compopt.estimators._base import LinearModel, checking, problem_of
from compopt.loss import Gamma, Logistic, Loss, Multinomial, NegativeBinomial, Poisson, Squared, Tweedie
from compopt.problem import LinearProblem
from compopt.problem._linear import with_targets
from compopt.problem._linear_base import check_loss
from compopt.problem._offset import check_offset
from compopt.prox import Prox
from compopt.result import Result
from compopt.typing import Array, Floats, Indices, Matrix

#: The losses that take no negative target.
POSITIVE = (Poisson, Gamma, Tweedie, NegativeBinomial)
POSITIVE_NAMES = ("poisson", "gamma", "tweedie", "negative_binomial")


def _if_given(offset: ArrayLike | None) -> tuple[ArrayLike, ...]:
    """The arguments after X, for a method that a subclass may have overridden to take X alone."""
    return () if offset is None else (offset,)


def _has_probabilities(model: "Classifier") -> bool:
    try:
        loss = getattr(model, "loss_", None) or check_loss(model.loss)
    except (TypeError, ValueError):  # `fit` will say what is wrong
        return False
    return loss.probabilities(np.zeros((1, 2) if _is_joint(loss) else 1)) is not None


def _is_joint(loss: Loss) -> bool:
    """Whether the loss has a margin for each class."""
    return loss.n_outputs(np.arange(3)) > 1


class Classifier(ClassifierMixin, LinearModel):
    class_weight: Mapping[Any, float] | str | None

    def decision_function(self, X: Matrix, offset: ArrayLike | None = None) -> Floats:
        """Compute the margins.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        offset : array_like, optional
            A known part of each margin, such as the log of an exposure.

        Returns
        -------
        ndarray
            Rows × classes. With two classes there is one per row, which is positive for `classes_[1]`.
        """
        margins = self._margins(X, *_if_given(offset))
        if len(self.classes_) > 2:
            return margins
        return margins[:, 0] if margins.shape[1] == 1 else margins[:, 1] - margins[:, 0]

    def predict(self, X: Matrix, offset: ArrayLike | None = None) -> Array:
        """Predict the label of each row.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        offset : array_like, optional
            A known part of each margin, such as the log of an exposure.

        Returns
        -------
        ndarray of shape (n,)
        """
        margins = self.decision_function(X, *_if_given(offset))
        return self.classes_[margins.argmax(axis=1) if margins.ndim == 2 else (margins > 0).astype(np.intp)]

    def score(
        self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """The weighted share of right labels.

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
        float
        """
        with checking(y=y, sample_weight=sample_weight):
            return float(accuracy_score(y, self.predict(X, *_if_given(offset)), sample_weight=sample_weight))

    @available_if(_has_probabilities)
    def predict_proba(self, X: Matrix, offset: ArrayLike | None = None) -> Floats:
        """Give each row's probability of each class.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        offset : array_like, optional
            A known part of each margin, such as the log of an exposure.

        Returns
        -------
        ndarray of shape (n, classes)
        """
        margins = self._margins(X, *_if_given(offset))
        parts: list[Any] = [
            self.loss_.probabilities(z) for z in ([margins] if _is_joint(self.loss_) else margins.T)
        ]
        if len(parts) == 1:
            return parts[0]
        against_rest = np.column_stack([part[:, 1] for part in parts]) + np.finfo(float).tiny
        return against_rest / against_rest.sum(axis=1, keepdims=True)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Matrix, offset: ArrayLike | None = None) -> Floats:
        """The logarithm of `predict_proba`.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        offset : array_like, optional
            A known part of each margin, such as the log of an exposure.

        Returns
        -------
        ndarray of shape (n, classes)
        """
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, *_if_given(offset)))

    def _problems(
        self, X: Matrix, y: Array, weights: Floats | None, prox: Prox | str, offset: Any
    ) -> list[LinearProblem]:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = self._weigh_classes(y, codes, weights)
        if np.count_nonzero(np.bincount(codes, weights)) < 2:
            raise ValueError("y has only one class of positive weight, and classification needs two")
        loss, count = check_loss(self.loss), len(self.classes_)
        if count > 2 and type(loss) is Logistic:
            loss = Multinomial()
        positives = range(count) if count > 2 else [1]
        targets = [codes] if _is_joint(loss) else [np.where(codes == code, 1.0, -1.0) for code in positives]
        offsets = [offset] * len(targets)
        if offset is not None and len(targets) > 1:  # a column for each class
            offsets = list(np.transpose(check_offset(offset, len(y), count)))  # type: ignore[arg-type]
        first = problem_of(self, X, targets[0], loss, prox, weights, offsets[0])
        return [first, *map(partial(with_targets, first), targets[1:], offsets[1:])]

    def _weigh_classes(self, y: Array, codes: Indices, weights: Floats | None) -> Floats | None:
        if self.class_weight is None:
            return weights
        if isinstance(self.class_weight, Mapping):
            factors = compute_class_weight(dict(self.class_weight), classes=self.classes_, y=y)
            if not (np.isfinite(factors) & (factors >= 0)).all():
                raise ValueError("class_weight must hold finite, non-negative numbers")
        elif isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            factors = 1 / np.where(totals > 0, totals, 1)
        else:
            raise ValueError(f"class_weight must be a dict, 'balanced' or None, not {self.class_weight!r}")
        return factors[codes] * (1 if weights is None else weights)


class Regressor(RegressorMixin, LinearModel):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self.loss, POSITIVE) or str(self.loss) in POSITIVE_NAMES
        tags.target_tags.multi_output = self._takes_several_targets()
        return tags

    def _takes_several_targets(self) -> bool:
        return type(self.loss) is Squared or (isinstance(self.loss, str) and self.loss == "squared")

    def predict(self, X: Matrix, offset: ArrayLike | None = None) -> Floats:
        """The target of each row: its margin, or under a loss with a link the mean that it stands for.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        offset : array_like, optional
            A known part of each margin, such as the log of an exposure.

        Returns
        -------
        ndarray
        """
        margins = self._margins(X, *_if_given(offset))
        return self.loss_.predict(margins)

    def score(
        self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """The weighted R² of the predictions.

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
        float
        """
        with checking(y=y, sample_weight=sample_weight):
            return float(r2_score(y, self.predict(X, *_if_given(offset)), sample_weight=sample_weight))

    def _problems(
        self, X: Matrix, y: Array, weights: Floats | None, prox: Prox | str, offset: Any
    ) -> list[LinearProblem]:
        loss = check_loss(self.loss)
        problem = problem_of(self, X, y, loss, prox, weights, offset)
        if problem.classes is not None:
            raise ValueError(f"{loss!r} is a loss for classes: use LinearClassifier")
        return [problem]

    def _adopt(self, problems: Sequence[LinearProblem], results: Sequence[Result]) -> None:
        super()._adopt(problems, results)
        if problems[0].n_outputs > 1:
            self.loss_ = check_loss(self.loss)
        else:
            self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])

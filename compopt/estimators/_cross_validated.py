"""The estimators that choose the strength of their penalty by cross-validation."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from compopt._checks import check_unmasked
from compopt._members import attribute
from compopt.errors import check_flag, unknown_name
from compopt.estimators._base import LinearModel, penalty_name, threads_of, warn
from compopt.estimators._later import keep, later_parameter, ours, sparing_later
from compopt.estimators._parameters import prox_named, unit_strength
from compopt.estimators._tasks import Classifier, Regressor
from compopt.loss import Loss
from compopt.problem import LinearProblem
from compopt.prox import L2, ElasticNet, Prox
from compopt.result import Result
from compopt.selection._cross_validation import Judge, select, warn_at_an_end
from compopt.selection._folds import Fold, choose_folds
from compopt.selection._held_out import check_measure
from compopt.selection._relaxed import relaxed
from compopt.selection._strength import with_strength
from compopt.solver import Solver
from compopt.typing import Array, Floats, Indices, Matrix

REFITS = ("best", "one_se")


def _form(prox: Any) -> Prox:
    """The penalty at some strength, which the grid will replace."""
    if not isinstance(prox, str):
        return L2(1.0) if prox is None else prox
    if prox == "elastic_net":  # its strengths default to 0
        return ElasticNet(1.0, 1.0)
    return prox_named(prox, **unit_strength(prox))


def _is_list(prox: object) -> bool:
    return isinstance(prox, list | tuple)


def _knowing_classes(scorer: Any, classes: Array) -> Any:
    """The scorer, told which class each probability or margin is for: held-out rows may lack some."""
    # scikit-learn has no public way to add an argument to a scorer.
    metric, response = getattr(scorer, "_score_func", None), getattr(scorer, "_response_method", "predict")
    if metric is None or response == "predict" or "labels" not in inspect.signature(metric).parameters:
        return scorer
    scorer = copy.copy(scorer)
    scorer._kwargs = {"labels": classes, **scorer._kwargs}
    return scorer


def _takes_weights(scorer: Any) -> bool:
    try:
        parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    except ValueError:  # a compiled function that does not say
        return True
    return any(one.name == "sample_weight" or one.kind is one.VAR_KEYWORD for one in parameters)


class ChosenPenalty(LinearModel):
    strengths: ArrayLike | None
    n_strengths: int
    min_ratio: float | None
    cv: Any
    scoring: str | Callable[..., float] | None
    n_jobs: int | None
    refit, relax = later_parameter("refit"), later_parameter("relax")

    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Choose the strength, and fit all the rows with it.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame of shape (n, d)
        y : array_like of shape (n,)
            Labels or targets. Under the squared loss a regressor also takes n × k.
        sample_weight : array_like of shape (n,), optional
        groups : array_like of shape (n,), optional
            For the splitter.
        offset : array_like, optional
            A known part of each margin, such as the log of an exposure.

        Returns
        -------
        self
            If the fit fails, the estimator is left as it was.
        """
        check_unmasked("groups", groups)
        with self._all_or_nothing(), threads_of(self):
            self._compopt_had_offset = offset is not None
            self._select(X, y, sample_weight, groups, offset)
        return self

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A prox that is given by name needs no `prox__strength` beside its others."""
        prox = params.get("prox", self.prox)
        if isinstance(prox, str) and any(key.startswith("prox__") for key in params):
            params = {**{f"prox__{key}": value for key, value in unit_strength(prox).items()}, **params}
        return super().set_params(**params)

    def get_metadata_routing(self) -> MetadataRequest:
        """Say which metadata each method wants.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            Unless `set_fit_request` says otherwise, `fit` asks for `groups` just as the splitter does.
        """
        request = get_routing_for_object(super().get_metadata_routing())
        if request.fit.requests.get("groups") is None:
            wanted = get_routing_for_object(self.cv).split.requests.get("groups")
            request.fit.add_request(param="groups", alias=wanted or False)
        return request

    @attribute
    def penalty(self) -> str | None:
        """The string "l1" under a lasso or its like, so that `SelectFromModel` keeps all that is not zero."""
        return penalty_name(lambda: _form(getattr(self, "prox_", None) if _is_list(self.prox) else self.prox))

    def _fitted_penalty(self) -> Prox:
        if ours(self, "relax"):
            raise ValueError(
                "there are no valid standard errors after relax=True: the features were selected as those "
                "that look best on these rows, so their errors would be too small. Refit them on other rows"
            )
        return self.prox_

    def _select(self, source: Matrix, labels: Any, sample_weight: Any, groups: Any, offset: Any) -> None:
        refit, relax = ours(self, "refit"), check_flag("relax", ours(self, "relax"))
        if not isinstance(refit, str) or refit not in REFITS:
            raise ValueError(unknown_name("refit", str(refit), REFITS))
        forms: Any = self.prox if _is_list(self.prox) else [self.prox]
        if not forms:
            raise ValueError("prox is an empty list: give at least one form of penalty")
        options, grid = self._solve_options(), (self.strengths, self.n_strengths, self.min_ratio)
        folds, best = None, None
        for form in map(_form, forms):  # which levels a factor keeps depends on the form
            X, y, weights = self._check_data(source, labels, sample_weight, form)
            problems = self._problems(X, y, weights, form, offset)
            X = X if self._compopt_coding is None else source
            folds = folds or self._folds(problems[0], X, y, groups, options["seed"])
            name, judge = self._judge(problems, X, y, weights, offset)
            how: dict[str, Any] = {"n_jobs": self.n_jobs, "one_se": refit == "one_se"}
            found, results = select(problems, grid, folds, name, judge, options, **how)
            if best is None or found.mean[found.best_index] < best[0].mean[best[0].best_index]:
                best = found, form, self._compopt_coding, problems, results
        assert best is not None
        self.cv_result_, form, self._compopt_coding, problems, results = best
        warn_at_an_end(self.cv_result_, stacklevel=4)
        self.strengths_ = self.cv_result_.strengths
        self.strength_ = getattr(self.cv_result_, f"{refit}_strength")
        self.prox_ = with_strength(form if self._compopt_coding else problems[0].prox, self.strength_)
        if relax:
            results = [relaxed(*fit, options) for fit in zip(problems, results, strict=True)]
        self._adopt(problems, results)

    def _folds(self, problem: LinearProblem, X: Matrix, y: Array, groups: Any, seed: int) -> list[Fold]:
        splits: Any = 5 if self.cv is None else self.cv
        if hasattr(splits, "split") and not isinstance(splits, str):
            splits = splits.split(X, y, groups)
        elif groups is not None and isinstance(splits, int | np.integer):
            raise ValueError("groups needs a splitter that uses them, such as cv=GroupKFold()")
        codes = np.searchsorted(self.classes_, y) if isinstance(self, Classifier) else None
        return choose_folds(problem, codes, splits, seed)

    def _judge(
        self, problems: Sequence[LinearProblem], X: Matrix, y: Array, weights: Floats | None, offset: Any
    ) -> tuple[str, Judge | str]:
        if self.scoring in (None, "loss"):
            return "loss", "loss"
        if self.scoring == "auc":
            return check_measure(problems, "auc"), "auc"
        if not (isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(f"scoring must be one scorer or its name, not {type(self.scoring).__name__}")
        scorer = check_scoring(self, self.scoring)
        if weights is not None and not _takes_weights(scorer):
            warn(f"the scoring {self.scoring!r} takes no sample_weight, so the held-out rows count equally")
            weights = None
        if isinstance(self, Classifier):
            scorer = _knowing_classes(scorer, self.classes_)
        name = self.scoring if isinstance(self.scoring, str) else "score"
        name = name.removeprefix("neg_") if name.startswith("neg_") else f"neg_{name}"
        return name, functools.partial(self._negated_score, scorer, problems, X, y, weights, offset)

    def _negated_score(
        self,
        scorer: Callable[..., float],
        problems: Sequence[LinearProblem],
        X: Matrix,
        y: Array,
        weights: Floats | None,
        offset: Any,
        results: Sequence[Result],
        rows: Indices,
    ) -> float:
        model = copy.copy(self)
        if self._compopt_coding is None:  # X has lost its names by now
            model.__dict__.pop("feature_names_in_", None)
        model._adopt(problems, results)
        if offset is not None:  # a scorer calls `predict` with X alone
            model._scored_offset = np.asarray(offset)[rows]
        held_out = X[rows] if self._compopt_coding is None else _safe_indexing(X, rows)
        return -scorer(
            model, held_out, y[rows], **({} if weights is None else {"sample_weight": weights[rows]})
        )


class LinearClassifierCV(Classifier, ChosenPenalty):
    """A `LinearClassifier` that chooses the strength of its penalty on held-out rows.

    Parameters
    ----------
    loss, class_weight
        As for `LinearClassifier`.
    cv : int, array_like, splitter or iterable of (train, test), default 5
        A number means shuffled folds that are stratified by class.
    prox, strengths, n_strengths, min_ratio, scoring, n_jobs, refit, relax
        As for `LinearRegressorCV`, which also has the attributes.
    fit_intercept, solver, solver_options, tol, max_epochs, n_threads, random_state, standardize
        As for `LinearRegressor`.
    formula
        Likewise.
    """

    @sparing_later
    def __init__(
        self,
        loss: Loss | str = "logistic",
        prox: Prox | str | Sequence[Prox | str] | None = None,
        *,
        strengths: ArrayLike | None = None,
        n_strengths: int = 50,
        min_ratio: float | None = None,
        cv: Any = 5,
        scoring: str | Callable[..., float] | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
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
        self.loss, self.prox, self.cv, self.scoring, self.n_jobs = loss, prox, cv, scoring, n_jobs
        self.strengths, self.n_strengths, self.min_ratio = strengths, n_strengths, min_ratio
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.solver, self.solver_options, self.tol, self.max_epochs = solver, solver_options, tol, max_epochs
        self.n_threads, self.random_state = n_threads, random_state
        keep(self, standardize=standardize, formula=formula, refit=refit, relax=relax)


class LinearRegressorCV(Regressor, ChosenPenalty):
    """A `LinearRegressor` that chooses the strength of its penalty on held-out rows.

    Parameters
    ----------
    prox : Prox, str or a list of them, optional
        The form of the penalty, such as `L1(1.0)` or "l1", whose strength is varied. L2 by default.
        "elastic_net" has equal l1 and l2. Of a list, the form that scores best on the same folds is chosen.
    strengths, n_strengths, min_ratio
        The grid, as for `compopt.path`.
    cv : int, array_like, splitter or iterable of (train, test), default 5
        A number means shuffled folds. An array gives each row's fold.
    scoring : str or callable, optional
        A scikit-learn scorer or its name, or for two classes "auc". By default, the held-out loss.
    n_jobs : int, optional
        How many folds run at once.
    refit : {"best", "one_se"}, default "best"
        Fit all the rows at the best strength, or at the greatest within a standard error of its score.
    relax : bool, default False
        Then fit the chosen features again, with no penalty.
    loss, fit_intercept, solver, solver_options, tol, max_epochs, n_threads, random_state, standardize
        As for `LinearRegressor`.
    formula
        Likewise.

    Attributes
    ----------
    strength_ : float
        The chosen one, of those in `strengths_`.
    prox_ : Prox
        The chosen form at that strength.
    cv_result_ : CVResult
        That of the chosen form. A scorer's values are negated in it, so that lower is better.
    """

    @sparing_later
    def __init__(
        self,
        loss: Loss | str = "squared",
        prox: Prox | str | Sequence[Prox | str] | None = None,
        *,
        strengths: ArrayLike | None = None,
        n_strengths: int = 50,
        min_ratio: float | None = None,
        cv: Any = 5,
        scoring: str | Callable[..., float] | None = None,
        fit_intercept: bool = True,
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
        self.loss, self.prox, self.cv, self.scoring, self.n_jobs = loss, prox, cv, scoring, n_jobs
        self.strengths, self.n_strengths, self.min_ratio = strengths, n_strengths, min_ratio
        self.fit_intercept = fit_intercept
        self.solver, self.solver_options, self.tol, self.max_epochs = solver, solver_options, tol, max_epochs
        self.n_threads, self.random_state = n_threads, random_state
        keep(self, standardize=standardize, formula=formula, refit=refit, relax=relax)

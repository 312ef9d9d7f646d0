"""What all the estimators share: their input, their options for `solve`, and their fitted attributes."""

import contextlib
import copy
import functools
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_random_state, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from compopt import matrix as matrices
from compopt import registry
from compopt._checks import (
    check_entries,
    check_finite,
    check_present,
    check_raw_weights,
    check_unmasked,
    check_weights,
    unpack_sparse_frame,
)
from compopt._frames import has_sparse_columns
from compopt._members import attribute
from compopt._operators import is_operator
from compopt._parallel.threads import limit_threads
from compopt.errors import check_count, check_flag
from compopt.estimators._formula import Formula
from compopt.estimators._later import CURRENT, LATER, aside, is_aside, later_parameter, ours, spare_older
from compopt.estimators._packing import packed, unpacked
from compopt.estimators._parameters import parameters_of, rebuilt
from compopt.estimators._table import coefficient_table, is_robust, number_clusters
from compopt.loss import Loss, Multinomial
from compopt.problem import LinearProblem
from compopt.problem._coding import Coding, Labelled, code_frame, penalty_on
from compopt.problem._columns import check_numbers
from compopt.problem._offset import check_offset
from compopt.problem._product import is_frame, product
from compopt.prox import MCP, SCAD, ElasticNet, Prox, Slope, SparseGroupLasso
from compopt.prox._per_feature import plain_names
from compopt.result import Result
from compopt.solver import Solver
from compopt.typing import Array, Floats, Matrix

#: The forms of X that `LinearProblem` uses in place.
_FORMS = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
#: The parameters that have parameters of their own, such as `prox__strength`.
_PARTS = ("loss", "prox")


@contextlib.contextmanager
def checking(**inputs: Any) -> Iterator[None]:
    """Around scikit-learn's checks, which drop a mask in silence and trip over pandas' NA."""
    for name, value in inputs.items():
        check_unmasked(name, value)
    try:
        yield
    except TypeError:
        for name, value in inputs.items():
            if value is not None and not scipy.sparse.issparse(value):
                with contextlib.suppress(TypeError):  # a frame's types may not fit in one array
                    check_present(name, np.asarray(value))
        raise
    except ValueError as error:
        if "Input y contains" in str(error) and (y := np.asarray(inputs.get("y"))).dtype.kind == "f":
            check_finite("y", y)  # to name the row
        raise


def threads_of(model: "LinearModel") -> contextlib.AbstractContextManager[None]:
    return limit_threads(None if model.n_threads is None else check_count("n_threads", model.n_threads))


def problem_of(
    model: "LinearModel",
    X: Matrix,
    y: Array,
    loss: Loss,
    prox: Prox | str,
    weights: Floats | None,
    offset: Any,
) -> LinearProblem:
    options = {"intercept": model.fit_intercept, "standardize": ours(model, "standardize")}
    X, prox = on_columns(model, X, prox)
    return LinearProblem(X, y, loss, prox, sample_weight=weights, offset=offset, **options)


def on_columns(model: "LinearModel", X: Matrix, prox: Prox | str) -> tuple[Labelled, Any]:
    """The checked X with its names again, and the penalty on its features."""
    if (coding := model._compopt_coding) is not None:
        return Labelled(X, coding.names), penalty_on(coding, prox) if isinstance(coding, Coding) else prox
    return Labelled(X, tuple(model.feature_names_in_) if hasattr(model, "feature_names_in_") else None), prox


def _feature_names(model: "LinearModel") -> list[Hashable]:
    names = on_columns(model, None, ElasticNet())[0].names
    return plain_names(names or tuple(f"x{j}" for j in range(model.coef_.shape[-1])))


def _is_implicit(X: Any) -> bool:
    """Whether it is one of our matrices, an operator or a list of those, which scikit-learn cannot check."""
    return isinstance(X, matrices.Matrix) or is_operator(X[0] if isinstance(X, list) and X else X)


def _coded(model: "LinearModel", X: Matrix, prox: Prox | None, reset: bool) -> Matrix | None:
    """The matrix of an operator, or of a frame with factors or a formula, whose coding `reset` learns."""
    if _is_implicit(X) and ours(model, "formula") is None and (reset or model._compopt_coding is None):
        model._compopt_coding = None
        return matrices.as_matrix(X)
    if not reset:
        return model._compopt_coding and model._compopt_coding.matrix(X)
    if (formula := ours(model, "formula")) is not None:
        found: Any = Formula.learn(formula, X, model._has_constant())
    else:
        found = code_frame(X, prox, model._has_constant()) or (None, None)
    model._compopt_coding = found[0]
    return found[1]


def _checked_product(model: "LinearModel", X: Matrix) -> Floats:
    """X times the coefficients. scikit-learn checks the entries a piece at a time, as it converts them."""
    if (matrix := _coded(model, X, None, False)) is not None:
        if matrix.d != len(table := np.atleast_2d(model.coef_).T):
            raise ValueError(f"X has {matrix.d} columns, but the model has {len(table)} features")
        margins = matrix.multiply(table).reshape(matrix.n, *model.coef_.shape[:-1])
        if not np.isfinite(margins).all():
            coding = model._compopt_coding
            check_entries(matrix._array(), None if coding is None else coding.names)
        return margins
    source = X
    convert = functools.partial(check_array, input_name="X", estimator=model, **_FORMS)
    if is_frame(X) and not X.empty:
        validate_data(model, X, reset=False, skip_check_array=True)
        if not has_sparse_columns(X) and X.dtypes.nunique() > 1:
            convert(X.iloc[:1])  # types that do not mix, such as dates and numbers, may never share a piece
    else:
        X = validate_data(model, X, reset=False, accept_sparse=True, dtype=None, ensure_all_finite=False)
    try:
        return product(X, model.coef_.T, convert)
    except ValueError:
        check_numbers(source)
        raise


def penalty_name(make_prox: Callable[[], Prox]) -> str | None:
    """What scikit-learn would call a penalty that sets coefficients to zero."""
    try:
        prox = make_prox()
    except (TypeError, ValueError):  # `fit` will say what is wrong
        return None
    if isinstance(prox, ElasticNet):
        return "l1" if prox.l1 and not prox.l2 else None
    return "l1" if isinstance(prox, SparseGroupLasso | Slope | MCP | SCAD) else None


def warn(message: str) -> None:
    """Point at the line that called the estimator, however many of its methods lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class LinearModel(BaseEstimator):
    # A new member could collide with one of a user's subclass. So helpers are functions, and new state has
    # the prefix `_compopt`.
    loss: Loss | str
    prox: Any
    fit_intercept: bool
    solver: Solver | str
    solver_options: Mapping[str, Any] | None
    tol: float
    max_epochs: int
    n_threads: int | None
    random_state: int | np.random.RandomState | None
    _scored_offset: Any = None
    #: Whether the last fit had an offset. An older pickle does not say.
    _compopt_had_offset: bool = False
    #: How the last fit's frame became its features, if it had factors or a formula.
    _compopt_coding: Coding | Formula | None = None
    standardize, formula = later_parameter("standardize"), later_parameter("formula")

    @attribute
    def feature_names_(self) -> list[Hashable]:
        """After a fit, each coefficient's name: its column's, "column=level", or "x0", "x1" and so on."""
        check_is_fitted(self)
        return _feature_names(self)

    def coef_table(
        self,
        X: Matrix,
        y: ArrayLike,
        *,
        covariance: str = "model",
        clusters: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Any:
        """Tabulate the coefficients and their standard errors, after no penalty or a quadratic one.

        Parameters
        ----------
        X, y
            Those of the fit.
        covariance : {"model", "robust"}
            Trust the loss as a likelihood, with an estimated dispersion if it has one; or use the sandwich.
        clusters : array_like of shape (n,), optional
            A label for each row. The errors are then robust to any dependence among rows that share one.
        sample_weight, offset
            Those of the fit.

        Returns
        -------
        pandas.DataFrame
            Indexed by feature, or with several outputs by class or target and feature. It has `coef`,
            `std_error`, `z`, `p_value`, and the 95% interval from `lower` to `upper`. All but the first are
            NaN for a coefficient that is not identified.
        """
        check_is_fitted(self)
        robust, model = is_robust(covariance, clusters), copy.copy(self)
        if getattr(self, "class_weight", None) is not None and not robust:
            raise ValueError("under class_weight the loss is no likelihood: use covariance='robust'")
        with threads_of(self):
            X, y, weights = model._check_data(X, y, sample_weight, reset=False)
            problems = model._problems(X, y, weights, self._fitted_penalty(), offset)
            if [one.shape for one in problems] != [one.x.shape for one in self.results_]:
                raise ValueError(
                    "coef_table needs the X and y of the fit, but y has other classes or columns"
                )
            total = len(y) if weights is None else check_raw_weights(sample_weight, len(y)).sum()
            codes = None if clusters is None else number_clusters(clusters, len(y), weights)
            labels = _feature_names(self), getattr(self, "classes_", None)
            return coefficient_table(problems, self.results_, *labels, total, robust=robust, clusters=codes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if not self.__sklearn_is_fitted__():  # it may be on its way to a worker, to be fitted there
            state.update(
                {kind: registry.portable(kind, state[kind]) for kind in (*_PARTS, "solver") if kind in state}
            )
        return packed(state) | {CURRENT: True}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(unpacked(state))
        if CURRENT not in state:
            spare_older(self)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters.

        Parameters
        ----------
        deep : bool
            Include those of a loss or prox object, such as `prox__strength`.

        Returns
        -------
        dict
        """
        params = super().get_params(deep)
        params |= {name: ours(self, name) for name in LATER if name in params and is_aside(self, name)}
        for kind in _PARTS if deep else ():
            if not hasattr(part := params.get(kind), "get_params"):
                params.update({f"{kind}__{name}": value for name, value in parameters_of(part).items()})
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters.

        Parameters
        ----------
        **params
            One such as `prox__strength` or `loss__delta` puts a new object in place of the old, which is
            left as it was.

        Returns
        -------
        self
        """
        for kind in _PARTS:
            part = params.get(kind, getattr(self, kind, None))
            keys = [key for key in params if key.startswith(f"{kind}__")]
            if keys and not hasattr(part, "set_params"):
                params[kind] = rebuilt(kind, part, {key.partition("__")[2]: params.pop(key) for key in keys})
        for name in LATER.keys() & params.keys():
            if is_aside(self, name) and name in self.get_params(False):
                setattr(self, aside(name), params.pop(name))
        return super().set_params(**params)

    def _problems(
        self, X: Matrix, y: Array, weights: Floats | None, prox: Prox | str, offset: Any
    ) -> list[LinearProblem]:
        """The problems whose solutions, side by side, are the model."""
        raise NotImplementedError

    def _fitted_penalty(self) -> Prox:
        """That under which the coefficients were found."""
        raise NotImplementedError

    def _has_constant(self) -> bool:
        """Whether a factor's first level needs no feature."""
        return check_flag("fit_intercept", self.fit_intercept)

    def _takes_several_targets(self) -> bool:
        return False

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo a fit that fails, which would leave old coefficients beside new labels or feature names."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_data(
        self, X: Matrix, y: Any, sample_weight: Any, prox: Prox | None = None, reset: bool = True
    ) -> tuple[Matrix, Array, Floats | None]:
        """For a fit under this penalty or, without `reset`, for another look at the data of the last."""
        coded = _coded(self, X, prox, reset)
        matrix = unpack_sparse_frame(X) if coded is None else np.zeros((coded.n, 1), np.float32)
        with checking(X=matrix, y=y):
            # `LinearProblem` finds what is not finite in a pass that it makes anyway, and says where.
            checks = {
                "order": None if isinstance(X, np.ndarray) else "C",
                "ensure_all_finite": False,
                **_FORMS,
            }
            checks["multi_output"] = self._takes_several_targets() and np.asarray(y).shape[1:] not in (
                (),
                (1,),
            )
            if matrix is X:
                X, y = validate_data(self, X, y, reset=reset, **checks)
            else:
                if reset or coded is None:
                    shaped = np.empty((1, coded.d)) if coded is not None and _is_implicit(X) else X
                    validate_data(self, shaped, y, reset=reset, skip_check_array=True)
                X, y = check_X_y(matrix, y, estimator=self, **checks)
        X = X if coded is None else coded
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

    def _margins(self, X: Matrix, offset: ArrayLike | None = None) -> Floats:
        check_is_fitted(self)
        with checking(X=X), threads_of(self):
            margins = _checked_product(self, X) + self.intercept_
        known = check_offset(self._scored_offset if offset is None else offset, len(margins), margins[0].size)
        if known is None and self._compopt_had_offset:
            shape = len(margins) if margins[0].size == 1 else margins.shape
            warn(
                f"this {type(self).__name__} was fitted with an offset, but is predicting without one. "
                f"Pass these rows' offset, or offset=np.zeros({shape}) to leave it out on purpose."
            )
        return margins if known is None else margins + known.reshape(margins.shape)

"""Bounds and weights mean what the caller meant: in the right units, and for the right column."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.base import clone

import compopt
from compopt import LinearProblem, solve
from compopt.estimators import LinearRegressor, LinearRegressorCV
from compopt.prox import L1, L2, Box, ElasticNet
from compopt_survival import CoxProblem

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 3)) * [20, 0.05, 1]
Y = X @ [0.1, 30, -1] + RNG.standard_normal(200)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("solver", ["auto", "ms2gd", "coordinate", "fista"])
def test_bounds_stay_in_the_units_of_x(solver, storage):
    prox = ElasticNet(0, 0.3, lower=-0.4, upper=[np.inf, 0.7, 0.7])
    problem = LinearProblem(storage(X), Y, "squared", prox, intercept=True, standardize="penalty")
    result = solve(problem, solver, tol=1e-12, seed=0)
    rows, targets = (
        np.vstack([X - X.mean(axis=0), np.diag(60**0.5 * X.std(axis=0))]),
        [*(Y - Y.mean()), 0, 0, 0],
    )
    expected = scipy.optimize.lsq_linear(rows, targets, (prox.lower, prox.upper), tol=1e-14).x
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert -0.4 <= result.x[2] < -0.399 and result.x[1] <= 0.7
    assert problem.objective(result.x, result.intercept) == pytest.approx(result.objective)


@pytest.mark.filterwarnings("ignore:the best strength")
def test_they_do_so_along_a_path_and_in_folds():
    prox = ElasticNet(1.0, lower=[0.01, -0.5, -0.5], upper=0.5)
    problem, largest = LinearProblem(X, Y, "squared", prox, standardize="penalty"), []
    found = compopt.path(problem.with_prox(problem.prox.scaled(2)), n_strengths=5)
    np.testing.assert_allclose(found.coefficients[0], [0.01, 0, 0])
    np.testing.assert_allclose(found.coefficients[-1, 1:], [0.5, -0.5])
    compopt.cross_validate(problem, [1e-3], scoring=lambda fit, _: largest.append(fit.x.max()) or 0)
    np.testing.assert_allclose(largest, 0.5)
    model = LinearRegressorCV(prox=prox, standardize="penalty", n_strengths=4).fit(X, Y)
    assert model.prox_.upper == 0.5 and model.coef_.max() == pytest.approx(0.5)


def test_bounds_on_standardised_coefficients_warn():
    with pytest.warns(UserWarning, match="standardize='penalty'"):
        problem = LinearProblem(X, Y, "squared", Box(0, 0.5), standardize=True)
    assert solve(problem).x[1] == pytest.approx(0.5 / X[:, 1].std())
    with pytest.warns(UserWarning, match="standardize='penalty'"):
        LinearProblem(X, Y, "squared", standardize=True).with_prox(Box(0, 0.5))


@pytest.mark.filterwarnings("error")
def test_a_bound_of_zero_has_no_units():
    assert solve(LinearProblem(X, Y, "squared", Box(0, np.inf), standardize=True)).x[2] == 0


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("prox", [L1(0.01), L2(0.01)], ids=repr)
def test_a_column_that_varies_by_rounding_alone_is_constant(prox, dtype, storage):
    column = np.where(Y > 0, dtype(0.3), np.nextafter(dtype(0.3), dtype(1)))
    options = {"intercept": True, "standardize": True}
    result = solve(LinearProblem(storage(np.c_[X, column].astype(dtype)), Y, "squared", prox, **options))
    without = solve(LinearProblem(X.astype(dtype), Y, "squared", prox, **options))
    assert abs(result.x[3]) < 1e-3 and result.objective == pytest.approx(without.objective, rel=1e-5)


NAMED = ElasticNet(
    50.0, weights=pd.Series({"c": 1.0, "b": 0.0, "a": 1.0}), upper=pd.Series({"b": 9.0, "a": 1, "c": 1})
)
WAYS = {
    "problem": lambda prox: solve(LinearProblem(FRAME, Y, "squared", prox)).x,
    "with_prox": lambda prox: solve(LinearProblem(FRAME, Y, "squared").with_prox(prox)).x,
    "path": lambda prox: compopt.path(LinearProblem(FRAME, Y, "squared", prox), [50]).coefficients[0],
    "cox": lambda prox: solve(CoxProblem(FRAME, -Y, np.ones(200), prox)).x,
    "estimator": lambda prox: LinearRegressor(prox=prox).fit(FRAME, Y).coef_,
    "grid search": lambda prox: clone(LinearRegressor(prox=prox)).set_params(prox__l1=60).fit(FRAME, Y).coef_,
}


@pytest.mark.parametrize("way", WAYS)
def test_a_series_goes_by_name(way):
    for prox in (NAMED, copy.deepcopy(NAMED), pickle.loads(pickle.dumps(NAMED))):
        np.testing.assert_array_equal(WAYS[way](prox), [0, 9, 0])


def test_it_goes_by_position_where_there_are_no_names():
    named, numbered = L1(50.0, pd.Series({"b": 0.0, "a": 1, "c": 1})), L1(50.0, pd.Series([0.0, 1, 1]))
    for data, prox in ((X, named), (FRAME, numbered)):
        assert np.flatnonzero(solve(LinearProblem(data, Y, "squared", prox)).x).tolist() == [0]


def test_other_names_are_refused():
    with pytest.raises(ValueError, match=r"weights is a Series.*it lacks \['c'\]"):
        LinearProblem(FRAME, Y, "squared", L1(1.0, pd.Series({"b": 0.0, "a": 1, "d": 1})))


@pytest.mark.parametrize("solver", ["auto", "ms2gd", "coordinate", "newton", "fista"])
@pytest.mark.parametrize("loss", ["negative_binomial", "gamma", "poisson", "binomial"])
def test_a_start_where_the_loss_is_straight_does_no_harm(loss, solver):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((150, 8))
    y = rng.poisson(np.exp(data[:, 0] / 2)) + (loss == "gamma")
    problem = LinearProblem(data + 12, y > 0 if loss == "binomial" else y, loss, L1(0.05), intercept=True)
    warm = solve(problem, solver, x0=np.ones(8), seed=0)
    assert warm.converged and warm.objective == pytest.approx(solve(problem).objective, rel=2e-6)


@pytest.mark.parametrize("solver", ["auto", "ms2gd", "coordinate", "fista"])
def test_a_start_may_overflow_once_it_is_made_feasible(solver):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((40, 140)) + 12
    problem = LinearProblem(data, rng.poisson(2, 40), "poisson", ElasticNet(0.1, lower=0), intercept=True)
    warm = solve(problem, solver, x0=np.resize([1.0, -1.0], 140), seed=0)
    assert warm.converged and warm.objective == pytest.approx(solve(problem).objective, rel=2e-6)

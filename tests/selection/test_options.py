"""Ending a path early, out-of-fold predictions, and the estimators' offsets, scaling and several targets."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso, MultiTaskLasso, PoissonRegressor, Ridge
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import compopt
from compopt import LinearProblem
from compopt.estimators import LinearClassifier, LinearRegressor, LinearRegressorCV
from compopt.prox import L1, L2, GroupLasso

pytestmark = pytest.mark.filterwarnings("ignore:the best strength")
RNG = np.random.default_rng(0)
X = RNG.standard_normal((120, 30))
Y = X @ np.geomspace(2, 0.01, 30) + RNG.standard_normal(120)
EXPOSURE = RNG.uniform(0.1, 3, 120)
COUNTS = RNG.poisson(EXPOSURE * np.exp(X[:, 0] / 2))


@pytest.mark.parametrize("most", [0, 5, 30])
def test_a_path_ends_before_too_many_features(most):
    problem = LinearProblem(X, Y, "squared", L1(1.0), intercept=True)
    whole = compopt.path(problem, n_strengths=30)
    kept = np.cumprod(np.count_nonzero(whole.coefficients, axis=1) <= most).astype(bool)
    short = compopt.path(problem, whole.strengths[::-1], max_nonzero=most)
    np.testing.assert_array_equal(short.strengths[::-1], whole.strengths[kept])
    np.testing.assert_allclose(short.coefficients[::-1], whole.coefficients[kept], atol=1e-5)
    with pytest.raises(ValueError, match="more than max_nonzero=1"):
        compopt.path(problem, [1e-3], max_nonzero=1)


@pytest.mark.parametrize("y", [Y, np.column_stack([Y, X[:, 3] + 5])], ids=["one target", "two"])
def test_out_of_fold_predictions_are_scikit_learns(y):
    problem, folds = LinearProblem(X, y, "squared", L2(1.0), intercept=True), list(KFold(4).split(X))
    found = compopt.cross_validate(
        problem, [0.1, 2], cv=folds[:3], keep_predictions=True, scoring="error", tol=1e-12
    )
    for strength, predictions, score in zip(found.strengths, found.predictions, found.mean, strict=True):
        expected = cross_val_predict(Ridge(90 * strength), X, y, cv=folds)
        np.testing.assert_allclose(predictions[:90], expected[:90], atol=1e-5)
        assert np.isnan(predictions[90:]).all() and score == pytest.approx(((expected - y)[:90] ** 2).mean())
    assert compopt.cross_validate(problem, [1.0]).predictions is None


def test_an_exposure_is_a_weighted_rate():
    model = LinearRegressor("poisson", l2=0.1, tol=1e-12).fit(X, COUNTS, offset=np.log(EXPOSURE))
    peer = PoissonRegressor(alpha=0.1 / EXPOSURE.mean(), tol=1e-10).fit(X, COUNTS / EXPOSURE, EXPOSURE)
    np.testing.assert_allclose(
        model.predict(X, offset=np.log(EXPOSURE)), EXPOSURE * peer.predict(X), rtol=1e-4
    )
    assert model.score(X, COUNTS, offset=np.log(EXPOSURE)) > model.score(X, COUNTS)


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_a_held_out_score_includes_the_offset(scoring):
    with_offset, subtracted = (
        LinearRegressorCV(strengths=[1, 0.1], scoring=scoring).fit(X, y, offset=offset)
        for y, offset in ((Y + 9 * EXPOSURE, 9 * EXPOSURE), (Y, None))
    )
    np.testing.assert_allclose(with_offset.cv_result_.scores, subtracted.cv_result_.scores, rtol=1e-6)


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("logistic", 3), ("squared_hinge", 3)])
def test_a_classifiers_offset_moves_its_margins(loss, classes):
    y, shift = np.arange(120) % classes, np.arange(1.0, classes + 1) if classes > 2 else 2.0
    offset = np.zeros((120, 3) if classes > 2 else 120) + shift
    plain = LinearClassifier(loss, l2=0.1, tol=1e-12).fit(X, y)
    moved = LinearClassifier(loss, l2=0.1, tol=1e-12).fit(X, y, offset=offset)
    np.testing.assert_array_equal(moved.predict(X, offset), plain.predict(X))
    np.testing.assert_allclose(moved.coef_, plain.coef_, atol=1e-5)


def test_standardize_is_a_scaler_in_front():
    A = X * np.geomspace(1e-3, 1e3, 30)
    model, peer = (
        LinearRegressor(l1=0.1, standardize=True),
        make_pipeline(StandardScaler(), Lasso(0.1, tol=1e-10)),
    )
    np.testing.assert_allclose(model.fit(A, Y).predict(A), peer.fit(A, Y).predict(A), atol=1e-4)


def test_a_regressor_takes_several_targets():
    y = np.column_stack([Y, X[:, 3]])
    model = LinearRegressor(prox=GroupLasso(0.2, np.arange(30)[:, None])).fit(X, y)
    np.testing.assert_allclose(
        model.predict(X), MultiTaskLasso(0.2, tol=1e-10).fit(X, y).predict(X), atol=1e-4
    )

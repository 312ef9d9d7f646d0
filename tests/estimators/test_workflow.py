"""The rest of cv.glmnet: forms of penalty, refits, folds, the AUC and the adaptive lasso."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold, PredefinedSplit, StratifiedKFold

import compopt
from compopt.estimators import LinearClassifierCV, LinearRegressor, LinearRegressorCV
from compopt.prox import L1, L2, MCP, ElasticNet, GroupLasso

pytestmark = pytest.mark.filterwarnings("ignore:the best strength")
rng = np.random.default_rng(0)
X = rng.standard_normal((90, 12)) * np.geomspace(1, 3, 12) + 1
Y = 2 * X[:, 0] - X[:, 5] + rng.standard_normal(90)
SHORT = {"n_strengths": 12, "cv": 3, "tol": 1e-10}


def test_the_best_of_several_forms_is_chosen_on_the_same_folds():
    forms = [L2(1.0), "l1", ElasticNet(1, 1)]
    model = LinearRegressorCV(prox=forms, **SHORT | {"cv": KFold(3).split(X)}).fit(X, Y)
    alone = [LinearRegressorCV(prox=form, **SHORT | {"cv": KFold(3)}).fit(X, Y) for form in forms]
    best = min(alone, key=lambda one: one.cv_result_.mean.min())
    assert best is alone[1] and repr(model.prox_) == repr(best.prox_) and model.penalty == "l1"
    np.testing.assert_array_equal(model.coef_, best.coef_)


def test_the_refit_within_one_standard_error():
    model = LinearRegressorCV(prox="l1", refit="one_se", **SHORT | {"n_strengths": 40}).fit(X, Y)
    assert (
        model.prox_.l1 == model.strength_ == model.cv_result_.one_se_strength > model.cv_result_.best_strength
    )
    np.testing.assert_allclose(model.coef_, Lasso(model.strength_, tol=1e-12).fit(X, Y).coef_, atol=1e-5)


@pytest.mark.parametrize("prox", [L1(1.0), MCP(1.0), GroupLasso(1.0, np.arange(12).reshape(6, 2))], ids=repr)
@pytest.mark.parametrize("standardize", [False, True])
def test_a_relaxed_fit_is_least_squares_on_the_chosen(prox, standardize):
    options = {"prox": prox, "refit": "one_se", "standardize": standardize, **SHORT}
    chosen = LinearRegressorCV(**options).fit(X, Y).coef_ != 0
    model = LinearRegressorCV(relax=True, **options).fit(X, Y)
    expected = np.linalg.lstsq(np.column_stack([X[:, chosen], np.ones(90)]), Y, rcond=None)[0]
    assert not chosen.all() and not model.coef_[~chosen].any()
    np.testing.assert_allclose([*model.coef_[chosen], model.intercept_], expected, atol=1e-5)


def test_a_relaxed_fit_keeps_its_bounds_and_may_have_no_features():
    options = {"relax": True, "standardize": "penalty", **SHORT}
    assert LinearRegressorCV(prox=ElasticNet(1, upper=1.5), **options).fit(X, Y).coef_[0] == pytest.approx(
        1.5
    )
    assert not LinearRegressorCV(prox="l1", strengths=[1e3], **options).fit(X, Y).coef_.any()


def test_fold_numbers_and_splitters():
    problem, folds = compopt.LinearProblem(X, Y > 1, "logistic", L1(1.0)), np.arange(90) % 4 - 1
    for cv, splitter in [
        (folds, PredefinedSplit(folds)),
        (folds.tolist(), PredefinedSplit(folds)),
        [StratifiedKFold(3)] * 2,
    ]:
        expected = compopt.cross_validate(problem, [0.1], cv=list(splitter.split(X, Y > 1))).scores
        np.testing.assert_array_equal(compopt.cross_validate(problem, [0.1], cv=cv).scores, expected)
        model = LinearClassifierCV(prox="l1", strengths=[0.1], cv=cv, fit_intercept=False).fit(X, Y > 1)
        np.testing.assert_allclose(model.cv_result_.scores, expected)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_the_auc(loss):
    weights, folds, grid = rng.uniform(1, 3, 90), np.arange(90) % 3, [10, 0.3, 0.01]
    problem = compopt.LinearProblem(X.round(), Y > 1, loss, L1(1.0), sample_weight=weights, intercept=True)
    found = compopt.cross_validate(problem, grid, cv=folds, scoring="auc", keep_predictions=True)
    margins = found.predictions if loss == "logistic" else np.diff(found.predictions)[..., 0]
    for fold, scores in enumerate(found.scores):
        rows = folds == fold
        expected = [roc_auc_score(Y[rows] > 1, own[rows], sample_weight=weights[rows]) for own in margins]
        np.testing.assert_allclose(-scores, expected)
    model = LinearClassifierCV(loss, "l1", strengths=grid, cv=folds, scoring="auc").fit(
        X.round(), Y > 1, weights
    )
    assert model.cv_result_.scoring == found.scoring == "neg_auc" and model.strength_ == found.best_strength


def test_the_adaptive_lasso():
    first = LinearRegressor(l1=0.05).fit(X, Y).coef_
    with np.errstate(divide="ignore"):
        model = LinearRegressorCV(prox=L1(1.0, 1 / np.abs(first)), **SHORT).fit(X, Y)
    assert not first.all() and not model.coef_[first == 0].any()
    expected = Lasso(model.strength_, tol=1e-12).fit(X * np.abs(first), Y).coef_ * np.abs(first)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-5)
    for solver in ("ms2gd", "fista", "coordinate"):
        problem = compopt.LinearProblem(X, Y, "squared", model.prox_, intercept=True)
        np.testing.assert_allclose(compopt.solve(problem, solver, tol=1e-10).x, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refit": "1se"}, "one_se"),
        ({"relax": 0.5}, "relax must be True or False"),
        ({"prox": []}, "empty list"),
        ({"scoring": "auc"}, "two of them"),
        ({"cv": [0, 1, 2]}, "each of the 90 rows"),
        ({"cv": np.arange(90) / 2}, "0.5 at row 1"),
        ({"cv": np.zeros(90)}, "no rows"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LinearRegressorCV(**options).fit(X, Y)

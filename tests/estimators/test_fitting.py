import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, StratifiedKFold

import compopt
from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV
from compopt.loss import Huber, Logistic
from compopt.prox import L1, L2, MCP, SCAD, ElasticNet, GroupLasso, NonNegative

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 4))
Y = X @ [2, -2, 0, 0] + rng.normal(size=60)
NAMES = np.array(["low", "mid", "high"])[np.digitize(Y, [-1, 1])]


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "smooth_hinge", "squared"])
@pytest.mark.parametrize("y", [NAMES, Y > 0, np.where(Y > 0, 7, -3), pd.Categorical(NAMES)])
def test_predictions_are_the_callers_labels(loss, y):
    predicted = LinearClassifier(loss, l2=0.01).fit(X, y).predict(X)
    labels, codes = np.unique(np.asarray(y), return_inverse=True)
    expected = labels[LinearClassifier(loss, l2=0.01).fit(X, codes).predict(X)]
    np.testing.assert_array_equal(predicted, expected, strict=True)
    assert set(predicted) == set(labels)


def test_two_class_multinomial_is_logistic_at_half_the_strength():
    joint = LinearClassifier("multinomial", l2=0.2, tol=1e-12).fit(X, Y > 0)
    single = LinearClassifier(l2=0.1, tol=1e-12).fit(X, Y > 0)
    np.testing.assert_allclose(joint.decision_function(X), single.decision_function(X), atol=1e-5)
    np.testing.assert_allclose(joint.predict_proba(X), single.predict_proba(X), atol=1e-5)


def test_probabilities_against_the_rest_are_normalised():
    class Plugin(Logistic):
        pass

    each = np.column_stack(
        [LinearClassifier().fit(X, name == NAMES).predict_proba(X)[:, 1] for name in np.unique(NAMES)]
    )
    found = LinearClassifier(Plugin()).fit(X, NAMES).predict_proba(X)
    np.testing.assert_allclose(found, each / each.sum(axis=1, keepdims=True), atol=1e-6)


@pytest.mark.parametrize("prox", [GroupLasso(0.2, [[0, 1], [2, 3]]), NonNegative()])
def test_any_loss_prox_and_solver(prox):
    model = LinearRegressor(Huber(2.0), prox, solver="saga", solver_options={"batch_size": 4}).fit(X, Y)
    problem = compopt.LinearProblem(X, Y, Huber(2.0), prox, intercept=True)
    best = compopt.solve(problem, tol=1e-10, seed=0).objective
    assert problem.objective(model.coef_, model.intercept_) == pytest.approx(best, rel=1e-5)
    assert (model.results_[0].options["solver"], model.results_[0].options["batch_size"]) == ("saga", 4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_warm_start(loss):
    model = LinearClassifier(loss, l2=0.01, warm_start=True)
    assert model.fit(X, NAMES).n_iter_ > 0
    assert model.set_params(tol=1e-5).fit(X, NAMES).n_iter_ == 0
    assert model.fit(X[:, :2], Y > 0).coef_.shape == (1, 2)
    assert model.set_params(warm_start=False).fit(X[:, :2], Y > 0).n_iter_ > 0


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_a_class_of_zero_weight_is_never_predicted(loss):
    model = LinearClassifier(loss, l2=0.01, class_weight={"mid": 0})
    # Under the logistic loss, that class's intercept falls for ever.
    with pytest.warns(match="no minimiser") if loss == "logistic" else contextlib.nullcontext():
        model.fit(X, NAMES)
    assert set(model.predict(X)) == {"low", "high"}


def test_a_failed_fit_leaves_the_last_one():
    model = LinearClassifier().fit(X, NAMES)
    before = model.predict(X)
    with pytest.raises(ValueError, match="one class"):
        model.fit(X[:, :2], np.zeros(60))
    np.testing.assert_array_equal(model.predict(X), before)


def test_the_regressor_chooses_as_lasso_cv_does():
    groups = np.arange(60) % 3
    theirs = LassoCV(alphas=6, cv=list(GroupKFold(3).split(X, Y, groups)), tol=1e-12).fit(X, Y)
    ours = LinearRegressorCV(prox=L1(1), n_strengths=6, cv=GroupKFold(3), tol=1e-12).fit(X, Y, groups=groups)
    assert ours.strength_ == ours.prox_.l1 == pytest.approx(theirs.alpha_, rel=1e-4)
    np.testing.assert_allclose(2 * ours.cv_result_.scores, theirs.mse_path_.T, rtol=1e-4)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-4)


@pytest.mark.filterwarnings("error::UserWarning", "ignore:the best strength")
@pytest.mark.parametrize(
    ("loss", "scoring", "name"),
    [("logistic", "neg_log_loss", "log_loss"), ("squared_hinge", "accuracy", "neg_accuracy")],
)
def test_the_classifier_scores_as_a_grid_search_does(loss, scoring, name):
    frame, grid = pd.DataFrame(X, columns=list("abcd")), [3, 0.3, 0.03]
    shared = {"cv": StratifiedKFold(2), "scoring": scoring}
    search = GridSearchCV(LinearClassifier(loss, tol=1e-10), {"l2": grid}, **shared).fit(frame, NAMES)
    ours = LinearClassifierCV(loss, strengths=grid, tol=1e-10, n_jobs=2, **shared).fit(frame, NAMES)
    np.testing.assert_allclose(-ours.cv_result_.mean, search.cv_results_["mean_test_score"], rtol=1e-4)
    np.testing.assert_allclose(ours.coef_, search.best_estimator_.coef_, atol=1e-4)
    assert ours.cv_result_.scoring == name


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (LinearClassifier(prox=L1(1), l2=1), ValueError, "not both"),
        (LinearClassifier(l1=-1), ValueError, "l1 must"),
        (LinearClassifier("logistc"), ValueError, "Did you mean 'logistic'"),
        (LinearClassifier(class_weight="even"), ValueError, "class_weight"),
        (LinearClassifier(class_weight={0: -1}), ValueError, "class_weight"),
        (LinearClassifier(fit_intercept="yes"), TypeError, "fit_intercept"),
        (LinearClassifier(random_state=-1), ValueError, "random_state"),
        (LinearClassifier(solver_options={"tol": 1}), ValueError, "holds tol"),
        (LinearClassifier(solver_options=3), TypeError, "solver_options"),
        (LinearRegressor("logistic"), ValueError, "use LinearClassifier"),
        (LinearRegressorCV(prox=NonNegative()), ValueError, "no penalty"),
        (LinearRegressorCV(scoring=["r2"]), TypeError, "one scorer"),
    ],
)
def test_bad_parameters(model, error, message):
    with pytest.raises(error, match=message):
        model.fit(X, (Y > 0).astype(int))


def test_groups_are_not_ignored():
    with pytest.raises(ValueError, match="GroupKFold"):
        LinearRegressorCV().fit(X, Y, groups=np.arange(60) % 3)


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.parametrize(
    ("estimator", "y"), [(LinearRegressorCV, Y), (LinearClassifierCV, X[:, 0] ** 2 > 0.5)]
)
@pytest.mark.parametrize(
    ("name", "form"),
    [("l1", L1(3)), ("l2", L2(3)), ("mcp", MCP(3)), ("scad", SCAD(3)), ("elastic_net", ElasticNet(3, 3))],
)
def test_a_name_is_enough_for_a_form(estimator, y, name, form):
    named, given = (estimator(prox=prox, n_strengths=3, cv=2).fit(X, y) for prox in (name, form))
    assert (named.prox, named.penalty, type(named.prox_)) == (name, given.penalty, type(given.prox_))
    np.testing.assert_allclose(named.strengths_, given.strengths_)
    np.testing.assert_allclose(named.coef_, given.coef_, atol=1e-8)


def test_a_named_form_takes_other_parameters():
    assert LinearRegressorCV(prox="mcp").set_params(prox__gamma=5).prox.gamma == 5
    assert LinearRegressorCV().set_params(prox="group_lasso", prox__groups=[[0, 1]]).prox.strength == 1
    assert LinearRegressorCV(prox="l1").set_params(prox__strength=2).prox.strength == 2
    assert LinearRegressorCV(prox="elastic_net").set_params(prox__l1=2).prox.l2 == 0


@pytest.mark.parametrize(
    ("model", "wanted"),
    [
        (LinearRegressorCV(prox="group_lasso"), r"GroupLasso\(strength, groups"),
        (LinearClassifierCV(prox="sparse_group_lasso"), r"SparseGroupLasso\(l1, strength, groups"),
        (LinearRegressorCV(prox="slope"), r"Slope\(strengths"),
        (LinearRegressor(prox="l1"), r"L1\(strength"),
        (LinearClassifier(prox="mcp"), r"MCP\(strength"),
        (LinearRegressor(prox="box"), r"Box\(lower, upper"),
    ],
)
def test_a_name_that_needs_more(model, wanted):
    assert model.penalty is None
    with pytest.raises(ValueError, match=f"prox='{model.prox}' needs more than its name.*{wanted}"):
        model.fit(X, (Y > 0).astype(int))


def test_names_that_need_no_argument():
    assert LinearRegressor(prox="non_negative").fit(X, Y).coef_.min() == 0
    with pytest.warns(UserWarning, match="nothing is penalised"):
        model = LinearRegressor(prox="elastic_net").fit(X, Y)
    np.testing.assert_array_equal(model.coef_, LinearRegressor(l2=0).fit(X, Y).coef_)


def worst_error(model, X, y):
    return -np.abs(model.predict(X) - y).max()


@pytest.mark.parametrize("scoring", ["neg_max_error", worst_error])
def test_a_scorer_that_takes_no_weights(scoring):
    weights, folds = np.linspace(1, 9, 60), list(KFold(2).split(X))
    model = LinearRegressorCV(strengths=[0.1], cv=folds, scoring=scoring, tol=1e-12)
    with pytest.warns(UserWarning, match="takes no sample_weight") as caught:
        model.fit(X, Y, weights)
    assert len(caught) == 1
    for score, (train, test) in zip(model.cv_result_.scores[:, 0], folds, strict=True):
        fitted = LinearRegressor(l2=0.1, tol=1e-12).fit(X[train], Y[train], weights[train])
        assert -score == pytest.approx(worst_error(fitted, X[test], Y[test]), rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "scoring",
    [
        lambda model, X, y, sample_weight: model.score(X, y, sample_weight),
        lambda model, X, y, **keywords: model.score(X, y, **keywords),
    ],
)
def test_a_scorer_that_takes_weights_gets_them(scoring):
    ours, named = (
        LinearRegressorCV(strengths=[0.1], cv=2, scoring=one).fit(X, Y, np.linspace(1, 9, 60))
        for one in (scoring, "r2")
    )
    np.testing.assert_allclose(ours.cv_result_.scores, named.cv_result_.scores)


@pytest.mark.parametrize("n_threads", [1, 2])
def test_classes_against_the_rest_share_one_matrix(n_threads, monkeypatch):
    measured, measure = [], compopt.LinearProblem._measure
    monkeypatch.setattr(compopt.LinearProblem, "_measure", lambda *given: measured.append(measure(*given)))
    weights, offset = np.arange(60) % 3, np.cos(np.arange(180.0)).reshape(60, 3)
    model = LinearClassifier("squared_hinge", l2=0.01, standardize=True, n_threads=n_threads, tol=1e-10)
    model.fit(X, NAMES, weights, offset)
    assert len(measured) == 1
    for label, coef, own in zip(model.classes_, model.coef_, offset.T, strict=True):
        options = {"intercept": True, "standardize": True, "sample_weight": weights, "offset": own}
        alone = compopt.LinearProblem(X, label == NAMES, "squared_hinge", L2(0.01), **options)
        np.testing.assert_allclose(coef, compopt.solve(alone, tol=1e-10).x, atol=1e-4)


@pytest.mark.parametrize("model", [LinearRegressor(l1=0.1), LinearRegressorCV(n_strengths=4, cv=2)])
@pytest.mark.parametrize(
    "form",
    [
        aslinearoperator,
        lambda X: [aslinearoperator(X[:20]), aslinearoperator(X[20:])],
        lambda X: compopt.matrix.Blocks([X[:, :1], X[:, 1:]]),
    ],
)
@pytest.mark.filterwarnings("ignore:the best strength")
def test_x_may_be_an_operator_or_one_of_our_matrices(model, form):
    found, expected = clone(model).fit(form(X), Y), clone(model).fit(X, Y)
    assert found.n_features_in_ == 4
    np.testing.assert_allclose(found.predict(form(X)), expected.predict(X), atol=0.02)
    np.testing.assert_allclose(found.predict(X), found.predict(form(X)))
    with pytest.raises(ValueError, match="3 columns, but the model has 4"):
        found.predict(form(X[:, :3]))

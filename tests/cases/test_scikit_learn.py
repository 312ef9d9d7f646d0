"""The estimators among scikit-learn's scorers, searches, selectors and routing."""

import warnings

import numpy as np
import pytest
import sklearn
from sklearn import exceptions, linear_model
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import log_loss, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import compopt
from compopt import registry
from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV
from compopt.estimators._parameters import _argument_names
from compopt.loss import Huber
from compopt.prox import L1, L2, GroupLasso

pytestmark = pytest.mark.filterwarnings("ignore:the best strength")
rng = np.random.default_rng(0)
X = rng.normal(size=(120, 6))
Y = X @ [5, 0.5, 0.5, 0, 0, 0] + 0.1 * rng.normal(size=120)
RARE = np.isin(np.arange(120), np.argsort(Y)[[-1, -5, -20]])
GROUPS = np.arange(120) // 10


@pytest.mark.parametrize("y", [RARE, np.where(RARE, "rare", np.where(X[:, 1] > 0, "a", "z"))])
@pytest.mark.parametrize(
    "scoring",
    ["neg_log_loss", make_scorer(log_loss, greater_is_better=False, response_method="predict_proba")],
)
def test_log_loss_on_folds_that_lack_a_class(y, scoring):
    default, scored = (LinearClassifierCV(strengths=[10, 0.1, 0.01], scoring=s) for s in (None, scoring))
    assert scored.fit(X, y).strength_ == default.fit(X, y).strength_
    np.testing.assert_allclose(scored.cv_result_.scores, default.cv_result_.scores, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Only one class")
def test_folds_without_an_auc_are_left_out():
    found = LinearClassifierCV(n_strengths=3, scoring="roc_auc").fit(X, RARE).cv_result_
    assert np.isnan(found.scores).all(axis=1).sum() == 2
    np.testing.assert_allclose(found.mean, np.nanmean(found.scores, axis=0))


def test_ties_go_to_the_held_out_loss():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1))
    y = rng.logistic(size=400) < 2 * x[:, 0] - 1.5
    model = LinearClassifierCV(n_strengths=10, scoring="roc_auc").fit(x, y)
    assert np.ptp(model.cv_result_.mean) < 1e-12
    assert model.strength_ == LinearClassifierCV(n_strengths=10).fit(x, y).strength_
    assert model.coef_[0, 0] == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    ("y", "strengths", "advice"),
    [(Y, [10, 1], "weaker"), (np.cos(np.arange(120)), [0.01, 1], "stronger"), (Y, [1, 0], ""), (Y, [1], "")],
)
def test_a_best_strength_at_an_end_warns(y, strengths, advice):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LinearRegressorCV(strengths=strengths).fit(X, y)
    assert [advice in str(warning.message) for warning in caught] == [True] * bool(advice)


class Shrink(compopt.Prox):
    def __init__(self, strength):
        self.strength = strength

    def __call__(self, x):
        return self.strength * np.abs(x).sum()

    def prox(self, z, step):
        return np.sign(z) * np.maximum(np.abs(z) - step * self.strength, 0)


@pytest.mark.parametrize("form", [L1, Shrink, lambda strength: GroupLasso(strength, [[0, 1, 2], [3, 4, 5]])])
def test_a_search_over_parts(form):
    loss, prox = Huber(1.0), form(0.5)
    model = LinearRegressor(loss, prox)
    nested = GridSearchCV(model, {"loss__delta": [0.1, 2], "prox__strength": [0.01, 0.05]}, cv=2).fit(X, Y)
    whole = GridSearchCV(model, {"loss": [Huber(0.1), Huber(2)], "prox": [form(0.01), form(0.05)]}, cv=2)
    np.testing.assert_array_equal(*(s.cv_results_["mean_test_score"] for s in (nested, whole.fit(X, Y))))
    assert model.set_params(prox__strength=3, loss__delta=4).get_params()["prox__strength"] == 3
    assert (loss.delta, prox.strength) == (1, 0.5)


ARGUMENTS = {"strengths": [2.0, 1.0], "groups": [[0], [1]], "lower": -1.0, "upper": 2.0}


@pytest.mark.parametrize(("kind", "name"), [(k, n) for k in ("loss", "prox") for n in registry.names(k)])
def test_every_bundled_part_is_rebuilt(kind, name):
    factory = registry._registry().holder(kind, name).provides[kind][name]
    required = {"strength", "l1", "radius", *ARGUMENTS}
    part = factory(**{key: ARGUMENTS.get(key, 0.5) for key in _argument_names(factory) if key in required})
    model = LinearRegressor(**{kind: part})
    nested = {key: value for key, value in model.get_params().items() if "__" in key}
    assert len(nested) == len(_argument_names(factory))
    assert nested or repr(part).endswith("()")
    assert repr(getattr(model.set_params(**nested), kind)) == repr(part)
    for key, value in nested.items():
        if isinstance(value, float) and 0 < value < np.inf:
            assert model.set_params(**{key: 1.1 * value}).get_params()[key] == 1.1 * value


def test_parameters_of_names_and_mistakes():
    assert LinearRegressor("huber").set_params(loss__delta=3).loss.delta == 3
    assert LinearRegressor().set_params(prox=L1(1), prox__strength=3).prox.strength == 3
    with pytest.raises(ValueError, match="Did you mean 'strength'"):
        LinearRegressor(prox=L1(1)).set_params(prox__strenght=3)
    with pytest.raises(ValueError, match="prox is None"):
        LinearRegressor().set_params(prox__strength=3)


@pytest.mark.parametrize(
    ("ours", "theirs", "kept"),
    [
        (LinearRegressor(l1=0.05), linear_model.Lasso(0.05), 3),
        (LinearRegressor(prox=GroupLasso(0.05, [[j] for j in range(6)])), linear_model.Lasso(0.05), 3),
        (LinearRegressorCV(prox=L1(1), strengths=[0.05]), linear_model.LassoCV(alphas=[0.05]), 3),
        (LinearRegressor(prox=L2(0.05)), linear_model.Ridge(6), 1),
    ],
)
def test_select_from_model(ours, theirs, kept):
    supports = [SelectFromModel(model).fit(X, Y).get_support().tolist() for model in (ours, theirs)]
    assert supports[0] == supports[1] == [j < kept for j in range(6)]


@pytest.mark.parametrize(("estimator", "y"), [(LinearRegressorCV, Y), (LinearClassifierCV, Y > 0)])
def test_groups_are_routed(estimator, y):
    grid = [1, 0.1]
    direct = estimator(strengths=grid, cv=GroupKFold(3))
    direct.fit(StandardScaler().fit_transform(X), y, groups=GROUPS)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(StandardScaler(), estimator(strengths=grid, cv=GroupKFold(3)))
        scores = routed.fit(X, y, groups=GROUPS)[-1].cv_result_.scores
        np.testing.assert_array_equal(scores, direct.cv_result_.scores)
        for inner in (GroupKFold(2), KFold(2), 2):
            model = estimator(strengths=grid, cv=inner)
            found = cross_validate(model, X, y, cv=GroupKFold(2), params={"groups": GROUPS})
            assert found["test_score"].min() > 0.8


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, compopt.ConvergenceWarning])
@pytest.mark.parametrize("estimator", [LinearClassifier, LinearClassifierCV])
def test_either_filter_catches_the_warning(category, estimator):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", category)
        with pytest.raises(category):
            estimator(solver="sgd", max_epochs=1, tol=1e-14).fit(X, Y > 0)


def test_a_class_within_one_group_is_blamed_on_the_folds():
    with pytest.raises(ValueError, match=r"all 10 rows of any other class.*two groups"):
        LinearClassifierCV(cv=GroupKFold(3)).fit(X, GROUPS == 4, groups=GROUPS)

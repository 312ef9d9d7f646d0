"""Each row of the table of conversions in docs/migrating.md."""

import numpy as np
import pytest
from sklearn import linear_model as lm
from sklearn.svm import LinearSVC

from compopt.estimators import LinearClassifier, LinearRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(90, 4)) + 0.3
SIGNAL = X @ [1, -1, 0, 0.5] + rng.normal(size=90)
TWO, THREE = np.where(SIGNAL > 0.5, "yes", "no"), np.digitize(SIGNAL, [-1, 0.5])
COUNTS = rng.poisson(np.exp(SIGNAL / 3))
C, ALPHA, R = 0.2, 0.15, 0.3
TIGHT = {"tol": 1e-10, "max_iter": 10_000}
SAGA = {"solver": "saga", "random_state": 0, **TIGHT}


def logistic(l1_ratio):
    if lm.LogisticRegression().get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        return lm.LogisticRegression(C=C, penalty="elasticnet", l1_ratio=l1_ratio, **SAGA)
    return lm.LogisticRegression(C=C, l1_ratio=l1_ratio, **SAGA)


# Theirs, ours as a function of the total weight n, and the target.
CASES = {
    "logistic": (lm.LogisticRegression(C=C, **TIGHT), lambda n: LinearClassifier(l2=1 / (C * n)), TWO),
    "multinomial": (lm.LogisticRegression(C=C, **TIGHT), lambda n: LinearClassifier(l2=1 / (C * n)), THREE),
    "logistic l1": (logistic(1), lambda n: LinearClassifier(l1=1 / (C * n)), TWO),
    "logistic net": (logistic(R), lambda n: LinearClassifier(l1=R / (C * n), l2=(1 - R) / (C * n)), THREE),
    "svc": (
        LinearSVC(C=C, fit_intercept=False, **TIGHT),
        lambda n: LinearClassifier("squared_hinge", l2=1 / (C * n), fit_intercept=False),
        THREE,
    ),
    "ridge classes": (lm.RidgeClassifier(ALPHA), lambda n: LinearClassifier("squared", l2=ALPHA / n), THREE),
    "ridge": (lm.Ridge(ALPHA), lambda n: LinearRegressor(l2=ALPHA / n), SIGNAL),
    "lasso": (lm.Lasso(ALPHA, **TIGHT), lambda n: LinearRegressor(l1=ALPHA), SIGNAL),
    "net": (
        lm.ElasticNet(ALPHA, l1_ratio=R, **TIGHT),
        lambda n: LinearRegressor(l1=ALPHA * R, l2=ALPHA * (1 - R)),
        SIGNAL,
    ),
    "poisson": (
        lm.PoissonRegressor(alpha=ALPHA, **TIGHT),
        lambda n: LinearRegressor("poisson", l2=ALPHA),
        COUNTS,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("weights", [None, rng.uniform(0.5, 3, 90)], ids=["plain", "weighted"])
def test_the_same_model(name, weights):
    theirs, convert, y = CASES[name]
    theirs.fit(X, y, sample_weight=weights)
    ours = convert(90 if weights is None else weights.sum()).set_params(tol=1e-12).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5, strict=True)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    if isinstance(ours, LinearRegressor):
        np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-4)
    else:
        np.testing.assert_array_equal(ours.predict(X), theirs.predict(X), strict=True)
    assert hasattr(ours, "predict_proba") == hasattr(theirs, "predict_proba")
    if hasattr(ours, "predict_proba"):
        np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("class_weight", "n"), [("balanced", 90), ({"yes": 3}, 90 + 2 * (TWO == "yes").sum())]
)
def test_class_weights_count_in_the_total(class_weight, n):
    theirs = lm.LogisticRegression(C=C, class_weight=class_weight, **TIGHT).fit(X, TWO)
    ours = LinearClassifier(l2=1 / (C * n), class_weight=class_weight, tol=1e-12).fit(X, TWO)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-5)

"""Subclasses that were written for a released version keep working."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone, is_classifier

from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV

pytestmark = pytest.mark.parametrize(
    "base", [LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV]
)
rng = np.random.default_rng(0)
X = rng.normal(size=(50, 3)) * [0.1, 1, 10]
Y = (X @ [10, 1, 0.1] + rng.normal(size=50) > 0).astype(int)
OFFSET = rng.normal(size=50)
METHODS = ["predict", "decision_function", "predict_proba", "predict_log_proba"]


def options(base):
    if not issubclass(base, LinearClassifierCV | LinearRegressorCV):
        return {"l2": 0.1}
    return {"strengths": [0.1], "cv": 2, "scoring": lambda model, X, y: model.score(X, y)}


def assert_fits_as(model, base, standardize):
    """Also as a clone."""
    expected, other = (
        base(standardize=flag, **options(base)).fit(X, Y).coef_ for flag in (standardize, not standardize)
    )
    assert not np.allclose(expected, other)
    for one in (model, clone(model)):
        np.testing.assert_array_equal(one.fit(X, Y).coef_, expected)


def assert_predicts_as(model, plain, **offset):
    for method in METHODS if is_classifier(plain) else METHODS[:1]:
        np.testing.assert_array_equal(*(getattr(one, method)(X, **offset) for one in (model, plain)))
    assert model.score(X, Y, **offset) == plain.score(X, Y, **offset)


def test_methods_that_take_no_offset(base):
    class Old(base):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y, sample_weight)

        def predict(self, X):
            return super().predict(X)

        def decision_function(self, X):
            return super().decision_function(X)

        def predict_proba(self, X):
            return super().predict_proba(X)

        def predict_log_proba(self, X):
            return super().predict_log_proba(X)

        def score(self, X, y, sample_weight=None):
            return super().score(X, y, sample_weight)

    assert_predicts_as(clone(Old(**options(base))).fit(X, Y), base(**options(base)).fit(X, Y))


@pytest.mark.parametrize("offset", [{}, {"offset": OFFSET}])
def test_methods_that_take_an_offset(base, offset):
    class New(base):
        def fit(self, X, y, sample_weight=None, offset=None):
            return super().fit(X, y, sample_weight, offset=offset)

        def predict(self, X, offset=None):
            return super().predict(X, offset)

        def decision_function(self, X, offset=None):
            return super().decision_function(X, offset)

        def predict_proba(self, X, offset=None):
            return super().predict_proba(X, offset)

        def predict_log_proba(self, X, offset=None):
            return super().predict_log_proba(X, offset)

        def score(self, X, y, sample_weight=None, offset=None):
            return super().score(X, y, sample_weight, offset)

    assert_predicts_as(*(kind(**options(base)).fit(X, Y, **offset) for kind in (New, base)), **offset)


@pytest.mark.parametrize("first", [False, True], ids=["set after", "set before"])
@pytest.mark.parametrize("value", [True, "robust"])
def test_parameters_of_its_own(base, first, value):
    class Own(base):
        def __init__(self, penalty="ridge", standardize=False, offset=0.5):
            if not first:
                super().__init__(**options(base))
            self.penalty, self.standardize, self.offset = penalty, standardize, offset
            if first:
                super().__init__(**options(base))

    given = {"penalty": "mine", "standardize": value, "offset": 2}
    for model in (Own(**given), Own().set_params(**given)):
        assert_fits_as(model, base, standardize=False)
        assert clone(model).get_params() == model.get_params() == given


@pytest.mark.parametrize("name", ["penalty", "standardize", "offset", "_problem", "_limit_threads"])
def test_attributes_of_its_own(base, name):
    class Own(base):
        def __init__(self):
            super().__init__(**options(base))
            setattr(self, name, True)

    model = Own()
    assert_fits_as(model, base, standardize=False)
    assert model.predict(X).shape == Y.shape
    assert getattr(model, name) is True


@pytest.mark.parametrize("name", ["penalty", "standardize"])
@pytest.mark.parametrize("member", [True, property(lambda self: True), lambda self: True])
def test_members_of_its_class(base, name, member):
    model = type("Own", (base,), {name: member})(**options(base))
    assert_fits_as(model, base, standardize=False)
    assert_fits_as(model.set_params(standardize=True), base, standardize=True)
    found = getattr(model, name)
    assert (found() if callable(found) else found) is True


def test_standardize_that_is_handed_on(base):
    class Hands(base):
        def __init__(self, standardize=False):
            super().__init__(standardize=standardize, **options(base))

    assert_fits_as(Hands(), base, standardize=False)
    assert_fits_as(Hands(True), base, standardize=True)
    assert_fits_as(Hands().set_params(standardize=True), base, standardize=True)
    assert_fits_as(Hands(True).set_params(standardize=False), base, standardize=False)


def test_standardize_through_keywords(base):
    class Forwards(base):
        def __init__(self, **keywords):
            super().__init__(**keywords)

        def get_params(self, deep=True):
            return {name: getattr(self, name) for name in base().get_params()}

    assert_fits_as(Forwards(standardize=True, **options(base)), base, standardize=True)
    assert_fits_as(Forwards(**options(base)).set_params(standardize=True), base, standardize=True)


def test_standardize_under_our_constructor(base):
    for kind in (base, type("Inherits", (base,), {})):
        assert_fits_as(kind(**options(base)).set_params(standardize=True), base, standardize=True)
        model = kind(**options(base))
        model.standardize = True
        assert_fits_as(model, base, standardize=True)


def test_an_estimator_that_was_pickled_without_standardize(base):
    model = base()
    del model.standardize
    model = pickle.loads(pickle.dumps(model)).set_params(**options(base))
    assert_fits_as(model, base, standardize=False)
    assert_fits_as(model.set_params(standardize=True), base, standardize=True)

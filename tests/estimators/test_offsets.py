"""An offset that a fit had is not left out in silence."""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.metrics import get_scorer

from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
X, OFFSETS = rng.normal(size=(60, 3)), rng.normal(size=(60, 3))
Y = rng.integers(0, 3, 60)
SHORT = {"strengths": [0.1], "cv": 2}
each_model = pytest.mark.parametrize(
    ("model", "y", "offset"),
    [
        (LinearRegressor("poisson"), Y, OFFSETS[:, 0]),
        (LinearRegressor(), X**2, OFFSETS),
        (LinearClassifier(), Y > 0, OFFSETS[:, 0]),
        (LinearClassifier(), Y, OFFSETS),
        (LinearClassifier("squared_hinge"), Y, OFFSETS),
        (LinearRegressorCV(**SHORT), Y, OFFSETS[:, 0]),
        (LinearRegressorCV(scoring="r2", **SHORT), Y, OFFSETS[:, 0]),
        (LinearClassifierCV(scoring="neg_log_loss", n_jobs=2, **SHORT), Y, OFFSETS),
        (LinearClassifierCV(scoring=lambda model, X, y: model.score(X, y), **SHORT), Y > 0, OFFSETS[:, 0]),
    ],
)


def calls(model, y):
    for name in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
        if hasattr(model, name):
            yield getattr(model, name), (X,)
    yield model.score, (X, y)


@each_model
def test_each_call_without_it_warns_once(model, y, offset):
    model = clone(model).fit(X, y, offset=offset)
    for method, arguments in calls(model, y):
        with pytest.warns(UserWarning, match=r"offset=np.zeros\((60|\(60, 3\))\)") as caught:
            found = method(*arguments)
        assert [warning.filename for warning in caught] == [__file__]
        np.testing.assert_array_equal(found, method(*arguments, offset=np.zeros(offset.shape)))
        method(*arguments, offset=offset)
    with pytest.warns(UserWarning, match="offset") as caught:
        get_scorer("accuracy" if is_classifier(model) else "r2")(model, X, y)
    assert len(caught) == 1


@each_model
def test_a_refit_without_it_is_quiet(model, y, offset):
    model = clone(model).fit(X, y, offset=offset).fit(X, y)
    for method, arguments in calls(model, y):
        method(*arguments)


@pytest.mark.parametrize("offset", [None, OFFSETS[:, 0]])
def test_it_is_remembered_through_a_failed_fit_and_a_pickle(offset):
    model = LinearRegressor().fit(X, Y, offset=offset)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, Y, offset=OFFSETS[:, 0] if offset is None else None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pickle.loads(pickle.dumps(model)).predict(X)
    assert len(caught) == (offset is not None)

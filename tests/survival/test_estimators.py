"""The Cox estimators, against statsmodels on the Stanford heart transplants and against definitions."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from compopt.prox import L1, L2
from compopt_survival import CoxProblem, CoxRegressor, CoxRegressorCV
from tests.survival.test_strata import make_data

pytestmark = pytest.mark.filterwarnings("ignore:the best strength")
HEART = sm.datasets.heart.load_pandas().data
N = len(HEART)
FRAME = HEART[["age"]].assign(ward=np.array(list("abc"))[np.arange(N) % 3])
DESIGN = pd.get_dummies(FRAME, drop_first=True, dtype=float).to_numpy()
TIME, EVENT = HEART.survival.to_numpy() + 1, HEART.censors.to_numpy() > 0
ROWS = {"strata": np.arange(N) % 2, "entry": np.floor(TIME * (np.arange(N) % 4) / 5) + 0.5}
EXACT = {"l2": 0, "tol": 1e-13}


def outcomes(**fields):
    return np.rec.fromarrays(list(fields.values()), names=list(fields))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("keys", [(), ("strata",), ("entry",), ("strata", "entry")])
def test_errors_and_curves_against_statsmodels(ties, keys):
    rows = {key: ROWS[key] for key in keys}
    y, theirs = outcomes(status=EVENT, days=TIME, **rows), sm.PHReg(TIME, DESIGN, EVENT, ties=ties, **rows)
    model = pickle.loads(pickle.dumps(CoxRegressor(ties=ties, standardize=True, **EXACT).fit(FRAME, y)))
    table, fit = model.coef_table(FRAME, y), theirs.fit()
    assert list(table.index) == ["age", "ward=b", "ward=c"]
    np.testing.assert_allclose(
        table[["coef", "std_error", "p_value"]].T, [fit.params, fit.bse, fit.pvalues], rtol=1e-5
    )
    for stratum, (times, _, survival) in enumerate(fit.baseline_cumulative_hazard):
        strata = np.full(N, stratum) if "strata" in keys else None
        found = model.predict_survival_function(FRAME, times - 0.01, strata=strata)  # theirs is just before
        np.testing.assert_allclose(found, survival ** np.exp(DESIGN @ fit.params)[:, None], atol=1e-6)
        at = model.predict_survival_function(FRAME, times[:-1], strata=strata)
        np.testing.assert_array_equal(at, found[:, 1:])


@pytest.mark.parametrize("groups", [np.arange(N), np.arange(N) // 3], ids=["robust", "clustered"])
def test_robust_errors_against_statsmodels(groups):
    time = TIME + np.arange(N) / 1000  # its residuals take no account of ties
    y, how = outcomes(event=EVENT, time=time), {"covariance": "robust"} if groups[1] else {"clusters": groups}
    table = CoxRegressor(**EXACT).fit(FRAME, y).coef_table(FRAME, y, **how)
    np.testing.assert_allclose(
        table.std_error, sm.PHReg(time, DESIGN, EVENT).fit(groups=groups).bse, rtol=1e-5
    )


def test_robust_errors_are_the_infinitesimal_jackknife():
    X, rows = make_data(40, 2, distinct=8, n_strata=2)
    weights, y = 1.0 + np.arange(40) % 3, outcomes(**rows)
    model = CoxRegressor(ties="breslow", l2=0, tol=1e-13)
    fits = [
        [model.fit(X, y, weights * (1 + sign * 0.01 * unit)).coef_ for sign in (1, -1)] for unit in np.eye(40)
    ]
    table = model.fit(X, y, weights).coef_table(X, y, covariance="robust", sample_weight=weights)
    np.testing.assert_allclose(
        table.std_error, np.linalg.norm(np.diff(fits, axis=1) / 0.02, axis=0)[0], rtol=1e-3
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_residuals_add_up_to_the_gradient(ties):
    X, rows = make_data(distinct=5)
    term, z = CoxProblem(X, **rows, ties=ties, sample_weight=1 + X[:, 0] ** 2).term, X[:, :1]
    np.testing.assert_allclose(
        term.score_residuals(z, X).sum(axis=0), term.evaluate(z)[1][:, 0] @ X, atol=1e-13
    )


@pytest.mark.parametrize("keys", [(), ("strata", "entry")])
def test_the_concordance(keys):
    X, rows = make_data(distinct=10)
    X, time, event, weights = X.round(), rows["time"], rows["event"], np.arange(150.0) % 3
    y = outcomes(event=event, time=time, **{key: rows[key] for key in keys})
    model = CoxRegressor(l1=0.1).fit(X, y)
    pairs = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    if keys:
        pairs &= (rows["strata"][:, None] == rows["strata"]) & (rows["entry"] < time[:, None])
    right = (1 + np.sign(model.predict(X)[:, None] - model.predict(X))) / 2
    assert model.score(X, y) == pytest.approx(right[pairs].mean())
    assert model.score(X, y, weights) == pytest.approx(
        np.average(right, weights=pairs * np.outer(weights, weights))
    )


def test_curves_of_columns_far_from_zero_and_with_an_offset():
    X, rows = make_data()
    y, offset = outcomes(event=rows["event"], time=rows["time"]), X[:, 0] / 2
    plain = CoxRegressor(**EXACT).fit(X, y).predict_survival_function(X, [20, 0, 5])
    far = CoxRegressor(**EXACT).fit(X + 1e4, y, offset=offset)
    np.testing.assert_allclose(
        far.predict_survival_function(X + 1e4, [20, 0, 5], offset=offset), plain, atol=1e-5
    )


@pytest.mark.parametrize(
    "model",
    [
        CoxRegressor(),
        CoxRegressorCV(n_strengths=3, min_ratio=0.1, cv=2, relax=True),
        CoxRegressorCV(n_strengths=3, min_ratio=0.1, cv=2, scoring=CoxRegressorCV.score),
    ],
)
def test_a_search_over_a_pipeline(model):
    X, rows = make_data()
    pipeline = make_pipeline(StandardScaler(), model)
    grid = {f"{pipeline.steps[1][0]}__prox": [L1(0.01), L2(0.01)]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, pd.DataFrame(rows))
    assert search.best_score_ > 0.65 and search.predict(X).shape == (150,)
    for check in (
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "set_params",
        "estimators_unfitted",
    ):
        getattr(estimator_checks, f"check_{check}")(type(model).__name__, model)


def test_bad_input():
    y = outcomes(event=EVENT, time=TIME, strata=ROWS["strata"])
    model = CoxRegressor().fit(FRAME, y)
    curves = model.predict_survival_function(FRAME, [50], strata=y.strata)
    for call, message in [
        (lambda: model.fit(DESIGN, TIME), "structured array"),
        (lambda: model.fit(DESIGN, y[1:]), "inconsistent numbers"),
        (lambda: model.predict_survival_function(FRAME, [50]), "the fit had strata"),
        (lambda: model.predict_survival_function(FRAME, [50], strata=y.strata * 2), "2 at row 1"),
        (lambda: model.predict_survival_function(FRAME, [np.nan], strata=y.strata), "times holds nan"),
        (lambda: model.score(FRAME[:1], y[:1]), "no pair"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    np.testing.assert_array_equal(model.predict_survival_function(FRAME, [50], strata=y.strata), curves)


def test_only_the_estimators_need_scikit_learn():
    script = """
import sys
sys.modules["sklearn"] = None
from compopt_survival import *
print(CoxProblem.__name__)
from compopt_survival import CoxRegressor
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stdout == "CoxProblem\n" and done.stderr.strip().endswith("its 'sklearn' extra")


def test_outcomes_in_a_polars_frame():
    polars = pytest.importorskip("polars")
    X, rows = make_data()
    fields = {"time": rows["time"], "event": rows["event"], "strata": rows["strata"].astype(str)}
    y, expected = (
        polars.DataFrame(fields),
        sm.PHReg(rows["time"], X, rows["event"], strata=rows["strata"]).fit(),
    )
    model = CoxRegressor(ties="breslow", **EXACT).fit(X, y)
    np.testing.assert_allclose(
        model.coef_table(X, y)[["coef", "std_error"]].T, [expected.params, expected.bse], rtol=1e-5
    )
    assert model.score(X, y) == model.score(X, outcomes(**fields))

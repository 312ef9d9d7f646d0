import os

import joblib
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

from compopt import ConvergenceWarning, CVResult, LinearProblem, cross_validate
from compopt.prox import L1, L2
from compopt.selection._folds import choose_folds

rng = np.random.default_rng(1)
X = rng.normal(size=(60, 8))
Y = X[:, 0] - X[:, 1] + rng.normal(size=60) + 2
LABELS = np.array(["a", "b", "c"])[np.digitize(Y, np.sort(Y)[[10, 30]])]
LASSO = LinearProblem(X, Y, "squared", L1(1), intercept=True)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_matches_lasso_cv(form):
    weights = np.random.default_rng(0).integers(0, 4, 60)
    folds = list(KFold(3).split(X))
    expected = LassoCV(alphas=8, cv=folds, tol=1e-12).fit(X, Y, sample_weight=weights)
    problem = LinearProblem(form(X), Y, "squared", L1(1), intercept=True, sample_weight=weights)
    found = cross_validate(problem, n_strengths=8, cv=folds, scoring="error", tol=1e-12)
    np.testing.assert_allclose(found.scores, expected.mse_path_.T, rtol=1e-4)
    assert found.best_strength == pytest.approx(expected.alpha_, rel=1e-4)
    np.testing.assert_allclose(found.result.x, expected.coef_, atol=1e-4)


def test_folds_are_a_seeded_stratified_partition():
    problem = LinearProblem(X, LABELS, "multinomial", L2(1))
    folds = choose_folds(problem, problem.targets, 5, 0)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(60))
    for train, test in folds:
        assert sorted([*train, *test]) == list(range(60))
        assert np.unique(LABELS[test], return_counts=True)[1].tolist() == [2, 4, 6]
    assert folds[0][1].tolist() == choose_folds(problem, problem.targets, 5, 0)[0][1].tolist()
    assert folds[0][1].tolist() != choose_folds(problem, problem.targets, 5, 1)[0][1].tolist()


def test_error_is_the_share_of_wrong_labels():
    problem = LinearProblem(X, LABELS, "multinomial", L2(1), intercept=True)

    def wrong(result, rows):
        return np.mean(
            problem.classes[(X[rows] @ result.x + result.intercept).argmax(axis=1)] != LABELS[rows]
        )

    own, named = (cross_validate(problem, [1, 0.01], cv=3, scoring=scoring) for scoring in (wrong, "error"))
    np.testing.assert_allclose(named.scores, own.scores)
    assert (own.scoring, named.scoring) == ("wrong", "error")


def test_the_choice_of_strength():
    scores = np.array([[1.0, 1.0, 2.5, 9.0, np.nan], [3.0, 3.0, 2.5, 9.0, 0.0]])
    found = CVResult(np.array([1.0, 2.0, 3.0, 4.0, 5.0]), scores, "loss", None)
    assert found.standard_error[0] == 1
    assert (found.best_strength, found.one_se_strength) == (2, 3)


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_backends_agree_with_a_serial_run(backend):
    serial = cross_validate(LASSO, n_strengths=3, cv=2)
    with joblib.parallel_config(backend, n_jobs=2):
        np.testing.assert_allclose(cross_validate(LASSO, n_strengths=3, cv=2).scores, serial.scores)


def test_folds_run_on_the_active_backend():
    def process(result, rows):
        return os.getpid()

    assert (cross_validate(LASSO, [1], cv=2, scoring=process, n_jobs=2).scores == os.getpid()).all()
    with joblib.parallel_config("loky"):
        assert (cross_validate(LASSO, [1], cv=2, scoring=process, n_jobs=2).scores != os.getpid()).all()


def test_folds_run_on_dask():
    distributed = pytest.importorskip("distributed")

    def on_a_worker(result, rows):
        return float(distributed.get_worker() is not None)

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(n_workers=1, processes=False, **local)
    with cluster, distributed.Client(cluster), joblib.parallel_config("dask"):
        assert cross_validate(LASSO, [1], cv=2, scoring=on_a_worker).scores.all()
        scores = cross_validate(LASSO, [1, 0.1], cv=2, progress=True).scores
    np.testing.assert_allclose(scores, cross_validate(LASSO, [1, 0.1], cv=2).scores)


def test_folds_that_fall_short_are_reported():
    with pytest.warns(ConvergenceWarning) as caught:
        cross_validate(LASSO, [0.01], cv=2, max_epochs=1, tol=1e-14, solver="sgd")
    assert any("2 of the fits" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cv": 1}, ValueError, "at least 2"),
        ({"cv": 61}, ValueError, "n_samples=60"),
        ({"cv": 2.5}, TypeError, "cv must be"),
        ({"cv": []}, ValueError, "no folds"),
        ({"cv": [1, 2]}, TypeError, "pair"),
        ({"cv": [([0, 1], [60])]}, ValueError, "outside"),
        ({"cv": [([0, 1], [])]}, ValueError, "none to test"),
        ({"scoring": "eror"}, ValueError, "Did you mean 'error'"),
        ({"scoring": lambda result, rows: np.nan}, ValueError, "not finite"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        cross_validate(LASSO, [1], **options)


def test_a_class_of_one_row_is_refused():
    with pytest.raises(ValueError, match="one class"):
        cross_validate(LinearProblem(X, np.arange(60) == 0, "logistic", L2(1)), [1])


@pytest.mark.parametrize("prox", [L1(1), L2(1)])
def test_the_default_grid_reaches_small_columns_beside_a_huge_one(prox):
    A = np.random.default_rng(0).normal(size=(400, 4))
    y = A[:, 1:3].sum(axis=1) + np.random.default_rng(1).normal(size=400)
    even, uneven = (
        cross_validate(LinearProblem(A * scales, y, "squared", prox, intercept=True), n_strengths=20)
        for scales in (1, [1e5, 1, 1, 10])
    )
    assert uneven.mean.min() == pytest.approx(even.mean.min(), rel=0.02)


@pytest.mark.parametrize("d", [3, 60], ids=["from the fits", "from their margins"])
def test_the_predictions_of_the_best_strength_alone(d):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, d))
    problem = LinearProblem(A, A[:, 0] + rng.standard_normal(50), "squared", L1(1.0), intercept=True)
    every, best = (cross_validate(problem, keep_predictions=keep) for keep in (True, "best"))
    np.testing.assert_array_equal(best.predictions, every.predictions[[every.best_index]])

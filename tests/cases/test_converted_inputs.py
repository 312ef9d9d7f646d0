"""What a conversion of the input may not do: share half of it, drop a mask, or fill in the zeros."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from compopt import LinearProblem, solve
from compopt.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV
from compopt.prox import L2

rng = np.random.default_rng(0)
COUNTS = rng.poisson(0.7, (40, 6))
Y = COUNTS @ np.arange(6.0) + rng.normal(size=40)
LABELS = 1.0 * (np.median(Y) < Y)
SHORT = {"strengths": [0.1], "cv": 2}
ESTIMATORS = [LinearRegressor(), LinearClassifier(), LinearRegressorCV(**SHORT), LinearClassifierCV(**SHORT)]


def ridge(X, y, weights):
    weighted = X.T * weights / weights.sum()
    return np.linalg.solve(weighted @ X + 0.1 * np.eye(X.shape[1]), weighted @ y)


def unsorted(form, dtype):
    X = form(COUNTS.astype(dtype))
    order = np.concatenate([np.arange(a, b)[::-1] for a, b in zip(X.indptr, X.indptr[1:], strict=False)])
    return form((X.data[order], X.indices[order], X.indptr), shape=X.shape)


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool, np.float32, np.float64, np.longdouble])
@pytest.mark.parametrize("strided", [None, "indices", "data"])
def test_scipy_may_sort_the_matrix_later(form, dtype, strided):
    X = unsorted(form, dtype)
    if strided:
        setattr(X, strided, getattr(X, strided).repeat(2)[::2])
    problem = LinearProblem(X, Y, "squared", L2(0.1))
    assert not X.has_sorted_indices
    X.sort_indices()
    expected = ridge(COUNTS.astype(dtype).astype(float), Y, np.ones(40))
    np.testing.assert_allclose(solve(problem, tol=1e-12).x, expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_an_estimator_takes_unsorted_rows(dtype):
    X = unsorted(scipy.sparse.csr_matrix, dtype)
    model = LinearRegressor(l2=0.1, fit_intercept=False, tol=1e-12).fit(X, Y)
    np.testing.assert_allclose(model.coef_, ridge(COUNTS, Y, np.ones(40)), atol=1e-4)
    np.testing.assert_array_equal(X.toarray(), COUNTS)


@pytest.mark.parametrize("wrap", [np.asarray, lambda v: v[:, None], lambda v: pd.Series(v, copy=False)])
def test_targets_and_weights_are_never_shared(wrap):
    y, weights = Y.copy(), np.linspace(0.5, 1.5, 40)
    expected = ridge(COUNTS, y, weights)
    problem = LinearProblem(COUNTS, wrap(y), "squared", L2(0.1), sample_weight=wrap(weights))
    y[:], weights[:20] = 0, 9
    np.testing.assert_allclose(solve(problem, tol=1e-12).x, expected, atol=1e-4)


@pytest.mark.parametrize("model", ESTIMATORS)
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
@pytest.mark.parametrize("container", [lambda masked: masked, list])
def test_masked_entries_are_refused(model, name, container):
    data = {"X": COUNTS, "y": LABELS, "sample_weight": np.ones(40)}
    model.fit(**{**data, name: np.ma.array(data[name], mask=False)})
    data[name] = np.ma.array(data[name], copy=True)
    data[name][3] = np.ma.masked
    data[name] = container(data[name])
    for method in (model.fit, model.score):  # `score` predicts
        with pytest.raises(ValueError, match=f"{name} has masked"):
            method(**data)


@pytest.mark.parametrize("dtype", [object, "Float64", "Int64"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("fit", [lambda X, y: LinearProblem(X, y, "squared"), LinearRegressor().fit])
def test_na_is_named_with_its_place(dtype, sparse, fit):
    X = pd.DataFrame(COUNTS).astype(dtype)
    X.iloc[7, 2] = pd.NA
    if sparse:
        X[0] = pd.arrays.SparseArray(COUNTS[:, 0])
    with pytest.raises(ValueError, match=r"X (has a missing value|holds NaN) at row 7, column 2"):
        fit(X, Y)


def test_na_in_the_labels_is_named():
    with pytest.raises(ValueError, match="y has a missing value at row 39"):
        LinearClassifier().fit(COUNTS, pd.Series(["a", "b", "c"] * 13 + [pd.NA], dtype=object))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dense_column", [False, True])
def test_dummies_stay_sparse(dense_column):
    n, d = 4000, 400
    codes = np.arange(n) % d
    frame = pd.get_dummies(pd.Series(codes), prefix="level", sparse=True)
    if dense_column:
        frame["age"] = np.cos(np.arange(n))
    y, model = np.sin(codes), LinearRegressor(l2=0.1, fit_intercept=False, tol=1e-12)
    model.fit(frame, y)
    tracemalloc.start()
    problem, predicted = LinearProblem(frame, y, "squared"), model.predict(frame)
    checked = model._check_data(frame, y, None)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * n * d
    assert scipy.sparse.issparse(problem.X)
    assert scipy.sparse.issparse(checked)
    X = frame.to_numpy(float)
    np.testing.assert_array_equal(problem.X.toarray(), X)
    np.testing.assert_allclose(predicted, X @ ridge(X, y, np.ones(n)), atol=1e-5)
    assert list(model.feature_names_in_) == list(frame)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize(("values", "sparse"), [(COUNTS, True), (COUNTS + 1, False)])
@pytest.mark.parametrize("fill", [0, 1, np.nan])
def test_any_fill_value(values, sparse, fill):
    frame = pd.DataFrame(values.astype(float)).astype(pd.SparseDtype(float, fill))
    X = LinearProblem(frame, Y, "squared").X
    assert scipy.sparse.issparse(X) == sparse
    np.testing.assert_array_equal(X.toarray() if sparse else X, values)

"""Predictions are accurate in float64, and make no copy of X."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import ProcessPoolExecutor
from scipy import sparse

from compopt.estimators import LinearClassifier, LinearRegressor
from compopt.io import Layout, Model
from compopt.problem import _product

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
X = np.random.default_rng(0).integers(0, 4, (2000, 60))
X[5:9], X[:, 7] = 0, 0


def mixed(X):
    return pd.DataFrame(X).astype({0: "Int64", 1: np.float32, 2: "Float64", 3: np.uint8})


FORMS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=1)[:, ::2],
    "swapped": lambda X: X.astype(X.dtype.newbyteorder()),
    "frame": pd.DataFrame,
    "frame of columns": lambda X: pd.concat([pd.Series(column.copy()) for column in X.T], axis=1),
    "mixed frame": mixed,
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(X.dtype, X.dtype.type(0).item())),
    "csr_matrix": sparse.csr_matrix,
    "bsr": lambda X: sparse.bsr_array(X, blocksize=(2, 3)),
    **{name: getattr(sparse, f"{name}_array") for name in ("csr", "csc", "coo", "lil", "dok", "dia")},
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(_product, "PIECE", 4000)
    monkeypatch.setattr(_product, "HEIGHT", 700)


@pytest.fixture(scope="module")
def regressor():
    return LinearRegressor().fit(X, np.sin(np.arange(len(X))))


@pytest.fixture(scope="module")
def quiet_process():
    """tracemalloc counts every thread, and this process may have some left by other tests."""
    with ProcessPoolExecutor(1) as executor:
        yield executor


def predict_with_peak(regressor, form, values, sizes):
    _product.PIECE, _product.HEIGHT = sizes
    given = FORMS[form](values)
    regressor.predict(given)  # the first call imports and caches
    tracemalloc.start()
    found = regressor.predict(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found, peak


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.int8, bool])
def test_no_copy(regressor, quiet_process, form, dtype):
    values, sizes = X.astype(dtype), (_product.PIECE, _product.HEIGHT)
    found, peak = quiet_process.submit(predict_with_peak, regressor, form, values, sizes).result()
    assert peak < 8 * np.count_nonzero(X) / 2
    expected = values.astype(float) @ regressor.coef_ + regressor.intercept_
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14, strict=True)


@pytest.mark.parametrize("form", FORMS)
def test_several_margins(form):
    model = LinearClassifier(l2=0.1).fit(X[:90], np.arange(90) % 3)
    found = model.decision_function(FORMS[form](X.astype(np.float32)))
    np.testing.assert_allclose(found, X @ model.coef_.T + model.intercept_, rtol=0, atol=1e-13)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (np.inf, "inf")])
def test_the_last_piece_is_checked_too(regressor, form, value, message):
    values = X.astype(np.float32)
    values[-1, -1] = value
    with pytest.raises(ValueError, match=message):
        regressor.predict(FORMS[form](values))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("step", [1, 5], ids=["dense", "stored sparse"])
def test_a_stored_model_makes_no_copy(tmp_path, quiet_process, form, step):
    x = np.cos(np.arange(60)) * (np.arange(60) % step == 0)
    Model(x, 0.5, "squared", Layout(60)).save(tmp_path / "model.npz")
    model, sizes = Model.load(tmp_path / "model.npz"), (_product.PIECE, _product.HEIGHT)
    found, peak = quiet_process.submit(predict_with_peak, model, form, X.astype(np.float32), sizes).result()
    assert peak < 8 * np.count_nonzero(X) / 2
    np.testing.assert_allclose(found, X @ x + 0.5, rtol=0, atol=1e-13)


def test_a_missing_value_is_placed_in_the_whole(regressor):
    frame = pd.DataFrame(X).astype(object)
    frame.iloc[1500, 40] = pd.NA
    with pytest.raises(ValueError, match="row 1500, column 40"):
        regressor.predict(frame)


def test_dates_are_not_numbers(regressor):
    frame = pd.DataFrame(X).astype(dict.fromkeys(range(5), "datetime64[s]"))
    with pytest.raises(TypeError, match="DateTime"):
        regressor.predict(frame)

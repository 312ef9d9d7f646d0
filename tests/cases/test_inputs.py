"""Bad input gets an error that names the cause, and unusual input gets the same model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import compopt
from compopt import LinearProblem, solve
from compopt.prox import L1, L2, Box, ElasticNet
from tests.cases.data import D, S, targets

Y, LABELS = targets(D), targets(D, "logistic")


def spoiled(array, where, value):
    copy = np.array(array)
    copy[where] = value
    return copy


@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "-inf"), (1e200, "1e\\+200")]
)
def test_unusable_numbers_are_located(value, word):
    for storage in (np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_matrix):
        with pytest.raises(ValueError, match=f"X holds {word} at row 17, column 3"):
            LinearProblem(
                storage(spoiled(D, (17, 3), value)), Y, "squared", sample_weight=np.arange(200) != 17
            )
    for loss in ("squared", "logistic"):
        with pytest.raises(ValueError, match=f"y holds {word} at row 5"):
            LinearProblem(D, spoiled(LABELS, 5, value), loss)
    with pytest.raises(ValueError, match=f"sample_weight holds {word} at row 5"):
        LinearProblem(D, Y, "squared", sample_weight=spoiled(np.ones(200), 5, value))
    with pytest.raises(ValueError, match=f"x0 holds {word} at row 2"):
        solve(LinearProblem(D, Y, "squared"), x0=spoiled(np.zeros(20), 2, value))


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: LinearProblem(D[:0], Y[:0], "squared"), ValueError, "X is empty"),
        (lambda: LinearProblem(S[:, :0], targets(S), "squared"), ValueError, "X is empty"),
        (lambda: LinearProblem(Y, Y, "squared"), ValueError, "rows and columns"),
        (lambda: LinearProblem([[1, 2], [3]], [0, 1], "squared"), ValueError, "not a rectangular"),
        (lambda: LinearProblem(D.astype(str), Y, "squared"), TypeError, "X must hold real numbers"),
        (lambda: LinearProblem(D + 1j, Y, "squared"), TypeError, "X must hold real numbers"),
        (lambda: LinearProblem(np.ma.masked_less(D, -2), Y, "squared"), ValueError, "masked"),
        (lambda: LinearProblem(D, Y[1:], "squared"), ValueError, "200 rows, but y has length 199"),
        (lambda: LinearProblem(D, D, "huber"), ValueError, "one value a row"),
        (lambda: LinearProblem(D, ["a"] * 200, "squared"), TypeError, "y must hold real numbers"),
        (lambda: LinearProblem(D, ["a", None] * 100, "logistic"), ValueError, "missing value at row 1"),
        (lambda: LinearProblem(D, pd.array(["a", pd.NA] * 100), "logistic"), ValueError, "missing value"),
        (lambda: LinearProblem(D, np.ones(200), "logistic"), ValueError, "only one class"),
        (
            lambda: LinearProblem(D, LABELS, "logistic", sample_weight=LABELS > 0, intercept=True),
            ValueError,
            "one class",
        ),
        (lambda: LinearProblem(D, np.arange(200) % 3, "logistic"), ValueError, "multinomial"),
        (lambda: LinearProblem(D, -np.ones(200), "poisson"), ValueError, "negative"),
        (lambda: LinearProblem(D, Y, "squared", sample_weight=Y), ValueError, "negative at row"),
        (lambda: LinearProblem(D, Y, "squared", sample_weight=0 * Y), ValueError, "zero in every row"),
        (lambda: LinearProblem(D, Y, "squared", L1(1, np.ones(3))), ValueError, "3 features, not 20"),
        (lambda: LinearProblem(D, Y, "squared", 0.1), TypeError, "prox must be"),
        (lambda: LinearProblem(D, Y, "squared", intercept="no"), TypeError, "intercept"),
        (lambda: LinearProblem(D, Y, "sqared"), ValueError, "Did you mean 'squared'"),
        (lambda: LinearProblem(D, Y, "squared").objective(np.zeros(20), 1.0), ValueError, "has none"),
        (lambda: L1(-1), ValueError, "strength must be finite and non-negative"),
        (lambda: L2("1"), TypeError, "strength must be a number"),
        (lambda: ElasticNet(1, 1, [1, -1]), ValueError, "weights"),
        (lambda: Box([0, 2], 1), ValueError, "lower = 2.0 and upper = 1.0 for feature 1"),
        (lambda: Box([0, 0], [1, 1, 1]), ValueError, "differ in length"),
    ],
)
def test_bad_problems(make, error, cause):
    with pytest.raises(error, match=cause):
        make()


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"solver": "ms2dg"}, ValueError, "Did you mean 'ms2gd'"),
        ({"solver": 3}, TypeError, "solver must be"),
        ({"stepsize": 0.1}, TypeError, "Did you mean 'step_size'"),
        ({"max_epoch": 5}, TypeError, "Did you mean 'max_epochs'"),
        ({"step_size": "atuo"}, ValueError, "Did you mean 'auto'"),
        ({"step_size": 0}, ValueError, "step_size"),
        ({"step_size": np.nan}, ValueError, "step_size"),
        ({"batch_size": 201}, ValueError, "at most n = 200"),
        ({"batch_size": 2.5}, TypeError, "batch_size"),
        ({"inner_steps": 0}, ValueError, "inner_steps"),
        ({"solver": "s2gd", "batch_size": 4}, ValueError, "use ms2gd"),
        ({"solver": "sgd", "schedule": "decrease"}, ValueError, "Did you mean 'decreasing'"),
        ({"momentum": "yes"}, TypeError, "momentum"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_epochs": -1}, ValueError, "max_epochs"),
        ({"max_time": -1}, ValueError, "max_time"),
        ({"n_threads": 0}, ValueError, "n_threads"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"callback": 3}, TypeError, "callback"),
        ({"x0": np.zeros(3)}, ValueError, "x0 must have shape"),
    ],
)
def test_bad_options(options, error, cause):
    with pytest.raises(error, match=cause):
        solve(LinearProblem(D, Y, "squared"), **options)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize(
    ("name", "where", "value"),
    [
        ("indices", 3, 300),
        ("indices", 3, -1),
        ("indptr", 4, 10**6),
        ("indptr", -1, 10**6),
        ("indptr", 0, 1),
        ("indptr", 9, -5),
    ],
)
def test_indices_outside_the_matrix(form, name, where, value):
    X = form(S, copy=True)
    getattr(X, name)[where] = value
    with pytest.raises(ValueError, match="X is malformed"):
        LinearProblem(X, targets(S), "squared")


def retyped(**dtypes):
    X = WHOLE.copy()
    for name, dtype in dtypes.items():
        setattr(X, name, getattr(X, name).astype(dtype))
    return X


def frozen(array):
    array.flags.writeable = False
    return array


def mapped(array, folder):
    np.save(folder / "X.npy", array)
    return np.load(folder / "X.npy", mmap_mode="r")


WHOLE = scipy.sparse.csr_array(D > 0.5, dtype=float)
A = WHOLE.toarray()
FORMS = {
    "int64 indices": lambda _: retyped(indices=np.int64, indptr=np.int64),
    "int64 indptr only": lambda _: retyped(indptr=np.int64),
    "int64 indices only": lambda _: retyped(indices=np.int64),
    "big-endian csr": lambda _: retyped(data=">f8", indices=">i4"),
    "integer csr": lambda _: WHOLE.astype(np.int8),
    "csr_matrix": lambda _: scipy.sparse.csr_matrix(WHOLE),
    **{name: lambda _, name=name: WHOLE.asformat(name) for name in ("csc", "coo", "lil", "dok", "bsr")},
    "fortran": lambda _: np.asfortranarray(A),
    "strided": lambda _: np.repeat(A, 2, axis=1)[:, ::2],
    "reversed twice": lambda _: A[::-1].copy()[::-1],
    "unaligned": lambda _: np.frombuffer(b"\0" + A.tobytes(), offset=1).reshape(A.shape),
    **{
        str(dtype): lambda _, dtype=dtype: A.astype(dtype)
        for dtype in (">f8", ">f4", "f2", "i8", "u1", "?", "O", "g")
    },
    "list": lambda _: A.tolist(),
    "DataFrame": lambda _: pd.DataFrame(A).astype({0: int, 1: bool, 2: "Float64"}),
    "read-only": lambda _: frozen(A.copy()),
    "memmap": lambda folder: mapped(A, folder),
}


def fixed_run(X, y=LABELS, solver="ms2gd"):
    problem = LinearProblem(X, y, "logistic", ElasticNet(1e-3, 1e-2), intercept=True)
    return solve(problem, solver, step_size=0.1, tol=0, max_epochs=3, seed=0).x


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_storage_gives_the_same_model(form, tmp_path):
    X = form(tmp_path)
    for solver in ("ms2gd", "prox-svrg"):
        np.testing.assert_allclose(fixed_run(X, solver=solver), fixed_run(A, solver=solver), atol=1e-12)
    np.testing.assert_array_equal(
        X.astype(float).toarray() if scipy.sparse.issparse(X) else np.asarray(X, float), A
    )


def test_well_formed_data_is_not_copied():
    unsorted = scipy.sparse.csr_array(
        (S.data[::-1].copy(), S.indices[::-1].copy(), S.nnz - S.indptr[::-1]), shape=S.shape
    )
    for X in (D, D.astype(np.float32), S, S.astype(np.float32), unsorted):
        values, indices, _ = LinearProblem(X, targets(X), "squared")._design.rows.arrays
        assert np.shares_memory(values, X if indices is None else X.data)
        assert indices is None or np.shares_memory(indices, X.indices)


@pytest.mark.parametrize("pair", [(0, 1), (1, 2), (-1.0, 1.0), (False, True), ("no", "yes")])
def test_any_two_labels(pair):
    y = np.where(LABELS > 0, pair[1], pair[0])
    assert LinearProblem(D, y, "logistic").classes.tolist() == list(pair)
    for form in (y, y[:, None], y.tolist(), pd.Series(y), pd.Series(y, dtype="category")):
        np.testing.assert_array_equal(fixed_run(D, form), fixed_run(D))


def test_offsets_beyond_two_to_the_31():
    n, d = 2**16 + 5, 2**15
    X = np.zeros((n, d), dtype=np.float32)  # pages that are only read take no memory
    X[-1, -1], y = 2, np.append(np.zeros(n - 1), 3)
    for matrix in (X, scipy.sparse.csr_array(([2.0], ([n - 1], [d - 1])), shape=(n, d))):
        problem = LinearProblem(matrix, y, "squared")
        gradient = problem.batch_gradient(np.ones(d), np.array([n - 1]), compopt.Run())
        assert (gradient[-1], np.count_nonzero(gradient)) == (-2, 1)
        assert problem.objective(np.ones(d)) == pytest.approx(0.5 / n)


@pytest.mark.parametrize("X", [D, S], ids=["dense", "sparse"])
@pytest.mark.parametrize("kind", ["groups", "slope", "weights"])
def test_a_problem_unpickled_at_odd_bytes_gives_the_same_model(X, kind):
    n, d = X.shape
    prox = {
        "groups": compopt.prox.GroupLasso(0.01, np.arange(d).reshape(-1, 5).tolist()),
        "slope": compopt.prox.Slope(np.linspace(0.02, 0.01, d)),
        "weights": compopt.prox.L1(0.01, np.linspace(1, 2, d)),
    }[kind]
    problem = LinearProblem(
        X, targets(X), "squared", prox, intercept=True, sample_weight=np.linspace(1, 2, n)
    )
    buffers = []
    message = pickle.dumps(problem, protocol=5, buffer_callback=buffers.append)
    moved = pickle.loads(message, buffers=[memoryview(bytearray(b"x") + part.raw())[1:] for part in buffers])
    assert not moved.targets.flags.aligned and moved._design.rows.arrays[0].flags.aligned
    np.testing.assert_allclose(compopt.solve(moved, seed=0).x, compopt.solve(problem, seed=0).x, atol=1e-9)

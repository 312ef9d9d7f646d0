"""Offsets, standardisation, several targets, and X stored by columns."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import MultiTaskLasso

import compopt
from compopt import LinearProblem, Run, solve
from compopt.prox import L1, L2, Box, ElasticNet, GroupLasso, Slope
from tests.reference import VALUES

RNG = np.random.default_rng(0)
N, D = 400, 12
X = (RNG.standard_normal((N, D)) + 1) * (RNG.random((N, D)) < 0.4) * np.geomspace(1e-3, 1e3, D)
SIGNAL = (X / X.std(axis=0))[:, ::3].sum(axis=1) / 3 + RNG.standard_normal(N) / 2
WEIGHTS = RNG.integers(0, 4, N)
TARGETS = {
    "squared": SIGNAL,
    "logistic": np.sign(SIGNAL - 0.5),
    "poisson": RNG.poisson(np.exp(SIGNAL / 2)),
    "multinomial": np.digitize(SIGNAL, [0, 1]),
}
STORAGES = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
}
storages = pytest.mark.parametrize("storage", STORAGES.values(), ids=STORAGES)
routes = pytest.mark.parametrize(
    "options", [{}, {"solver": "ms2gd", "preconditioning": False}, {"solver": "fista"}], ids=str
)


def deviations(A, weights):
    return np.sqrt(np.average((A - np.average(A, axis=0, weights=weights)) ** 2, axis=0, weights=weights))


@storages
@routes
@pytest.mark.parametrize("loss", TARGETS)
def test_an_offset_is_a_column_whose_coefficient_is_one(loss, options, storage):
    y, A = TARGETS[loss], X / X.std(axis=0)
    offset = np.random.default_rng(1).standard_normal((N, 3) if loss == "multinomial" else N)
    problem = LinearProblem(
        storage(A), y, loss, L1(0.01), intercept=True, sample_weight=WEIGHTS, offset=offset
    )
    result = solve(problem, seed=0, **options)

    def objective(x, c):
        return np.average(VALUES[loss](A @ x + c + offset, y), weights=WEIGHTS) + 0.01 * np.abs(x).sum()

    assert result.objective == pytest.approx(objective(result.x, result.intercept), rel=1e-12)
    x, c = cp.Variable((D, problem.n_outputs)), cp.Variable((1, problem.n_outputs))
    z = A @ x + np.ones((N, 1)) @ c + offset.reshape(N, -1)
    terms = {
        "squared": lambda: cp.square(z[:, 0] - y) / 2,
        "logistic": lambda: cp.logistic(-cp.multiply(y, z[:, 0])),
        "poisson": lambda: cp.exp(z[:, 0]) - cp.multiply(y, z[:, 0]),
        "multinomial": lambda: cp.log_sum_exp(z, axis=1) - z[np.arange(N), y],
    }
    if loss not in OPTIMA:
        OPTIMA[loss] = cp.Problem(
            cp.Minimize(terms[loss]() @ WEIGHTS / WEIGHTS.sum() + 0.01 * cp.sum(cp.abs(x)))
        ).solve(cp.CLARABEL)
    assert -1e-7 <= result.objective - OPTIMA[loss] <= result.gap + 1e-7


OPTIMA = {}


def test_a_large_offset_that_cancels_the_targets():
    near = solve(LinearProblem(X, SIGNAL, "squared", L2(0.1), intercept=True))
    far = solve(
        LinearProblem(X, SIGNAL + 2.0**30, "squared", L2(0.1), intercept=True, offset=np.full(N, 2.0**30))
    )
    assert far.converged and far.objective == pytest.approx(near.objective, rel=2e-6)


@storages
@routes
@pytest.mark.parametrize(
    ("loss", "prox", "intercept"),
    [
        ("logistic", L2(0.02), False),
        ("squared", ElasticNet(0.02, 0.05), True),
        ("poisson", Box(-0.05, 0.1), True),
        ("multinomial", GroupLasso(0.02, np.arange(D).reshape(-1, 3)), True),
        ("squared", Slope(np.linspace(0.05, 0.01, D)), True),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, compopt.Prox) else None,
)
def test_standardising_is_dividing_the_columns(loss, prox, intercept, options, storage):
    spread, common = deviations(X, WEIGHTS), {"intercept": intercept, "sample_weight": WEIGHTS}
    expected = solve(LinearProblem(X / spread, TARGETS[loss], loss, prox, **common), tol=1e-12, seed=0)
    problem = LinearProblem(storage(X), TARGETS[loss], loss, prox, standardize=True, **common)
    result = solve(problem, tol=1e-10, seed=0, **options)
    np.testing.assert_allclose((result.x.T * spread).T, expected.x, atol=1e-4)
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)
    assert problem.objective(result.x, result.intercept) == pytest.approx(result.objective, rel=1e-13)


@pytest.mark.parametrize("intercept", [False, True])
def test_standardising_constant_empty_and_far_columns(intercept):
    A = np.column_stack([X[:, 5:7], X[:, 6] ** 2 + 1e4, np.full(N, 0.3), np.zeros(N)])
    result = solve(
        LinearProblem(A, SIGNAL + 5, "squared", L2(0.5), intercept=intercept, standardize=True), tol=1e-10
    )
    centred = (A[:, :3] - A[:, :3].mean(axis=0)) / A[:, :3].std(axis=0)
    expected = np.linalg.solve(centred.T @ centred / N + 0.5 * np.eye(3), centred.T @ SIGNAL / N)
    np.testing.assert_allclose(result.x[:3] * A[:, :3].std(axis=0), expected, atol=1e-5)
    assert (A @ result.x + result.intercept).mean() == pytest.approx(SIGNAL.mean() + 5, abs=1e-4)


@storages
@pytest.mark.parametrize("standardize", [False, True])
def test_a_working_set_and_the_public_data(storage, standardize):
    A = RNG.standard_normal((60, 900)) * (RNG.random((60, 900)) < 0.3) * 5
    y, spread = A[:, :3].sum(axis=1), deviations(A, None) if standardize else np.ones(900)
    stored = storage(A)
    problem = LinearProblem(stored, y, "squared", L1(0.3), intercept=True, standardize=standardize)
    result = solve(problem, "ms2gd", seed=0)
    expected = solve(LinearProblem(A / spread, y, "squared", L1(0.3), intercept=True), "fista")
    assert result.options["working_set"] and result.objective == pytest.approx(expected.objective, rel=2e-6)
    for found, wanted in ((problem.X, A / spread), (problem.columns([1, 7], Run()), (A / spread)[:, [1, 7]])):
        np.testing.assert_allclose(found.toarray() if scipy.sparse.issparse(found) else found, wanted)
    entries = stored.data if scipy.sparse.issparse(stored) else stored
    stored = problem._design.unscaled
    assert np.shares_memory((stored.rows if stored._reads_rows else stored.lines).arrays[0], entries)
    assert stored._reads_rows or "rows" not in vars(stored)  # no copy by rows was needed


@pytest.mark.parametrize("storage", [np.asfortranarray, scipy.sparse.csc_array])
def test_a_bad_entry_is_placed_whatever_the_storage(storage):
    A = X.copy()
    A[7, 3] = np.nan
    with pytest.raises(ValueError, match="NaN at row 7, column 3"):
        LinearProblem(storage(A), SIGNAL, "squared")


@storages
@routes
def test_several_targets_match_scikit_learn(options, storage):
    A = X / X.std(axis=0)
    Y = A[:, :3] @ RNG.standard_normal((3, 4)) + RNG.standard_normal((N, 4)) + [0, 10, 1e4, -3]
    problem = LinearProblem(storage(A), Y, "squared", GroupLasso(0.15, np.arange(D)[:, None]), intercept=True)
    result, peer = solve(problem, tol=1e-10, seed=0, **options), MultiTaskLasso(0.15, tol=1e-12).fit(A, Y)
    np.testing.assert_allclose(result.x, peer.coef_.T, atol=1e-4)
    np.testing.assert_allclose(result.intercept, peer.intercept_, atol=1e-4)
    assert result.gap is not None


def test_several_targets_without_a_penalty():
    Y = np.column_stack([SIGNAL, X[:, 0]])
    np.testing.assert_allclose(
        solve(LinearProblem(X, Y, "squared")).x, np.linalg.lstsq(X, Y, rcond=None)[0], atol=1e-8
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": np.zeros(N - 1)}, "offset has length 399"),
        ({"offset": np.where(np.arange(N) == 5, -np.inf, 0)}, "offset holds -inf at row 5"),
        ({"offset": np.zeros(N), "loss": "multinomial"}, r"offset must have shape \(400, 3\)"),
        ({"y": np.zeros((N - 1, 2))}, "400 rows, but y has 399"),
        ({"y": np.zeros((N, 2)), "loss": "huber"}, "one value"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        LinearProblem(**{"X": X, "y": TARGETS["multinomial"], "loss": "squared", **options})


def test_each_fold_has_its_own_offset_and_scales():
    offset, rows = RNG.standard_normal(N), np.arange(N)
    problem = LinearProblem(X, SIGNAL, "squared", L1(1.0), intercept=True, offset=offset, standardize=True)
    found = compopt.cross_validate(problem, [0.05], cv=[(rows[:300], rows[300:])], tol=1e-12)
    train, rest = X[:300], SIGNAL - offset
    fit = solve(
        LinearProblem(train / train.std(axis=0), rest[:300], "squared", L1(0.05), intercept=True), tol=1e-12
    )
    misses = X[300:] @ (fit.x / train.std(axis=0)) + fit.intercept - rest[300:]
    assert found.scores[0, 0] == pytest.approx((misses**2).mean() / 2, rel=1e-6)


def test_a_subclass_may_keep_its_own_data_under_the_public_names():
    class Keeper(LinearProblem):
        def __init__(self, X, labels):
            super().__init__(X, labels, "logistic", intercept=True)
            self.X, self.targets, self.weights, self.offset = "mine", labels, "mine", "mine"

    labels = np.where(SIGNAL > 0.5, 7, 3)
    problem = Keeper(X, labels)
    expected = solve(LinearProblem(X, labels, "logistic", intercept=True), seed=0)
    assert (problem.X, solve(problem, seed=0).objective) == ("mine", expected.objective)

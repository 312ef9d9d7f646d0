"""Paths and folds that run inside compiled code, against those that go by epochs."""

import dataclasses
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt import LinearProblem, cross_validate, path, solve
from compopt._direct import _centred, _folds, _in_sets
from compopt._direct._problem import method_for
from compopt.prox import L1, L2, ElasticNet
from compopt.selection import _head
from compopt.selection._strength import at_strength
from tests.solvers.test_first_try import is_first_try, table

pytestmark = pytest.mark.filterwarnings("ignore:the best strength")
LOSSES = ["squared", "logistic", "poisson", "multinomial"]


def assert_proved(problem, found, every=5):
    assert found.converged and all(map(is_first_try, found.results))
    for strength, result in list(zip(found.strengths, found.results, strict=True))[::-every]:
        own = at_strength(problem, strength)
        best = solve(own, "coordinate" if own.prox.l1 else "newton", x0=result, tol=1e-10)
        assert result.objective == pytest.approx(own.objective(result.x, result.intercept), rel=1e-10)
        assert result.objective - best.objective <= result.gap <= 1e-6 * abs(result.objective)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", ["lasso", "net", "free", "signs"])
@pytest.mark.parametrize(("n", "d", "method"), [(200, 8, "whole"), (70, 400, "set")])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_point_is_proved(loss, n, d, method, penalty, intercept):
    prox = {
        "lasso": L1(1.0),
        "net": ElasticNet(1.0, 0.5),
        "free": L1(1.0, weights=np.arange(d) > (loss != "multinomial" or method == "whole") - 0.5),
        "signs": ElasticNet(1.0, lower=0.0),
    }[penalty]
    problem = LinearProblem(*table(n, d, loss), loss, prox, intercept=intercept, standardize=True)
    assert method_for(problem, 30) == method
    found = path(problem, n_strengths=30, min_ratio=0.03)
    assert_proved(problem, found)
    assert found.results[-1].options["working_set"] == (method == "set")
    first, last = found.coefficients[[0, -1]]
    assert not first[1:].any() and np.count_nonzero(last) > np.count_nonzero(first)


@pytest.mark.parametrize("form", [np.asfortranarray, np.float32, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_set_takes_weights_and_offsets(loss, form):
    (X, y), rng = table(90, 300, loss), np.random.default_rng(2)
    offset = rng.standard_normal((90, 4) if loss == "multinomial" else 90) / 3
    weights = rng.integers(0, 4, 90)
    problem = LinearProblem(form(X), y, loss, L1(1.0), intercept=True, sample_weight=weights, offset=offset)
    assert method_for(problem, 20) == "set"
    assert_proved(problem, path(problem, n_strengths=20, min_ratio=0.02))


@pytest.fixture
def sparse_fits(monkeypatch):
    """Grows whenever a fit reads sparse rows as they are."""
    made, make = [], _centred.SparseFit
    monkeypatch.setattr(_centred, "SparseFit", lambda *given: made.append(1) or make(*given))
    return made


def thin_table(n, d, density, loss):
    rng = np.random.default_rng(4)
    X = (1 + rng.random((n, d))) * (rng.random((n, d)) < density)
    X[:, 1] = 30 + rng.standard_normal(n)  # its mean has to be taken off
    z = X[:, 2:12] @ np.linspace(-1, 1, 10) + X[:, 1] / 2 - 15
    y = rng.poisson(np.exp(z / 2)) if loss == "poisson" else z + rng.logistic(size=n) > 0
    return scipy.sparse.csr_array(X), y


@pytest.mark.parametrize(("intercept", "standardize"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize(
    ("n", "d", "density", "method"),
    [(600, 30, 0.1, "whole"), (600, 30, 0.25, "whole"), (300, 2000, 0.02, "set")],
)
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_thin_rows_stay_sparse(loss, n, d, density, method, intercept, standardize, sparse_fits):
    rng = np.random.default_rng(2)
    options = {"sample_weight": rng.integers(0, 4, n), "offset": rng.standard_normal(n) / 3}
    problem = LinearProblem(
        *thin_table(n, d, density, loss),
        loss,
        L1(1.0),
        intercept=intercept,
        standardize=standardize,
        **options,
    )
    assert method_for(problem, 20) == method
    found = path(problem, n_strengths=20, min_ratio=0.1)
    assert bool(sparse_fits) == (density < 0.2)
    assert_proved(problem, found)


@pytest.mark.parametrize("standardize", [False, True])
def test_sparse_folds_copy_no_rows(standardize, sparse_fits, copies):
    X, y = thin_table(400, 20, 0.1, "logistic")
    problem = LinearProblem(X, y, "logistic", L1(1.0), intercept=True, standardize=standardize)
    found = cross_validate(problem, [0.02, 0.005], cv=3, tol=1e-10)
    assert len(sparse_fits) >= 3 and not copies
    slow = cross_validate(problem, [0.02, 0.005], cv=3, tol=1e-10, solver="coordinate")
    np.testing.assert_allclose(found.scores, slow.scores, rtol=2e-5)


@pytest.mark.parametrize(("share", "is_sparse"), [(0.5, True), (0.01, False)])
def test_a_single_solve_leaves_a_crowded_set(share, is_sparse):
    X, y = np.hsplit(np.random.default_rng(0).standard_normal((100, 901)), [900])
    y = y[:, 0] + 2 * X[:, 0]
    problem = LinearProblem(X, y, "squared", L1(share * np.abs(y @ X).max() / 100))
    assert method_for(problem, 1) == "set" and is_first_try(solve(problem)) == is_sparse


def test_a_set_that_grows_too_large_hands_over(monkeypatch):
    monkeypatch.setattr(_in_sets, "MOST_UNKNOWNS", 60)
    problem = LinearProblem(*table(70, 400, "squared"), "squared", L1(1.0), intercept=True)
    found = path(problem, n_strengths=30, min_ratio=0.003)
    solvers = [result.options["solver"] for result in found.results]
    assert found.converged and solvers[0] == "newton" and solvers[-1] == "coordinate"


@pytest.mark.parametrize(
    ("loss", "n", "d", "method", "decompositions"),
    [
        ("squared", 200, 28, "whole", 0),
        ("squared", 200, 29, "whole", 1),
        ("squared", 60, 500, "rows", 1),
        ("logistic", 60, 500, "rows", 0),
    ],
)
def test_a_ridge_path_takes_one_decomposition(loss, n, d, method, decompositions, monkeypatch):
    calls, decompose = [], _centred.ridge_points
    monkeypatch.setattr(_centred, "ridge_points", lambda *given: calls.append(1) or decompose(*given))
    problem = LinearProblem(*table(n, d, loss), loss, L2(1.0), intercept=True)
    assert method_for(problem, 25) == method
    found = path(problem, np.geomspace(1e3, 0.03, 25))
    assert len(calls) == decompositions
    assert_proved(problem, found)
    if decompositions:
        assert all(result.options["newton_steps"] <= 1 for result in found.results)


def test_a_wide_ridge_that_the_rows_cannot_resolve_goes_by_epochs():
    X, y = table(30, 200, "squared")
    X[:, 0] *= 1e7
    result = solve(LinearProblem(X, y, "squared", L2(0.1), intercept=True))
    assert result.converged and not is_first_try(result)


def test_least_squares_reads_x_once_and_a_loss_a_few_times_for_each_strength():
    for loss, most in [("squared", 1), ("logistic", 300)]:
        problem = LinearProblem(*table(2000, 10, loss), loss, L1(1.0), intercept=True)
        found = path(problem, np.geomspace(0.3, 3e-4, 100))
        assert 1 <= sum(result.passes for result in found.results) <= most


def test_results_are_made_when_they_are_asked_for(monkeypatch):
    made, make = [], _head.result_of
    monkeypatch.setattr(_head, "result_of", lambda *given: made.append(1) or make(*given))
    grid = [0.01, 0.3, 0.1, 0.1]
    found = path(LinearProblem(*table(100, 4, "squared"), "squared", L1(1.0), intercept=True), grid)
    assert found.converged and not made
    again = pickle.loads(pickle.dumps(found))
    assert len(made) == 4 and set(vars(again)) == {"strengths", "results"}
    assert type(found.results) is tuple and dataclasses.replace(found).results is found.results
    assert list(np.argsort([result.objective for result in again.results], kind="stable")) == [0, 2, 3, 1]
    with pytest.raises(AttributeError, match="nothing"):
        _ = found.nothing


def test_a_strength_of_zero_ends_the_head():
    found = path(LinearProblem(*table(100, 4, "logistic"), "logistic", L1(1.0)), [0.1, 0.01, 0])
    assert found.converged and list(map(is_first_try, found.results)) == [True, True, False]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_tall_path_copies_under_half_of_x(loss):
    X, y = table(60_000, 30, loss)
    problem = LinearProblem(X, y, loss, L1(1.0), intercept=True, standardize=True)
    tracemalloc.start()
    found = path(problem, np.geomspace(0.1, 0.01, 5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_first_try(found.results[-1]) and peak < X.nbytes / 2


def test_a_wide_path_keeps_only_its_non_zeros_until_its_results_are_made():
    X, y = compopt.datasets.make_rcv1_like(300, 50_000)
    problem, grid = LinearProblem(X, y, "logistic", L1(1.0)), np.geomspace(0.004, 0.002, 100)
    tracemalloc.start()
    found = path(problem, grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_first_try(found.results[-1]) and found.results[-1].x.any()
    assert peak < found.coefficients.nbytes


@pytest.fixture
def copies(monkeypatch):
    """Grows whenever a fold's rows are copied."""
    made, subset = [], LinearProblem.subset
    monkeypatch.setattr(LinearProblem, "subset", lambda self, rows: made.append(1) or subset(self, rows))
    return made


@pytest.mark.parametrize("standardize", [False, True, "penalty"])
@pytest.mark.parametrize("penalty", ["lasso", "ridge", "bounds"])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.filterwarnings("ignore:under standardize")
def test_folds_copy_no_rows(loss, penalty, standardize, copies):
    (X, y), rng = table(150, 5, loss), np.random.default_rng(3)
    X[:, 2] = np.arange(150) == 7  # constant in one fold's training rows
    prox = {
        "lasso": L1(1.0, weights=[0, 1, 1, 2, 1]),
        "ridge": L2(1.0),
        "bounds": ElasticNet(1, 1, upper=0.1),
    }
    weights, offset = rng.integers(0, 3, 150) + (X[:, 2] > 0), rng.random((150, 4) if loss[0] == "m" else 150)
    options = {"intercept": True, "standardize": standardize, "sample_weight": weights, "offset": offset}
    problem, grid = LinearProblem(X, y, loss, prox[penalty], **options), [0.02, 0.2, 0.05]
    found = cross_validate(problem, grid, cv=3, tol=1e-10, keep_predictions=True)
    assert not copies
    slow = cross_validate(problem, grid, cv=3, tol=1e-10, keep_predictions=True, solver="newton")
    np.testing.assert_allclose(found.scores, slow.scores, rtol=2e-5)
    if loss != "multinomial":
        np.testing.assert_allclose(found.predictions, slow.predictions, atol=2e-4)


@pytest.mark.parametrize(("loss", "copied"), [("squared", 2), ("logistic", 0)])
def test_folds_that_overlap_and_repeat_rows(loss, copied, copies):
    problem, rng = (
        LinearProblem(*table(120, 4, loss), loss, L1(1.0), intercept=True),
        np.random.default_rng(0),
    )
    folds = [(rng.integers(0, 120, 100), rng.integers(0, 120, 40)) for _ in range(2)]
    found = cross_validate(problem, [0.1, 0.01], cv=folds, tol=1e-10)
    assert len(copies) == copied
    slow = cross_validate(problem, [0.1, 0.01], cv=folds, tol=1e-10, solver="coordinate")
    np.testing.assert_allclose(found.scores, slow.scores, rtol=1e-6)


def test_a_fold_that_holds_out_an_outlier_is_standardised_on_its_own_rows(copies):
    X, y = table(90, 3, "squared")
    X[0, 1] = 1e9
    problem = LinearProblem(X, y, "squared", L1(1.0), intercept=True, standardize=True)
    found = cross_validate(problem, [0.1, 0.01], cv=3, tol=1e-10)
    assert len(copies) == 1
    slow = cross_validate(problem, [0.1, 0.01], cv=3, tol=1e-10, solver="coordinate")
    np.testing.assert_allclose(found.scores, slow.scores, rtol=1e-6)


def test_folds_give_the_same_bits_in_threads_and_a_scorer_stays_in_one(monkeypatch):
    problem, threads = LinearProblem(*table(3000, 10, "logistic"), "logistic", L1(1.0), intercept=True), set()
    solve_fold, fitting = _folds.Folds._solve, set()

    def watched(*given):
        fitting.add(threading.get_ident())
        return solve_fold(*given)

    def score(result, rows):
        threads.add(threading.get_ident())
        return result.objective

    monkeypatch.setattr(_folds.Folds, "_solve", watched)
    grid = np.geomspace(0.1, 1e-3, 40)
    one = cross_validate(problem, grid, cv=10, n_threads=1, scoring=score)
    assert fitting == {threading.get_ident()}
    two = cross_validate(problem, grid, cv=10, n_threads=2, scoring=score)
    assert len(fitting) == two.result.options["n_threads"] and threads == {threading.get_ident()}
    np.testing.assert_array_equal(one.scores, two.scores)
    np.testing.assert_array_equal(one.losses, two.losses)


def test_a_time_limit_is_heard():
    problem = LinearProblem(*table(20_000, 60, "logistic"), "logistic", L1(1.0), intercept=True)
    with pytest.warns(compopt.ConvergenceWarning, match="max_time"):
        assert path(problem, [0.01, 0.001], max_time=1e-6).results[-1].status == "max_time"

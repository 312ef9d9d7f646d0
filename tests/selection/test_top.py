"""A default grid starts at λmax: no lower, and no higher."""

import signal
import threading

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import compopt
from compopt import LinearProblem
from compopt.prox import L1, GroupLasso


def top_by_a_linear_programme(X, lower, upper):
    """The least ‖Xᵀs‖∞/n over subgradients s, between these bounds, that sum to zero."""
    (n, d), t = X.shape, -np.ones((X.shape[1], 1))
    rows, bounds = np.block([[X.T / n, t], [-X.T / n, t]]), [*zip(lower, upper, strict=True), (0, None)]
    return scipy.optimize.linprog(
        np.eye(n + 1)[-1], rows, np.zeros(2 * d), [[*np.ones(n), 0]], [0], bounds
    ).fun


@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_under_a_kink(loss, storage):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((151, 5)) + 1
    y = np.round(X[:, 0] + rng.standard_normal(151))  # so that many rows are at the kink
    if loss == "hinge":
        y = np.where(y > 0, 1.0, -1.0)
        assert y.mean() > 0
        lower, upper = np.where(y > 0, -1.0, 1), np.where(y > 0, 0.0, 1)
    else:
        lower, upper = np.where(y < np.median(y), 0.5, -0.5), np.where(y > np.median(y), -0.5, 0.5)
    found = compopt.path(
        LinearProblem(storage(X), y, loss, L1(1.0), intercept=True), n_strengths=3, min_ratio=0.5
    )
    assert found.strengths[0] == pytest.approx(top_by_a_linear_programme(X, lower, upper), rel=1e-5)
    assert found.converged and not found.coefficients[0].any() and found.coefficients[1].any()


def test_with_non_negative_groups_of_which_one_is_free():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 5))
    y = X @ [1, -1, 1, -2, 0.5] + rng.standard_normal(90)
    residuals = y - X[:, :2] @ scipy.optimize.nnls(X[:, :2], y)[0]
    prox = GroupLasso(1.0, [[0, 1], [2, 3, 4]], weights=[0, 1], nonnegative=True)
    found = compopt.path(LinearProblem(X, y, "squared", prox), n_strengths=3)
    assert found.strengths[0] == pytest.approx(
        np.linalg.norm(np.maximum(X[:, 2:].T @ residuals / 90, 0)), rel=1e-5
    )
    assert found.converged and not found.coefficients[0, 2:].any()


def test_with_a_group_that_bears_only_a_ridge():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 4)) + rng.standard_normal((90, 1))
    prox = GroupLasso(1.0, [[0, 1], [2, 3]], weights=[0, 1], l2=1.0)
    found = compopt.path(LinearProblem(X, X.sum(axis=1), "squared", prox), n_strengths=8)
    assert found.converged and not found.coefficients[0, 2:].any() and found.coefficients[1, 2:].any()


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_folds_in_threads_stop_with_the_caller(error, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 5))
    lock, ended, callers = threading.Lock(), threading.Event(), []

    def score(result, rows):
        with lock:
            callers.append(threading.current_thread())
            is_second = len(set(callers)) == 2 and callers.count(callers[-1]) == 1
        if is_second and error is KeyboardInterrupt:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        elif is_second:
            raise error
        assert ended.wait(30)
        return 0.0

    with pytest.raises(error):
        compopt.cross_validate(LinearProblem(X, X[:, 0], "squared", L1(1.0)), n_jobs=2, scoring=score)
    ended.set()
    for thread in set(callers):
        thread.join(30)
    assert len(callers) <= 3

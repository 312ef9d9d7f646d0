import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import lars_path

import compopt
from compopt import LinearProblem, solve
from compopt.newton import _quadratic as quadratic
from compopt.prox import (
    L1,
    MCP,
    SCAD,
    Box,
    ElasticNet,
    GroupLasso,
    NonNegative,
    Slope,
    SparseGroupLasso,
    TotalVariation,
)
from compopt.testing import check_solver
from tests.solvers.engines import STORAGES, PythonLogistic, check_resumes, draw_problem

PENALTIES = {
    "lasso": lambda d, k: L1(0.03),
    "net": lambda d, k: ElasticNet(0.03, 0.1, np.linspace(0, 2, d) + 0.1, lower=-0.2),
    "box": lambda d, k: Box(0.01, 0.1),
    "groups": lambda d, k: GroupLasso(0.05, np.arange(d).reshape(3, -1).T, weights="sqrt_size", l2=0.01),
    "sparse groups": lambda d, k: SparseGroupLasso(0.02, 0.03, np.arange(d).reshape(-1, 3), nonnegative=True),
    "slope": lambda d, k: Slope(np.linspace(0.1, 0.02, d * k)),
}
LOSSES = ["squared", "logistic", "poisson", "huber", "squared_hinge", "gamma", "multinomial", "tasks"]


def wide(n=40, d=400, shared=1.0):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d)) + shared * rng.standard_normal((n, 1))
    return X, X[:, :5] @ rng.standard_normal(5) + rng.standard_normal(n)


def test_it_passes_the_checks():
    check_solver("coordinate")


@pytest.mark.parametrize("penalty", PENALTIES)
@given(seed=st.integers(0, 2**32 - 1), loss=st.sampled_from(LOSSES), d=st.sampled_from([6, 150]))
def test_it_is_certified_within_a_few_epochs(penalty, seed, loss, d):
    problem = draw_problem(seed, loss, d, PENALTIES[penalty])
    result = solve(problem, "coordinate", tol=1e-8, max_epochs=15)
    assert result.converged
    assert result.gap <= 1e-8 * abs(result.objective)


def test_a_nearly_interpolating_lasso_has_the_answer_of_lars():
    X, y = wide(30, 3000, shared=3)
    strength = 1e-5 * np.abs((X - X.mean(axis=0)).T @ y).max() / 30
    result = solve(LinearProblem(X, y, "squared", L1(strength), intercept=True), "coordinate")
    expected = lars_path(X - X.mean(axis=0), y - y.mean(), method="lasso", alpha_min=strength)[2][:, -1]
    assert np.count_nonzero(result.x) <= 29
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


@pytest.mark.parametrize("storage", STORAGES)
def test_constant_repeated_and_unscaled_columns(storage):
    X, y = wide(60, 12)
    X[:, 1], X[:, 2], X[:, 3], X[:, 4] = X[:, 0], 0, 0.1, 1e4 * X[:, 4] + 1e5
    problem = LinearProblem(STORAGES[storage](X), y, "squared", L1(0.01), intercept=True)
    result = solve(problem, "coordinate")
    assert not result.x[2:4].any()
    assert result.objective == pytest.approx(solve(problem, "newton", tol=1e-7).objective, rel=1e-6)


def test_non_negative_least_squares_is_scipys():
    X, y = wide(200, 300)
    result = solve(LinearProblem(X, y, "squared", NonNegative()), "coordinate")
    np.testing.assert_allclose(result.x, scipy.optimize.nnls(X, y)[0], atol=1e-5)


def test_features_in_no_group_are_free():
    X, y = wide(80, 150)
    prox = GroupLasso(10.0, np.arange(4, 150).reshape(-1, 2))
    result = solve(LinearProblem(X, y, "squared", prox), "coordinate")
    np.testing.assert_allclose(result.x, np.append(np.linalg.lstsq(X[:, :4], y)[0], np.zeros(146)), atol=1e-6)


@pytest.mark.parametrize("prox", [MCP(0.15), SCAD(0.15)])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_concave_penalty_ends_at_a_stationary_point(loss, prox):
    X, y = wide(150, 400, shared=0.5)
    y = y if loss == "squared" else np.random.default_rng(0).poisson(np.exp(y / 3))
    problem = LinearProblem(X, y, loss, prox, intercept=True)
    result = solve(problem, "coordinate", tol=1e-7, max_epochs=12)
    assert result.status == "stationary"
    gradient = X.T @ problem.loss.derivative(X @ result.x + result.intercept, y) / 150
    used = result.x != 0
    np.testing.assert_allclose(
        -gradient[used], (np.sign(result.x) * prox.derivative(result.x))[used], atol=1e-5
    )
    assert np.abs(gradient[~used]).max() <= 0.15
    assert prox.derivative(result.x).min() < 0.1


def test_a_python_loss_gives_the_same_answer():
    X, y = wide()
    ours, bundled = (
        solve(LinearProblem(X, np.sign(y), loss, L1(0.05), intercept=True), "coordinate", tol=1e-9)
        for loss in (PythonLogistic(), "logistic")
    )
    np.testing.assert_allclose(ours.x, bundled.x, atol=1e-5)


@pytest.mark.parametrize("convert", [np.asfortranarray, scipy.sparse.csc_array])
def test_columns_are_used_in_place(convert):
    X, y = wide(8000, 50, shared=0)
    problem = LinearProblem(convert(X), y, "squared", L1(1e-3))
    tracemalloc.start()
    solve(problem, "coordinate", n_threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * X.nbytes


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("penalty", ["lasso", "groups", "slope"])
def test_it_resumes_on_the_same_bits(loss, penalty, tmp_path):
    X, y = wide(150, 600)
    prox = PENALTIES[penalty](600, 1)
    check_resumes(
        LinearProblem(X, y if loss == "squared" else y > 0, loss, prox, intercept=True),
        "coordinate",
        tmp_path,
    )


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_an_epoch_ends_when_time_is_up(loss, monkeypatch):
    monkeypatch.setattr(quadratic, "SLICE", 1)
    X, y = wide(300, 90, shared=5)
    problem = LinearProblem(X, y > 0, loss, L1(1e-4))
    with warnings.catch_warnings(action="ignore", category=compopt.ConvergenceWarning):
        result = solve(problem, "coordinate", max_time=1e-9)
    assert result.status == "max_time"
    assert 1.001 * solve(problem, "coordinate").objective < result.objective < problem.objective(np.zeros(90))


class Doubled(GroupLasso):
    def __call__(self, x):
        return 2 * super().__call__(x)


@pytest.mark.parametrize("prox", [TotalVariation(1), Doubled(1, [[0, 1]])])
def test_it_refuses_a_formula_that_it_does_not_know(prox):
    with pytest.raises(ValueError, match="not an elastic net, a group lasso, SLOPE"):
        solve(LinearProblem(*wide(), "squared", prox), "coordinate")

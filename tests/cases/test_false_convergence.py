"""Problems on which the gradient, or the objective beside its start, looks small long before the answer."""

import warnings

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt.prox import L1, L2
from tests.cases.data import D, least_squares, targets

RNG = np.random.default_rng(0)
#: Too many columns for a Hessian.
WIDE = scipy.sparse.csr_array(RNG.standard_normal((3000, 2600)) * (RNG.random((3000, 2600)) < 0.004))
Y = targets(WIDE)


@pytest.mark.parametrize("offset", [1e8, 1.7e9])
def test_an_offset_in_y_does_not_loosen_the_tolerance(offset):
    near, far = (
        compopt.solve(compopt.LinearProblem(WIDE, y, "squared", L2(1e-3), intercept=True), seed=0)
        for y in (Y, Y + offset)
    )
    assert far.converged and far.objective == pytest.approx(near.objective, rel=2e-6)


def test_a_constant_y_still_ends():
    result = compopt.solve(compopt.LinearProblem(D, np.full(200, 3.3), "squared", L2(0.1), intercept=True))
    assert result.converged and result.intercept == pytest.approx(3.3)


@pytest.mark.parametrize("offset", [1e9, 1e11])
def test_a_column_whose_offset_dwarfs_its_spread(offset):
    X, y = D + offset * (np.arange(20) == 0), targets(D)
    result = compopt.solve(compopt.LinearProblem(X, y, "squared", intercept=True), seed=0)
    assert result.objective == pytest.approx(least_squares(X - X[0], y, True), rel=1e-5)


@pytest.mark.parametrize("prox", [None, L2(1e-3)])
def test_a_valley_between_two_timestamps_among_many_columns(prox):
    rng = np.random.default_rng(1)
    start, duration = rng.uniform(0, 1e8, 3000), rng.exponential(10, 3000)
    X = scipy.sparse.hstack([np.column_stack([start, start + duration]), WIDE[:, :1500], 0 * WIDE[:, 1500:]])
    problem = compopt.LinearProblem(X, Y + duration / 10, "squared", prox, intercept=True)
    # The same problem in the start and the duration has no valley, and its answer is a point of this one.
    plain = scipy.sparse.hstack([duration[:, None], WIDE[:, :1500]])
    easy = compopt.solve(
        compopt.LinearProblem(plain, Y + duration / 10, "squared", L2(1e-3), intercept=True), seed=0
    )
    known = problem.objective(np.r_[-easy.x[0], easy.x, np.zeros(1100)], easy.intercept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", compopt.ConvergenceWarning)
        result = compopt.solve(problem, seed=0, max_epochs=250)
    assert not result.converged or result.objective <= known * (1 + 1e-6)


def test_a_slow_run_with_an_intercept_keeps_its_gap():
    result = compopt.solve(compopt.LinearProblem(WIDE, Y > 0, "logistic", L1(1e-4), intercept=True), seed=0)
    assert result.converged and result.gap is not None


def test_sgd_leaves_zero_under_l1():
    problem = compopt.LinearProblem(WIDE, Y > 0, "logistic", L1(1e-4), intercept=True)
    best, result = compopt.solve(problem, seed=0), compopt.solve(problem, "sgd", tol=0, max_epochs=30, seed=0)
    assert result.objective < (best.objective + np.log(2)) / 2

"""Working sets under SLOPE, and under a bound at zero with no l1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from compopt import LinearProblem, solve
from compopt.prox import L2, Box, ElasticNet, NonNegative, Slope
from compopt.testing import check_prox

MIXED = ElasticNet(l2=1, lower=[0, 0, -np.inf, -1, 0.5], upper=[np.inf, 2, 0, 1, 2])


@pytest.mark.parametrize("strengths", [np.linspace(2, 1, 9), np.ones(9), [3, 3, 1] + [0] * 6])
def test_slopes_score_is_the_multiple_of_the_penalty_that_holds_a_feature(strengths):
    prox = Slope(strengths)
    check_prox(prox)
    for gradient in np.random.default_rng(0).integers(-5, 6, (30, 9)).astype(float):
        for j, score in enumerate(prox.entry_scores(gradient)):
            assert prox.prox(gradient, score * (1 + 1e-9))[j] == 0
            assert (prox.prox(gradient, score * (1 - 1e-9))[j] != 0) == (gradient[j] != 0)


def test_slope_breaks_the_ties_of_a_pool_by_the_pull():
    scores = Slope([9, 1, 1]).entry_scores(np.array([4.0, -5, 3]))
    assert_allclose(scores, 12 / 11)
    assert scores[1] > scores[0] > scores[2]


def test_no_scores_where_solutions_are_not_sparse():
    for prox in (L2(1), Box(-1, 1), Box([0, -1, -1, -1], 1), Slope(np.zeros(4))):
        assert prox.entry_scores(np.ones(4)) is None
    assert Slope(np.ones(4)).entry_scores(np.ones((2, 2))) is None


def test_a_bound_at_zero():
    assert_array_equal(NonNegative().entry_scores(np.array([1, 0, -1e-300, -2, -4])), [0, 0, 2, 2.5, 3])
    assert_array_equal(MIXED.entry_scores(np.array([1.0, -1, 2, 0, 0])), [0, 2.5, 3, np.inf, np.inf])
    for shape in (5, (5, 2)):
        check_prox(MIXED, shape)


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    X = rng.random((40, 900)) ** 4
    return X, X[:, :3].sum(axis=1) + rng.standard_normal(40)


def test_slope_is_solved_on_a_working_set(wide):
    problem = LinearProblem(*wide, "squared", Slope(np.linspace(0.1, 0.05, 900)), intercept=True)
    result = solve(problem, "ms2gd", seed=0)
    assert result.converged and result.options["working_set"] and result.x.any()
    assert result.objective == pytest.approx(solve(problem, "coordinate").objective, rel=2e-6)


def test_non_negative_least_squares_is_solved_on_a_working_set(wide):
    X, y = wide[0], wide[1] - 0.5
    result = solve(LinearProblem(X, y, "squared", NonNegative()), "ms2gd", seed=0)
    assert result.converged and result.options["working_set"]
    assert result.objective == pytest.approx(nnls(X, y)[1] ** 2 / 80, rel=1e-6)

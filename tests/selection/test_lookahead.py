"""A path whose solver goes through several strengths at once."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import lasso_path

from compopt import LinearProblem, cross_validate, path, solve
from compopt.newton._engine import Engine
from compopt.prox import L1, ElasticNet, GroupLasso, Slope
from compopt.selection._strength import with_strength

rng = np.random.default_rng(0)
X = (rng.standard_normal((50, 300)) + rng.standard_normal((50, 1)) + 1) * (rng.random((50, 300)) < 0.6)
SIGNAL = X[:, :4] @ [2, -1, 1, -2] + rng.standard_normal(50)
TARGETS = {"squared": SIGNAL + 3, "logistic": SIGNAL > 0, "poisson": rng.poisson(np.exp(SIGNAL / 5))}
PENALTIES = {
    "lasso": L1(0.3),
    "net": ElasticNet(1, 0.5, rng.uniform(0.5, 2, 300), lower=-0.3),
    "groups": GroupLasso(
        2, np.arange(300).reshape(-1, 3), weights=rng.uniform(0.5, 2, 100), nonnegative=True
    ),
    "slope": Slope(np.linspace(2, 1, 300)),
}


@pytest.fixture
def followed(monkeypatch):
    """How many points each call of the follower gave."""
    counts, follow = [], Engine.follow

    def counting(self, *arguments):
        points, margins = follow(self, *arguments)
        counts.append(len(points))
        return points, margins

    monkeypatch.setattr(Engine, "follow", counting)
    return counts


def check_certificates(problem, found, tol, every=1):
    assert found.converged
    for strength, result in zip(found.strengths[::every], found.results[::every], strict=True):
        alone = problem.with_prox(with_strength(problem.prox, strength))
        best = solve(alone, "coordinate", x0=result, tol=1e-10).objective
        assert result.objective == pytest.approx(alone.objective(result.x, result.intercept), rel=1e-12)
        assert result.objective - best <= result.gap <= tol * abs(result.objective)


@pytest.mark.parametrize("tol", [1e-2, 1e-7])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", TARGETS)
def test_each_point_has_a_true_gap(loss, penalty, tol, followed):
    options = [
        {"intercept": True, "sample_weight": np.arange(50) % 4, "offset": SIGNAL / 10},
        {"intercept": True, "standardize": True},
        {},
    ][(len(loss) + len(penalty)) % 3]
    data = scipy.sparse.csr_array(X) if tol > 1e-3 else X
    problem = LinearProblem(data, TARGETS[loss], loss, PENALTIES[penalty], **options)
    found = path(problem, n_strengths=20, min_ratio=0.05, solver="coordinate", tol=tol)
    assert sum(followed) >= 15
    check_certificates(problem, found, tol, every=3)


def test_a_lasso_path_is_scikit_learns_in_few_passes():
    found = path(
        LinearProblem(X, SIGNAL, "squared", L1(1)), n_strengths=100, min_ratio=0.02, solver="coordinate"
    )
    expected = lasso_path(X, SIGNAL, alphas=found.strengths, tol=1e-12, max_iter=10**5)[1]
    np.testing.assert_allclose(found.coefficients, expected.T, atol=1e-4)
    assert sum(result.passes for result in found.results) < 30


@pytest.mark.parametrize("fault", [1.01, np.nan])
def test_wrong_points_are_solved_again(fault, monkeypatch):
    follow = Engine.follow

    def faulty(self, *arguments):
        points, margins = follow(self, *arguments)
        points[1:], margins[1:] = fault * points[1:], fault * margins[1:]
        return points, margins

    monkeypatch.setattr(Engine, "follow", faulty)
    problem = LinearProblem(X, SIGNAL, "squared", L1(1), intercept=True)
    check_certificates(problem, path(problem, n_strengths=12, solver="coordinate"), 1e-6)


def test_it_gives_up_where_its_gap_cannot_close(followed):
    problem = LinearProblem(X[:, :8], SIGNAL > 0, "logistic", L1(1, weights=np.arange(8)))
    assert path(problem, n_strengths=30, min_ratio=0.05, solver="coordinate").converged
    assert 0 < len(followed) <= 12


def test_a_callback_sees_every_strength(followed):
    seen = set()
    path(
        LinearProblem(X, SIGNAL, "squared", L1(1)),
        [0.3, 0.2, 0.1],
        solver="coordinate",
        callback=lambda r: seen.add(r.objective),
    )
    assert len(seen) >= 3
    assert not followed


def test_repeated_strengths_and_zero():
    problem = LinearProblem(X[:, :8], SIGNAL, "squared", L1(1))
    found = path(problem, [0.1, 0, 0.5, 0.1, 0.2, 0], solver="coordinate")
    np.testing.assert_allclose(found.coefficients[0], found.coefficients[3], atol=1e-9)
    np.testing.assert_allclose(found.coefficients[1], np.linalg.lstsq(X[:, :8], SIGNAL)[0], atol=1e-6)


def test_cross_validation_follows_its_paths(followed):
    problem = LinearProblem(X, SIGNAL, "squared", L1(1), intercept=True)
    cross_validate(problem, n_strengths=20, min_ratio=0.05, cv=3, solver="coordinate", seed=0)
    assert sum(followed) >= 3 * 15


def test_the_extra_memory_is_within_x_and_the_results():
    data = np.random.default_rng(1).standard_normal((200, 5000))
    problem = LinearProblem(data, data[:, :20].sum(axis=1), "squared", L1(1), intercept=True)
    tracemalloc.start()
    path(problem, np.geomspace(1, 0.02, 40), solver="coordinate", n_threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes + 40 * 5000 * 8

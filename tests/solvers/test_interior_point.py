"""The interior-point method for the hinge and the quantile loss, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt import LinearProblem, solve
from compopt.loss import Quantile
from compopt.prox import L1, L2, Box, ElasticNet, GroupLasso
from compopt_solvers._kinks import band

PENALTIES = {
    "none": lambda d: ElasticNet(),
    "lasso": lambda d: L1(0.02),
    "ridge": lambda d: L2(1e-5),
    "net": lambda d: ElasticNet(0.01, 0.1),
    "free column": lambda d: L1(0.05, weights=np.arange(d) > 0),
}


def table(n, d, loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.8)
    z = X[:, 0] - X[:, 1] + rng.standard_normal(n) * (1 + np.abs(X[:, 0]))
    return X * np.geomspace(1, 1e3, d), np.sign(z - 0.5) if loss == "hinge" else z + 50


def optimum(X, y, loss, prox, intercept, weights=None, offset=0.0):
    x, c = cp.Variable(X.shape[1]), cp.Variable()
    z, form = X @ x + c * intercept + offset, prox.separable_form(X.shape[1:])
    rows = cp.pos(1 - cp.multiply(y, z)) if loss == "hinge" else cp.maximum(0.8 * (y - z), 0.2 * (z - y))
    shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    program = cp.Problem(cp.Minimize(shares @ rows + form.l1 @ cp.abs(x) + form.l2 @ x**2 / 2))
    return program.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def problem_of(X, y, loss, prox, **options):
    return LinearProblem(X, y, loss if loss == "hinge" else Quantile(0.8), prox, **options)


def assert_solved(result, best):
    assert result.converged and result.gap <= 1e-6 * result.objective
    assert result.objective == pytest.approx(best, rel=1e-7)


@pytest.fixture
def bands(monkeypatch):
    """What each solve in a band of rows returned."""
    found, in_band = [], band.Band._in_band
    monkeypatch.setattr(band.Band, "_in_band", lambda *given: found.append(in_band(*given)) or found[-1])
    return found


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_it_is_exact(loss, penalty, intercept, bands):
    (X, y), prox = table(120, 5, loss), PENALTIES[penalty](5)
    result = solve(problem_of(X, y, loss, prox, intercept=intercept), "interior-point")
    assert_solved(result, optimum(X, y, loss, prox, intercept))
    assert not bands and result.options["newton_steps"] < 60


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("penalty", ["none", "lasso", "ridge"])
@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_tall_data_is_solved_in_a_band_of_rows(loss, penalty, form, bands):
    (X, y), prox, rng = table(4000, 3, loss), PENALTIES[penalty](3), np.random.default_rng(1)
    weights, offset = rng.integers(0, 4, len(y)), rng.standard_normal(len(y)) / 3
    problem = problem_of(form(X), y, loss, prox, intercept=True, sample_weight=weights, offset=offset)
    assert_solved(solve(problem, "interior-point", seed=0), optimum(X, y, loss, prox, True, weights, offset))
    assert bands and bands[0] is not None


def test_a_band_that_fails_gives_way_to_all_the_rows(bands, monkeypatch):
    monkeypatch.setattr(band, "MOST_SHARE", 0.01)
    X, y = table(4000, 3, "quantile")
    result = solve(problem_of(X, y, "quantile", None, intercept=True), "interior-point", seed=0)
    assert_solved(result, optimum(X, y, "quantile", ElasticNet(), True))
    assert bands[0] is None


def test_sparse_rows_stay_sparse():
    X = scipy.sparse.random_array((300, 40), density=0.04, rng=0, format="csr")
    y = X @ np.cos(np.arange(40)) + np.sin(np.arange(300))
    result = solve(problem_of(X, y, "quantile", L1(2e-3), intercept=True), "interior-point")
    assert_solved(result, optimum(X, y, "quantile", L1(2e-3), True))
    assert 0 < np.count_nonzero(result.x) < 35


def test_collinear_and_constant_columns():
    years = 1990.0 + np.arange(90) / 3
    X = np.column_stack([years, years**2, years**3, 2 * years, np.full(90, 3.4)])
    y = np.cos(years / 5) + np.sin(np.arange(90))
    whitened = np.linalg.qr(np.vander(years - years.mean(), 4))[0]
    result = solve(problem_of(X, y, "quantile", None, intercept=True), "interior-point")
    assert result.converged
    assert result.objective == pytest.approx(optimum(whitened, y, "quantile", ElasticNet(), False), rel=1e-6)


def test_a_hinge_on_partly_separable_classes_stays_bounded():
    X, y = table(200, 3, "hinge")
    X[:, 2] = (y > 0) & (np.arange(200) % 5 == 0)
    result = solve(LinearProblem(X, y, "hinge", intercept=True), "interior-point")
    assert_solved(result, optimum(X, y, "hinge", ElasticNet(), True))
    assert np.abs(result.x).max() < 1e4


def test_a_penalised_exact_fit_in_a_band():
    X, _ = table(5000, 3, "quantile")
    problem = problem_of(X, 2 * X[:, 0], "quantile", L1(1e-3), intercept=True)
    result = solve(problem, "interior-point", seed=0)
    assert result.converged
    np.testing.assert_allclose(result.x, [2, 0, 0], atol=1e-9)


def test_it_resumes_on_the_same_bits(tmp_path):
    problem = problem_of(*table(4000, 3, "quantile"), "quantile", None, intercept=True)
    options = {"solver": "interior-point", "seed": 0, "tol": 0, "max_epochs": 4}
    solve(problem, checkpoint=tmp_path / "run.npz", callback=lambda _: True, **options)
    resumed = solve(problem, checkpoint=tmp_path / "run.npz", **options)
    np.testing.assert_array_equal(resumed.x, solve(problem, **options).x)


@pytest.mark.parametrize(
    ("loss", "prox", "d", "words"),
    [
        ("squared", GroupLasso(0.1, [[0, 1], [2]]), 3, "only L1 terms"),
        ("hinge", Box(0, 1), 3, "no bounds"),
        ("hinge", L2(1), 2600, "too large"),
    ],
)
def test_what_it_refuses(loss, prox, d, words):
    with pytest.raises(ValueError, match=words):
        compopt.solve(LinearProblem(*table(10, d, "hinge"), loss, prox), "interior-point")


def test_a_lasso_beside_a_column_of_huge_units():
    X, y = table(400, 6, "quantile")
    X[:, 0] = 1e8 * np.exp(2 * X[:, 0])
    found = compopt.path(problem_of(X, y, "quantile", L1(1.0), intercept=True), n_strengths=6, min_ratio=0.1)
    assert found.converged and max(result.options["newton_steps"] for result in found.results) < 60

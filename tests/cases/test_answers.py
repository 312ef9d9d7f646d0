"""Inputs on which other solvers have silently returned wrong answers."""

import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt.prox import L1, L2, ElasticNet
from tests.cases.data import BATCHES, D, S, check, every_route, least_squares, reference, solve, targets


@every_route
def test_rows_of_zeros_never_stop_a_run_at_its_start(settings):
    x = np.array([-2.0, 0, 0, 0, 2])
    problem = compopt.LinearProblem(x[:, None], x, "squared", ElasticNet(0.4, 0.4))
    for seed in range(200 if settings["solver"] == "ms2gd" and "batch_size" not in settings else 20):
        result = solve(problem, settings, seed=seed)
        assert result.converged
        assert result.x[0] == pytest.approx(0.6, abs=1e-3)


@every_route
def test_a_lasso_scales_with_its_targets(settings):
    results = {
        scale: solve(compopt.LinearProblem(D, scale * targets(D), "squared", L1(0.05 * scale)), settings)
        for scale in (1e-6, 1, 1e6)
    }
    for scale, result in results.items():
        np.testing.assert_allclose(result.x / scale, results[1].x, atol=1e-9)
        assert result.n_epochs == results[1].n_epochs


@every_route
@pytest.mark.parametrize("X", [D, S], ids=["D", "S"])
def test_a_large_intercept(settings, X):
    y = targets(X) + 100
    epochs = [
        check(settings, stored, y, "squared", 0.01, 0.01, intercept=True, route=True).n_epochs
        for stored in (scipy.sparse.csr_array(X), scipy.sparse.csr_array(X).toarray())
    ]
    assert max(epochs) <= 2 * min(epochs) + 3


@every_route
def test_the_intercept_alone(settings):
    y = np.repeat([0, 1], [180, 20])
    result = solve(compopt.LinearProblem(D, y, "logistic", L1(100), intercept=True), settings)
    assert not result.x.any()
    assert result.intercept == pytest.approx(np.log(1 / 9), abs=3e-3)


@every_route
@pytest.mark.parametrize("factor", [1, 1e6])
def test_weights_are_repeated_rows(settings, factor):
    y, counts = targets(D, "logistic"), np.append(1000, np.random.default_rng(0).integers(0, 6, 199))
    repeated = compopt.LinearProblem(
        D.repeat(counts, axis=0), y.repeat(counts), "logistic", L2(0.01), intercept=True
    )
    weighted = compopt.LinearProblem(
        D, y, "logistic", L2(0.01), intercept=True, sample_weight=factor * counts
    )
    result, expected = (
        solve(weighted, settings, tol=1e-11),
        compopt.solve(repeated, tol=1e-12),
    )
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)
    assert result.objective == pytest.approx(repeated.objective(result.x, result.intercept), rel=1e-12)


@every_route
def test_unpenalised_columns(settings):
    y = targets(D)
    check(settings, D, y, "squared", l1=0.1, weights=np.zeros(20), best=least_squares(D, y), route=True)
    check(settings, D, y, "squared", l1=0.1, weights=np.arange(20) % 2, route=True)


@every_route
def test_untidy_csr_is_the_same_matrix(settings):
    parts = [slice(start, stop) for start, stop in zip(S.indptr, S.indptr[1:], strict=False)]
    data = np.concatenate([np.r_[S.data[row][::-1] / 2, S.data[row] / 2, 0] for row in parts])
    indices = np.concatenate([np.r_[S.indices[row][::-1], S.indices[row], 7] for row in parts])
    untidy = scipy.sparse.csr_array((data, indices, 2 * S.indptr + np.arange(301)), shape=S.shape)
    before = [array.copy() for array in (untidy.data, untidy.indices, untidy.indptr)]
    y = targets(S, "logistic")
    got, expected = (
        solve(compopt.LinearProblem(X, y, "logistic", ElasticNet(1e-3, 1e-3)), settings, tol=1e-12)
        for X in (untidy, S)
    )
    np.testing.assert_allclose(got.x, expected.x, atol=1e-4)
    for array, copy in zip((untidy.data, untidy.indices, untidy.indptr), before, strict=True):
        np.testing.assert_array_equal(array, copy)


@every_route
@pytest.mark.parametrize("l2", [0, 1e-300])
@pytest.mark.parametrize("kind", ["tall", "wide", "exact"])
def test_least_squares_converges(settings, l2, kind):
    X = D.T if kind == "wide" else D
    y = X @ np.arange(20.0) if kind == "exact" else targets(X)
    result = solve(compopt.LinearProblem(X, y, "squared", L2(l2)), settings)
    assert result.converged
    np.testing.assert_allclose(X @ result.x, X @ np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize("case", ["large intercept", "small targets", "unpenalised columns"])
def test_the_same_cases_on_a_working_set(case):
    scale, shift = 1e-6 if case == "small targets" else 1, 100 * (case == "large intercept")
    weights = np.arange(20) % 2 if case == "unpenalised columns" else np.ones(20)
    best = reference(D, targets(D) + shift, "squared", 0.1, weights=weights, intercept=True) * scale**2
    # Columns that are too faint to enter leave the optimum as it is.
    wide = np.column_stack([D, 0.05 * np.random.default_rng(2).standard_normal((200, 300))])
    options = {"weights": np.append(weights, np.ones(300)), "intercept": True, "best": best, "route": True}
    for settings in ({"solver": "ms2gd"}, {"solver": "s2gd"}, *BATCHES.values()):
        result = check(settings, wide, scale * targets(D) + shift, "squared", 0.1 * scale, **options)
        assert result.options["working_set"]
        assert not result.x[20:].any()

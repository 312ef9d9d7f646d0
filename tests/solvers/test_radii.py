"""The solve in a group lasso's norms, against NumPy twins and against the sweeps alone."""

import numpy as np
import pytest
from hypothesis import given

import compopt
from compopt import Run
from compopt.matrix._selection import Selection
from compopt.newton import _radii as radii
from compopt.newton._entries import EntrySweeps
from compopt.newton._hessians import WeightedHessian
from compopt.prox import GroupLasso
from tests.solvers.engines import STORAGES
from tests.solvers.test_descent_kernels import (
    add_columns,
    block_sweeps,
    draw_matrix,
    flags,
    quadratic,
    seeds,
    twin_hessian,
    twin_minimum,
)


@pytest.mark.parametrize(("k", "gram"), [(1, False), (1, True), (3, False)])
@given(seed=seeds, sparse=flags, intercept=flags)
def test_the_model_along_blocks_is_its_twin(k, gram, seed, sparse, intercept):
    rng = np.random.default_rng(seed)
    A, weights = draw_matrix(rng, 20, 8), rng.random(20) * (np.arange(20) != 3)
    hessian = WeightedHessian(add_columns(Selection(20, sparse), A), intercept, weights, k)
    if gram:
        hessian.grow_gram(8, Run())
    variables, amounts, starts = np.array([0, 1, 2, 4, 6, 7]), rng.standard_normal(6), np.array([0, 3, 4, 6])
    U = np.zeros((8 * k, 3))
    U[variables, np.arange(3).repeat(np.diff(starts))] = amounts
    H, g = twin_hessian(A, weights[:, None, None] * np.eye(k), intercept), rng.standard_normal(8 * k)
    g *= hessian.diagonal.repeat(k) > 0
    sweeps = EntrySweeps(x := np.zeros(8 * k), np.tile([[0.0], [0], [-np.inf], [np.inf]], 8 * k))
    sweeps.use(model := hessian.model(g), {})
    sweeps.run(np.inf, 0)
    found, slopes, state_after = model.block_along(variables, amounts, starts)
    np.testing.assert_allclose(found, U.T @ H @ U, atol=1e-10)
    np.testing.assert_allclose(slopes, U.T @ (g + H @ x), atol=1e-8)
    step = -slopes / (1 + np.trace(found))
    assert sweeps.attempt(x + U @ step, state := state_after(step)) and (state is None) == gram
    np.testing.assert_allclose(model.slopes(np.arange(8 * k)), g + H @ x, atol=1e-8)


@pytest.mark.parametrize("gram", [False, True])
def test_the_gap_falls_to_about_the_error(gram):
    rng = np.random.default_rng(0)
    H, g, model = quadratic(rng, 60, 24, gram)
    prox = GroupLasso(
        strength := 0.9 * np.linalg.norm(g.reshape(6, 4), axis=1).mean(), np.arange(24).reshape(6, 4)
    )
    best = twin_minimum(H, g, prox)
    start = best * (1 + 1e-3 * rng.standard_normal(24))
    sweeps, _ = block_sweeps(prox, model, 24)
    assert sweeps.attempt(start) and 1 < np.count_nonzero(best) / 4 < 6

    solver = radii.Radii(prox.flat_groups[1], np.full(6, strength))
    before, after = solver._gap(sweeps), solver.solve(sweeps)
    value, least = (g @ x + x @ H @ x / 2 + prox(x) for x in (sweeps.point, best))
    assert value - least <= after < before / 100


def test_norms_that_would_turn_negative_stay_at_zero():
    rng = np.random.default_rng(1)
    A, b, start = rng.standard_normal((30, 8)), rng.standard_normal(30), np.ones(8)
    found = radii._minimise(A.T @ A, A.T @ (A @ start - b), start)
    kept = found > 0
    assert found.min() == 0 and kept.any() and np.linalg.lstsq(A, b, rcond=None)[0].min() < 0
    np.testing.assert_allclose(found[kept], np.linalg.lstsq(A[:, kept], b, rcond=None)[0], atol=1e-9)


@pytest.mark.parametrize("storage", STORAGES.values(), ids=STORAGES)
def test_a_path_takes_it_unless_it_is_too_dear(storage, monkeypatch):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((150, 1200)) + rng.standard_normal((150, 60)).repeat(20, axis=1)
    y = X[:, ::70].sum(axis=1) + rng.standard_normal(150)
    prox = GroupLasso(1.0, np.arange(1200).reshape(-1, 6), weights=rng.uniform(0.5, 2, 200))
    problem = compopt.LinearProblem(storage(X), y, "squared", prox, intercept=True)
    calls, solve = [], radii.Radii.solve
    monkeypatch.setattr(radii.Radii, "solve", lambda *given: calls.append(1) or solve(*given))

    quick = compopt.path(problem, n_strengths=8, min_ratio=0.02)
    assert quick.converged and calls
    calls.clear()
    monkeypatch.setattr(radii, "WORTH", 0)
    exact = compopt.path(problem, quick.strengths, tol=1e-10)
    assert exact.converged and not calls
    for one, other in zip(quick.results, exact.results, strict=True):
        assert one.objective - other.objective <= one.gap

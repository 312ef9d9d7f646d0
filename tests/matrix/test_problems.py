"""A problem on any kind of matrix has the answer that it has on a dense array."""

import itertools
import pickle

import numpy as np
import pytest

import compopt
from compopt import LinearProblem, prox
from tests.matrix.kinds import KINDS, dense, make

OPTIONS = list(itertools.product([False, True], repeat=3))
MODELS = {
    "lasso": ("squared", prox.L1(0.05)),
    "net": ("logistic", prox.ElasticNet(0.01, 0.1)),
    "softmax": ("multinomial", prox.GroupLasso(0.03, [[j, j + 1] for j in range(0, 12, 2)])),
}


def pair(name, model, standardize, weighted, intercept, n=40, d=12):
    (matrix, twin), rng, (loss, penalty) = make(name, n, d), np.random.default_rng(1), MODELS[model]
    y = twin[:, :6].sum(axis=1) + rng.standard_normal(n)
    y = y if loss == "squared" else y.argsort().argsort() * (2 if loss == "logistic" else 3) // n
    weights = rng.integers(0, 4, n) if weighted else None
    options = {"standardize": standardize, "sample_weight": weights, "intercept": intercept}
    return [LinearProblem(X, y, loss, penalty, **options) for X in (matrix, twin)]


def assert_solved(problem, twin, solver):
    best = compopt.solve(twin, "fista", tol=1e-9).objective
    result = compopt.solve(problem, solver, tol=1e-7, seed=0)
    assert result.converged and result.objective - best <= result.gap + 1e-13
    assert twin.objective(result.x, result.intercept) == pytest.approx(best, rel=1e-6)


def options_for(name, turn):
    """`standardize`, weights and an intercept: the kinds take turns at their eight combinations."""
    return OPTIONS[(list(KINDS).index(name) + 3 * turn) % len(OPTIONS)]


@pytest.mark.parametrize("name", KINDS)
def test_the_objective_and_its_gradient(name):
    for options in OPTIONS:
        problem, twin = pair(name, "softmax", *options)
        point = np.random.default_rng(0).standard_normal(problem.size)
        found, expected = (each.snapshot(point, compopt.Run()) for each in (problem, twin))
        assert found.objective == pytest.approx(expected.objective, rel=1e-11)
        np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-11)
        np.testing.assert_allclose(dense(problem.X), twin.X, atol=1e-11)
    assert pickle.loads(pickle.dumps(problem)).snapshot(point, compopt.Run()).objective == found.objective


@pytest.mark.parametrize("name", KINDS)
def test_each_engine(name):
    for turn, (model, solver) in enumerate(
        [
            ("lasso", "coordinate"),
            ("softmax", "coordinate"),
            ("net", "newton"),
            ("net", "sdca"),
            ("net", "ms2gd"),
        ]
    ):
        problem, twin = pair(name, model, *options_for(name, turn))
        if solver != "coordinate" and problem.matrix.rows is None:
            with pytest.raises(ValueError, match=r"cannot solve .* These can: auto"):
                compopt.solve(problem, solver)
        else:
            assert_solved(problem, twin, solver)


@pytest.mark.parametrize("solver", compopt.solvers())
@pytest.mark.parametrize("name", ["int8-F", "categorical", "blocks-mixed", "centred-csr", "operator"])
def test_every_solver_descends_or_refuses(name, solver):
    problem, twin = pair(name, "net", True, True, True)
    by_products = "auto", "coordinate", "fista", "prox-gradient", "interior-point", "primal-dual"
    if name == "operator" and solver not in by_products:
        with pytest.raises(ValueError, match=r"cannot solve .* These can: auto"):
            compopt.solve(problem, solver)
    elif solver == "sgd":  # it never gets near enough for a certificate
        result, best = compopt.solve(problem, solver, tol=0, max_epochs=30, seed=0), compopt.solve(twin)
        assert twin.objective(result.x, result.intercept) == pytest.approx(best.objective, rel=0.05)
    else:
        assert_solved(problem, twin, solver)


@pytest.mark.parametrize("name", KINDS)
def test_a_wide_path(name):
    model = ("lasso", "net")[list(KINDS).index(name) // 8 % 2]
    problem, twin = pair(name, model, *options_for(name, 5), n=30, d=120)
    found, expected = (
        compopt.path(one, n_strengths=4, min_ratio=0.2, tol=1e-9, seed=0) for one in (problem, twin)
    )
    np.testing.assert_allclose(found.strengths, expected.strengths, rtol=1e-6)
    for one, other in zip(found.results, expected.results, strict=True):
        assert one.converged and one.objective == pytest.approx(other.objective, rel=1e-7)


@pytest.mark.filterwarnings("ignore:the best strength")
@pytest.mark.parametrize("name", KINDS)
def test_cross_validation(name):
    problem, twin = pair(name, "net", *options_for(name, 6), n=90)
    solver = "auto" if problem.matrix.rows is None else "sdca"  # so a fold must keep its rows
    found = compopt.cross_validate(problem, [0.03, 0.01], cv=2, solver=solver, tol=1e-10)
    expected = compopt.cross_validate(twin, [0.03, 0.01], cv=2, tol=1e-10)
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4)

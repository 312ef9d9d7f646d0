"""Every loss and every prox, by Newton steps, by batches and on a working set, against cvxpy."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import compopt
from compopt.loss import compopt_losses
from compopt.prox import L1, ElasticNet, GroupLasso, Simplex
from tests.prox_cases import GROUPS, NAMES, D, build, minimise

N, K = 50, 3
LOSSES = {
    "logistic": lambda z, y: cp.logistic(-cp.multiply(y, z)),
    "squared": lambda z, y: cp.square(z - y) / 2,
    "squared_hinge": lambda z, y: cp.square(cp.pos(1 - cp.multiply(y, z))),
    "smooth_hinge": lambda z, y: cp.huber(cp.pos(1 - cp.multiply(y, z))) / 2,
    "huber": lambda z, y: cp.huber(z - y) / 2,
    "poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
    "binomial": lambda z, y: cp.logistic(z) - cp.multiply(y, z),
    "gamma": lambda z, y: cp.multiply(y, cp.exp(-z)) + z,
    "tweedie": lambda z, y: 2 * cp.exp(z / 2) + 2 * cp.multiply(y, cp.exp(-z / 2)),
    "negative_binomial": lambda z, y: cp.multiply(y + 1, cp.logistic(z)) - cp.multiply(y, z),
    "multinomial": lambda z, y: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(y == np.arange(K), z), axis=1),
}
SCALARS = sorted(LOSSES.keys() - {"multinomial"})
# Each prox meets a vector and a matrix, and each loss several proxes.
PAIRS = [(SCALARS[i % len(SCALARS)], prox) for i, prox in enumerate(NAMES)]
PAIRS += [("multinomial", prox) for prox in NAMES]


@functools.cache
def reference(loss, name, intercept):
    """The data, the prox and cvxpy's optimum."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, D)) * (rng.random((N, D)) < 0.4)
    signal = X @ rng.standard_normal(D) / 2 + rng.standard_normal(N) + 0.3
    counts = rng.poisson(np.exp(signal / 2))
    y = {
        "squared": signal,
        "huber": signal,
        "poisson": counts,
        "tweedie": counts,
        "negative_binomial": counts,
        "gamma": np.exp(signal / 2),
        "binomial": 1 / (1 + np.exp(-signal)),
        "multinomial": np.digitize(signal, [-0.3, 0.7]),
    }.get(loss, np.sign(signal))
    k = K if loss == "multinomial" else 1
    prox, model = build(name, 0.02, k)
    x = cp.Variable((D, k))
    z = X @ x + np.ones((N, 1)) @ cp.Variable((1, k)) if intercept else X @ x
    return X, y, prox, minimise(cp.sum(LOSSES[loss](z, y[:, None])) / N, model, x)


def check(problem, optimum, solver, **options):
    """Solve, compare, and return what ran."""
    result = compopt.solve(problem, solver, seed=0, n_threads=1, **options)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1.1e-6)
    assert result.gap is not None
    for record in result.history:  # cvxpy's optimum is good to about 1e-8
        assert record["gap"] is None or record["gap"] >= record["objective"] - optimum - 2e-8
    return result.options


def test_every_smooth_loss_is_compared():
    X, y, *_ = reference("logistic", "l2", False)
    for name in compopt_losses().keys() - LOSSES.keys():
        assert "nonsmooth" in compopt.LinearProblem(X, y, name).traits


@pytest.mark.parametrize("solver", ["ms2gd", "saga", "fista"])
@pytest.mark.parametrize(("loss", "name"), PAIRS)
def test_agrees_with_cvxpy(loss, name, solver):
    intercept = PAIRS.index((loss, name)) % 5 < 2
    X, y, prox, optimum = reference(loss, name, intercept)
    for layout in (np.asarray, scipy.sparse.csr_array):
        problem = compopt.LinearProblem(layout(X), y, loss, prox, intercept=intercept)
        # A Newton step is the same under either solver, so each takes it on one layout.
        if solver == "fista" or problem.is_sparse == (solver == "saga"):
            ran = check(problem, optimum, solver)
            assert solver == "fista" or (ran["preconditioning"] and ran["newton_steps"])
        if solver != "fista":
            ran = check(problem, optimum, solver, preconditioning=False, batch_size=4)
            assert (ran["batch_size"], ran["last_step"], ran["preconditioning"]) == (4, "stochastic", False)


@pytest.mark.parametrize("solver", ["ms2gd", "saga"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
@pytest.mark.parametrize("name", ["l1", "elastic_net", "group_lasso"])
def test_agrees_with_cvxpy_on_a_working_set(loss, name, solver):
    intercept, copies = name != "elastic_net", 30
    X, y, _, optimum = reference(loss, name, intercept)
    # Faint copies of the columns never enter, so the optimum stays as it is.
    wide = np.column_stack([X, np.tile(X / 20, copies)])
    groups = [[j + D * copy for j in group] for copy in range(copies + 1) for group in GROUPS]
    prox = {"l1": L1(0.02), "elastic_net": ElasticNet(0.02, 0.02), "group_lasso": GroupLasso(0.02, groups)}[
        name
    ]
    for layout, options in (
        (np.asarray, {}),
        (scipy.sparse.csr_array, {"preconditioning": False, "batch_size": 4}),
    ):
        problem = compopt.LinearProblem(layout(wide), y, loss, prox, intercept=intercept)
        ran = check(problem, optimum, solver, **options)
        assert ran["working_set"]
        assert ran["last_step"] == "stochastic" if options else ran["preconditioning"]


class Eager(ElasticNet):
    """The same prox with no shortcut, so that the kernels call it on every step."""

    def prox(self, z, step):
        return super().prox(z, step)

    def catch_up(self, steps):
        return None


@pytest.mark.parametrize("loss", ["huber", "multinomial"])
def test_a_sparse_solve_is_the_same_without_the_lazy_form(loss):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((N, 3000)) * (rng.random((N, 3000)) < 0.002), rng.integers(0, K, N)
    options = {"step_size": 0.1, "batch_size": 2, "tol": 0, "max_epochs": 3, "seed": 0, "n_threads": 1}
    lazy, eager = (
        compopt.solve(compopt.LinearProblem(scipy.sparse.csr_array(X), y, loss, prox), **options).x
        for prox in (ElasticNet(1e-3, 1e-2, upper=0.05), Eager(1e-3, 1e-2, upper=0.05))
    )
    assert lazy.any()
    np.testing.assert_allclose(lazy, eager, atol=1e-12)


def test_a_multinomial_result_without_an_intercept_can_be_evaluated():
    X, y, prox, _ = reference("multinomial", "l2", False)
    problem = compopt.LinearProblem(X, y, "multinomial", prox)
    result = compopt.solve(problem, seed=0)
    assert problem.objective(result.x, result.intercept) == pytest.approx(result.objective)


def test_poisson_recovers_from_a_start_at_which_it_overflows():
    X = np.random.default_rng(0).standard_normal((N, 3)) * [1, 1, 1e4]
    problem = compopt.LinearProblem(X, np.ones(N), "poisson", Simplex(), intercept=True)
    assert compopt.solve(problem, seed=0).converged

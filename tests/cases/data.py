"""The matrices and the independent solutions that the hard cases share."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import compopt
from tests.differential import CVXPY_LOSSES
from tests.reference import VALUES

_rng = np.random.default_rng(0)
D = _rng.standard_normal((200, 20))
S = scipy.sparse.csr_array(_rng.standard_normal((300, 50)) * (_rng.random((300, 50)) < 0.05))
D.flags.writeable = False

VARIANCE_REDUCED = ["ms2gd", "s2gd", "prox-svrg", "svrg", "saga"]
#: Each solver that converges linearly, and ms2gd as it runs where there are too many features for a Hessian.
SETTINGS = {name: {"solver": name} for name in [*VARIANCE_REDUCED, "prox-gradient", "fista"]}
SETTINGS["ms2gd-plain"] = {"solver": "ms2gd", "preconditioning": False}
every_solver = pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
#: On small problems the tuning takes Newton steps on all the rows. These draw batches instead, ms2gd's in a
#: Hessian's norm.
BATCHES = {
    f"{name}-batches": {"solver": name, "batch_size": 4, "preconditioning": name == "ms2gd"}
    for name in ("ms2gd", "prox-svrg", "svrg", "saga")
}
every_route = pytest.mark.parametrize("settings", (SETTINGS | BATCHES).values(), ids=SETTINGS | BATCHES)


def solve(problem, settings, **options):
    """`compopt.solve`, which must have taken the steps that the settings stand for."""
    result = compopt.solve(problem, **settings, **{"seed": 0} | options)
    ran = result.options
    if settings["solver"] in VARIANCE_REDUCED and result.n_epochs:
        if "batch_size" in settings or settings["solver"] == "s2gd":
            assert ran["batch_size"] == settings.get("batch_size", 1) < problem.n_samples
            assert ran["last_step"] == "stochastic"
        elif "preconditioning" not in settings:
            assert ran["newton_steps"]
        if "preconditioning" in settings:
            assert ran["preconditioning"] == settings["preconditioning"]
    return result


def dense(X):
    return X.toarray() if scipy.sparse.issparse(X) else np.asarray(X, dtype=float)


def targets(X, loss="squared", seed=1):
    rng = np.random.default_rng(seed)
    signal = X @ rng.standard_normal(X.shape[1]) / 3 + rng.standard_normal(X.shape[0])
    return np.where(signal > 0, 1.0, -1.0) if loss == "logistic" else signal


def objective(X, y, loss, x, c=0.0, l1=0.0, l2=0.0, weights=1.0):
    return VALUES[loss](X @ x + c, y).mean() + np.sum(weights * (l1 * np.abs(x) + l2 * x**2 / 2))


def reference(X, y, loss, l1=0.0, l2=0.0, weights=1.0, intercept=False):
    """cvxpy's P*, found on standardised columns and valued on the real ones."""
    X = dense(X)
    means = X.mean(axis=0) * intercept
    scales = np.sqrt(((X - means) ** 2).mean(axis=0))
    scales[scales < 1e-12] = 1
    u, c = cp.Variable(X.shape[1]), cp.Variable()
    x = cp.multiply(u, 1 / scales)
    total = cp.mean(CVXPY_LOSSES[loss]((X - means) / scales @ u + intercept * c, y))
    total += cp.sum(cp.multiply(weights, l1 * cp.abs(x) + l2 * cp.square(x) / 2))
    cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return objective(X, y, loss, x.value, intercept * (c.value - means @ x.value), l1, l2, weights)


def check(settings, X, y, loss, l1=0.0, l2=0.0, weights=None, intercept=False, best=None, route=False):
    """Solve with default options, and hold the result and its gap to the independent optimum.

    With `route`, hold it to the steps that the settings stand for too.
    """
    problem = compopt.LinearProblem(X, y, loss, compopt.prox.ElasticNet(l1, l2, weights), intercept=intercept)
    result = solve(problem, settings) if route else compopt.solve(problem, seed=0, **settings)
    weights = 1.0 if weights is None else weights
    best = reference(X, y, loss, l1, l2, weights, intercept) if best is None else best
    error = objective(X, y, loss, result.x, result.intercept, l1, l2, weights) - best
    assert result.converged
    assert error <= 1e-6 * abs(best) + 1e-18
    assert result.gap is None or error <= result.gap + 1e-13 * abs(best)
    return result


def least_squares(X, y, intercept=False):
    A = np.column_stack([dense(X), np.ones((len(y), int(intercept)))])
    A /= np.where(A.any(axis=0), np.abs(A).max(axis=0), 1)
    return ((A @ np.linalg.lstsq(A, y, rcond=None)[0] - y) ** 2).mean() / 2

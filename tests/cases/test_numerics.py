"""Bad conditioning, extreme numbers and degenerate data."""

import gc
import sys

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import compopt
from asv_bench import problems
from compopt.prox import L2
from tests.cases.data import VARIANCE_REDUCED, D, S, check, every_solver, least_squares, objective, targets


@every_solver
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_a_huge_column_and_a_far_one(settings, loss, storage):
    X = D * np.append(1e5, np.ones(19)) + 1e4 * (np.arange(20) == 1)
    check(settings, storage(X), targets(D, loss), loss, 1e-3, 1e-3, intercept=True)


def newton_optimum(X, y, l2):
    model = LogisticRegression(C=1 / (len(y) * l2), solver="newton-cholesky", tol=1e-10).fit(X, y)
    return objective(X, y, "logistic", model.coef_[0], model.intercept_[0], l2=l2)


@pytest.mark.parametrize("solver", [*VARIANCE_REDUCED, "fista"])
def test_unscaled_breast_cancer(solver):
    X, y = load_breast_cancer(return_X_y=True)
    y, l2 = 2.0 * y - 1, 1 / len(y)
    check({"solver": solver}, X, y, "logistic", l2=l2, intercept=True, best=newton_optimum(X, y, l2))


@pytest.mark.parametrize("solver", [*VARIANCE_REDUCED, "prox-gradient", "fista"])
def test_unscaled_diamonds(solver, data_folder):
    with np.load(data_folder / "diamonds.npz") as file:
        X, y = file["X"].astype(float), file["y"].astype(float)
    check({"solver": solver}, X, y, "squared", intercept=True, best=least_squares(X, y, True))


def test_unscaled_covtype(data_folder):
    case = problems.load("covtype-raw")  # its optimum is on record, and scikit-learn's Newton method agrees
    check({}, case.X, case.y, "logistic", l2=case.l2, intercept=True, best=case.optimum)


@every_solver
def test_poisson_on_doctor_visits(settings, data_folder):
    with np.load(data_folder / "randhie_visits.npz") as file:
        X, y = file["X"].astype(float), file["y"].astype(float)
    model = PoissonRegressor(alpha=1e-4, solver="newton-cholesky", tol=1e-10).fit(X, y)
    best = objective(X, y, "poisson", model.coef_, model.intercept_, l2=1e-4)
    check(settings, X, y, "poisson", l2=1e-4, intercept=True, best=best)


@pytest.mark.parametrize("solver", ["ms2gd", "prox-svrg", "saga", "sgd"])
@pytest.mark.parametrize("batch_size", [1, 8, 200])
@pytest.mark.parametrize(
    "X", [D * 1e-3, D * 1e3, D * np.append(100, np.ones(199))[:, None]], ids=["small", "large", "row"]
)
def test_the_default_step_never_diverges(solver, batch_size, X):
    y = targets(D)
    problem, best = compopt.LinearProblem(X, y, "squared"), least_squares(X, y)
    for extra in ({},) if solver == "sgd" else ({}, {"preconditioning": False}):
        result = compopt.solve(problem, solver, batch_size=batch_size, tol=0, max_epochs=20, seed=0, **extra)
        assert max(record["objective"] for record in result.history) <= problem.objective(np.zeros(20))
        assert result.objective < best + 0.9 * (problem.objective(np.zeros(20)) - best)
    if solver != "sgd":
        check({"solver": solver, "batch_size": batch_size}, X, y, "squared", best=best)


STEPLESS = {"coordinate", "newton", "sdca", "interior-point", "primal-dual"}


@pytest.mark.parametrize("solver", sorted(set(compopt.solvers()) - STEPLESS))
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("X", [D, S], ids=["D", "S"])
def test_a_huge_step_is_reported(solver, loss, X):
    problem = compopt.LinearProblem(X, targets(X, loss), loss, L2(1e-5))
    with pytest.raises(compopt.DivergenceError, match="step_size=1000"):
        compopt.solve(problem, solver, step_size=1e3, max_epochs=60, seed=0)


@pytest.mark.parametrize("solver", [*VARIANCE_REDUCED, "prox-gradient", "fista"])
def test_a_step_above_one_over_l2_is_fine(solver):
    check({"solver": solver, "step_size": 0.1}, S, targets(S, "logistic"), "logistic", l2=50)


@pytest.mark.parametrize("solver", sorted(set(compopt.solvers()) - {"sdca"}))  # which needs a ridge
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_separable_classes_have_no_minimiser(solver, loss):
    X = D + 2 * np.sign(D) * (np.arange(20) == 0)
    with pytest.warns(compopt.ConvergenceWarning, match="no minimiser"):
        result = compopt.solve(compopt.LinearProblem(X, D[:, 0] > 0, loss, intercept=True), solver, seed=0)
    assert (result.status, result.converged, result.gap) == ("no_minimiser", False, None)


DEGENERATE = {
    "zero column": D * (np.arange(20) != 3),
    "constant column": np.where(np.arange(20) == 3, 7.0, D),
    "zero rows": D * (np.arange(200) % 3 == 0)[:, None],
    "all zero": 0 * D,
    "one row": D[:1],
    "one column": D[:, :1],
}


@every_solver
@pytest.mark.parametrize("X", DEGENERATE.values(), ids=DEGENERATE)
@pytest.mark.parametrize("intercept", [False, True])
def test_degenerate_matrices(settings, X, intercept):
    y = targets(D)[: len(X)] + 1
    best = 0.0 if len(X) == 1 and intercept else None
    check(settings, X, y, "squared", 0.01, 0.01, intercept=intercept, best=best)
    best = 0.0 if len(X) == 1 else least_squares(X, y, intercept)
    check(settings, scipy.sparse.csr_array(X), y, "squared", intercept=intercept, best=best)


@every_solver
def test_margins_of_ten_thousand(settings):
    y, x0 = targets(D, "logistic"), 1e4 * np.eye(20)[0]
    problem = compopt.LinearProblem(D, y, "logistic", L2(0.01))
    assert problem.objective(x0) == pytest.approx(objective(D, y, "logistic", x0, l2=0.01))
    check({**settings, "x0": x0}, D, y, "logistic", l2=0.01)


def test_float32_is_neither_copied_nor_summed_in_float32():
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((1_500_000, 2)) * [1, 1e-3] + [0, 1]).astype(np.float32)
    A = np.column_stack([X, np.ones(len(X))])
    y = A @ [2, 300, -1] + rng.standard_normal(len(X))
    problem = compopt.LinearProblem(X, y, "squared", intercept=True)
    assert np.shares_memory(problem._design.rows.arrays[0], X)
    result = compopt.solve(problem, seed=0)
    np.testing.assert_allclose([*result.x, result.intercept], np.linalg.lstsq(A, y, rcond=None)[0], rtol=1e-4)


def test_memory_stays_flat_over_many_solves():
    problem = compopt.LinearProblem(S, targets(S, "logistic"), "logistic", L2(0.01))

    def held_after(count):
        for index in range(count):
            compopt.solve(problem, max_epochs=1, tol=0, preconditioning=index % 2 == 0)
        gc.collect()
        return sys.getallocatedblocks()  # every array, of any size, holds at least one

    before, after = held_after(100), held_after(1000)
    assert after - before < 300

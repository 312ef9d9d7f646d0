import numpy as np
import pytest

import compopt
from compopt.prox import L1, L2, Box, Simplex
from tests.reference import STORAGES, flat, random_twin

SOLVERS = ["prox-gradient", "fista"]
H = 0.3


def prox_gradient(twin, x):
    while True:
        yield (x := twin.prox(x - H * twin.gradients(x).mean(axis=0), H))


def fista(twin, x):
    y, t = x, 1.0
    while True:
        x, before = next(prox_gradient(twin, y)), x
        t, earlier = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (earlier - 1) / t * (x - before)
        yield x


@pytest.mark.parametrize("storage", ["dense", "csr"])
@pytest.mark.parametrize("loss", ["logistic", "squared", "multinomial"])
@pytest.mark.parametrize(("solver", "twin_solver"), [("prox-gradient", prox_gradient), ("fista", fista)])
def test_a_named_step_follows_the_twin(solver, twin_solver, loss, storage):
    twin = random_twin(1, 50, 20, 0.3, loss, True, intercept=True, l1=0.01, l2=0.1, upper=0.3)
    problem, seen = twin.problem(STORAGES[storage]), []
    compopt.solve(
        problem, solver, step_size=H, tol=0, max_epochs=30, callback=lambda r: seen.append(flat(r, problem))
    )
    expected = twin_solver(twin, np.zeros(twin.size))
    np.testing.assert_allclose(seen, [next(expected) for _ in range(30)], atol=1e-12)


@pytest.mark.parametrize("preconditioning", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_unscaled_columns_reach_the_least_squares_solution(solver, preconditioning):
    twin = random_twin(2, 80, 8, loss="squared")
    scales = np.logspace(-6, 6, 8)
    problem = compopt.LinearProblem((twin.X + 30) * scales, twin.y, "squared", intercept=True)
    result = compopt.solve(problem, solver, tol=1e-10, preconditioning=preconditioning)
    expected = np.linalg.lstsq(np.column_stack([twin.X, np.ones(80)]), twin.y, rcond=None)[0]
    assert result.converged and result.options["preconditioning"] == preconditioning
    np.testing.assert_allclose(result.x * scales, expected[:8], atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_units_of_the_data_do_not_change_the_run(solver):
    twin, runs = random_twin(3, loss="squared"), []
    for unit in (2.0**-60, 1.0, 2.0**60):
        problem = compopt.LinearProblem(unit * twin.X, unit * twin.y, "squared", L1(0.05 * unit**2))
        runs.append(compopt.solve(problem, solver, tol=0, max_epochs=8, scaling=False, preconditioning=False))
    for run in runs:
        np.testing.assert_allclose(run.x, runs[1].x, rtol=1e-9)


@pytest.mark.parametrize("preconditioning", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_steps_go_on_after_the_objective_has_stopped_showing_them(solver, preconditioning):
    twin = random_twin(4, l1=0.01, l2=0.05, intercept=True)
    problem = twin.problem()
    result = compopt.solve(problem, solver, tol=0, max_epochs=300, preconditioning=preconditioning)
    point = flat(result, problem)
    np.testing.assert_allclose(twin.prox(point - twin.gradients(point).mean(axis=0), 1.0), point, atol=1e-14)
    assert result.passes < 300 * 5


def test_restarted_momentum_beats_plain_steps():
    twin = random_twin(5, 60, 50, loss="squared", l2=1e-4)
    plain, fast = (
        compopt.solve(twin.problem(), name, tol=1e-9, max_epochs=20_000, preconditioning=False)
        for name in SOLVERS
    )
    assert fast.n_epochs < plain.n_epochs / 2


@pytest.mark.parametrize("prox", [L2(1e-3), L1(1e3), Box(1.0, 2.0), Simplex()], ids=repr)
@pytest.mark.parametrize("loss", ["poisson", "huber", "squared_hinge"])
@pytest.mark.parametrize("preconditioning", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_hard_losses_and_infeasible_starts(solver, preconditioning, loss, prox):
    twin = random_twin(6, 60, 5, loss="squared")
    y = twin.y > 0 if loss == "squared_hinge" else np.round(np.exp(twin.y + 3))
    problem = compopt.LinearProblem(twin.X, y, loss, prox, intercept=True)
    result = compopt.solve(problem, solver, preconditioning=preconditioning)
    assert result.objective == pytest.approx(compopt.solve(problem, seed=0).objective, rel=2e-6)
    long = compopt.solve(problem, solver, x0=result, tol=0, max_epochs=20, preconditioning=preconditioning)
    assert long.objective == pytest.approx(result.objective, rel=2e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_bad_options_and_too_long_a_step_are_reported(solver):
    problem = random_twin(7, loss="squared").problem()
    with pytest.raises(compopt.DivergenceError, match="step_size=50"):
        compopt.solve(problem, solver, step_size=50)
    for step_size in ("theory", 0, -1.0, np.nan):
        with pytest.raises(ValueError, match="step_size"):
            compopt.solve(problem, solver, step_size=step_size)
    with pytest.raises(TypeError, match="scaling"):
        compopt.solve(problem, solver, scaling="yes")


def test_fista_extrapolates_the_gradient_of_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((40, 60)), rng.standard_normal(40)
    problem = compopt.LinearProblem(X, y, "squared", compopt.prox.L1(0.05), intercept=True)
    twin = compopt.LinearProblem(X, y, compopt.loss.Huber(1e9), compopt.prox.L1(0.05), intercept=True)
    options = {"tol": 0, "max_epochs": 12, "preconditioning": False}
    short, long = (compopt.solve(one, "fista", **options) for one in (problem, twin))
    np.testing.assert_allclose(short.x, long.x, atol=1e-9)
    assert short.passes < long.passes - 5

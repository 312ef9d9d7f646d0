"""The solvers for sums and compositions, and their certificate, against cvxpy."""

import gc
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import compopt
from compopt import ConvergenceWarning, LinearProblem, solve
from compopt._kernels.primal_dual import Stepper
from compopt.estimators import LinearRegressor, LinearRegressorCV
from compopt.prox import (
    L1,
    L2,
    Box,
    Composed,
    GroupLasso,
    L2Ball,
    NonNegative,
    Simplex,
    TotalVariation,
    differences,
)
from compopt.splitting import NormalEquations, Splitting
from tests.differential import composite

SOLVERS = ["primal-dual", "interior-point"]
#: By the kind of problem, and for the fused lasso by whether its columns are of one size.
ROUTES = {"overlapping": "primal-dual", "completion": "primal-dual", ("fused", True): "ms2gd"}


def data(n=60, d=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X, X @ (np.arange(d) // 4 % 2) + rng.normal(size=n)


def graph(d=12, l1=0.05):
    return L1(l1) + Composed(L1(0.1), differences(d, edges=[(j, (j + 2) % d) for j in range(d)]))


def quietly(problem, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(problem, *arguments, seed=0, **options)


@pytest.mark.parametrize("seed", [1, 4])
@pytest.mark.parametrize("kind", composite.KINDS, ids=lambda kind: kind.__name__)
def test_the_defaults_match_cvxpy_with_a_true_gap(kind, seed):
    model = kind(np.random.default_rng(seed))
    result = solve(model.statement, seed=0)
    assert result.converged and result.gap <= 1e-6 * abs(result.objective)
    name = kind.__name__
    key = ("fused", np.ptp(np.log(model.statement.X.std(axis=0))) < 2) if "fused" in name else name
    assert result.options["solver"] == ROUTES.get(key, "interior-point")
    assert model.faults(result) == []


@pytest.mark.parametrize("kind", composite.KINDS, ids=lambda kind: kind.__name__)
def test_a_run_that_is_cut_short_claims_nothing_false(kind):
    model = kind(np.random.default_rng(2))
    for epochs in (1, 4, 15):
        assert model.faults(quietly(model.statement, "primal-dual", max_epochs=epochs)) == []


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 3), st.floats(1, 1.9), st.floats(0.01, 10))
def test_the_compiled_step_has_a_numpy_twin(seed, k, relaxation, step):
    rng = np.random.default_rng(seed)
    parts = [L1(0.3), GroupLasso(0.2, [[0, 1], [1, 2]]), Composed(L2Ball(0.5), rng.normal(size=(2, 5)))]
    prox = sum(part for part in parts if rng.random() < 0.7) + Composed(Box(-0.1, 0.2), differences(5))
    splitting = Splitting(compopt.SmoothProblem(lambda x: (0.0, x), (5, k), prox))
    scales = rng.uniform(0.1, 2, 5).repeat(k)
    rates, (u, twin_u), (x, twin_x) = (
        splitting.dual_steps(scales),
        *(np.tile(rng.normal(size=size), (2, 1)) for size in (splitting.size, 5 * k)),
    )
    stepper = splitting.stepper(u, scales, rates)
    assert isinstance(stepper, Stepper)
    assert np.linalg.norm(np.sqrt(rates[:, None] * scales) * splitting.L.toarray(), 2) <= 1.1
    for slope in rng.normal(size=(3, 5 * k)):
        stepper(x, slope, step, relaxation)
        splitting._step(twin_u, scales, rates, twin_x, slope, step, relaxation)
    np.testing.assert_allclose(np.append(x, u), np.append(twin_x, twin_u), atol=1e-9)


@pytest.mark.parametrize(("shape", "are_runs"), [((4, 4), False), ((6, 40), True)])
@pytest.mark.parametrize(
    ("loss", "intercept"), [("squared", False), ("logistic", True), ("multinomial", True)]
)
def test_compiled_sampled_steps_have_a_numpy_twin(shape, are_runs, loss, intercept):
    (X, y), rng, L = data(50, shape[0] * shape[1]), np.random.default_rng(0), differences(shape)
    runs = 2 + (np.diff(L.indices.reshape(-1, 2), axis=0) != 1).any(axis=1).sum()
    assert (8 * runs <= L.shape[0]) == are_runs
    y = {"squared": y, "logistic": y > y.mean(), "multinomial": y.argsort() % 3}[loss]
    problem = LinearProblem(X + 1, y, loss, L1(0.01) + Composed(L1(0.02), L), intercept=intercept)
    splitting, run = Splitting(problem), compopt.Run()
    snapshot = splitting.smooth.snapshot(0.1 * rng.normal(size=problem.size), run)
    metric, size = splitting.metric(snapshot, run), splitting.n_coefficients
    scales, (u, twin_u) = (
        metric.flat_scales(problem.shape, problem.size)[:size],
        np.zeros((2, splitting.size)),
    )
    rates, plan = splitting.dual_steps(scales), compopt.Plan(0.002, 7, metric=metric)
    runs = [compopt.Run(rng=np.random.default_rng(1)) for _ in range(2)]
    found = splitting.sampled_steps(splitting.stepper(u, scales, rates), snapshot, plan, 9, runs[0])
    x = snapshot.point.copy()
    for rows, _ in problem.batches(plan, 9, runs[1]):
        before, slope = x.copy(), snapshot.gradient + problem.batch_gradient(x, rows, run, snapshot)
        splitting._step(twin_u, scales, rates, x, slope := metric.centred_slope(slope), plan.step_size)
        x[size:] -= plan.step_size * metric.intercept_scale * slope[size:]
        x = before + metric.plain_move(x - before)
    np.testing.assert_allclose(np.append(found, u), np.append(x, twin_u), atol=1e-10)


def test_sampling_saves_passes():
    X, y = data(20_000, 60)
    X += 0.3 * X[:, :1]
    problem = LinearProblem(X, np.sign(y), "logistic", graph(60, 0.01), intercept=True)
    sampled, full = (solve(problem, "primal-dual", sampling=flag, seed=0) for flag in (True, False))
    assert sampled.options["batch_size"] < full.options["batch_size"] == len(y)
    assert (
        sampled.passes < full.passes / 2 and abs(sampled.objective - full.objective) <= sampled.gap + full.gap
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", ["poisson", "huber", "multinomial", "tasks"])
def test_other_losses_weights_and_offsets(loss, solver):
    (X, y), weights, x = (
        data(),
        np.arange(60) % 3,
        cp.Variable((12, 3) if loss in ("multinomial", "tasks") else 12),
    )
    c, counts, offset = cp.Variable(x.shape[1:]), np.abs(y).round(), 0.1 * np.cos(np.arange(60))
    z = X @ x + (c + offset if x.ndim == 1 else np.ones((60, 1)) @ c[None])
    if loss == "poisson":
        y, rows = counts, cp.exp(z) - cp.multiply(counts, z)
    elif loss == "huber":
        loss, rows = compopt.loss.Huber(0.5), cp.huber(z - y, 0.5) / 2
    elif loss == "tasks":
        loss, y = "squared", np.column_stack([y, counts, offset])
        rows = cp.sum(cp.square(z - y), axis=1) / 2
    else:
        y = counts.astype(int) % 3
        rows = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], z), axis=1)
    prox = L2(0.01) + Composed(L1(0.02), differences(12))
    options = {"intercept": True, "sample_weight": weights, "offset": offset if x.ndim == 1 else None}
    problem = LinearProblem(X, y, loss, prox, **options)
    objective = (
        weights @ rows / weights.sum() + 0.005 * cp.sum_squares(x) + 0.02 * cp.sum(cp.abs(x[1:] - x[:-1]))
    )
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    result = solve(problem, solver, seed=0)
    assert result.converged and -1e-6 < result.objective - problem.objective(x.value, c.value) <= result.gap


def test_a_quadratic_penalty_takes_one_newton_step():
    (X, y), D = data(), differences(12, 2).toarray()
    result = solve(LinearProblem(X, y, "squared", Composed(L2(1e4), D)))
    np.testing.assert_allclose(
        result.x, np.linalg.solve(X.T @ X / 60 + 1e4 * D.T @ D, X.T @ y / 60), rtol=1e-8
    )
    assert result.options["newton_steps"] == 1


def test_a_long_trend_with_few_kinks():
    t = np.linspace(-1, 1, 5000)
    y = np.abs(t) + 0.1 * np.random.default_rng(0).normal(size=len(t))
    result = solve(
        LinearProblem(scipy.sparse.eye_array(len(t)), y, "squared", Composed(L1(0.1), differences(len(t), 2)))
    )
    assert (
        result.converged and result.options["newton_steps"] < 40 and np.abs(result.x - np.abs(t)).max() < 0.05
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_constraint_is_met_to_rounding_with_exact_zeros(solver):
    result = solve(
        LinearProblem(*data(), "squared", L1(0.3) + Composed(Box(0, 0), np.ones(12))), solver, seed=0
    )
    assert result.options["violation"] == 0 and abs(result.x.sum()) < 1e-11 and 0 < (result.x == 0).sum() < 12


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("A", [np.ones((3, 12)), data(12, seed=1)[0]], ids=["redundant", "only zero"])
def test_degenerate_equalities(A, solver):
    result = solve(LinearProblem(*data(), "squared", Composed(Box(0, 0), A)), solver, seed=0)
    assert result.converged and np.abs(A @ result.x).max() < 1e-11


@pytest.mark.parametrize("difference", [0, 1e-4, 1e-7, 1e-9, 1e-11])
@pytest.mark.parametrize("solver", SOLVERS)
def test_nearly_equal_free_columns_get_no_false_gap(solver, difference):
    X, y = data()
    prox, close = Composed(L1(0.1), differences(12)[3:]), X.copy()
    close[:, 1] = X[:, 0] + difference * X[:, 1]
    X[:, 1] = (close[:, 1] - X[:, 0]) / (difference or 1)  # the same model, well conditioned
    result = quietly(LinearProblem(close, y, "squared", prox), solver, max_epochs=20)
    assert result.objective - result.gap <= solve(LinearProblem(X, y, "squared", prox)).objective
    assert result.converged or difference not in (0, 1e-4) or solver == "primal-dual"


def test_one_feature():
    problem = LinearProblem([[1.0], [1.0]], [1, 3], "squared", L1(0.5) + L2Ball(9.0))
    assert solve(problem, seed=0).x == pytest.approx(1.5, abs=1e-2)


def test_groups_that_overlap_give_exact_zeros():
    result = solve(
        LinearProblem(*data(), "squared", GroupLasso(0.6, [range(4), range(2, 10), range(8, 12)])), seed=0
    )
    assert np.flatnonzero(result.x).tolist() == [4, 5, 6, 7]


def test_a_constraint_that_is_missed_is_reported():
    problem = LinearProblem(*data(), "squared", L1(0.3) + Composed(Box(0, 0), np.ones(12)))
    with pytest.warns(ConvergenceWarning, match="a constraint that is missed by"):
        result = solve(problem, "primal-dual", max_epochs=1, seed=0)
    assert result.gap is None and result.options["violation"] == pytest.approx(abs(result.x.sum()))


@pytest.mark.parametrize("solver", ["auto", "primal-dual"])
@pytest.mark.parametrize(
    "prox",
    [
        NonNegative() + Composed(Box(-2, -1), np.ones(12)),
        Simplex() + Composed(Box(0, 0.3), np.arange(12) % 3 == np.arange(3)[:, None]),
        Composed(Box([1, -np.inf], [np.inf, 0.999]), np.ones((2, 12))),
        L2Ball(1.0) + Composed(Box(4, 4), np.ones(12)),
    ],
)
def test_infeasible_constraints_are_reported(prox, solver):
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        result = solve(LinearProblem(*data(), "squared", prox), solver, seed=0)
    assert result.status == "infeasible" and result.gap is None and result.options["violation"] > 0


@pytest.mark.parametrize(
    "A", [1e-8 * np.ones((1, 12)), np.diag(np.r_[1e-7, np.ones(11)])[:2] - np.eye(12)[2]]
)
def test_a_far_feasible_set_is_not_called_infeasible(A):
    assert quietly(LinearProblem(*data(), "squared", Composed(Box(1, 1), A))).converged


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["slabs", "cone", "slight"])
def test_constraints_with_no_common_point_are_reported_however_far_the_solver_runs(kind, seed):
    rng = np.random.default_rng(seed)
    (X, y), A = data(4 if seed % 4 > 1 else 40, 6, seed), rng.normal(size=(3, 6))
    # In each, a combination of the rows proves the conflict.
    prox = {
        "slabs": Composed(Box(0, 1), A) + Composed(Box(2, 3), A),
        "cone": L1(0.1) + Composed(Box(1, np.inf), np.vstack([A, -rng.uniform(0.1, 1, 3) @ A])),
        "slight": Composed(Box(0, 0), A[0]) + Composed(Box(1e-6, 1e-6), A[0]),
    }[kind]
    fit = (np.arange(len(y)) % 2, "logistic") if seed % 2 else (y, "squared")
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        result = solve(LinearProblem(X, *fit, prox, intercept=seed % 3 == 0), max_epochs=100)
    assert result.status == "infeasible" and result.gap is None


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_long_solution_under_a_slight_bound_is_not_called_infeasible(solver):
    X, y = data()
    result = solve(
        LinearProblem(X, 1e3 * y, "squared", Composed(Box(1e-3, 1e-3), np.ones(12))), solver, seed=0
    )
    system = np.block([[X.T @ X, np.ones((12, 1))], [np.ones(12), 0]])
    best = np.linalg.solve(system, np.append(1e3 * X.T @ y, 1e-3))[:12]
    assert result.converged and result.objective == pytest.approx(np.mean((X @ best - 1e3 * y) ** 2) / 2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_frees_its_buffers_without_the_garbage_collector(solver):
    X, y = data()
    problem = LinearProblem(X, y > 1, "logistic", L1(0.02) + Composed(L1(0.02), differences(12)))

    def held():
        return sum(type(one) in (Splitting, NormalEquations) for one in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = held()
        assert solve(problem, solver, seed=0).converged and held() == before
    finally:
        gc.enable()


def test_false_multipliers_prove_nothing():
    class Boastful(compopt.Solver):
        takes = frozenset({"composite"})

        def epoch(self, problem, snapshot, state, run):
            splitting = Splitting(problem)
            return splitting.answer(snapshot, 100 * run.rng.normal(size=splitting.size), run)

    for l1 in (0.0, 0.05):
        problem = LinearProblem(*data(), "squared", graph(l1=l1))
        result = quietly(problem, Boastful(), max_epochs=10)
        assert not result.converged and result.objective - result.gap <= solve(problem).objective


@pytest.mark.parametrize("understated", [0.0, 0.5])
def test_a_third_party_term(understated):
    class Absolute(compopt.Prox):
        def __call__(self, x):
            return 0.1 * np.abs(x).sum()

        def prox(self, z, step):
            return L1(0.1).prox(z, step)

        def conjugate(self, v):
            return L1(0.1).conjugate(v) - understated

        def dual_scale(self, v):
            return L1(0.1).dual_scale(v)

    own, bundled = (
        LinearProblem(*data(), "squared", Composed(h, differences(12))) for h in (Absolute(), L1(0.1))
    )
    result = quietly(own, max_epochs=30)
    assert result.objective == pytest.approx(solve(bundled).objective, rel=1e-6)
    assert result.converged == (not understated)


def test_separable_classes_are_not_called_converged():
    X, _ = data()
    problem = LinearProblem(X, np.sign(X.sum(axis=1)), "logistic", Composed(L1(0.1), differences(12)))
    assert quietly(problem, max_epochs=40).status == "no_minimiser"


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_checkpoint_resumes_to_the_same_bits(solver, tmp_path):
    X, y = data(3000, 100) if solver == "primal-dual" else data()
    d, options = X.shape[1], {"checkpoint": tmp_path / "run.npz", "tol": 0, "seed": 0}
    problem = LinearProblem(X, y, "squared", graph(d) + Composed(Box(1, 1), np.ones(d)), intercept=True)
    solve(problem, solver, max_epochs=3, **options)
    resumed, whole = (
        solve(problem, solver, max_epochs=6, **options),
        solve(problem, solver, max_epochs=6, tol=0, seed=0),
    )
    assert np.array_equal(resumed.x, whole.x) and resumed.n_epochs == 6
    with pytest.raises(ValueError, match="another problem"):
        solve(problem.with_prox(graph(d) + Composed(Box(1, 1), np.arange(d))), solver, **options)


@pytest.mark.parametrize("solver", SOLVERS)
def test_max_time_ends_a_run(solver):
    result = quietly(LinearProblem(*data(), "squared", graph()), solver, max_time=1e-9)
    assert (result.status, result.n_epochs) == ("max_time", 1)


@pytest.mark.parametrize(
    "prox",
    [
        graph(),
        L1(2.0) + TotalVariation(1.0),
        L1(1.0) + GroupLasso(1.0, [[0, 1, 2], [3, 4]]),
        Composed(L1(3.0), differences(12, 2)),
        Composed(L2(1.0), differences(12, 2)),
        Composed(L1(1.0), aslinearoperator(differences(12))),
        GroupLasso(1.0, [range(7), range(5, 12)]),
        Composed(Box(0, 0), np.ones(12)) + L1(1.0),
        Simplex() + TotalVariation(1.0),
    ],
    ids=repr,
)
def test_a_path_starts_where_the_penalty_has_done_all_it_can(prox):
    problem = LinearProblem(*data(), "squared", prox, intercept=True)
    found = compopt.path(problem, n_strengths=5, seed=0)
    beyond = compopt.path(problem, [10 * found.strengths[0]], seed=0).coefficients[0]
    moves = np.abs(found.coefficients - beyond).max(axis=1)
    assert found.converged and moves[0] < 1e-2 * moves[-1] and moves[2] > 1e-2 * moves[-1]


def test_a_path_keeps_the_ratio_of_the_terms():
    problem = LinearProblem(*data(), "squared", graph())
    doubled = problem.with_prox(graph() + graph())
    assert compopt.path(problem, [0.1]).results[0].objective == pytest.approx(solve(doubled).objective)


def test_cross_validation_and_the_estimators():
    X, y = data()
    fitted = LinearRegressor(prox=graph()).fit(X, y)
    direct = solve(LinearProblem(X, y, "squared", graph(), intercept=True))
    np.testing.assert_allclose(fitted.coef_, direct.x, atol=1e-5)
    assert LinearRegressorCV(prox=graph(), n_strengths=4, cv=3).fit(X, y).score(X, y) > 0.7


def test_what_is_refused_comes_with_the_reason():
    X, y = data()
    with pytest.raises(ValueError, match="needs a smooth loss"):
        solve(LinearProblem(X, np.sign(y), "hinge", graph()))
    with pytest.raises(ValueError, match="cannot keep the bounds"):
        solve(LinearProblem(X, y, "squared", graph() + Box(0, 1), standardize="penalty"))
    with pytest.raises(ValueError, match="only L1 terms, ridges and bounds"):
        solve(LinearProblem(X, y, "squared", graph() + L2Ball(1.0)), "interior-point")


def test_dask_refuses_with_the_reason():
    da, compopt_dask = pytest.importorskip("dask.array"), pytest.importorskip("compopt_dask")
    with pytest.importorskip("distributed").Client(processes=False, n_workers=1, dashboard_address=None):
        X, y = (da.from_array(part, chunks=(30, 12)[: part.ndim]) for part in data())
        problem = compopt_dask.DaskProblem(X, y, "squared", graph())
        with pytest.raises(ValueError, match="on a cluster"):
            solve(problem)
        result = solve(problem.with_prox(L1(0.1) + TotalVariation(0.1)), seed=0)
    here = solve(LinearProblem(*data(), "squared", L1(0.1) + TotalVariation(0.1)), seed=0)
    assert result.objective == pytest.approx(here.objective, rel=2e-6)

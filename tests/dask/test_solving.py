import os
import pickle
import signal

import dask.array
import dask.dataframe
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import compopt
from compopt import Plan, Run, solve
from compopt._duality._first_order import extremes
from compopt._duality._gap import lower_bound
from compopt.curvature._dispatch import curvature_of
from compopt.partitioned import _rounds
from compopt.prox import L1, L2, Box, ElasticNet, GroupLasso, NonNegative, Simplex
from compopt_dask import DaskProblem
from tests.dask.cases import both, chunked, make_data

pytestmark = pytest.mark.usefixtures("client")

WEIGHTS = np.random.default_rng(1).random(300) * (np.arange(300) % 7 > 0) * np.linspace(1, 5, 300)


def assert_solves(remote, local, **options):
    result, best = solve(remote, seed=0, **options), solve(local, seed=0, tol=1e-10).objective
    assert result.converged
    assert result.objective == pytest.approx(local.objective(result.x, result.intercept), rel=1e-12)
    assert result.objective - best <= options.get("tol", 1e-6) * abs(best)
    assert result.gap is not None
    assert all(r["gap"] is None or r["objective"] - r["gap"] <= best for r in result.history)
    return result


@pytest.mark.parametrize(
    ("loss", "prox", "intercept"),
    [("logistic", L1(0.02), False), ("logistic", L1(0.02), True), ("multinomial", L2(0.01), True)],
)
def test_the_certificate_and_geometry_are_those_of_one_machine(loss, prox, intercept):
    remote, local = both(*make_data(loss), loss, prox, intercept=intercept, sample_weight=WEIGHTS)
    rough = solve(local, tol=0, max_epochs=2, seed=0)
    point = local.join(rough.x, rough.intercept)

    def measures(problem):
        snapshot, curvature = problem.snapshot(point, Run()), curvature_of(problem)
        return np.hstack(
            [
                snapshot.objective,
                snapshot.gradient,
                lower_bound(problem, snapshot, np.inf, Run()),
                extremes(problem, snapshot, Run()),
                1e15 * problem.rounding(snapshot),
                curvature.residual(snapshot, 1.0, Run()),
                curvature.full_hessian(snapshot, 0.0, Run()).ravel(),
            ]
        )

    assert np.isfinite(measures(local)).all()
    np.testing.assert_allclose(measures(remote), measures(local), rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(remote.classes, local.classes)


def test_local_steps_match_their_description():
    """With whole partitions for batches, nothing is random."""
    X, labels = make_data()
    y, h, l2 = np.where(labels == "yes", 1, -1), 0.2, 0.1
    problem = DaskProblem(chunked(X), y, "logistic", L2(l2))
    x = np.linspace(-0.2, 0.2, 12)

    def gradient(point, rows=slice(None)):
        return -(y[rows] * expit(-y[rows] * (X[rows] @ point))) @ X[rows] / len(y[rows])

    floor = 1e-3 * (X**2).mean(axis=0) + l2 / (expit(X @ x) * expit(-X @ x)).mean()
    ends, weights = [], []
    for rows in np.split(np.arange(300), [70, 200]):
        z = x
        for _ in range(len(rows) // 10):
            z = (z - h * (gradient(x) + gradient(z, rows) - gradient(x, rows))) / (1 + h * l2)
        ends.append(z)
        weights.append(len(rows) * ((X[rows] ** 2).mean(axis=0) + floor))
    found = problem.inner_steps(problem.snapshot(x, Run()), Plan(h, batch_size=300), 30, Run())
    np.testing.assert_allclose(found, np.average(ends, axis=0, weights=weights), rtol=1e-11)


@pytest.mark.parametrize("preconditioning", [True, False])
@pytest.mark.parametrize(
    ("loss", "prox", "intercept", "sparse"),
    [
        ("logistic", ElasticNet(0.01, 0.01), True, True),
        ("multinomial", L2(0.05), True, False),
        ("poisson", L2(0.1), False, False),
        ("squared", GroupLasso(0.2, np.arange(12).reshape(4, 3).tolist()), False, False),
        ("squared", Simplex(), False, True),
        ("huber", Box(-0.2, 0.3), False, False),
    ],
)
def test_ms2gd_converges_on_sorted_rows(loss, prox, intercept, sparse, preconditioning):
    problems = both(*make_data(loss, sparse=sparse), loss, prox, intercept=intercept, sample_weight=WEIGHTS)
    result = assert_solves(*problems, preconditioning=preconditioning, tol=1e-5)
    assert result.options["preconditioning"] == preconditioning


@pytest.mark.parametrize("preconditioning", [True, False], ids=["its Hessian", "local steps"])
def test_a_wide_lasso_uses_a_working_set(preconditioning):
    problems = both(*make_data("squared", d=600, sparse=True), "squared", L1(0.04), intercept=True)
    result = assert_solves(*problems, tol=1e-4, preconditioning=preconditioning)
    assert result.options["working_set"] and result.options["preconditioning"] == preconditioning
    assert 0 < np.count_nonzero(result.x) < 100 and (result.options["rounds"] < 20 or not preconditioning)


def test_large_partitions_sample_their_hessian():
    remote, local = both(*make_data(n=8000, d=4), "logistic", L2(1e-4), intercept=True, rows=4000)
    assert assert_solves(remote, local).n_epochs < 12


@pytest.mark.parametrize(
    "options",
    [{"solver": "fista"}, {"solver": "prox-gradient"}, {"step_size": 0.2, "batch_size": 4}],
    ids=str,
)
def test_other_solvers_and_a_named_step(options):
    assert_solves(*both(*make_data(), "logistic", ElasticNet(0.01, 0.1)), **options)


def test_without_a_penalty():
    X, y = make_data()
    assert_solves(*both(X, y, "logistic"))
    with pytest.warns(compopt.ConvergenceWarning, match="separable"):
        assert solve(DaskProblem(chunked(X), X[:, 0] > 0, "logistic")).status == "no_minimiser"


def test_the_other_stochastic_solvers_are_refused():
    problem, _ = both(*make_data(), "logistic")
    for solver in ("s2gd", "prox-svrg", "sgd", "svrg", "saga"):
        with pytest.raises(ValueError, match=f"{solver} cannot solve a DaskProblem.*fista, ms2gd, newton"):
            solve(problem, solver)


def test_a_checkpoint_resumes_to_the_same_bits(tmp_path):
    X, y = make_data()
    options = {"tol": 0, "seed": 3, "preconditioning": False}

    def run(**more):
        return solve(DaskProblem(chunked(X), y, "logistic", L2(1e-3)), **options, **more)

    run(max_epochs=3, checkpoint=tmp_path / "run")
    epochs = []
    resumed = run(max_epochs=6, checkpoint=tmp_path / "run", callback=lambda r: epochs.append(r.n_epochs))
    assert epochs == [4, 5, 6] and resumed.options["momentum"]
    np.testing.assert_array_equal(resumed.x, run(max_epochs=6).x)


def test_max_time_reaches_the_workers():
    problem, _ = both(*make_data(), "logistic", L2(0.01))
    with pytest.warns(compopt.ConvergenceWarning, match="max_time"):
        assert solve(problem, inner_steps=10**13, max_time=0.3).status == "max_time"


def test_a_round_carries_nothing_that_grows_with_the_rows(monkeypatch):
    sizes, ask = [], _rounds.ask

    def measured(partitions, n, function, run, arguments, **options):
        answer = ask(partitions, n, function, run, arguments, **options)
        sizes.append(len(pickle.dumps((arguments, options, answer))))
        return answer

    monkeypatch.setattr(_rounds, "ask", measured)
    X, y = make_data(n=20_000, d=300, sparse=True)
    problem = DaskProblem(chunked(X, 2000), y, "logistic", L2(1e-4), intercept=True)  # ten, so a tree
    result = solve(problem, tol=0, max_epochs=3, seed=0)
    assert max(sizes) < 6 * 8 * 300 + 2000
    local = compopt.LinearProblem(X, y, "logistic", L2(1e-4), intercept=True)
    assert result.objective == pytest.approx(local.objective(result.x, result.intercept), rel=1e-12)


def test_cross_validation_runs_on_the_workers(client):
    problem = compopt.LinearProblem(*make_data(), "logistic", L1(1.0))
    options = {"n_strengths": 4, "cv": 3, "n_threads": 1}
    with joblib.parallel_config(backend="dask"):
        found = compopt.cross_validate(problem, n_jobs=-1, progress=True, **options)
        places = compopt.cross_validate(problem, n_jobs=-1, scoring=lambda *_: os.getpid(), **options)
    np.testing.assert_allclose(found.scores, compopt.cross_validate(problem, **options).scores, rtol=1e-9)
    assert set(places.scores.flat) <= set(client.run(os.getpid).values())


def test_partitions_can_be_sent_between_workers(client):
    remote, local = both(*make_data(sparse=True), "logistic", L2(0.01), sample_weight=WEIGHTS)
    partition = client.gather(remote._partitions.futures[0])
    assert partition.recall(np.zeros(12), Run()).value == pytest.approx(np.log(2))
    assert_solves(remote.with_prox(L2(0.1)), local.with_prox(L2(0.1)))


def test_killing_a_worker_changes_nothing(client):
    problem, local = both(*make_data(), "logistic", L2(1e-2), rows=50)
    unbroken, killed = solve(problem, seed=0, preconditioning=False), []

    def kill(result):
        if result.n_epochs == 2:
            holder = next(iter(client.who_has(problem._partitions.futures).values()))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)

    result = assert_solves(problem, local, preconditioning=False, callback=kill)
    np.testing.assert_array_equal(result.x, unbroken.x)
    client.wait_for_workers(2)
    assert killed and killed[0] not in client.run(os.getpid).values()


@pytest.mark.parametrize("how", ["cancelled", "scattered", "restarted"])
def test_rows_that_are_gone_for_good_are_reported(client, how):
    X, y = make_data()
    rows = dask.array.from_delayed(client.scatter(X, hash=False), X.shape, float).rechunk((100, -1))
    problem = DaskProblem(rows, y, "logistic", L1(0.1))
    operations = [
        lambda: solve(problem),
        lambda: problem.subset(np.arange(100)),
        lambda: compopt.path(problem, n_strengths=2),
        lambda: compopt.cross_validate(problem, [1, 0.1], cv=2),
    ]
    if how == "cancelled":
        client.cancel(problem._partitions.futures[:1])
    else:
        client.restart() if how == "restarted" else client.restart_workers(list(client.nthreads()))
        client.wait_for_workers(2)
        operations.append(lambda: DaskProblem(rows, y, "logistic"))
    for operation in operations:
        with pytest.raises(RuntimeError, match="no longer on the cluster"):
            operation()


@pytest.mark.parametrize("preconditioning", [True, False])
@pytest.mark.parametrize(
    ("loss", "sparse", "intercept"), [("poisson", True, True), ("multinomial", False, False)]
)
def test_an_offset_and_standardised_columns(loss, sparse, intercept, preconditioning):
    X, y = make_data(loss, sparse=sparse)
    offset = np.cos(np.arange(900.0)).reshape(300, 3)[:, 0 if loss == "poisson" else ...]
    options = {"intercept": intercept, "sample_weight": WEIGHTS, "offset": offset, "standardize": True}
    problems = both(X * np.geomspace(1e-3, 1e3, 12), y, loss, ElasticNet(0.01, 0.05), **options)
    assert_solves(*problems, preconditioning=preconditioning)


@pytest.mark.parametrize("d", [255, 257], ids=["with a Hessian", "without"])
@pytest.mark.parametrize(("prox", "solver"), [(None, "ms2gd"), (NonNegative(), "fista")])
def test_unpenalised_directions_have_a_gap(prox, solver, d):
    X = np.random.default_rng(0).standard_normal((3000, d))
    y = X[:, :5].sum(axis=1) + np.cos(np.arange(3000.0) ** 2)
    result = assert_solves(*both(X, y, "squared", prox, rows=1500), solver=solver)
    assert result.options["preconditioning"] == (d <= 256) or solver == "fista"


def test_a_polynomial_in_the_year_and_a_few_separable_rows():
    t = np.arange(1990.0, 2021)
    problems = both(t[:, None] ** np.arange(1, 5), np.sin(t / 4), "squared", intercept=True, rows=16)
    assert solve(problems[0]).objective == pytest.approx(solve(problems[1]).objective, rel=2e-6)
    X, y = make_data()
    X[:, 3] = (y == "yes") & (np.arange(300) % 9 == 0)
    with pytest.warns(compopt.ConvergenceWarning, match="column 3 "):
        assert solve(DaskProblem(chunked(X), y, "logistic", intercept=True)).status == "no_minimiser"


@pytest.mark.parametrize("scoring", ["loss", "error"])
@pytest.mark.filterwarnings("ignore:the best strength")
def test_a_path_and_its_folds_are_those_of_one_machine(scoring):
    options = {"intercept": True, "sample_weight": WEIGHTS, "standardize": True}
    problems, rows = both(*make_data("squared"), "squared", L1(1.0), **options), np.arange(300)
    folds = [(rows[70:], rows[:70]), (rows[::2], rows[1::2])]  # the first leaves out a whole partition
    remote, local = (
        compopt.cross_validate(problem, cv=folds, n_strengths=3, scoring=scoring, tol=1e-9)
        for problem in problems
    )
    np.testing.assert_allclose(remote.strengths, local.strengths, rtol=1e-9)
    np.testing.assert_allclose(remote.scores, local.scores, rtol=1e-5)


def test_a_data_frame():
    X, y = make_data("squared")
    frame = dask.dataframe.from_pandas(pd.DataFrame(X).assign(y=y, flag=y > 0), npartitions=3)
    remote = DaskProblem(frame.drop(columns="y"), frame["y"], "squared", L2(0.1))
    assert_solves(remote, compopt.LinearProblem(np.column_stack([X, y > 0]), y, "squared", L2(0.1)))
    with pytest.raises(TypeError, match=r"do not: \['name'\]"):
        DaskProblem(frame.assign(name="a"), frame["y"], "squared")

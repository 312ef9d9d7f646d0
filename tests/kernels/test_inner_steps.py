"""The three forms of the inner loop give the naive loop's iterates."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from compopt import Plan, Run
from compopt._kernels.affine import Affine
from compopt._kernels.eager import Eager
from compopt._kernels.sampling import RowLaw
from compopt._kernels.stamped import Stamped
from compopt._parallel.threads import hold_cores
from compopt.problem import _iterates
from compopt.problem._metric import DiagonalMetric
from tests.reference import STORAGES, batches, random_twin

seeds = st.integers(0, 2**32 - 1)
losses = st.sampled_from(["logistic", "squared", "multinomial"])


def run_steps(problem, x, plan, count, seed, n_threads=1, **settings):
    run = Run(np.random.default_rng(seed), n_threads)
    with hold_cores():
        return problem.inner_steps(problem.snapshot(x, run), plan, count, run, **settings)


@settings(max_examples=250)
@given(
    seed=seeds,
    loss=losses,
    storage=st.sampled_from(list(STORAGES)),
    l1=st.sampled_from([0, 0, 0.003, 0.05]),
    l2=st.sampled_from([0, 1e-18, 1e-5, 0.01, 50]),
    bounds=st.sampled_from([(-np.inf, np.inf)] * 3 + [(0, np.inf), (-0.5, 0.2), (0.1, 3), (-np.inf, -1)]),
    switches=st.lists(st.booleans(), min_size=5, max_size=5),
    estimator=st.sampled_from(["svrg", "sgd", "saga"]),
    size=st.sampled_from([1, 2, 5, 40]),
)
def test_iterates_equal_the_naive_loop(seed, loss, storage, l1, l2, bounds, switches, estimator, size):
    intercept, weighted, penalty_weights, average, by_law = switches
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 3, 90).astype(float) if penalty_weights else None
    twin = random_twin(
        seed, 40, 90, 0.02, loss, weighted, l1=l1, l2=l2, weights=weights, lower=bounds[0], upper=bounds[1],
        intercept=intercept,
    )  # fmt: skip
    x, law = rng.uniform(-2, 2, twin.size), RowLaw(rng.random(40) + 0.5) if by_law else None
    got = run_steps(
        twin.problem(STORAGES[storage]),
        x,
        Plan(0.1, size, law=law),
        120,
        seed,
        estimator=estimator,
        average=average,
    )
    iterates = twin.inner_loop(x, 0.1, batches(np.random.default_rng(seed), 40, size, 120, law), estimator)
    np.testing.assert_allclose(
        got, np.mean(iterates, axis=0) if average else iterates[-1], rtol=1e-10, atol=1e-10
    )


@pytest.mark.parametrize("l2", [0, 1e-18, 0.01, 50])
@pytest.mark.parametrize("with_l1", [False, True])
@pytest.mark.parametrize("average", [False, True])
def test_a_column_that_waits_thousands_of_steps(l2, with_l1, average):
    twin = random_twin(0, 300, 50, 0.05, l2=l2)
    twin.X[:, 0] = twin.A[:, 0] = np.arange(300) == 7
    x = np.random.default_rng(1).uniform(-5, 5, 50)
    twin.l1 = with_l1 * np.median(np.abs(twin.gradients(x).mean(axis=0)))
    got = run_steps(twin.problem(scipy.sparse.csr_array), x, Plan(0.3), 2000, 2, average=average)
    iterates = twin.inner_loop(x, 0.3, batches(np.random.default_rng(2), 300, 1, 2000))
    np.testing.assert_allclose(
        got, np.mean(iterates, axis=0) if average else iterates[-1], rtol=0, atol=1e-10
    )


@given(seed=seeds, loss=losses, sparse=st.booleans(), centred=st.booleans(), l2=st.sampled_from([0, 0.1]))
def test_a_diagonal_metric_scales_and_centres_the_columns(seed, loss, sparse, centred, l2):
    twin = random_twin(seed, 30, 80, 0.03, loss, l1=0.01, l2=l2, intercept=True)
    rng = np.random.default_rng(seed)
    scales, centres, x = (
        rng.uniform(0.1, 2, 80),
        centred * rng.uniform(-0.1, 0.1, 80),
        rng.normal(size=twin.size),
    )
    plan = Plan(0.1, 2, metric=DiagonalMetric(scales, 0.5, centres if centred else None))
    got = run_steps(twin.problem(STORAGES["csr" if sparse else "dense"]), x, plan, 50, seed)

    twin.A[:, :-1] -= centres
    y = x.reshape(81, -1).copy()
    y[-1] += centres @ y[:-1]
    y, steps = y.ravel(), 0.1 * np.repeat([*scales, 0.5], twin.k)
    table = twin.gradients(y)
    for rows, _ in batches(np.random.default_rng(seed), 30, 2, 50):
        v = table.mean(axis=0) + (twin.gradients(y, rows) - table[rows]).mean(axis=0)
        y = twin.prox(y - steps * v, 0.1 * scales[:, None])
    y = y.reshape(81, -1)
    y[-1] -= centres @ y[:-1]
    np.testing.assert_allclose(got, y.ravel(), atol=1e-10)


@pytest.mark.parametrize(
    ("storage", "settings", "form"),
    [
        ("dense", {"l2": 1}, Eager),
        ("csr", {"l2": 1}, Affine),
        ("csr", {"l1": 1}, Stamped),
        ("csr", {"lower": 0}, Stamped),
    ],
)
def test_sparse_data_gets_a_lazy_form(storage, settings, form):
    problem = random_twin(0, 40, 90, 0.02, **settings).problem(STORAGES[storage])
    zeros = np.zeros(90)
    iterate, _ = _iterates.start_iterate(
        problem._model(Run()), problem._design, problem.prox, (90,), zeros, zeros, Plan(0.1, 2), False
    )
    assert type(iterate) is form


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("estimator", ["svrg", "saga"])
def test_threads_split_a_large_batch_without_changing_it(loss, estimator):
    twin = random_twin(0, 600, 300, loss=loss, l1=1e-3, intercept=True, weighted=True)
    x = np.zeros(twin.size)
    got = run_steps(twin.problem(), x, Plan(0.05, 257), 5, 0, n_threads=2, estimator=estimator)
    expected = twin.inner_loop(x, 0.05, batches(np.random.default_rng(0), 600, 257, 5), estimator)[-1]
    np.testing.assert_allclose(got, expected, atol=1e-12)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("estimator", ["svrg", "saga", "sgd"])
@pytest.mark.parametrize(("l2", "n_threads"), [(0.01, 2), (1e6, 3)])
def test_threads_split_the_columns_of_sparse_rows(loss, estimator, l2, n_threads, monkeypatch):
    monkeypatch.setattr(_iterates, "PIECE_ENTRIES", 1)
    monkeypatch.setattr(_iterates, "PART_ENTRIES", 1)
    twin = random_twin(0, 60, 200, 0.02, loss, True, l2=l2, intercept=True)
    problem, x = twin.problem(STORAGES["csr"]), np.random.default_rng(0).normal(size=twin.size)
    got = run_steps(problem, x, Plan(0.1, 7), 50, 0, n_threads, estimator=estimator)
    expected = twin.inner_loop(x, 0.1, batches(np.random.default_rng(0), 60, 7, 50), estimator)[-1]
    assert list(problem._design._pieces) == [n_threads]
    np.testing.assert_allclose(got, expected, atol=1e-12)

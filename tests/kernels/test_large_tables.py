"""The routes that only wide data or many threads take give the results of the plain ones."""

import numpy as np
import pytest
import scipy.sparse

from compopt import LinearProblem, Plan, Run, solve
from compopt._kernels.affine import Affine, SharedAffine
from compopt._kernels.eager import Eager
from compopt._kernels.sampling import RowLaw, Sampler, Stratified
from compopt._kernels.stamped import SharedStamped, Stamped
from compopt._parallel.threads import hold_cores
from compopt.curvature import DiagonalMetric
from compopt.loss import Logistic
from compopt.matrix import _products as products
from compopt.matrix._gram import division, gram
from compopt.matrix._input import check_rows
from compopt.problem import _iterates
from compopt.prox import L2
from tests.kernels.test_inner_steps import run_steps
from tests.reference import STORAGES, batches, random_twin


@pytest.fixture
def forms(monkeypatch):
    """The forms that inner loops have run in. The lazy ones are taken, and shared, at any size."""
    seen, start = [], _iterates.start_iterate

    def record(*arguments):
        iterate, cost = start(*arguments)
        seen.append(type(iterate))
        return iterate, cost

    monkeypatch.setattr("compopt.problem._linear.start_iterate", record)
    monkeypatch.setattr("compopt._costs.dense_update", lambda *_, **__: 1e9)
    monkeypatch.setattr(_iterates, "PIECE_ENTRIES", 1)
    monkeypatch.setattr(_iterates, "PART_ENTRIES", 1)
    return seen


def naive_loop(twin, x, scales, drawn, estimator):
    steps, table = 0.1 * np.repeat([*scales, 0.5], twin.k), twin.gradients(x) * (estimator != "sgd")
    for rows, _ in drawn:
        fresh = twin.gradients(x, rows)
        v = table.mean(axis=0) + (fresh - table[rows]).mean(axis=0)
        x = twin.prox(x - steps * v, 0.1 * scales[:, None])
        if estimator == "saga":
            table[rows] = fresh
    return x


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("estimator", ["svrg", "saga", "sgd"])
@pytest.mark.parametrize(
    ("l1", "l2", "n_threads", "size", "form"),
    [
        (0, 0.01, 1, 7, Affine),
        (0, 1e6, 1, 7, Affine),
        (0, 1e6, 3, 7, SharedAffine),
        (0, 0.01, 2, 511, SharedAffine),
        (0, 0.01, 2, 512, SharedAffine),
        (0.002, 0.01, 3, 7, SharedStamped),
        (0.002, 0, 2, 512, SharedStamped),
    ],
)
def test_lazy_forms_under_steps_that_differ(forms, loss, estimator, l1, l2, n_threads, size, form):
    twin, rng = (
        random_twin(0, 520, 60, 0.08, loss, True, l1=l1, l2=l2, intercept=True),
        np.random.default_rng(0),
    )
    scales, x = np.minimum(10 ** rng.uniform(-2, 6, 60), 1), rng.normal(size=twin.size)
    plan = Plan(0.1, size, metric=DiagonalMetric(scales, 0.5))
    got = run_steps(twin.problem(STORAGES["csr"]), x, plan, 30, 0, n_threads, estimator=estimator)
    expected = naive_loop(twin, x, scales, batches(np.random.default_rng(0), 520, size, 30), estimator)
    assert forms == [form]
    np.testing.assert_allclose(got, expected, atol=1e-12)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(("k", "count"), [(4, 30), (5, 10), (5, 30), (9, 30), (23, 30), (60, 30)])
def test_long_loops_over_many_classes_find_the_gradient_products_first(
    forms, monkeypatch, n_threads, k, count
):
    products_made, multiply = [], products.multiply
    monkeypatch.setattr(products, "multiply", lambda *given: products_made.append(1) or multiply(*given))
    twin = random_twin(0, 130, 60, 0.08, "multinomial", True, l2=0.01, intercept=True, k=k)
    rng, problem = np.random.default_rng(0), twin.problem(STORAGES["csr"])
    scales, x = np.minimum(10 ** rng.uniform(-2, 6, 60), 1), rng.normal(size=twin.size)
    products_made.clear()
    got = run_steps(problem, x, Plan(0.1, 7, metric=DiagonalMetric(scales, 0.5)), count, 0, n_threads)
    expected = naive_loop(twin, x, scales, batches(np.random.default_rng(0), 130, 7, count), "svrg")
    assert forms == [Affine if n_threads == 1 else SharedAffine]
    assert len(products_made) == (k >= 5 and count == 30)
    np.testing.assert_allclose(got, expected, atol=1e-12)


def test_threads_average_stamped_iterates(forms):
    twin = random_twin(0, 60, 200, 0.03, l1=0.003, l2=0.01, intercept=True)
    x = np.random.default_rng(0).normal(size=twin.size)
    got = run_steps(twin.problem(STORAGES["csr"]), x, Plan(0.1, 7), 50, 0, 2, average=True)
    iterates = twin.inner_loop(x, 0.1, batches(np.random.default_rng(0), 60, 7, 50))
    assert forms == [SharedStamped]
    np.testing.assert_allclose(got, np.mean(iterates, axis=0), atol=1e-12)


def test_a_huge_column_that_is_kept_apart_keeps_its_digits(forms):
    twin = random_twin(0, 60, 40, 0.1, l2=1e-3, intercept=True)
    twin.X[:, 0] = twin.A[:, 0] = twin.X[:, 0] * 1e8
    scales, x = np.append(1e-16, np.ones(39)), np.zeros(twin.size)
    got = run_steps(
        twin.problem(STORAGES["csr"]), x, Plan(0.1, 3, metric=DiagonalMetric(scales, 0.5)), 200, 0
    )
    expected = naive_loop(twin, x, scales, batches(np.random.default_rng(0), 60, 3, 200), "svrg")
    assert forms == [Affine]
    np.testing.assert_allclose(got, expected, rtol=1e-9)


def test_a_ridge_on_skewed_columns_is_solved_in_the_affine_form(forms):
    rng, n = np.random.default_rng(0), 4000
    columns = np.minimum(rng.zipf(2, (n, 8)), 1000) - 1 + 1000 * np.arange(8)
    X = scipy.sparse.csr_array((np.ones(8 * n), columns.ravel(), 8 * np.arange(n + 1)), shape=(n, 8000))
    y = np.sign(X @ rng.normal(size=8000) + rng.logistic(size=n))
    result = solve(LinearProblem(X, y, Logistic(), L2(10 / n)), "ms2gd", seed=0, n_threads=1)
    assert result.converged
    assert result.options["scaling"]
    assert set(forms) == {Affine}


@pytest.mark.parametrize("d", [1 << 19, (1 << 19) + 1])
@pytest.mark.parametrize(("real", "index"), [(np.float64, np.int32), (np.float32, np.int64)])
@pytest.mark.parametrize("n", [1, 5, 300])
def test_products_with_a_table_on_each_side_of_the_cache(d, real, index, n):
    rng = np.random.default_rng(0)
    starts = np.append(0, np.cumsum([*rng.choice([0, 1, 7, 200], n - 1), 3]))
    columns = np.concatenate([np.sort(rng.choice(d, length, replace=False)) for length in np.diff(starts)])
    X = scipy.sparse.csr_array((rng.normal(size=len(columns)).astype(real), columns, starts), shape=(n, d))
    X.indices, X.indptr = X.indices.astype(index), X.indptr.astype(index)
    rows, X = check_rows(X), X.astype(float)
    x, factors, subset = rng.random((d, 1)), rng.random((n, 1)), rng.integers(n, size=n)
    for got, expected in [
        (products.multiply(rows, x, 1), X @ x),
        (products.multiply(rows, x, 1, subset), X[subset] @ x),
        (products.multiply_transposed(rows, factors, 1, subset), X[subset].T @ factors),
        (products.row_norms(rows, x[:, 0], None, 1), X**2 @ x[:, 0]),
        (products.moments(rows, factors[:, 0], False, 1)[1], factors[:, 0] @ X**2),
    ]:
        np.testing.assert_allclose(got, expected, atol=1e-12)


@pytest.mark.parametrize("n_threads", [2, 5])
def test_weighted_draws_do_not_depend_on_the_threads(n_threads):
    law = RowLaw(np.random.default_rng(0).random(1000))
    alone, shared = Sampler(1000, 7, 3, law).draw(12_000), Sampler(1000, 7, 3, law)
    with hold_cores():
        halves = [shared.draw(6000, n_threads) for _ in range(2)]
    np.testing.assert_array_equal(np.hstack(halves), alone)


@pytest.mark.parametrize("n_threads", [3, 64])
def test_a_snapshot_in_many_parts(n_threads):
    rng = np.random.default_rng(0)
    columns = (rng.integers(1000, size=(20_000, 40)) + 1000 * np.arange(40)).ravel()
    X = scipy.sparse.csr_array((rng.random(len(columns)), columns, 40 * np.arange(20_001)), (20_000, 40_000))
    y, x = rng.choice([-1.0, 1.0], 20_000), rng.normal(size=40_000)
    with hold_cores():
        snapshot = LinearProblem(X, y, Logistic()).snapshot(x, Run(n_threads=n_threads))
    np.testing.assert_allclose(snapshot.gradient, -y / (1 + np.exp(y * (X @ x))) @ X / 20_000, atol=1e-15)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(
    ("n", "d", "density", "storage", "n_threads", "expected"),
    [
        (700, 131, 1, "dense", 2, (2, 1)),
        (700, 131, 1, "dense", 3, (1, 3)),
        (700, 131, 1, "dense", 64, (1, 64)),
        (700, 131, 0.5, "csr", 7, (1, 7)),
        (9000, 30, 1, "dense", 7, (7, 1)),
        (9000, 60, 0.15, "csr", 6, (3, 2)),
        (3000, 400, 0.1, "csr", 64, (1, 3)),
    ],
)
def test_each_division_of_a_gram_matrix(n, d, density, storage, n_threads, expected, centred):
    X, rng = random_twin(0, n, d, density).X, np.random.default_rng(0)
    rows, subset, weights = check_rows(STORAGES[storage](X)), rng.integers(n, size=n), rng.random(n)
    by_pairs, centres = density < 0.25, rng.normal(size=d) if centred else None
    assert division(n, rows.nnz // n + 1 if by_pairs else d, d + centred, by_pairs, n_threads) == expected
    A = (np.column_stack([X - centres, np.ones(n)]) if centred else X)[subset]
    with hold_cores():
        found = gram(rows, subset, weights, centres, n_threads)
    np.testing.assert_allclose(found, A.T * weights @ A, rtol=1e-10, atol=1e-8)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("varied", [False, True], ids=["one step", "a step per feature"])
@pytest.mark.parametrize(
    ("l1", "n_threads", "form"),
    [(0, 1, Affine), (0, 3, SharedAffine), (0.01, 1, Stamped), (0.01, 2, SharedStamped), (0.01, 1, Eager)],
)
def test_tapered_steps_on_stratified_rows(forms, loss, varied, l1, n_threads, form):
    twin, rng = random_twin(0, 80, 60, 0.2, loss, l1=l1, l2=0.05, intercept=True), np.random.default_rng(1)
    x, scales = rng.uniform(-1, 1, twin.size), rng.choice([1, 0.3], 60) if varied else np.ones(60)
    metric = DiagonalMetric(scales if varied else 1.0, 0.5)
    plan = Plan(0.1, 4, metric=metric, stratified=True, taper=(1.6, 0.4))
    problem = twin.problem(np.asarray if form is Eager else scipy.sparse.csr_array)
    got = run_steps(problem, x, plan, 20, 2, n_threads)
    drawn = Stratified(80, 4, 20, Run(np.random.default_rng(2)).new_seed()).draw(20)[0].reshape(20, 4)
    table = twin.gradients(x)
    for rows, step in zip(drawn, np.repeat([0.16, 0.13, 0.1, 0.07, 0.04], 4), strict=True):
        v = table.mean(axis=0) + (twin.gradients(x, rows) - table[rows]).mean(axis=0)
        x = twin.prox(x - step * np.repeat([*scales, 0.5], twin.k) * v, step * scales[:, None])
    assert forms == [form]
    np.testing.assert_allclose(got, x, atol=1e-12)


@pytest.mark.parametrize(
    ("size", "count", "is_stratified"),
    [(10, 10, True), (9, 11, False), (10, 640, True), (10, 641, False), (100, 4, True), (101, 4, False)],
)
def test_only_a_loop_of_about_a_pass_in_small_batches_is_stratified(size, count, is_stratified):
    problem, run = LinearProblem(np.ones((800, 1)), np.ones(800), "squared"), Run(np.random.default_rng(0))
    seed = Run(np.random.default_rng(0)).new_seed()
    expected = Stratified(800, size, count, seed) if is_stratified else Sampler(800, size, seed)
    drawn = [rows for rows, _ in problem.batches(Plan(1.0, size, stratified=True), count, run)]
    np.testing.assert_array_equal(np.concatenate(drawn), expected.draw(count)[0])

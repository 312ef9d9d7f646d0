"""The kernels of "coordinate" against twins in NumPy, which hold the whole Hessian."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from compopt import Run
from compopt.matrix import as_matrix
from compopt.matrix._selection import Selection
from compopt.newton._blocks import BlockSweeps
from compopt.newton._clusters import ClusterSweeps
from compopt.newton._entries import EntrySweeps
from compopt.newton._faces import BlockFace, ClusterFace
from compopt.newton._hessians import SoftmaxHessian, WeightedHessian
from compopt.newton._models import Gram, Residual
from compopt.newton._support import Support
from compopt.prox import ElasticNet, GroupLasso, Slope, SparseGroupLasso

seeds = st.integers(0, 2**32 - 1)
flags = st.booleans()


def add_columns(columns, A):
    as_matrix(scipy.sparse.csc_array(A) if columns.sparse else A)._extend(columns, np.arange(A.shape[1]))
    return columns


def draw_matrix(rng, n, m):
    return (rng.standard_normal((n, m)) + 1) * (rng.random((n, m)) < 0.7)


def twin_hessian(A, row_hessians, intercept):
    """In the coefficients, with the intercepts minimised out."""
    k, full = row_hessians.shape[1], np.column_stack([A, np.ones(len(A))])
    H = np.einsum("ij,icd,il->jcld", full, row_hessians, full).reshape(full.shape[1] * k, -1)
    return H[:-k, :-k] - intercept * H[:-k, -k:] @ np.linalg.solve(H[-k:, -k:], H[-k:, :-k])


def twin_minimum(H, g, prox):
    """Of g·x + xᵀHx/2 + R(x), by accelerated proximal gradient steps with restarts."""
    step, x, y, t = 1 / np.linalg.norm(H, 2), np.zeros(len(g)), np.zeros(len(g)), 0
    for _ in range(3000):
        new = prox.prox(y - step * (g + H @ y), step)
        if np.abs(new - y).max() < 1e-14:
            break
        t = 0 if (y - new) @ (new - x) > 0 else t + 1
        x, y = new, new + t / (t + 3) * (new - x)
    return new


def quadratic(rng, n, m, gram=False):
    """H, g, and a function that makes their model about a point."""
    A, weights = rng.standard_normal((n, m)) + rng.standard_normal((n, 1)), rng.uniform(0.5, 2, n) / n
    H, g = (A.T * weights) @ A, A.T @ (weights * rng.standard_normal(n))
    hessian = WeightedHessian(add_columns(Selection(n, False), A), False, weights, 1)
    if gram:
        hessian.grow_gram(m, Run())
    return H, g, lambda x: hessian.model(g + H @ x)


@given(seeds, st.sampled_from([2, 17, 600]), st.integers(1, 3), flags, flags)
def test_a_weighted_hessian_is_its_twin(seed, n, k, sparse, intercept):
    rng = np.random.default_rng(seed)
    A, weights = draw_matrix(rng, n, 5), rng.random(n)
    hessian = WeightedHessian(add_columns(Selection(n, sparse), A), intercept, weights, k)
    model, expected = (
        hessian.model(np.zeros(5 * k)),
        twin_hessian(A, weights[:, None, None] * np.eye(k), intercept),
    )
    assert isinstance(model, Residual)
    np.testing.assert_allclose(model.block(np.arange(5 * k)), expected, atol=1e-10)
    np.testing.assert_allclose(hessian.diagonal, np.diag(expected)[::k], atol=1e-10)


@pytest.mark.parametrize("n", [20, 300])
@given(seed=seeds, sparse=flags, intercept=flags)
def test_a_gram_matrix_grows_to_its_twin(n, seed, sparse, intercept):
    rng = np.random.default_rng(seed)
    A, weights, columns = draw_matrix(rng, n, 12), rng.random(n), Selection(n, sparse)
    hessian = WeightedHessian(columns, intercept, weights, 1)
    for first, last in (0, 4), (4, 9), (9, 10), (10, 12):  # by less than half, and by more
        add_columns(columns, A[:, first:last])
        model = hessian.model(hessian.reduce(np.zeros((last, 1)), np.zeros(1)))
        assert isinstance(model, Residual)
        hessian.grow_gram(last, Run())
    model = hessian.model(np.zeros(12))
    assert isinstance(model, Gram)
    expected = twin_hessian(A, weights[:, None, None], intercept)
    np.testing.assert_allclose(model.block(np.arange(12)), expected, atol=1e-10)


@given(seeds, st.sampled_from([9, 300]), flags, flags)
def test_the_softmax_hessian_is_its_twin(seed, n, sparse, intercept):
    rng = np.random.default_rng(seed)
    A, weights, p = draw_matrix(rng, n, 4), rng.random(n), rng.dirichlet(np.ones(3), n)
    hessian = SoftmaxHessian(add_columns(Selection(n, sparse), A), intercept, weights, p, 0.01)
    model = hessian.model(hessian.reduce(np.zeros((4, 3)), np.zeros(3)))
    rows = weights[:, None, None] * ((p + 0.01)[:, None] * np.eye(3) - p[:, None] * p[:, :, None])
    expected = twin_hessian(A, rows, intercept)
    np.testing.assert_allclose(model.block(np.arange(12)), expected, atol=1e-9)
    np.testing.assert_allclose(hessian.diagonal, np.diag(expected), atol=1e-9)


@given(seeds, flags)
def test_products_with_the_columns(seed, sparse):
    rng = np.random.default_rng(seed)
    A, x, r = draw_matrix(rng, 37, 6) * (np.arange(6) != 2), rng.random((6, 2)), rng.random((2, 37))
    columns = add_columns(Selection(37, sparse), A)
    np.testing.assert_allclose(columns.multiply(x, np.array([1.0, 2.0])), A @ x + [1, 2], atol=1e-12)
    np.testing.assert_allclose(columns.multiply_transposed(r), A.T @ r.T, atol=1e-12)


@pytest.mark.parametrize("threads", [1, 3])
def test_large_products_are_split_between_threads(threads):
    rng = np.random.default_rng(0)
    A, weights, x = rng.standard_normal((4001, 200)), rng.random(4001), rng.random((200, 1))
    columns = add_columns(Selection(4001, False, threads), A)
    np.testing.assert_allclose(columns.multiply(x, np.ones(1)), A @ x + 1, atol=1e-10)
    np.testing.assert_allclose(columns.multiply_transposed(weights[None])[:, 0], weights @ A, atol=1e-10)
    hessian = WeightedHessian(columns, False, weights, 1)
    for size in 130, 200:
        hessian.grow_gram(size, Run())
    np.testing.assert_allclose(hessian.gram[:200, :200], (A.T * weights) @ A, atol=1e-9)


def entry_sweeps(prox, x, model):
    sweeps = EntrySweeps(x, np.array(prox.separable_form(x.shape)))
    sweeps.use(model(x), {})
    return sweeps


def draw_net(rng, m):
    lower = rng.choice([-np.inf, -0.1, 0], m)
    return ElasticNet(
        0.05, rng.choice([0, 0.1]), rng.choice([0, 1, 2], m), lower, rng.choice([0.2, np.inf], m)
    )


@given(seeds, flags)
def test_a_sweep_of_entries_is_its_twin(seed, gram):
    rng = np.random.default_rng(seed)
    (H, g, model), prox = quadratic(rng, 20, 8, gram), draw_net(rng, 8)
    x = prox.prox(rng.standard_normal(8), 1.0)
    expected, (l1, l2, lower, upper) = x.copy(), prox.separable_form((8,))
    for j in range(8):
        pull = H[j, j] * expected[j] - g[j] - H[j] @ expected
        expected[j] = np.clip(
            np.sign(pull) * max(abs(pull) - l1[j], 0) / (H[j, j] + l2[j]), lower[j], upper[j]
        )
    entry_sweeps(prox, x, model).run(0, 0)
    np.testing.assert_allclose(x, expected, atol=1e-12)


@given(seeds, st.sampled_from([3, 30]), flags)
def test_exact_solves_with_one_factor_reach_the_minimum(seed, n, gram):
    """With 3 rows, most supports are singular."""
    rng = np.random.default_rng(seed)
    (H, g, model), prox, support, x = quadratic(rng, n, 10, gram), draw_net(rng, 10), Support(), np.zeros(10)
    sweeps, value = entry_sweeps(prox, x, model), lambda x: g @ x + x @ H @ x / 2 + prox(x)
    for _ in range(12):
        sweeps.run(0, 0)
        before = value(x)
        support.price(sweeps, np.inf)
        assert support.solve(sweeps, 0, np.inf)
        assert value(x) <= before + 1e-13
    np.testing.assert_allclose(prox.prox(x - (g + H @ x), 1.0), x, atol=1e-9)


@pytest.mark.parametrize("budget", [1, 1e4])
def test_an_exact_solve_goes_on_where_its_budget_ended(budget):
    (H, g, model), support, x = quadratic(np.random.default_rng(0), 60, 30), Support(), np.zeros(30)
    sweeps, calls = entry_sweeps(ElasticNet(), x, model), 1
    assert support.price(sweeps, 100) == np.inf
    while not support.solve(sweeps, 0, budget):
        calls += 1
        assert calls <= 30
    assert calls > 2
    np.testing.assert_allclose(x, np.linalg.solve(H, -g))


def test_extrapolation_ends_a_small_quadratic_in_few_sweeps():
    H, g, model = quadratic(np.random.default_rng(0), 7, 6)
    sweeps = entry_sweeps(ElasticNet(), np.zeros(6), model)
    assert sweeps.run(1e-10, np.inf)
    plain_rate = np.abs(np.linalg.eigvals(np.linalg.solve(np.tril(H), np.triu(H, 1)))).max()
    assert plain_rate**sweeps.count > 1e-3
    np.testing.assert_allclose(sweeps.point, np.linalg.solve(H, -g), atol=1e-7)


def block_sweeps(prox, model, m):
    starts = prox.flat_groups[1].copy()
    terms = np.tile(
        [prox.strength, prox.l1, prox.l2, 0 if prox.nonnegative else -np.inf], (len(starts) - 1, 1)
    )
    sweeps = BlockSweeps(np.zeros(m), starts, terms)
    sweeps.use(model(sweeps.point), {})
    return sweeps, BlockFace(starts, terms)


@pytest.mark.parametrize(("m", "is_exact"), [(1, True), (7, True), (128, True), (129, False)])
def test_one_step_solves_a_block_unless_it_is_large(m, is_exact):
    H, g, model = quadratic(np.random.default_rng(0), 200, m)
    prox = GroupLasso(np.linalg.norm(g) / 3, [range(m)], l2=0.01)
    sweeps, expected = block_sweeps(prox, model, m)[0], twin_minimum(H, g, prox)
    sweeps.run(0, 0)
    assert np.allclose(sweeps.point, expected, atol=1e-9) == is_exact
    assert sweeps.run(1e-20, 1e10)
    np.testing.assert_allclose(sweeps.point, expected, atol=1e-8)


@given(seeds, st.sampled_from([0, 0.02]), st.sampled_from([0, 0.1]), flags, flags)
def test_block_steps_reach_the_minimum(seed, l1, l2, nonnegative, newton):
    H, g, model = quadratic(np.random.default_rng(seed), 30, 9)
    prox = SparseGroupLasso(l1, 0.1, [[0], [1, 2, 3], range(4, 9)], l2=l2, nonnegative=nonnegative)
    check_minimum(*block_sweeps(prox, model, 9), newton, twin_minimum(H, g, prox))


@given(seeds, flags, flags)
def test_cluster_steps_reach_the_minimum(seed, gram, newton):
    H, g, model = quadratic(np.random.default_rng(seed), 30, 12, gram)
    prox = Slope(np.linspace(0.15, 0, 12))
    sweeps = ClusterSweeps(np.zeros(12), prox)
    sweeps.use(model(sweeps.point), {})
    check_minimum(sweeps, ClusterFace(prox.strengths), newton, twin_minimum(H, g, prox))


def check_minimum(sweeps, face, newton, expected):
    """By sweeps alone, or by Newton steps alone from a point on the right face."""
    if not newton:
        assert sweeps.run(1e-13, 1e8)
    elif expected.any():
        assert sweeps.attempt(1.01 * expected)
        for _ in range(4):
            face.solve(sweeps, np.inf, np.inf)
    np.testing.assert_allclose(sweeps.point, expected, atol=1e-8)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_gram_matrix_grows_by_several_panels_and_strips(threads):
    rng = np.random.default_rng(0)
    A, weights, columns = draw_matrix(rng, 1500, 400), rng.random(1500), Selection(1500, False, threads)
    hessian = WeightedHessian(columns, True, weights, 1)
    for first, last in (0, 250), (250, 400):
        add_columns(columns, A[:, first:last])
        hessian.reduce(np.zeros((last, 1)), np.zeros(1))
        hessian.grow_gram(last, Run())
    centred = A - weights @ A / weights.sum()
    np.testing.assert_allclose(hessian.gram[:400, :400], (centred.T * weights) @ centred, atol=1e-9)

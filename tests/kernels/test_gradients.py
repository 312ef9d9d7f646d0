"""The snapshot pass, and the unbiasedness and variance of the gradient estimate."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from compopt import Plan, Run, theory
from compopt._kernels.sampling import RowLaw, Sampler
from compopt._parallel.threads import hold_cores
from compopt.matrix import _products as products
from compopt.matrix._copies import select_dense, select_sparse
from compopt.matrix._gram import gram
from compopt.matrix._input import check_rows
from compopt.tuning._sampling import SAMPLING, SamplingState
from tests.reference import STORAGES, random_twin

seeds = st.integers(0, 2**32 - 1)
storages = st.sampled_from(list(STORAGES.values()))
losses = st.sampled_from(["logistic", "squared", "multinomial"])


@given(seeds, storages, losses, st.booleans(), st.booleans(), st.sampled_from([(5, 1), (33, 37), (2100, 40)]))
def test_snapshot_matches_numpy(seed, storage, loss, intercept, weighted, shape):
    twin = random_twin(seed, *shape, 0.6, loss, weighted, l1=0.1, l2=0.2, intercept=intercept)
    x = np.random.default_rng(seed).normal(size=twin.size)
    with hold_cores():
        snapshot = twin.problem(storage).snapshot(x, Run(n_threads=2))
    assert snapshot.objective == pytest.approx(twin.objective(x), rel=1e-13)
    np.testing.assert_allclose(snapshot.gradient, twin.gradients(x).mean(axis=0), atol=1e-13)


def one_step_estimate(problem, snapshot, y, rows, importance=None):
    """The v of a real inner step from y on these rows, read off from where the step ends."""
    problem._draw = lambda *_: [(np.array(rows), importance)]
    return y - problem.inner_steps(snapshot, Plan(1.0, len(rows)), 1, Run(), start=y)


@given(seeds, storages, losses, st.integers(1, 6), st.booleans())
def test_uniform_batches_are_unbiased_with_variance_alpha(seed, storage, loss, size, intercept):
    twin = random_twin(seed, 6, 20, 0.15, loss, True, intercept=intercept)
    x, y = np.random.default_rng(seed).normal(size=(2, twin.size))
    problem = twin.problem(storage)
    snapshot = problem.snapshot(x, Run())
    estimates = np.array(
        [one_step_estimate(problem, snapshot, y, rows) for rows in itertools.combinations(range(6), size)]
    )
    np.testing.assert_allclose(estimates.mean(axis=0), twin.gradients(y).mean(axis=0), atol=1e-12)
    one_row = (twin.gradients(y) - twin.gradients(x)).var(axis=0).sum()
    assert estimates.var(axis=0).sum() == pytest.approx(theory.alpha(6, size) * one_row, abs=1e-12)


@given(seeds, storages, losses, st.sampled_from(["lipschitz", "curvature"]), st.booleans())
def test_weighted_batches_are_unbiased(seed, storage, loss, scheme, blended):
    twin = random_twin(seed, 6, 20, 0.3, loss, intercept=True)
    twin.X[0] *= 4
    twin.A[:, :-1] = twin.X
    x, older, y = np.random.default_rng(seed).normal(size=(3, twin.size)) / 4
    problem = twin.problem(storage)
    snapshot = problem.snapshot(x, Run())
    if blended:
        snapshot = problem._extrapolate(y, problem.snapshot(older, Run()), snapshot, 0.7, Run())
    law = RowLaw(problem.row_smoothness())
    if scheme == "curvature":
        curvatures = problem.row_smoothness() * snapshot.curvatures * np.arange(1, 7) ** 4
        law = SAMPLING.choose(SamplingState(), curvatures, allowed=True)[0] or law
    importance = dict(zip(*Sampler(6, 1, seed, law).draw(20_000), strict=True))
    chances = law.weights / law.weights.sum()
    expected = sum(
        chances[i]
        * chances[j]
        * one_step_estimate(problem, snapshot, y, [i, j], np.array([importance[i], importance[j]]))
        for i, j in itertools.product(range(6), repeat=2)
    )
    np.testing.assert_allclose(expected, twin.gradients(y).mean(axis=0), atol=1e-12)


@given(seeds, storages, st.sampled_from([(3, 1), (50, 19), (3000, 35)]), st.integers(1, 15))
def test_products_match_numpy(seed, storage, shape, k):
    X = random_twin(seed, *shape, 0.5).X
    rows, rng = check_rows(storage(X)), np.random.default_rng(seed)
    n, d = shape
    x, factors, weights = rng.normal(size=(d, k)), rng.normal(size=(n, k)), rng.random(n)
    subset, scales, centres = rng.integers(n, size=n), rng.random(d), rng.normal(size=d)
    shifted = np.column_stack([X - centres, np.ones(n)])[subset]
    with hold_cores():
        pairs = [
            (products.multiply(rows, x, 2, subset), X[subset] @ x),
            (products.multiply_transposed(rows, factors, 2), X.T @ factors),
            (products.row_norms(rows, scales, centres, 2), (X - centres) ** 2 @ scales),
            (products.row_norms(rows, scales, None, 2), X**2 @ scales),
            (gram(rows, subset, weights, centres, 2), shifted.T * weights @ shifted),
            (gram(rows, subset, weights, None, 2), X[subset].T * weights @ X[subset]),
            *zip(
                products.moments(rows, weights, True, 2),
                [(X**2).sum(1), weights @ X**2, weights @ X],
                strict=True,
            ),
        ]
    for got, expected in pairs:
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("n_threads", [1, 2, 3])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("storage", STORAGES.values(), ids=STORAGES)
def test_the_gram_matrix_of_many_short_rows(storage, centred, n_threads):
    X, rng = random_twin(0, 3000, 150, 0.1).X, np.random.default_rng(0)
    X[5] = 1  # one long row among them
    subset, weights = np.append(5, rng.integers(3000, size=2999)), rng.random(3000)
    centres = rng.normal(size=150) if centred else None
    rows = (np.column_stack([X - centres, np.ones(3000)]) if centred else X)[subset]
    with hold_cores():
        found = gram(check_rows(storage(X)), subset, weights, centres, n_threads)
    np.testing.assert_allclose(found, rows.T * weights @ rows, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("n_threads", [1, 2, 3])
@pytest.mark.parametrize(("n", "density"), [(1, 0.5), (7, 0), (4001, 0.5)])
@pytest.mark.parametrize("columns", [[0], [3, 17, 59], list(range(60))], ids=["one", "some", "all"])
@pytest.mark.parametrize("storage", STORAGES.values(), ids=STORAGES)
def test_a_selection_of_columns_matches_numpy(storage, columns, n, density, n_threads):
    rng = np.random.default_rng(0)
    X = rng.integers(1, 9, (n, 60)) * (rng.random((n, 60)) < density) * 1.0
    rows, columns = check_rows(storage(X)), np.array(columns, np.intp)
    with hold_cores():
        if rows.sparse:
            arrays = select_sparse(*rows.arrays, 60, columns, n_threads)
            found = scipy.sparse.csr_array(arrays, shape=(n, len(columns))).toarray()
        else:
            found = select_dense(rows.arrays[0], columns, n_threads)
    np.testing.assert_array_equal(found, X[:, columns])

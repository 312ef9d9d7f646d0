"""What a matrix computes, against NumPy on its twin."""

import pickle
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import scipy.sparse

from compopt.matrix import _precise, _products, as_matrix
from compopt.matrix._base import PIECE
from compopt.matrix._derived import Narrow
from tests.matrix.kinds import KINDS, NARROW, dense, make

assert_close = partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-11)


def assert_products(matrix, twin, n_threads=1):
    rng, (n, d) = np.random.default_rng(1), twin.shape
    assert (matrix.n, matrix.d) == (n, d)
    for k in (1, 3):
        table, factors = rng.standard_normal((d, k)) * (rng.random((d, 1)) < 0.7), rng.standard_normal((n, k))
        for found, expected in [
            (matrix.multiply(table, n_threads), twin @ table),
            (matrix.multiply(0 * table, n_threads), np.zeros((n, k))),
            (matrix.multiply_transposed(factors, n_threads), twin.T @ factors),
        ]:
            assert found.dtype == np.float64 and found.flags.c_contiguous and found.shape == expected.shape
            assert_close(found, expected)


# The wide one has rows that are longer than the chunks in which they are read.
@pytest.mark.parametrize(("n", "d"), [(40, 12), (1, 6), (7, 1200)])
@pytest.mark.parametrize("name", KINDS)
def test_every_operation(name, n, d):
    (matrix, twin), rng = make(name, n, d), np.random.default_rng(1)
    assert_products(matrix, twin)
    assert_products(matrix, twin, n_threads=2)
    assert_products(pickle.loads(pickle.dumps(matrix)), twin)
    assert_close(dense(matrix._array()), twin)
    assert_close(matrix._column(d - 1), twin[:, -1])

    for features in (np.arange(d), np.arange(1, d, 3), np.array([d - 1])):
        columns = matrix.columns(features.astype(np.intp))
        assert columns.dtype == np.float64 and columns.shape == (n, len(features))
        assert isinstance(columns, scipy.sparse.csc_array) if matrix.sparse else columns.flags.f_contiguous
        assert_close(dense(columns), twin[:, features])
    features = np.arange(1, d, 3, dtype=np.intp)
    assert_products(matrix._select(features, 1), twin[:, features])

    rows, table = rng.integers(0, n, 5, dtype=np.intp), rng.standard_normal((d, 2))
    factors, shares, sizes = rng.standard_normal((5, 2)), rng.dirichlet(np.ones(n)), rng.random(d)
    assert_products(matrix.take(rows), twin[rows])
    assert matrix.take(rows)._has_rows == matrix._has_rows
    assert_close(matrix._multiply_rows(table, 1, rows), twin[rows] @ table)
    assert_close(matrix._sum_rows(factors, 1, rows), twin[rows].T @ factors)
    assert_close(matrix._row_norms(sizes, 1), twin**2 @ sizes)
    assert_close(matrix._row_products(sizes, 1, lambda: None), twin * sizes @ twin.T)
    for each in (shares, np.full(n, 1 / n)):
        expected = (twin**2).sum(axis=1), each @ twin**2, each @ twin
        assert_close(np.concatenate(matrix._moments(each, True, 1)), np.concatenate(expected))
    assert_close(sum(matrix._multiply_precisely(np.vstack([table, [1, 2]]), 0.5)), twin @ table + [1.5, 2.5])
    assert_close(matrix._sum_precisely(shares[:, None], True)[:, 0], [*(shares @ twin), 1])

    assert (
        matrix._has_rows == (matrix.rows is not None) == ("operator" not in name and "products" not in name)
    )
    if matrix.rows is not None:
        for lines in (matrix.rows, pickle.loads(pickle.dumps(matrix)).rows):
            assert (lines.n, lines.d, lines.sparse) == (n, d, matrix.sparse)
            assert_close(_products.multiply(lines, table, 1), twin @ table)
            assert_close(sum(_precise.multiply(lines, table, 0.0)), twin @ table)


@pytest.mark.parametrize("name", KINDS)
def test_the_gram_matrix(name):
    (matrix, twin), rng = make(name), np.random.default_rng(1)
    rows, weights = np.arange(0, 40, 2, dtype=np.intp), rng.random(20)
    assert_close(matrix._gram(rows, weights, None, 1, lambda: None), twin[rows].T * weights @ twin[rows])
    centres = weights @ twin[rows] / weights.sum()
    centred = np.column_stack([twin[rows] - centres, np.ones(20)])
    assert_close(matrix._gram(rows, weights, centres, 1, lambda: None), centred.T * weights @ centred)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", NARROW)
@pytest.mark.parametrize("extra", [0, 1])
def test_only_large_arrays_of_narrow_integers_stay_in_place(dtype, order, extra):
    low, high = (0, 1) if dtype == "bool" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    shape = PIECE // 1024 + extra, 1024
    X = np.asarray(np.random.default_rng(0).integers(low, high, shape, dtype, endpoint=True), order=order)
    matrix = as_matrix(X)
    lines = matrix.lines if extra and order == "F" else matrix.rows
    assert isinstance(lines, Narrow) == np.shares_memory(lines.arrays[0], X) == bool(extra)
    twin = X.astype(np.float64)
    table, factors = np.arange(1024.0)[:, None], np.arange(len(X), dtype=np.float64)[:, None]
    assert np.array_equal(matrix.multiply(table), twin @ table)
    assert np.array_equal(matrix.multiply_transposed(factors), twin.T @ factors)
    assert np.array_equal(matrix.columns(np.array([0, 1023], np.intp)), twin[:, [0, 1023]])


@pytest.mark.parametrize(
    "convert", [np.array, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
def test_compensated_products_survive_cancellation(convert):
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction)
    X, table = 1e9 + rng.standard_normal((9, 9)), rng.standard_normal((9, 2))
    table -= table.mean(axis=0)
    matrix, expected = as_matrix(convert(X)), exact(X) @ exact(table)
    assert np.abs(exact(X @ table) - expected).max() > 1e-9
    high, low = matrix._multiply_precisely(table, 0.0)
    assert np.abs(exact(high) + exact(low) - expected).max() < 1e-20
    assert np.abs(exact(matrix._sum_precisely(table, False)) - exact(X.T) @ exact(table)).max() < 1e-14


@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, scipy.sparse.csr_array])
def test_centring_loses_no_digits(convert):
    small = np.random.default_rng(0).integers(-9, 9, (20, 4)) / 8
    assert_products(as_matrix(convert(1e12 + small)).standardised(np.ones(4), np.full(4, 1e12)), small)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("k", [2, 4, 5, 8, 11, 16, 17])
def test_dense_rows_are_summed_for_few_outputs_and_for_many(k, dtype):
    rng = np.random.default_rng(0)
    X, factors = rng.standard_normal((37, 23)).astype(dtype), rng.standard_normal((37, k))
    assert_close(as_matrix(X).multiply_transposed(factors), X.astype(float).T @ factors)

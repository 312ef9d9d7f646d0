"""The kernels trust their arguments, so a matrix must refuse what does not fit."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from compopt import LinearProblem
from compopt.matrix import Blocks, Categorical, Operator, as_matrix
from tests.matrix.kinds import KINDS, dense, make

X = np.arange(15.0).reshape(5, 3)


@pytest.mark.parametrize("name", [name for name in KINDS if "products" not in name])
def test_arguments_that_do_not_fit(name):
    matrix, twin = make(name)
    for method, length in [(matrix.multiply, 12), (matrix.multiply_transposed, 40)]:
        for shape in [(length - 1, 1), (length + 1, 2), (length,), (length, 0), (length, 1, 1)]:
            with pytest.raises(ValueError, match=rf"must have shape \({length}, k\)"):
                method(np.ones(shape))
    for features in ([], [-1], [12], [3, 1], [1, 1], [[1]]):
        with pytest.raises(ValueError, match="features must be"):
            matrix.columns(np.array(features, np.intp))
    for rows in (np.arange(0), [-1], [40], [[1]], [0.5], np.ones(40, bool)):
        with pytest.raises(ValueError, match="rows must be"):
            matrix.take(rows)
    table = np.asfortranarray(np.arange(24).reshape(12, 2))
    np.testing.assert_allclose(matrix.multiply(table), twin @ table, atol=1e-11)
    np.testing.assert_allclose(dense(matrix.take([3, 0]).columns([1, 2])), twin[[3, 0], 1:3], atol=1e-11)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: Categorical([0, 2], 2), ValueError, "holds 2 at row 1"),
        (lambda: Categorical([-2, -2]), ValueError, "holds -2 at row 0"),
        (lambda: Categorical(np.array([0, 2**32], np.uint64), 3), ValueError, "outside the range"),
        (lambda: Categorical([0, 2**40]), ValueError, "under 2³¹"),
        (lambda: Categorical([0, 1], [2, 2]), ValueError, "a count for each"),
        (lambda: Categorical([0, 1], 0), ValueError, "at least 1"),
        (lambda: Categorical([0.0, np.nan]), TypeError, "must be integers"),
        (lambda: Categorical(np.arange(0)), ValueError, "has shape"),
        (lambda: Categorical(np.zeros((2, 2, 2), int)), ValueError, "has shape"),
        (lambda: Blocks([]), ValueError, "one or more"),
        (lambda: Blocks([X, Categorical([0, 1])]), ValueError, r"one height, not of \[2, 5\]"),
        (lambda: Blocks([X, X[:, :0]]), ValueError, "is empty"),
        (lambda: Operator(X), TypeError, "must be a LinearOperator"),
        (lambda: Operator(aslinearoperator(X[:0])), ValueError, "at least 1"),
        (lambda: Operator(aslinearoperator(1j * X)), ValueError, "real products"),
        (lambda: Operator(aslinearoperator(np.nan * X)), ValueError, "not finite"),
        (lambda: Operator(LinearOperator((5, 3), X.dot)), TypeError, "needs a working rmatvec"),
        (lambda: Operator(LinearOperator((5, 3), X.dot, (2 * X.T).dot)), ValueError, "not the transpose"),
        (lambda: Operator(aslinearoperator(X)).standardised(X[1], X[0]), ValueError, "cannot be centred"),
        (lambda: as_matrix(X).standardised([1, 2]), ValueError, "scales must have shape"),
        (lambda: as_matrix(X).standardised(X[1], [0, np.nan, 0]), ValueError, "centres holds NaN"),
        (lambda: as_matrix(scipy.sparse.csc_array((0, 3))), ValueError, r"its shape is \(0, 3\)"),
        (lambda: as_matrix(X[0]), ValueError, "rows and columns"),
        (lambda: LinearProblem(Categorical([0, 1]), X[0], "squared"), ValueError, "X has 2 rows"),
    ],
)
def test_a_matrix_that_cannot_be_built(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_a_factor_with_only_its_reference_level():
    assert Categorical([[0, -1], [1, -1]]).columns(np.arange(3)).toarray().tolist() == [[1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        scipy.sparse.csc_array,
        lambda X: Blocks([scipy.sparse.csr_array(X[:, :1]), X[:, 1:]]),
        lambda X: as_matrix(X).standardised([1, 0, 1]),
        lambda X: as_matrix(X).standardised([1, 1, 1], [1, 2, 3]),
    ],
)
def test_nan_is_found_where_it_is(convert, standardize):
    with pytest.raises(ValueError, match="NaN at row 3, column 1"):
        LinearProblem(convert(np.where(X == 10, np.nan, X)), X[:, 0], "squared", standardize=standardize)

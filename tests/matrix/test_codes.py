"""Each loop over a `Categorical`'s codes, against SciPy: short and long codes, with and without gaps."""

import numpy as np
import pytest
import scipy.sparse

from compopt.matrix import Blocks, Categorical
from compopt.matrix._products import row_norms


@pytest.mark.parametrize("levels", [3, 5461, 5462], ids=["few", "the most in 16 bits", "32 bits"])
@pytest.mark.parametrize("least", [0, -1])
@pytest.mark.parametrize("k", [1, 2])
def test_the_products(levels, least, k):
    rng = np.random.default_rng(0)
    codes = np.vstack([rng.integers(least, levels, (38, 6)), [[least] * 6, [levels - 1] * 6]])
    rows, factors = np.nonzero(codes >= 0)
    X = scipy.sparse.csr_array((np.ones(len(rows)), (rows, codes[rows, factors] + levels * factors)))
    matrix, x, s = Categorical(codes), rng.random((6 * levels, k)), rng.random((40, k))
    np.testing.assert_allclose(matrix.multiply(x), X @ x)
    np.testing.assert_allclose(matrix.multiply_transposed(s), X.T @ s)
    norms, squares, _ = matrix._moments(shares := s[:, 0].copy(), True, 1)
    np.testing.assert_allclose([*norms, *squares], [*X.sum(axis=1), *(shares @ X)])
    scales, centres = x[:, 0].copy(), x[::-1, 0].copy()
    np.testing.assert_allclose(
        row_norms(matrix.rows, scales, centres, 1), (X.toarray() - centres) ** 2 @ scales
    )


def test_a_choice_of_columns_stays_as_codes():
    rng = np.random.default_rng(0)
    codes, numbers, features = rng.integers(-1, 4, (30, 3)), rng.random((30, 2)), np.array([1, 2, 9, 13])
    dummies = np.hstack([*(column[:, None] == np.arange(4) for column in codes.T), numbers])
    part = Blocks([Categorical(codes), numbers])._select(features, 1)
    assert isinstance(part._blocks[0], Categorical) and part._blocks[0].rows.columns.shape == (30, 2)
    np.testing.assert_array_equal(part.multiply(np.eye(4)), dummies[:, features])

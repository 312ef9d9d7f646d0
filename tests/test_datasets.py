import numpy as np
import pytest
from scipy.sparse.linalg import lsqr, norm

from compopt.datasets import make_rcv1_like


def test_rows_and_columns_look_like_text():
    X, y = make_rcv1_like(2000)
    assert X.format == "csr" and X.shape == (2000, 47236) and X.has_canonical_format
    assert X.dtype == np.float64 and X.indices.dtype == np.int32
    np.testing.assert_allclose(norm(X, axis=1), 1)
    assert 70 < X.nnz / 2000 < 80
    frequencies = np.sort(np.bincount(X.indices))[::-1]
    assert frequencies[100] / frequencies[1000] == pytest.approx(10, rel=0.3)
    assert set(y) == {-1, 1} and y.sum() == 0


def test_labels_can_be_learnt():
    X, y = make_rcv1_like(3000, 2000)
    coefficients = lsqr(X[:2000], y[:2000], damp=1)[0]
    assert np.mean(np.sign(X[2000:] @ coefficients) == y[2000:]) > 0.7


def test_the_seed_decides_the_data():
    first, again, other = (make_rcv1_like(50, 200, seed)[0].toarray() for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_smallest_problem_has_both_labels():
    X, y = make_rcv1_like(2, 1, words_per_row=1)
    assert X.toarray().tolist() == [[1], [1]] and sorted(y) == [-1, 1]


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [("n_samples", 1, ValueError), ("n_features", 2.5, TypeError), ("noise", -1, ValueError)],
)
def test_a_bad_argument_is_named(name, value, error):
    with pytest.raises(error, match=name):
        make_rcv1_like(**{name: value})

"""Generated data, for examples and benchmarks that must run without a download."""

import numpy as np
import scipy.sparse as sp

from compopt.errors import check_count, check_number
from compopt.typing import Floats

__all__ = ["make_rcv1_like"]

# With this shift of Zipf's law the commonest word is in about 40% of the rows, as in RCV1.
_RANK_SHIFT = 20
_LENGTH_SPREAD = 0.6


def make_rcv1_like(
    n_samples: int = 20242,
    n_features: int = 47236,
    seed: int | None = 0,
    *,
    words_per_row: int = 78,
    noise: float = 0.1,
) -> tuple[sp.csr_matrix, Floats]:
    """Generate a text classification problem shaped like RCV1.

    Parameters
    ----------
    n_samples, n_features : int
    seed : int or None
    words_per_row : int
        How many words a row draws on average, from a Zipf law. Repeats merge, which leaves about 75 non-zeros
        by default.
    noise : float
        The standard deviation of the Gaussian noise on a sparse linear score, over that of the score.

    Returns
    -------
    X : csr_matrix
        Rows of tf-idf, with unit norm.
    y : ndarray
        ±1, balanced, by the noisy score.
    """
    n = check_count("n_samples", n_samples, least=2)
    d = check_count("n_features", n_features)
    words_per_row = check_count("words_per_row", words_per_row)
    noise = check_number("noise", noise)
    rng = np.random.default_rng(seed)

    lengths = 1 + rng.poisson(
        (words_per_row - 1) * rng.lognormal(-(_LENGTH_SPREAD**2) / 2, _LENGTH_SPREAD, n)
    )
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    ranks = _RANK_SHIFT * np.expm1(rng.random(indptr[-1]) * np.log1p(d / _RANK_SHIFT))
    column_of_rank = rng.permutation(d)
    columns = column_of_rank[np.minimum(ranks.astype(np.intp), d - 1)]
    X = sp.csr_matrix((np.ones(len(columns)), columns, indptr), shape=(n, d))
    X.sum_duplicates()

    idf = 1 + np.log((1 + n) / (1 + np.bincount(X.indices, minlength=d)))
    X.data = (1 + np.log(X.data)) * idf[X.indices]
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))

    telling = column_of_rank[: max(1, d // 100)]
    truth = np.zeros(d)
    truth[telling] = rng.laplace(size=len(telling))
    score = X @ truth
    score += noise * score.std() * rng.standard_normal(n)
    y = np.ones(n)
    y[np.argsort(score)[: n // 2]] = -1
    return X, y

"""Small problems, in memory and on the cluster."""

import dask.array as da
import numpy as np
import scipy.sparse

import compopt
from compopt_dask import DaskProblem


def make_data(loss="logistic", n=300, d=12, sparse=False):
    """Sorted by label, so that the partitions differ."""
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((n, d)) + 0.5) * (rng.random((n, d)) < (min(0.4, 15 / d) if sparse else 1))
    scores = X @ rng.standard_normal((d, 3)) / 2 + rng.standard_normal((n, 3))
    y = {
        "logistic": np.where(scores[:, 0] > 0, "yes", "no"),
        "multinomial": scores.argmax(axis=1),
        "poisson": rng.poisson(np.exp(scores[:, 0].clip(-2, 2))),
    }.get(loss, scores[:, 0])
    order = np.argsort(y, kind="stable")
    return scipy.sparse.csr_array(X[order]) if sparse else X[order], y[order]


def chunked(X, rows=(70, 130, 100)):
    return da.from_array(X, chunks=(rows, *X.shape[1:]), asarray=False)


def both(X, y, *arguments, rows=(70, 130, 100), **options):
    return (
        DaskProblem(chunked(X, rows), y, *arguments, **options),
        compopt.LinearProblem(X, y, *arguments, **options),
    )

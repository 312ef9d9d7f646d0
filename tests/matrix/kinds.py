"""Every kind of matrix, each with its twin: the same entries in a dense array of float64."""

from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from compopt.matrix import Blocks, Categorical, Matrix, Operator, as_matrix

NARROW = ["int8", "uint8", "int16", "uint16", "bool"]


class Products(Matrix):
    """A third party's matrix, which defines nothing that is optional."""

    def __init__(self, array, sparse):
        super().__init__(*array.shape, np.count_nonzero(array) if sparse else array.size, sparse)
        self.array = array

    def multiply(self, table, n_threads=1):
        return self.array @ table

    def multiply_transposed(self, factors, n_threads=1):
        return self.array.T @ factors


def numbers(rng, n, d):
    """Exact in single precision."""
    entries = (0.3 + rng.standard_normal((n, d))) * (rng.random((n, d)) < 0.6) * rng.uniform(0.5, 2, d)
    return entries.astype(np.float32).astype(np.float64)


def stored(convert, rng, n, d):
    twin = numbers(rng, n, d)
    return as_matrix(convert(twin)), twin


def narrow(dtype, order, rng, n, d):
    """Left in place whatever its size, as a large one is."""
    X = np.asarray(
        rng.integers(-3 if dtype[0] == "i" else 0, 2 if dtype == "bool" else 4, (n, d)), dtype, order
    )
    with mock.patch("compopt.matrix._input.PIECE", 0):
        matrix = as_matrix(X)
    assert matrix._dtype == dtype
    return matrix, X.astype(np.float64, order="C")


def categorical(rng, n, d):
    levels = [d // 2, d - d // 2]
    codes = rng.integers(-1, levels, (n, 2))
    twin = np.hstack([codes[:, [f]] == np.arange(count) for f, count in enumerate(levels)])
    return Categorical(codes, levels), twin.astype(np.float64)


def blocks(names, rng, n, d):
    parts = [KINDS[name](rng, n, d // len(names)) for name in names]
    return Blocks(matrix for matrix, _ in parts), np.hstack([twin for _, twin in parts])


def standardised(name, centred, rng, n, d):
    (matrix, twin), scales = KINDS[name](rng, n, d), rng.uniform(0.5, 2, d) * rng.choice([-1, 1], d)
    centres = rng.uniform(-0.5, 0.5, d) if centred else None
    return matrix.standardised(scales, centres), (twin - (centres if centred else 0)) * scales


def taken(name, rng, n, d):
    (matrix, twin), rows = KINDS[name](rng, 2 * n, d), rng.integers(0, 2 * n, n, dtype=np.intp)
    return matrix.take(rows), twin[rows]


def long_indices(kind, twin):
    X = kind(twin)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


CONVERSIONS = {
    **{f"{t}-{o}": partial(np.array, dtype=t, order=o) for t in ("float64", "float32") for o in "CF"},
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "csr-float32": partial(scipy.sparse.csr_matrix, dtype=np.float32),
    "csc-float32": partial(scipy.sparse.csc_matrix, dtype=np.float32),
    "csr-long": partial(long_indices, scipy.sparse.csr_array),
    "csc-long": partial(long_indices, scipy.sparse.csc_array),
    "operator": lambda twin: Operator(aslinearoperator(twin)),
    "products": partial(Products, sparse=False),
    "products-sparse": partial(Products, sparse=True),
}
SCALED = ["float64-C", "float32-F", "int8-C", "uint16-F", "csr", "csc", "categorical", "blocks-mixed"]
#: Each takes a generator, n, and a d that is a multiple of 6.
KINDS = {
    **{name: partial(stored, convert) for name, convert in CONVERSIONS.items()},
    **{f"{dtype}-{order}": partial(narrow, dtype, order) for dtype in NARROW for order in "CF"},
    "categorical": categorical,
    "blocks-one": partial(blocks, ["float64-F"]),
    "blocks-dense": partial(blocks, ["float32-C", "int8-F", "float64-F"]),
    "blocks-mixed": partial(blocks, ["float64-C", "categorical", "csc"]),
    "blocks-scaled": partial(blocks, ["scaled-csr", "centred-categorical", "scaled-float64-C"]),
    "blocks-operator": partial(blocks, ["csr", "operator"]),
    **{f"scaled-{name}": partial(standardised, name, False) for name in [*SCALED, "operator"]},
    **{f"centred-{name}": partial(standardised, name, True) for name in SCALED},
    "scaled-twice": partial(standardised, "scaled-csr", False),
    "centred-scaled": partial(standardised, "scaled-float64-C", True),
    **{f"taken-{name}": partial(taken, name) for name in ("operator", "centred-csr")},
}


def make(name, n=40, d=12):
    return KINDS[name](np.random.default_rng(0), n, d)


def dense(X):
    return X.toarray() if scipy.sparse.issparse(X) else X

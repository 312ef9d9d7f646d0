"""What things cost, in rough nanoseconds.

Every formula works from sizes and none from a clock, so that a seed repeats a run exactly. The coefficients
are fitted to timings of the kernels on one x86-64 core, and only their ratios matter.
"""

import math
from typing import NamedTuple, Protocol

#: The largest Hessian that is ever formed has this many rows: 50 MB, and a factor in a third of a second.
LARGEST_HESSIAN = 2500
#: The Python around an epoch. Work well below this is as good as free.
EPOCH = 1e6
#: One coordinate of a dense proximal step, in a kernel.
COORDINATE = 0.7
#: A call from a kernel to a loss or a prox that is written in Python.
BRIDGED_CALL = 20_000 * COORDINATE
#: A call to a finite sum's Python function, with its checks.
FINITE_SUM_CALL = 30_000.0
#: What each lazy form of the iterate adds to the cost of a non-zero.
AFFINE_ENTRY, STAMPED_ENTRY = COORDINATE, 20 * COORDINATE
#: Each step's update of a coordinate that the affine form keeps apart.
FEATURE_APART = 3 * COORDINATE
#: About how many gradients it takes to find the scale of each coordinate by differences.
EQUILIBRATION_GRADIENTS = 12
#: The unknowns and entries of a tiny problem. OpenBLAS starts its threads somewhat above them.
TINY_SIZE, TINY_ENTRIES = 32, 9000


class Extent(Protocol):
    """The sizes of a matrix."""

    @property
    def n(self) -> int: ...
    @property
    def d(self) -> int: ...
    @property
    def nnz(self) -> int: ...
    @property
    def sparse(self) -> bool: ...


class Sizes(NamedTuple):
    n: int
    d: int
    nnz: int
    sparse: bool


def linear_pass(X: Extent, k: int) -> float:
    """A snapshot of a linear model with k outputs."""
    per_entry = (2.0 if X.sparse else 0.8) * (1 + (k - 1) / 3)
    return per_entry * X.nnz + 25.0 * X.n * k


def linear_step(X: Extent, k: int, batch_size: int, update: float) -> float:
    """An inner step of a linear model, given what it costs to update the iterate."""
    return 100 + update + batch_size * linear_pass(X, k) / X.n


def dense_update(size: int, *, separable: bool, compiled: bool) -> float:
    """Updating every coordinate. A prox that is not separable may sort, or take an SVD."""
    return size * (1 if separable else 5) * COORDINATE + (0 if compiled else BRIDGED_CALL)


def linear_hessian(X: Extent, k: int, size: int, n_rows: int) -> float:
    """The Hessian of a linear model on `n_rows` rows, with its factor."""
    if size > LARGEST_HESSIAN:
        return math.inf
    length = X.nnz / X.n  # the Gram kernel goes by pairs of entries or through BLAS, on this same test
    per_row = 50 + (1.5 * length**2 if 4 * (length + 1) < X.d else X.d**2 / 30 + 2 * X.d)
    return n_rows * per_row * k * (k + 1) / 2 + cholesky(size) + 15 * size**2


def row_space(X: Extent, k: int, *, quadratic: bool) -> float:
    """X Xᵀ, its factor, and the Newton steps on that: one, or about six."""
    square = Sizes(X.n, X.n, X.n**2, False)
    newton = linear_hessian(square, k, X.n * k, X.n) * (1 if quadratic else 6)
    return X.n * X.nnz * (1.0 if X.sparse else 1 / 30) + 2 * cholesky(X.n) + newton


def finite_sum_pass(n: int, size: int) -> float:
    """A snapshot of a finite sum, whose terms are taken to be dense."""
    return 2.0 * n * size


def finite_sum_update(size: int, *, compiled_terms: bool, compiled_prox: bool) -> float:
    """What an inner step of a finite sum costs beside reading its batch."""
    if not compiled_terms:
        return 2 * FINITE_SUM_CALL + 5 * size
    return (50.0 if compiled_prox else 20_000.0) + 3 * size


def difference_hessian(n: int, size: int, n_rows: int) -> float:
    """A Hessian by differences of the gradient of `n_rows` rows, with its factor."""
    if size > LARGEST_HESSIAN:
        return math.inf
    gradient = FINITE_SUM_CALL + finite_sum_pass(n, size) * n_rows / n
    return (size + EQUILIBRATION_GRADIENTS) * gradient + cholesky(size)


def cholesky(size: int) -> float:
    """The Cholesky factor of a dense matrix."""
    return size**3 / 50


def newton_step(size: int, *, separable: bool, smooth: bool) -> float:
    """A proximal step in the norm of a dense matrix: by ADMM, by one solve, or by an active set."""
    if not separable:
        return 50 * (20_000 + size**2)
    return 60_000 + size**2 if smooth else 60_000 + 10 * size**2 + size**3 / 200


def is_tiny(n: int, size: int) -> bool:
    """Whether no library would use threads on it. Holding them back would cost a tenth of the solve."""
    return size <= TINY_SIZE and n * size <= TINY_ENTRIES

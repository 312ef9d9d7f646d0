"""Products with X in about twice the working precision, for sums whose terms cancel.

Each product and each addition is split into its rounded result and its exact error, and the errors are
summed on the side. This is Dot2, of Ogita, Rump and Oishi (2005).
"""

from libc.math cimport fma

from compopt.matrix._blocks cimport slice_rows
from compopt.matrix.lines cimport Lines
from compopt._simd cimport vectorised

import numpy as np


cdef inline void add_product(double* high, double* low, double a, double b) noexcept nogil:
    cdef double product = a * b, total = high[0] + product, taken = total - high[0]
    low[0] += ((high[0] - (total - taken)) + (product - taken)) + fma(a, b, -product)
    high[0] = total


cdef vectorised add_dot(
    const double* a, const Py_ssize_t* at, Py_ssize_t length, const double* x, Py_ssize_t k, double* high,
    double* low
) noexcept nogil:
    cdef Py_ssize_t p, c
    cdef double total, error
    for c in range(k):
        total, error = high[c], low[c]
        for p in range(length):
            add_product(&total, &error, a[p], x[at[p] * k + c])
        high[c], low[c] = total, 0
        add_product(high + c, low + c, error, 1)


cdef vectorised add_row(
    const double* a, const Py_ssize_t* at, Py_ssize_t length, const double* factors, Py_ssize_t k,
    double* high, double* low
) noexcept nogil:
    cdef Py_ssize_t p, c
    for c in range(k):
        for p in range(length):
            add_product(high + at[p] * k + c, low + at[p] * k + c, a[p], factors[c])


def multiply(Lines X, const double[:, ::1] table, start):
    """start + X @ table as `(high, low)`: the nearest numbers, and what they leave out.

    A row of `table` after the last feature's is an intercept.
    """
    cdef Py_ssize_t k = table.shape[1], i, length
    high, low = np.zeros((2, X.n, k))
    high += start
    cdef double[:, ::1] highs = high, lows = low
    cdef double[::1] values = np.empty(X.longest + 1)
    cdef Py_ssize_t[::1] features = np.empty(X.longest + 1, dtype=np.intp)
    for first in range(0, X.n, slice_rows(X, 8 * k)):
        for i in range(first, min(X.n, first + slice_rows(X, 8 * k))):
            length = X.copy(i, &features[0], &values[0])
            features[length], values[length] = X.d, 1
            length += table.shape[0] - X.d
            add_dot(&values[0], &features[0], length, &table[0, 0], k, &highs[i, 0], &lows[i, 0])
    return high, low


def multiply_transposed(Lines X, const double[:, ::1] factors, bint intercept):
    """X.T @ factors, followed under an `intercept` by the sums of the factors."""
    cdef Py_ssize_t k = factors.shape[1], i, length
    high, low = np.zeros((2, X.d + intercept, k))
    cdef double[:, ::1] highs = high, lows = low
    cdef double[::1] values = np.empty(X.longest + 1)
    cdef Py_ssize_t[::1] features = np.empty(X.longest + 1, dtype=np.intp)
    for first in range(0, X.n, slice_rows(X, 8 * k)):
        for i in range(first, min(X.n, first + slice_rows(X, 8 * k))):
            length = X.copy(i, &features[0], &values[0])
            features[length], values[length] = X.d, 1
            length += intercept
            add_row(&values[0], &features[0], length, &factors[i, 0], k, &highs[0, 0], &lows[0, 0])
    return high + low

"""Sums that every epoch needs. NumPy would spend longer on each call than on a small problem's pass."""

from libc.math cimport fabs, isfinite, sqrt

from compopt._simd cimport vectorised

import numpy as np


cdef vectorised add_products(const double* a, const double* b, Py_ssize_t count, double* out) noexcept nogil:
    """Σ |a| |b|. Separate partial sums let the compiler vectorise."""
    cdef double[8] sums
    cdef Py_ssize_t i = 0, lane
    for lane in range(8):
        sums[lane] = 0
    while i + 8 <= count:
        for lane in range(8):
            sums[lane] += fabs(a[i + lane] * b[i + lane])
        i += 8
    for i in range(i, count):
        out[0] += fabs(a[i] * b[i])
    for lane in range(8):
        out[0] += sums[lane]


def largest_sum(const double[::1] sizes, const double[::1] point):
    """The largest over the outputs c of Σ_j sizes_j |point_jc|, for a flat point."""
    cdef Py_ssize_t d = sizes.shape[0], k = point.shape[0] // d, j, c
    cdef double total = 0, largest = 0
    if k == 1:
        add_products(&sizes[0], &point[0], d, &total)
        return total
    cdef double[::1] totals = np.zeros(k)
    for j in range(d):
        for c in range(k):
            totals[c] += sizes[j] * fabs(point[j * k + c])
    for c in range(k):
        largest = largest if totals[c] < largest else totals[c]
    return largest


def norm(const double[:, ::1] rows, const double[::1] weights):
    """The root of Σ_i weights_i ‖rows_i‖². `weights` may be None."""
    cdef Py_ssize_t n = rows.shape[0], k = rows.shape[1], i, c
    cdef double total = 0
    if weights is None:
        add_products(&rows[0, 0], &rows[0, 0], n * k, &total)
        return sqrt(total)
    for i in range(n):
        if weights[i]:
            for c in range(k):
                total += weights[i] * rows[i, c] * rows[i, c]
    return sqrt(total)


def any_far(const double[::1] mean_squares, const double[::1] means, double limit):
    """Whether all are finite, and some variance is below this share of its mean square."""
    cdef Py_ssize_t j
    cdef bint found = False
    for j in range(means.shape[0]):
        if not (isfinite(mean_squares[j]) and isfinite(means[j])):
            return False
        found |= means[j] * means[j] > (1 - limit) * mean_squares[j]
    return found


def are_finite(const double[::1] first, const double[::1] second):
    """Whether two vectors of one length hold no NaN or inf."""
    cdef Py_ssize_t i, count = min(first.shape[0], second.shape[0])
    cdef double total = 0
    add_products(&first[0], &second[0], count, &total)
    if isfinite(total):
        return True
    for i in range(count):  # the products may merely have overflowed
        if not (isfinite(first[i]) and isfinite(second[i])):
            return False
    return True

"""The loss at margins that are already known."""

from compopt.matrix._blocks cimport MAX_BLOCK
from compopt.loss.base cimport Loss

import numpy as np

from compopt._memory import aligned


def evaluate(loss, const double[:, ::1] z, y, weights):
    """`(values, derivatives, curvatures)` of each row. A row of no weight, which may overflow, gets 0."""
    cdef Loss bridged = loss._for_kernels()
    cdef const double[::1] targets = aligned(y)
    cdef Py_ssize_t n = z.shape[0], k = z.shape[1], i = 0, count
    values, derivatives, curvatures = np.empty(n), np.empty((n, k)), np.empty(n)
    cdef double[::1] heights = values, seconds = curvatures
    cdef double[:, ::1] slopes = derivatives
    cdef int status = 0
    with nogil:
        while i < n and not status:
            count = min(n - i, <Py_ssize_t>MAX_BLOCK)
            status = (
                bridged.fill_values(&z[i, 0], &targets[i], &heights[i], count, k)
                or bridged.fill_derivatives(&z[i, 0], &targets[i], &slopes[i, 0], count, k)
                or bridged.fill_curvatures(&z[i, 0], &targets[i], &slopes[i, 0], &seconds[i], count, k)
            )
            i += count
    bridged._check(status)
    if weights is not None:
        idle = weights == 0
        values[idle] = derivatives[idle] = curvatures[idle] = 0
    return values, derivatives, curvatures


def mean_loss(loss, const double[:, ::1] z, const double[::1] y, const double[::1] shares):
    """Σ_i shares_i loss_i, and its derivatives. A row with no share, which may overflow, adds nothing."""
    cdef Loss bridged = loss._for_kernels()
    cdef Py_ssize_t n = z.shape[0], k = z.shape[1], first = 0, count, i, c
    cdef double values[MAX_BLOCK]
    cdef double part, total = 0
    derivatives = np.empty((n, k))
    cdef double[:, ::1] slopes = derivatives
    cdef int status = 0
    with nogil:
        while first < n and not status:
            count, part = min(n - first, <Py_ssize_t>MAX_BLOCK), 0
            status = (
                bridged.fill_values(&z[first, 0], &y[first], values, count, k)
                or bridged.fill_derivatives(&z[first, 0], &y[first], &slopes[first, 0], count, k)
            )
            for i in range(first, first + count):
                part += shares[i] * values[i - first] if shares[i] else 0
                for c in range(k):
                    slopes[i, c] = shares[i] * slopes[i, c] if shares[i] else 0
            total, first = total + part, first + count  # in blocks, which round less
    bridged._check(status)
    return total, derivatives

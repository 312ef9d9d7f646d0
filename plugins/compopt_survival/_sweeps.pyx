"""Running sums and maxima along chains, and the count of concordant pairs."""

import numpy as np


def running_maxima(double[::1] values, const unsigned char[::1] heads):
    """In place, starting afresh at each head."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(1, values.shape[0]):
            if not heads[i]:
                values[i] = max(values[i], values[i - 1])


def carry(double[:, ::1] rows, const double[::1] factors, bint backward):
    """In place: add to each row its factor times the row before; or the transpose of that."""
    cdef Py_ssize_t step, i, j, n = rows.shape[0]
    with nogil:
        for step in range(1, n):
            i = n - step if backward else step
            if factors[i] != 0:
                for j in range(rows.shape[1]):
                    rows[i - backward, j] += factors[i] * rows[i - 1 + backward, j]


def concordant(
    const Py_ssize_t[::1] ranks, const double[::1] weights, const unsigned char[::1] fails, Py_ssize_t count
):
    """The weight of the pairs in which a failure outranks a row at risk, with ties as half; and of all pairs.

    Each step is a failure, or adds a weight to those at risk at its rank. They are kept in a Fenwick tree.
    """
    cdef double[::1] tree = np.zeros(count + 1)
    cdef double right = 0, total = 0, at_risk = 0
    cdef Py_ssize_t i, at, tie
    with nogil:
        for i in range(ranks.shape[0]):
            if fails[i]:
                total += weights[i] * at_risk
                for tie in range(2):
                    at = ranks[i] + tie
                    while at:
                        right, at = right + weights[i] * tree[at] / 2, at & (at - 1)
            else:
                at, at_risk = ranks[i] + 1, at_risk + weights[i]
                while at <= count:
                    tree[at] += weights[i]
                    at += at & -at
    return right, total

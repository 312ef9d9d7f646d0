"""The loops over the rows in an interior-point step.

A table has four numbers for each row. Its residual is `above` less `below`, and its dual point is `to_upper`
and `to_lower` from the ends of its interval. A step aims to bring above·to_upper and below·to_lower to one
`mean`. `moves` has the changes in `above`, in `below` and in the dual point. They start as zeros, and are
then those of the predictor.
"""

from compopt.simd cimport vectorised

import numpy as np


def aims(const double[:, ::1] table, const double[:, ::1] moves, double mean):
    """A row's dual point moves by its stiffness times the sum of this and the change in its residual."""
    result = np.empty(table.shape[1])
    cdef double[::1] out = result
    fill_aims(&table[0, 0], &moves[0, 0], table.shape[1], mean, &out[0])
    return result


def complete(const double[:, ::1] table, double[:, ::1] moves, double mean, const double[::1] dual_move):
    """Replace the moves by those that go with the dual point's. Returns the longest primal and dual steps."""
    cdef Py_ssize_t i, n = table.shape[1]
    cdef double primal = 1e-300, dual = 1e-300  # their inverses
    fill_moves(&table[0, 0], &moves[0, 0], n, mean, &dual_move[0])
    for i in range(n):
        if moves[0, i] < -primal * table[0, i] or moves[1, i] < -primal * table[1, i]:
            primal = max(-moves[0, i] / table[0, i], -moves[1, i] / table[1, i])
        if moves[2, i] > dual * table[2, i] or moves[2, i] < -dual * table[3, i]:
            dual = max(moves[2, i] / table[2, i], -moves[2, i] / table[3, i])
    return 1 / primal, 1 / dual


def advanced(
    const double[:, ::1] table, const double[:, ::1] moves, const double[::1] weights, double primal,
    double dual
):
    """The table after these steps, and the weighted sum of its products, which is the duality gap."""
    result = np.empty((4, table.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i
    cdef double gap = 0
    for i in range(table.shape[1]):
        out[0, i], out[1, i] = table[0, i] + primal * moves[0, i], table[1, i] + primal * moves[1, i]
        out[2, i], out[3, i] = table[2, i] - dual * moves[2, i], table[3, i] + dual * moves[2, i]
        gap += weights[i] * (out[0, i] * out[2, i] + out[1, i] * out[3, i])
    return result, gap


cdef inline double upper_aim(const double* t, const double* m, Py_ssize_t n, double mean) noexcept nogil:
    """The move of `above`, were the dual point to stay."""
    return (mean + m[0] * m[2 * n]) / t[2 * n] - t[0]


cdef inline double lower_aim(const double* t, const double* m, Py_ssize_t n, double mean) noexcept nogil:
    return (mean - m[n] * m[2 * n]) / t[3 * n] - t[n]


cdef vectorised fill_aims(
    const double* t, const double* m, Py_ssize_t n, double mean, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = lower_aim(t + i, m + i, n, mean) - upper_aim(t + i, m + i, n, mean)


cdef vectorised fill_moves(
    const double* t, double* m, Py_ssize_t n, double mean, const double* dual_move
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double above, below
    for i in range(n):
        above = upper_aim(t + i, m + i, n, mean) + t[i] * dual_move[i] / t[2 * n + i]
        below = lower_aim(t + i, m + i, n, mean) - t[n + i] * dual_move[i] / t[3 * n + i]
        m[i], m[n + i], m[2 * n + i] = above, below, dual_move[i]

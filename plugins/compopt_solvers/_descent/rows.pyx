"""Sparse columns laid out by rows, so that a Gram matrix costs only the pairs of entries in a row."""

from compopt_solvers._descent.columns cimport Column, Columns

import numpy as np


cdef class SparseRows:
    """A copy of the first `count` columns. Each row's entries are in the order of their columns."""

    cdef Columns columns
    cdef Py_ssize_t[::1] starts
    cdef int[::1] owners
    cdef double[::1] values

    def __init__(self, Columns columns, Py_ssize_t count):
        cdef Py_ssize_t i, j, at
        cdef Column column
        self.columns, self.starts = columns, np.zeros(columns.n + 2, dtype=np.intp)
        self.owners, self.values = np.empty(columns.entries, dtype=np.intc), np.empty(columns.entries)
        with nogil:  # a counting sort, whose cursors end as the starts
            for j in range(count):
                column = columns.table[j]
                for i in range(column.count):
                    self.starts[column.rows[i] + 2] += 1
            for i in range(columns.n):
                self.starts[i + 2] += self.starts[i + 1]
            for j in range(count):
                column = columns.table[j]
                for i in range(column.count):
                    at = self.starts[column.rows[i] + 1]
                    self.owners[at], self.values[at] = j, column.values[i]
                    self.starts[column.rows[i] + 1] = at + 1

    def fill_gram(
        self, const double[::1] weights, double total, const double[::1] means, Py_ssize_t j,
        Py_ssize_t count, double budget, double[:, ::1] gram
    ):
        """Fill rows from j on, up to the diagonal, until `count` or the budget. Returns the next row."""
        cdef Py_ssize_t i, at, row, end
        cdef Column column
        cdef double amount
        cdef double* out
        with nogil:
            while j < count and budget > 0:
                column, out = self.columns.table[j], &gram[j, 0]
                for i in range(j + 1):
                    out[i] = 0
                for i in range(column.count):
                    row = column.rows[i]
                    amount, at, end = weights[row] * column.values[i], self.starts[row], self.starts[row + 1]
                    while at < end and self.owners[at] <= j:
                        out[self.owners[at]] += amount * self.values[at]
                        at += 1
                    budget -= at - self.starts[row]
                for i in range(j + 1):
                    out[i] -= total * means[j] * means[i]
                j += 1
        return j

"""Checks the column indices of a CSR matrix, and cuts its rows by them."""

from libc.stdint cimport int32_t, int64_t

from compopt._simd cimport vectorised

import numpy as np

cdef enum:
    LEAP = 16  # the indices on a cache line

ctypedef fused index:
    int32_t
    int64_t


cdef vectorised survey(const index* indices, Py_ssize_t count, int64_t* out) noexcept nogil:
    """The least and greatest index, and how often one fails to exceed the one before."""
    cdef index least = indices[0], greatest = indices[0]
    cdef int64_t falls = 0
    cdef Py_ssize_t p
    for p in range(1, count):
        least, greatest = min(least, indices[p]), max(greatest, indices[p])
        falls += indices[p] <= indices[p - 1]
    out[0], out[1], out[2] = least, greatest, falls


def inspect_indices(const index[::1] indices, const Py_ssize_t[::1] starts, Py_ssize_t d):
    """`(inside, repeated, in_order)`: whether all indices are in 0..d-1, and if so whether some row has one
    twice, and whether every row is sorted.
    """
    cdef Py_ssize_t n = len(starts) - 1, row, p
    cdef int64_t found[3]
    cdef bint repeated = False
    if starts[n] == 0:
        return True, False, True
    with nogil:
        survey(&indices[0], starts[n], found)
        for row in range(1, n):
            p = starts[row]
            if 0 < p < starts[row + 1]:
                found[2] -= indices[p] <= indices[p - 1]
    if found[0] < 0 or found[1] >= d:
        return False, False, False
    if found[2] == 0:
        return True, False, True
    cdef Py_ssize_t[::1] last_row = np.full(d, -1, dtype=np.intp)
    with nogil:
        for row in range(n):
            for p in range(starts[row], starts[row + 1]):
                repeated |= last_row[indices[p]] == row
                last_row[indices[p]] = row
    return True, repeated, False


def cut_rows(const index[::1] indices, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] edges):
    """The starts of a matrix whose rows are the pieces of these sorted ones, cut before each of `edges`."""
    cdef Py_ssize_t n = len(starts) - 1, parts = len(edges) + 1, row, part, low, stop, p
    result = np.empty(n * parts + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] out = result
    with nogil:
        for row in range(n):
            low, stop = starts[row], starts[row + 1]
            out[row * parts] = low
            for part in range(1, parts):
                # A binary search would wait for memory at each of its steps.
                while low + LEAP <= stop and indices[low + LEAP - 1] < edges[part - 1]:
                    low += LEAP
                for p in range(low, min(low + LEAP, stop)):
                    low += indices[p] < edges[part - 1]
                out[row * parts + part] = low
        out[n * parts] = starts[n]
    return result
